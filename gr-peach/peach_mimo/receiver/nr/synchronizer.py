"""Cutting NR slots out of a stream of samples, by their DM-RS.

The uplink has no preamble, so the detector of `matching.py` looks for the DM-RS, whose sequence also tells
the slot's number. There are three steps:

    search   score all starts, eight to a symbol, for every slot number and carrier offset, until one passes
    acquire  near that start, take the timing from the phase of the match, the offset to half a spacing from
             its peak, and the rest of the offset from the cyclic prefixes
    track    match only where the next slot is due, and follow the users' mean delay. The offset follows the
             channel estimates of the users that decode

A slot is acquired anew if the last one did not decode, or its timing has jumped. If it does not match where
it is due, the search begins again. Tracking has a dead band, since each change of the cut moves all delays
that the estimator has learned.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from ...frames import Array
from ...waveforms.nr.dmrs import SYMBOLS
from ...waveforms.nr.frame import NRFrame
from ..jamming import limiter
from .matching import STEPS, Match, Matcher

_EARLY = 0.4  # of the prefix: how early the FFT's window begins, which leaves the rest for late echoes
_SLACK = 1 / 16  # of the prefix: how far the mean delay may move before the cut follows
_JUMP = 1 / 4  # of the prefix: a larger move is no drift, and the slot is acquired anew
_OFFSET_SLACK = 0.004  # spacings. The carriers then leak 43 dB down, and the estimator follows the turn.
_SEARCH_ANTENNAS = 16  # at most, spread over the array, which bounds the time that a search takes
_HEADROOM = 1.2  # A perfect match must score this many times the threshold, or noise would hide every slot.
_HISTORY = 3  # symbols that are kept before the search's position, since acquisition looks back
_DC_MEMORY = 32  # slots
_DC_BY_CHANCE = 10  # the factor by which DC must top the power that the signal's own mean has
_POWER_STRIDE = 64  # One sample in so many is enough to measure the signal's power.


@dataclass(frozen=True)
class Cut:
    """Where a slot starts in the stream, its number in the radio frame, and its offset in cycles a sample."""

    start: int
    slot: int
    offset: float


class SlotSynchronizer:
    """Takes samples in pieces of any size, and yields each slot once the last symbol that it uses is in.

    The caller reports how each slot went, with `steer`, before it takes the next. `oldest` is the position of
    the first sample that is still held, and `dropped` counts the slots that a break fell into.
    """

    def __init__(self, frame: NRFrame, n_rx: int, false_alarm: float) -> None:
        self.frame, self._numerology, self._matcher = frame, frame._numerology, Matcher(frame)
        # Chance tops a score s with the probability exp(−s), under each hypothesis, once in `step` samples.
        self._threshold = float(np.log(self._matcher.hypotheses / self._matcher.step / false_alarm))
        self._antennas = slice(0, n_rx, -(-n_rx // _SEARCH_ANTENNAS))
        self._early = round(_EARLY * self._numerology.prefix)
        self._symbol_length = round(STEPS * self._matcher.step)  # with its prefix
        self._symbols_used = max(user.first_symbol + user.symbols for user in frame._allocations)
        self._pilot_carriers = np.count_nonzero(frame._covers.any((0, 2)))
        self.oldest = -_HISTORY * self._symbol_length
        self._samples = np.zeros((-self.oldest, n_rx), np.complex64)
        self._searched_to = 0  # No slot still to be found starts before this.
        self._latest: Cut | None = None
        self._locked = False  # whether the next slot is tracked
        self._decoded = False  # whether the latest gave a payload
        self._limiter: Array | None = None  # against jammers, for the antennas that are searched
        self._prefix_sum = 0j  # of `_prefix_correlation`, over the slots since one decoded
        self._symbol_means = np.zeros((self._symbols_used, n_rx), complex)  # each symbol's running mean,
        self._dc_slots = 0  # over so many slots,
        self._has_dc = False  # and whether their mean is more than chance
        self._breaks: deque[int] = deque()
        self.dropped = 0

    @property
    def position(self) -> int:
        """How many samples have been pushed."""
        return self.oldest + len(self._samples)

    def mark_break(self, position: int) -> None:
        """Samples were lost, or the radio was retuned, just before `position`. Call it before they come."""
        self._breaks.append(position)

    def steer(self, decoded_offsets: Array) -> None:
        """Take the whole carrier offsets of the users that decoded in the latest slot."""
        assert self._latest is not None
        self._decoded = bool(len(decoded_offsets))
        if self._decoded:
            error = decoded_offsets.mean() - self._latest.offset
            change = _beyond_deadband(error, _OFFSET_SLACK / self.frame.fft_size)
            self._latest = replace(self._latest, offset=self._latest.offset + change)
            self._prefix_sum = 0j

    def push(self, samples: Array) -> Iterator[tuple[Cut, Array]]:
        """Each slot's cut and grid, (14, carriers, n_rx)."""
        if self._matcher.count < _HEADROOM * self._threshold:
            raise ValueError(
                "this frame has too few DM-RS pilots to tell its slots from noise; give it more PRBs or more "
                "DM-RS symbols, raise false_alarm, or receive from its grid"
            )
        gone = max(self._searched_to - _HISTORY * self._symbol_length - self.oldest, 0)
        self._samples = np.concatenate([self._samples[gone:], samples])
        self.oldest += gone
        while cut := self._next():
            self._latest, self._locked = cut, True
            # Far enough on that this slot is not found again, and no further, in case samples were lost.
            self._searched_to = cut.start + 2 * self._symbol_length
            while self._breaks and self._breaks[0] <= cut.start + self._numerology.prefix:
                self._breaks.popleft()
            if self._breaks and self._breaks[0] < self._end(cut):
                self.dropped += 1
                self._decoded = False
            elif cut.start >= -self._numerology.prefix:  # Else it began before the stream did.
                self._update_dc(cut)
                yield cut, self._grid(cut, np.arange(self._symbols_used))

    def _next(self) -> Cut | None:
        """The next slot, if it is whole."""
        if self._locked and (latest := self._latest):
            following = (latest.slot + 1) % self._numerology.slots
            due = Cut(latest.start + self._numerology.length(latest.slot), following, latest.offset)
            if not self._is_whole(due):
                return None
            match, prefix = self._match(due), self._numerology.prefix
            if match.score >= self._threshold:
                if not self._decoded or abs(match.delay) > _JUMP * prefix:
                    return self._acquire(due.start, due.slot)
                due = replace(due, start=due.start + round(_beyond_deadband(match.delay, _SLACK * prefix)))
                return due if self._is_whole(due) else None
            self._locked = False
        return self._search()

    def _search(self) -> Cut | None:
        """Score a slot's worth of starts at a time, and acquire at the first that passes."""
        matcher = self._matcher
        while True:
            first = self._searched_to + self._numerology.prefix - self._early
            starts = min(int((self.position - first - matcher.reach(1) - 1) / matcher.step), STEPS * SYMBOLS)
            if starts < 1:
                return None
            self._limiter = limiter(self._stretch(first, matcher.reach(starts))[:, self._antennas])
            scores = matcher.scores(self._search_samples(first, matcher.reach(starts)), starts)
            passed = np.flatnonzero(scores.max(1) >= self._threshold)
            self._searched_to += round(matcher.step * (passed[0] if len(passed) else starts))
            if len(passed):
                return self._acquire(self._searched_to, int(scores[passed[0]].argmax()))

    def _acquire(self, near: int, slot: int) -> Cut | None:
        """The slot with this number that starts within a symbol of `near`, if it is whole."""
        numerology, matcher, starts = self._numerology, self._matcher, 2 * STEPS + 1
        earliest = Cut(near - self._symbol_length, slot, 0.0)
        if not self._is_whole(earliest):
            return None
        first = earliest.start + numerology.prefix - self._early
        place, rough = matcher.locate(self._search_samples(first, matcher.reach(starts)), starts, slot)
        cut = Cut(round(first + place - numerology.starts(slot)[0]), slot, rough)
        if not self._is_whole(cut):
            return None
        cut = self._snapped_to_latest(replace(cut, start=cut.start + round(self._match(cut).delay)))
        if not self._is_whole(cut):
            return None
        # From here on only the slot's own samples count, so that the pieces do not matter.
        self._limiter = limiter(self._stretch(cut.start, self._end(cut) - cut.start)[:, self._antennas])
        return replace(cut, offset=self._fine_offset(cut))

    def _fine_offset(self, cut: Cut) -> float:
        """The carrier offset nearest to the cut's rough one that agrees with the cyclic prefixes."""
        rough, size = cut.offset, self._numerology.size
        # The prefixes tell the offset up to whole spacings. They are summed until a slot decodes.
        if not (self._latest and abs(self._latest.offset - rough) * size < 0.5):
            self._prefix_sum = 0j
        self._prefix_sum += self._prefix_correlation(cut)
        turn = np.angle(self._prefix_sum * np.exp(-2j * np.pi * rough * size)) / (2 * np.pi)
        return rough + float(turn) / size

    def _snapped_to_latest(self, cut: Cut) -> Cut:
        """Keep to the latest slot's timing where that is close enough, so that learned delays still hold."""
        if (latest := self._latest) is None:
            return cut
        numerology = self._numerology
        between = range(latest.slot, latest.slot + (cut.slot - latest.slot) % numerology.slots)
        radio_frame = sum(map(numerology.length, range(numerology.slots)))
        late = cut.start - latest.start - sum(map(numerology.length, between))
        late = (late + radio_frame // 2) % radio_frame - radio_frame // 2
        return replace(cut, start=cut.start - late) if abs(late) <= _SLACK * numerology.prefix else cut

    def _prefix_correlation(self, cut: Cut) -> complex:
        """The mean of y(n + N) y*(n) over the prefixes (van de Beek, Sandell and Börjesson, 1997).

        Its phase is 2π N times the carrier offset, for the FFT size N. A spur or DC repeats everywhere, and
        so the mean over the rest of the symbols is taken off.
        """
        size, prefix = self._numerology.size, self._numerology.prefix
        samples = self._search_samples(cut.start, self._end(cut) - cut.start).astype(complex)
        products = np.einsum("na,na->n", samples[size:], samples[:-size].conj())
        in_prefix = np.zeros(len(samples), bool)
        in_prefix[self._numerology.starts(cut.slot)[: self._symbols_used, None] - 1 - np.arange(prefix)] = (
            True
        )
        in_prefix = in_prefix[:-size]
        match = products[in_prefix].mean() - products[~in_prefix].mean()
        return complex(match / (np.abs(products).mean() or 1))

    def _match(self, cut: Cut) -> Match:
        pilots = self._grid(cut, self.frame._dmrs_symbols)[self.frame._dmrs_symbols][..., self._antennas]
        return self._matcher.match(pilots if self._limiter is None else pilots @ self._limiter, cut.slot)

    def _end(self, cut: Cut) -> int:
        """The position after the last FFT window that the slot uses."""
        last_window = int(self._numerology.starts(cut.slot)[self._symbols_used - 1]) - self._early
        return cut.start + last_window + self.frame.fft_size

    def _is_whole(self, cut: Cut) -> bool:
        return self._end(cut) <= self.position

    def _stretch(self, first: int, length: int) -> Array:
        return self._samples[first - self.oldest : first - self.oldest + length]

    def _search_samples(self, first: int, length: int) -> Array:
        """Samples as the search takes them: of some antennas, finite, without DC, and through the limiter.

        Those that are not in yet are 0.
        """
        samples = np.nan_to_num(self._stretch(first, length)[:, self._antennas], posinf=0, neginf=0)
        samples = np.pad(samples - samples.mean(0), ((0, length - len(samples)), (0, 0)))
        return samples if self._limiter is None else samples @ self._limiter

    @property
    def _dc(self) -> Array:
        """The samples' running mean, (n_rx,)."""
        return self._symbol_means.mean(0)

    def _update_dc(self, cut: Cut) -> None:
        """A running mean for DC. Data on the centre carrier has a mean too, which DC must stand out from.

        That of random data falls with each slot. Padding is the same in every slot, so its mean stays. But it
        differs from symbol to symbol, and DC does not, so the spread of the symbols' means bounds it.
        """
        samples, symbols = self._stretch(cut.start, self._end(cut) - cut.start), self._symbols_used
        by_symbol = samples[: len(samples) // symbols * symbols].reshape(symbols, -1, samples.shape[1])
        symbol_means = by_symbol.mean(1, dtype=complex)
        power = np.mean(np.abs(samples[::_POWER_STRIDE]).astype(float) ** 2)
        if not np.isfinite(symbol_means).all():
            return
        chance_variance = power / (symbols * self._pilot_carriers)  # of one slot's mean
        is_steady = np.mean(np.abs(symbol_means.mean(0) - self._dc) ** 2) < _DC_BY_CHANCE * chance_variance
        self._dc_slots = self._dc_slots + 1 if is_steady else 1
        averaged = min(self._dc_slots, _DC_MEMORY)
        self._symbol_means += (symbol_means - self._symbol_means) / averaged
        variance = max(chance_variance / averaged, self._symbol_means.var(0).mean() / symbols)
        self._has_dc = np.mean(np.abs(self._dc) ** 2) > _DC_BY_CHANCE * variance

    def _grid(self, cut: Cut, symbols: Array) -> Array:
        """OFDM demodulation of these `symbols`: (14, carriers, n_rx), with zeros in the others.

        DC and the carrier offset are taken out. So are the phase that NR gives each symbol (TS 38.211, 5.4),
        and the ramp over the carriers that comes from an early window.
        """
        numerology, size = self._numerology, self.frame.fft_size
        starts = numerology.starts(cut.slot)[symbols] - self._early
        windows = self._samples[cut.start - self.oldest + starts[:, None] + np.arange(size)]
        if self._has_dc:
            windows -= self._dc.astype(np.complex64)
        windows *= np.exp(-2j * np.pi * cut.offset * np.arange(size)).astype(np.complex64)[:, None]
        by_symbol = np.exp(-2j * np.pi * cut.offset * starts) * numerology.phases(cut.slot)[symbols].conj()
        turns = np.outer(by_symbol, np.exp(2j * np.pi * numerology.bins * self._early / size))
        grid = np.zeros((SYMBOLS, self.frame.carriers, windows.shape[2]), np.complex64)
        spectra = fft.fft(windows, axis=1, norm="ortho", overwrite_x=True)
        grid[symbols] = spectra[:, numerology.bins] * turns.astype(np.complex64)[..., None]
        return grid


def _beyond_deadband(value: float, slack: float) -> float:
    """What is left of a value outside ±slack."""
    return float(value - np.clip(value, -slack, slack))

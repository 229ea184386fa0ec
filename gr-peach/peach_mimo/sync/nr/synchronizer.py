"""Finding NR slots in a stream of samples, by their DM-RS.

The uplink has no preamble, so the detector of `matching.py` looks for the DM-RS, whose sequence also tells
the slot's number. There are three steps:

    search   score all starts, eight to a symbol, for every slot number and carrier offset, until one passes
    acquire  near that start, take the timing from the phase of the match, the offset to half a spacing from
             its peak, and the rest of the offset from the cyclic prefixes
    track    match only where the next slot is due, and follow the users' mean delay. The offset is a running
             mean of what the cyclic prefixes show

A slot is acquired anew if its timing has jumped, and ever more rarely in any case, to mend a wrong offset. If
it does not match where it is due, the search begins again. Tracking has a dead band, since each change of the
timing moves all delays that the estimator has learned.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from ...frames import Array
from ...significance import STANDARD_ERRORS, RunningMean, significant
from ...waveforms.nr.dmrs import PRB_CARRIERS, SYMBOLS
from ...waveforms.nr.frame import NRFrame
from ..grids import Grids, slot_grids
from ..jamming import limiter
from ..offsets import repetition_offset
from .matching import STEPS, Match, Matcher

_EARLY = 0.4  # of the prefix: how early the FFT's window begins, which leaves the rest for late echoes
_SLACK = 1 / 16  # of the prefix: how far the mean delay may move before the timing follows
_JUMP = 1 / 4  # of the prefix: a larger move is no drift, and the slot is acquired anew
_SEARCH_ANTENNAS = 16  # at most, spread over the array, which bounds the time that a search takes
_HEADROOM = 1.2  # A perfect match must score this many times the threshold, or noise would hide every slot.
_CLEAR_DELAY = 8  # A match with a lower score shows the delay no better than to a sixth of the prefix.
_LEVELLED_ROWS = 3  # for each antenna, in the sample covariance of a stretch of the band
_HISTORY = 3  # symbols that are kept before the search's position, since acquisition looks back
_DC_MEMORY = 32  # slots


@dataclass(frozen=True)
class SlotTiming:
    """Where a slot starts in the stream, its number in the radio frame, and its offset in cycles a sample."""

    start: int
    slot: int
    offset: float


class SlotSynchronizer:
    """Takes samples in pieces of any size, and yields each slot once the last symbol that it uses is in.

    `oldest` is the position of the first sample that is still held, and `dropped` counts the slots that a
    break fell into.
    """

    def __init__(self, frame: NRFrame, n_rx: int, false_alarm: float) -> None:
        self.frame, self._numerology, self._matcher = frame, frame._numerology, Matcher(frame)
        # Chance tops a score s with the probability exp(−s), under each hypothesis, once in `step` samples.
        self._threshold = float(np.log(self._matcher.hypotheses / self._matcher.step / false_alarm))
        self._false_alarm = false_alarm
        self._antennas = slice(0, n_rx, -(-n_rx // _SEARCH_ANTENNAS))
        self._early = round(_EARLY * self._numerology.prefix)
        self._symbol_length = round(STEPS * self._matcher.step)  # with its prefix
        self._symbols_used = frame._symbols_used
        self._pilot_carriers = np.count_nonzero(frame._covers.any((0, 2)))
        self.oldest = -_HISTORY * self._symbol_length
        self._samples = np.zeros((-self.oldest, n_rx), np.complex64)
        self._searched_to = 0  # No slot still to be found starts before this.
        self._latest: SlotTiming | None = None
        self._locked = False  # whether the next slot is tracked
        self._slots = 0  # that have been found
        self._limiter: Array | None = None  # against jammers, for the antennas that are searched
        self._offset = RunningMean.unknown(1)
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

    def grids(self, samples: Array) -> Iterator[Grids]:
        """Take the next samples, (count, n_rx), and yield the slots that end within them."""
        if self._matcher.count < _HEADROOM * self._threshold:
            raise ValueError(
                "this frame has too few DM-RS pilots to tell its slots from noise; give it more PRBs or more "
                "DM-RS symbols, raise false_alarm, or receive from its grid"
            )
        gone = max(self._searched_to - _HISTORY * self._symbol_length - self.oldest, 0)
        self._samples = np.concatenate([self._samples[gone:], samples])
        self.oldest += gone
        while timing := self._next():
            gap = 0 if self._latest is None else (timing.start - self._latest.start) / self.frame.length - 1
            self._latest = timing = self._with_fine_offset(timing)
            self._locked, self._slots = True, self._slots + 1
            # Far enough on that this slot is not found again, and no further, in case samples were lost.
            self._searched_to = timing.start + 2 * self._symbol_length
            while self._breaks and self._breaks[0] <= timing.start + self._numerology.prefix:
                self._breaks.popleft()
            if self._breaks and self._breaks[0] < self._end(timing):
                self.dropped += 1
            elif timing.start >= -self._numerology.prefix:  # Else it began before the stream did.
                self._update_dc(timing)
                grid = self._grid(timing, np.arange(self._symbols_used))
                yield slot_grids(
                    self.frame, grid, timing.start, timing.slot, timing.offset, max(round(gap), 0)
                )

    def _next(self) -> SlotTiming | None:
        """The next slot, if it is whole."""
        if self._locked and (latest := self._latest):
            following = (latest.slot + 1) % self._numerology.slots
            due = SlotTiming(latest.start + self._numerology.length(latest.slot), following, latest.offset)
            if not self._is_whole(due):
                return None
            match, prefix = self._match(due), self._numerology.prefix
            if match.score >= self._threshold:
                if self._slots.bit_count() == 1 or abs(match.delay) > _JUMP * prefix:
                    return self._acquire(due.start, due.slot)
                due = replace(due, start=due.start + round(_beyond_deadband(match.delay, _SLACK * prefix)))
                return due if self._is_whole(due) else None
            self._limit_jammers_in(due)
            if self._match(due).score >= self._threshold:  # A new jammer has hidden it.
                return self._acquire(due.start, due.slot)
            if self._is_behind_another_cell(due):
                if match.score >= _CLEAR_DELAY:
                    slack = _SLACK * prefix
                    due = replace(
                        due, start=due.start + round(np.clip(_beyond_deadband(match.delay, slack), -1, 1))
                    )
                return due if self._is_whole(due) else None
            self._locked = False
        return self._search()

    def _is_behind_another_cell(self, due: SlotTiming) -> bool:
        """Whether a slot that matches poorly is there all the same."""
        symbols = self.frame._dmrs_symbols
        pilots = np.nan_to_num(self._grid(due, symbols)[symbols][..., self._antennas], posinf=0, neginf=0)
        # A neighbour has few directions only within a few resource blocks.
        stretches = max(pilots.shape[0] * pilots.shape[1] // (_LEVELLED_ROWS * pilots.shape[2]), 1)
        for part in np.array_split(pilots, min(stretches, -(-pilots.shape[1] // (2 * PRB_CARRIERS))), 1):
            if (levelling := limiter(part.reshape(-1, part.shape[2]), levelling=True)) is not None:
                part[...] = part @ levelling
        return self._matcher.confirms(pilots, due.slot, self._false_alarm)

    def _search(self) -> SlotTiming | None:
        """Score a slot's worth of starts at a time, and acquire at the first that passes."""
        matcher = self._matcher
        while True:
            first = self._searched_to + self._numerology.prefix - self._early
            starts = min(int((self.position - first - matcher.reach(1) - 1) / matcher.step), STEPS * SYMBOLS)
            if starts < 1:
                return None
            for levelling in (
                False,
                True,
            ):  # A stronger cell hides ours, unless both are brought to one level.
                self._limiter = limiter(
                    self._stretch(first, matcher.reach(starts))[:, self._antennas], levelling=levelling
                )
                if levelling and self._limiter is None:
                    break
                scores = matcher.scores(self._search_samples(first, matcher.reach(starts)), starts)
                if len(passed := np.flatnonzero(scores.max(1) >= self._threshold)):
                    break
            self._searched_to += round(matcher.step * (passed[0] if len(passed) else starts))
            if len(passed):
                return self._acquire(self._searched_to, int(scores[passed[0]].argmax()))

    def _acquire(self, near: int, slot: int) -> SlotTiming | None:
        """The slot with this number that starts within a symbol of `near`, if it is whole."""
        numerology, matcher, starts = self._numerology, self._matcher, 2 * STEPS + 1
        earliest = SlotTiming(near - self._symbol_length, slot, 0.0)
        if not self._is_whole(earliest):
            return None
        first = earliest.start + numerology.prefix - self._early
        place, rough = matcher.locate(self._search_samples(first, matcher.reach(starts)), starts, slot)
        timing = SlotTiming(round(first + place - numerology.starts(slot)[0]), slot, rough)
        if not self._is_whole(timing):
            return None
        # The delay is known only up to a period. The wrong ones let other symbols in, and so match less well.
        start = timing.start + self._match(timing).delay
        aliases = [replace(timing, start=round(start + turns * matcher.period)) for turns in matcher.aliases]
        if self._end(aliases[-1], self.frame._dmrs_symbols[-1]) > self.position:
            return None
        timing = self._snapped_to_latest(max(aliases, key=lambda each: self._match(each).score))
        if not self._is_whole(timing):
            return None
        # From here on only the slot's own samples count, so that the pieces do not matter.
        self._limit_jammers_in(timing)
        return timing

    def _limit_jammers_in(self, timing: SlotTiming) -> None:
        samples = self._stretch(timing.start, self._end(timing) - timing.start)
        self._limiter = limiter(samples[:, self._antennas])

    def _with_fine_offset(self, timing: SlotTiming) -> SlotTiming:
        """Take in what a slot's prefixes show: the offset nearest to its rough one that agrees with them.

        That is the phase of y(n + N) y*(n), for the FFT size N (van de Beek, Sandell and Börjesson, 1997). A
        spur or DC repeats everywhere, so where that shows, the mean of the same products in the middle of the
        symbols is taken off.
        """
        size, prefix = self._numerology.size, self._numerology.prefix
        starts = self._numerology.starts(timing.slot)[: self._symbols_used]
        in_prefixes = np.subtract.outer(starts, 1 + np.arange(prefix)).ravel()
        # The last sample that is sure to be in lies `_early` before the last symbol's end.
        in_prefixes = in_prefixes[in_prefixes + size < self._end(timing) - timing.start]
        places = timing.start - self.oldest + np.array([in_prefixes, in_prefixes - size // 2])
        early, late = (
            self._as_searched(self._samples[places]),
            self._as_searched(self._samples[places + size]),
        )
        products, in_the_middle = np.einsum("kna,kna->kn", late, early.conj(), dtype=complex)
        # In a narrow band, neighbouring samples are alike, and so are worth fewer.
        oversampling = size / self._pilot_carriers
        spur = significant(in_the_middle.mean(), in_the_middle.var() * oversampling / len(products) / 2)
        offset, variance = repetition_offset(products - in_the_middle * bool(spur), size)
        offset += np.round((timing.offset - offset) * size) / size
        self._offset = self._offset.updated(offset, variance * oversampling)
        return replace(timing, offset=float(self._offset.significant()[0]))

    def _snapped_to_latest(self, timing: SlotTiming) -> SlotTiming:
        """Keep to the latest slot's timing where that is close enough, so that learned delays still hold."""
        if (latest := self._latest) is None:
            return timing
        numerology = self._numerology
        between = range(latest.slot, latest.slot + (timing.slot - latest.slot) % numerology.slots)
        radio_frame = sum(map(numerology.length, range(numerology.slots)))
        late = timing.start - latest.start - sum(map(numerology.length, between))
        late = (late + radio_frame // 2) % radio_frame - radio_frame // 2
        return (
            replace(timing, start=timing.start - late) if abs(late) <= _SLACK * numerology.prefix else timing
        )

    def _match(self, timing: SlotTiming) -> Match:
        pilots = self._grid(timing, self.frame._dmrs_symbols)[self.frame._dmrs_symbols][..., self._antennas]
        return self._matcher.match(pilots if self._limiter is None else pilots @ self._limiter, timing.slot)

    def _end(self, timing: SlotTiming, symbol: int | None = None) -> int:
        """The position after a symbol's FFT window; by default, after the last that the slot uses."""
        start = self._numerology.starts(timing.slot)[self._symbols_used - 1 if symbol is None else symbol]
        return timing.start + int(start) - self._early + self.frame.fft_size

    def _is_whole(self, timing: SlotTiming) -> bool:
        return self._end(timing) <= self.position

    def _stretch(self, first: int, length: int) -> Array:
        return self._samples[first - self.oldest : first - self.oldest + length]

    def _search_samples(self, first: int, length: int) -> Array:
        """A stretch `_as_searched`. Samples that are not in yet are 0."""
        samples = self._as_searched(self._stretch(first, length))
        return np.pad(samples, ((0, length - len(samples)), (0, 0)))

    def _as_searched(self, samples: Array) -> Array:
        """Of some antennas, finite, without DC, and through the limiter."""
        samples = np.nan_to_num(samples[..., self._antennas], posinf=0, neginf=0)
        samples = samples - samples.mean(-2, keepdims=True)
        return samples if self._limiter is None else samples @ self._limiter

    @property
    def _dc(self) -> Array:
        """The samples' running mean, (n_rx,)."""
        return self._symbol_means.mean(0)

    def _update_dc(self, timing: SlotTiming) -> None:
        """A running mean for DC. Data on the centre carrier has a mean too, which DC must stand out from.

        That of random data falls with each slot. Padding is the same in every slot, so its mean stays. But it
        differs from symbol to symbol, and DC does not, so the spread of the symbols' means bounds it.
        """
        samples, symbols = self._stretch(timing.start, self._end(timing) - timing.start), self._symbols_used
        by_symbol = samples[: len(samples) // symbols * symbols].reshape(symbols, -1, samples.shape[1])
        symbol_means = by_symbol.mean(1, dtype=complex)
        power = np.mean(np.abs(samples[:: self._numerology.prefix]).astype(float) ** 2)
        if not np.isfinite(symbol_means).all():
            return
        chance_variance = power / (symbols * self._pilot_carriers)  # of one slot's mean
        is_steady = (
            np.mean(np.abs(symbol_means.mean(0) - self._dc) ** 2) < STANDARD_ERRORS**2 * chance_variance
        )
        self._dc_slots = self._dc_slots + 1 if is_steady else 1
        averaged = min(self._dc_slots, _DC_MEMORY)
        self._symbol_means += (symbol_means - self._symbol_means) / averaged
        variance = max(chance_variance / averaged, self._symbol_means.var(0).mean() / symbols)
        self._has_dc = np.mean(np.abs(self._dc) ** 2) > STANDARD_ERRORS**2 * variance

    def _grid(self, timing: SlotTiming, symbols: Array) -> Array:
        """OFDM demodulation of these `symbols`: (14, carriers, n_rx), with zeros in the others.

        DC and the carrier offset are taken out. So are the phase that NR gives each symbol (TS 38.211, 5.4),
        and the ramp over the carriers that comes from an early window.
        """
        numerology, size = self._numerology, self.frame.fft_size
        starts = numerology.starts(timing.slot)[symbols] - self._early
        windows = self._samples[timing.start - self.oldest + starts[:, None] + np.arange(size)]
        if self._has_dc:
            windows -= self._dc.astype(np.complex64)
        windows *= np.exp(-2j * np.pi * timing.offset * np.arange(size)).astype(np.complex64)[:, None]
        by_symbol = (
            np.exp(-2j * np.pi * timing.offset * starts) * numerology.phases(timing.slot)[symbols].conj()
        )
        turns = np.outer(by_symbol, np.exp(2j * np.pi * numerology.bins * self._early / size))
        grid = np.zeros((SYMBOLS, self.frame.carriers, windows.shape[2]), np.complex64)
        spectra = fft.fft(windows, axis=1, norm="ortho", overwrite_x=True)
        grid[symbols] = spectra[:, numerology.bins] * turns.astype(np.complex64)[..., None]
        return grid


def _beyond_deadband(value: float, slack: float) -> float:
    """What is left of a value outside ±slack."""
    return float(value - np.clip(value, -slack, slack))

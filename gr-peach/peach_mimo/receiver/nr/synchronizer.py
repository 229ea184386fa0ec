"""Cutting NR slots out of a stream of samples, by their DM-RS."""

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

# As shares of the prefix: how early the FFT's window begins, which leaves the rest for late echoes; how far
# the mean delay may move before the cut follows; and from where on that is a jump.
_EARLY, _SLACK, _JUMP = 0.4, 1 / 16, 1 / 4
_OFFSET_SLACK = 0.004  # spacings. The carriers then leak 43 dB down, and the estimator follows the turn.
_SEARCH_ANTENNAS = 16
_LEAST_PRODUCTS = 1.2  # times the threshold
_DC_MEMORY, _DC_BY_CHANCE = 32, 10  # slots; and by what factor DC must top the mean of the signal itself


@dataclass(frozen=True)
class Cut:
    """Where a slot starts in the stream, its number in the radio frame, and its offset in cycles a sample."""

    start: int
    slot: int
    offset: float


class SlotSynchronizer:
    """Takes samples in pieces of any size, and yields each slot once the last symbol that it uses is in.

    It searches all slot numbers and carrier offsets until it has a slot. Then it looks only where the next is
    due, and searches again if that is not there. The caller reports how each slot went, with `steer`.
    """

    def __init__(self, frame: NRFrame, n_rx: int, false_alarm: float) -> None:
        self.frame, self._numerology, self._matcher = frame, frame._numerology, Matcher(frame)
        self._threshold = float(np.log(self._matcher.hypotheses / self._matcher.step / false_alarm))
        self._antennas = slice(0, n_rx, -(-n_rx // _SEARCH_ANTENNAS))
        self._early, self._pitch = round(_EARLY * self._numerology.prefix), round(STEPS * self._matcher.step)
        self._used = max(user.first_symbol + user.symbols for user in frame._allocations)
        self._occupied = np.count_nonzero(frame._covers.any((0, 2)))
        self._samples, self.oldest = np.zeros((3 * self._pitch, n_rx), np.complex64), -3 * self._pitch
        self._searched = 0  # No slot still to be found starts before this.
        self._latest: Cut | None = None
        self._locked = self._trusted = False  # whether the next slot is due, and the latest gave a payload
        self._limiter: Array | None = None
        self._prefix_match, self._mean, self._means = 0j, np.zeros(n_rx, complex), 0
        self._has_dc = False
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
        self._trusted = bool(len(decoded_offsets))
        if self._trusted:
            change = _beyond(
                decoded_offsets.mean() - self._latest.offset, _OFFSET_SLACK / self.frame.fft_size
            )
            self._latest, self._prefix_match = replace(self._latest, offset=self._latest.offset + change), 0j

    def push(self, samples: Array) -> Iterator[tuple[Cut, Array]]:
        """Each slot's cut and grid, (14, carriers, n_rx)."""
        if self._matcher.count < _LEAST_PRODUCTS * self._threshold:
            raise ValueError(
                "this frame has too few DM-RS pilots to tell its slots from noise; give it more PRBs or more "
                "DM-RS symbols, raise false_alarm, or receive from its grid"
            )
        keep = max(self._searched - 3 * self._pitch - self.oldest, 0)
        self._samples, self.oldest = np.concatenate([self._samples[keep:], samples]), self.oldest + keep
        while cut := self._next():
            self._latest, self._locked, self._searched = cut, True, cut.start + 2 * self._pitch
            while self._breaks and self._breaks[0] <= cut.start + self._numerology.prefix:
                self._breaks.popleft()
            if self._breaks and self._breaks[0] < self._end(cut):
                self.dropped, self._trusted = self.dropped + 1, False
            elif cut.start >= -self._numerology.prefix:
                self._update_mean(cut)
                yield cut, self._grid(cut, np.arange(self._used))

    def _next(self) -> Cut | None:
        """The next slot, if it is whole."""
        if self._locked and (latest := self._latest):
            following = (latest.slot + 1) % self._numerology.slots
            due = Cut(latest.start + self._numerology.length(latest.slot), following, latest.offset)
            if self._end(due) > self.position:
                return None
            match, prefix = self._match(due), self._numerology.prefix
            if match.score >= self._threshold:
                if not self._trusted or abs(match.delay) > _JUMP * prefix:
                    return self._located(due.start, due.slot)
                due = replace(due, start=due.start + round(_beyond(match.delay, _SLACK * prefix)))
                return due if self._end(due) <= self.position else None
            self._locked = False
        return self._search()

    def _search(self) -> Cut | None:
        matcher = self._matcher
        while True:
            first = self._searched + self._numerology.prefix - self._early
            starts = min(int((self.position - first - matcher.reach(1) - 1) / matcher.step), STEPS * SYMBOLS)
            if starts < 1:
                return None
            self._limiter = limiter(self._stretch(first, matcher.reach(starts))[:, self._antennas])
            scores = matcher.scores(self._listened(first, matcher.reach(starts)), starts)
            passed = np.flatnonzero(scores.max(1) >= self._threshold)
            self._searched += round(matcher.step * (passed[0] if len(passed) else starts))
            if len(passed):
                return self._located(self._searched, int(scores[passed[0]].argmax()))

    def _located(self, near: int, slot: int) -> Cut | None:
        """The slot with this number that starts within a symbol of `near`, if it is whole."""
        numerology, matcher, starts = self._numerology, self._matcher, 2 * STEPS + 1
        first = near - self._pitch + numerology.prefix - self._early
        if near - self._pitch + self._end(Cut(0, slot, 0.0)) > self.position:
            return None
        place, rough = matcher.locate(self._listened(first, matcher.reach(starts)), starts, slot)
        cut = Cut(round(first + place - numerology.starts(slot)[0]), slot, rough)
        if self._end(cut) > self.position:
            return None
        cut = self._in_step(replace(cut, start=cut.start + round(self._match(cut).delay)))
        if self._end(cut) > self.position:
            return None
        # From here on only the slot's own samples count, so that the pieces do not matter.
        self._limiter = limiter(self._stretch(cut.start, self._end(cut) - cut.start)[:, self._antennas])
        # The prefixes tell the offset up to whole spacings. They are summed until a slot decodes.
        if not (self._latest and abs(self._latest.offset - rough) * numerology.size < 0.5):
            self._prefix_match = 0j
        self._prefix_match += self._prefixes(cut)
        turn = np.angle(self._prefix_match * np.exp(-2j * np.pi * rough * numerology.size)) / (2 * np.pi)
        return replace(cut, offset=rough + float(turn) / numerology.size)

    def _in_step(self, cut: Cut) -> Cut:
        """Keep to the latest slot's timing where that is close enough, so that learned delays still hold."""
        if (latest := self._latest) is None:
            return cut
        numerology = self._numerology
        between = range(latest.slot, latest.slot + (cut.slot - latest.slot) % numerology.slots)
        radio_frame = sum(map(numerology.length, range(numerology.slots)))
        late = cut.start - latest.start - sum(map(numerology.length, between))
        late = (late + radio_frame // 2) % radio_frame - radio_frame // 2
        return replace(cut, start=cut.start - late) if abs(late) <= _SLACK * numerology.prefix else cut

    def _prefixes(self, cut: Cut) -> complex:
        """How each prefix has turned by the time that it is sent again (van de Beek and others, 1997).

        A spur or DC repeats everywhere, and so the mean over the rest of the symbols is taken off.
        """
        size, prefix = self._numerology.size, self._numerology.prefix
        samples = self._listened(cut.start, self._end(cut) - cut.start).astype(complex)
        products = np.einsum("na,na->n", samples[size:], samples[:-size].conj())
        in_prefix = np.zeros(len(samples), bool)
        in_prefix[self._numerology.starts(cut.slot)[: self._used, None] - 1 - np.arange(prefix)] = True
        in_prefix = in_prefix[:-size]
        match = products[in_prefix].mean() - products[~in_prefix].mean()
        return complex(match / (np.abs(products).mean() or 1))

    def _match(self, cut: Cut) -> Match:
        pilots = self._grid(cut, self.frame._dmrs_symbols)[self.frame._dmrs_symbols][..., self._antennas]
        return self._matcher.match(pilots if self._limiter is None else pilots @ self._limiter, cut.slot)

    def _end(self, cut: Cut) -> int:
        return (
            cut.start
            + int(self._numerology.starts(cut.slot)[self._used - 1])
            - self._early
            + self.frame.fft_size
        )

    def _stretch(self, first: int, length: int) -> Array:
        return self._samples[first - self.oldest : first - self.oldest + length]

    def _listened(self, first: int, length: int) -> Array:
        """Samples as the search takes them: of some antennas, finite, without DC, and through the limiter.

        Those that are not in yet are 0.
        """
        samples = np.nan_to_num(self._stretch(first, length)[:, self._antennas], posinf=0, neginf=0)
        samples = np.pad(samples - samples.mean(0), ((0, length - len(samples)), (0, 0)))
        return samples if self._limiter is None else samples @ self._limiter

    def _update_mean(self, cut: Cut) -> None:
        """A running mean for DC. Data on the centre carrier has a mean too, which DC must stand out from."""
        samples = self._stretch(cut.start, self._end(cut) - cut.start)
        mean, power = samples.mean(0, dtype=complex), np.mean(np.abs(samples[:: STEPS**2]).astype(float) ** 2)
        if not np.isfinite(mean).all():
            return
        by_chance = _DC_BY_CHANCE * power / (self._used * self._occupied)
        self._means = self._means + 1 if np.mean(np.abs(mean - self._mean) ** 2) < by_chance else 1
        self._mean += (mean - self._mean) / min(self._means, _DC_MEMORY)
        self._has_dc = np.mean(np.abs(self._mean) ** 2) > by_chance / min(self._means, _DC_MEMORY)

    def _grid(self, cut: Cut, symbols: Array) -> Array:
        """With zeros in the other symbols. The windows are early, and the turn that this gives is undone."""
        numerology, size = self._numerology, self.frame.fft_size
        starts = numerology.starts(cut.slot)[symbols] - self._early
        windows = self._samples[cut.start - self.oldest + starts[:, None] + np.arange(size)]
        if self._has_dc:
            windows -= self._mean.astype(np.complex64)
        windows *= np.exp(-2j * np.pi * cut.offset * np.arange(size)).astype(np.complex64)[:, None]
        by_symbol = np.exp(-2j * np.pi * cut.offset * starts) * numerology.phases(cut.slot)[symbols].conj()
        turns = np.outer(by_symbol, np.exp(2j * np.pi * numerology.bins * self._early / size))
        grid = np.zeros((SYMBOLS, self.frame.carriers, windows.shape[2]), np.complex64)
        spectra = fft.fft(windows, axis=1, norm="ortho", overwrite_x=True)
        grid[symbols] = spectra[:, numerology.bins] * turns.astype(np.complex64)[..., None]
        return grid


def _beyond(value: float, slack: float) -> float:
    """What is left of a value outside ±slack."""
    return float(value - np.clip(value, -slack, slack))

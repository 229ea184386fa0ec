"""Finding a slot whose time is not known: the search along the stream, and then its timing and offset."""

from dataclasses import replace

import numpy as np

from ...frames import Array
from ...kernels.samples import energies
from ...significance import power_limit
from ...waveforms.nr.frame import NRFrame
from ...waveforms.nr.numerology import SYMBOLS
from ..buffer import SampleBuffer
from ..jamming import limiter
from .demodulator import SlotDemodulator, SlotTiming
from .matching import Match
from .search import STEPS, Search, Wanted, step_of

_ALIKE = 0.99  # Slots whose scores are this close have the same DM-RS, as with transform precoding.
# Silence has no more than the last slot's noise with this share of its signal, nor than twice that noise.
_FAINT = 1 / 4
_FLOOR_MARGIN = 1.03  # Noise is seldom quite white, and so its power strays more than its count says.
_SILENCE_SEARCHED = 61  # one slot in so many, in case a user is hidden in it. A prime meets every TDD slot.


class Silence:
    """Tells a stretch that holds only noise by its power, which costs far less than searching it."""

    def __init__(self) -> None:
        self._ceiling, self._floor = 0.0, np.inf

    def after_a_slot(self, samples: Array, signal_share: float) -> None:
        noise = 1 - signal_share
        self._ceiling, self._floor = _power(samples) * (noise + min(_FAINT * signal_share, noise)), np.inf

    def __call__(self, samples: Array) -> bool:
        """It is clearly weaker than the last slot, and as weak as any stretch since."""
        if not self._ceiling or (power := _power(samples)) >= self._ceiling:
            return False
        self._floor = min(self._floor, power)
        return bool(power <= self._floor * _FLOOR_MARGIN * power_limit(samples.size) ** 2)


def _power(samples: Array) -> float:
    return float(energies(samples[None])[0]) / samples.size


class Acquisition:
    """No slot that is still to be found starts before the position `searched_to`."""

    def __init__(
        self, carrier: NRFrame, buffer: SampleBuffer, demodulator: SlotDemodulator, threshold: float
    ) -> None:
        self._carrier, self._buffer, self._demodulator, self._threshold = (
            carrier,
            buffer,
            demodulator,
            threshold,
        )
        self._numerology, self._step = carrier._numerology, step_of(carrier)
        self.symbol_length = round(STEPS * self._step)  # with its prefix
        self.searched_to, self._heard_to, self._silent_starts = 0, 0, 0
        self.silence = Silence()

    def after_a_slot(self, timing: SlotTiming, symbols: int, signal_share: float) -> None:
        # Far enough on that this slot is not found again, and no further, in case samples were lost.
        self.searched_to = timing.start + 2 * self.symbol_length
        end = self._demodulator.end(timing, symbols)
        self._heard_to = end + self._numerology.prefix
        self.silence.after_a_slot(self._demodulator.searched(timing.start, end), signal_share)

    def after_a_break(self) -> None:
        """The radio's gain may have changed, and with it the level of silence."""
        self._heard_to, self.silence = 0, Silence()

    def skip_to(self, position: float) -> None:
        self.searched_to = int(max(self.searched_to, position))

    def search(self, search: Search, limit: float, symbols: int) -> Wanted | None:
        """Move `searched_to` on to the first start that passes, or else as far as the samples and `limit` go.

        A slot needs so many `symbols`. Nothing is done until one from `searched_to` could be whole.
        """
        demodulator, lead = self._demodulator, self._numerology.prefix - self._demodulator.early
        while self.searched_to + (symbols - 1) * self.symbol_length <= self._buffer.end:
            first = self.searched_to + lead
            room = min(self._buffer.end - first - search.reach(1) - 1, limit - self.searched_to)
            if (starts := min(int(room / self._step), STEPS * SYMBOLS)) < 1:
                break
            stop = first + search.reach(starts)
            scores = np.zeros((starts, 1))
            if not self._may_skip(max(first, self._heard_to), stop, starts):
                scores = self._scores(search, demodulator.searched(first, stop), starts)
            passed = np.flatnonzero(scores.max(1) >= self._threshold)
            self.searched_to += round(self._step * (passed[0] if len(passed) else starts))
            if len(passed):
                best = scores[passed[0]]
                return search.wanted[int(np.argmax(best >= _ALIKE * best.max()))]
        return None

    def _may_skip(self, first: int, stop: int, starts: int) -> bool:
        if not self._heard_to:
            return False
        if stop - first >= self.symbol_length and not self.silence(self._demodulator.searched(first, stop)):
            return False
        self._silent_starts += starts
        if self._silent_starts < _SILENCE_SEARCHED * STEPS * SYMBOLS:
            return True
        self._silent_starts = 0
        return False

    def _scores(self, search: Search, samples: Array, starts: int) -> Array:
        """A stronger cell hides ours, unless both are brought to one level. That is the second try."""
        demodulator = self._demodulator
        demodulator.limiter = limiter(samples)
        scores = search.scores(demodulator.limited(samples), starts, self._threshold)
        if scores.max() < self._threshold and (levelling := limiter(samples, levelling=True)) is not None:
            demodulator.limiter = levelling
            return search.scores(demodulator.limited(samples), starts, self._threshold)
        return scores

    def acquire(self, near: int, wanted: Wanted, symbols: int, expected_offset: float) -> SlotTiming | None:
        """The `wanted` slot that starts within a symbol of the position `near`, once enough of it is in.

        The timing is from the phase of the match, and the offset is to the nearest half spacing.
        """
        demodulator, (matcher, number), end = self._demodulator, wanted, self._buffer.end
        earliest = SlotTiming(near - self.symbol_length, number, 0.0)
        if demodulator.end(earliest, symbols) > end:
            return None
        search, starts = Search([wanted]), 2 * STEPS + 1
        first = earliest.start + self._numerology.prefix - demodulator.early
        samples = demodulator.limited(demodulator.searched(first, first + search.reach(starts)))
        padded = np.pad(samples, ((0, search.reach(starts) - len(samples)), (0, 0)))
        place, offset = search.locate(padded, starts, expected_offset)
        timing = SlotTiming(round(first + place - self._numerology.starts(number)[0]), number, offset)
        # The delay is known only up to a period, and `locate` can miss the best start by a step.
        turns = (0, -1, 1) if matcher.period < 1.5 * self._step else (0,)
        pilots_end = demodulator.end(timing, int(matcher.frame._dmrs_symbols[-1]) + 1)
        if max(demodulator.end(timing, symbols) - matcher.period, pilots_end) > end:
            return None

        def match(timing: SlotTiming) -> Match:
            return matcher.match(demodulator.limited(demodulator.pilots(timing, matcher.frame)), number)

        delay = match(timing).delay
        moves = [round(delay + turn * matcher.period) for turn in turns]
        if pilots_end + max(moves) > end:
            return None
        aliases = [replace(timing, start=timing.start + move) for move in moves]
        return max(aliases, key=lambda each: match(each).strength) if len(aliases) > 1 else aliases[0]

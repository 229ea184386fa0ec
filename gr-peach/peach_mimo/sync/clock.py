"""The time of each sample, from a radio's time stamps."""

from bisect import bisect_left, bisect_right
from operator import attrgetter
from typing import NamedTuple

_MOST_LOST = 2**62  # so that a wild stamp leaves a count that fits a tag
_position = attrgetter("position")


class Stamp(NamedTuple):
    position: int  # in the stream
    seconds: int
    fraction: float
    lost: int  # samples, in the whole stream before it


def normal_time(seconds: int, fraction: float) -> tuple[int, float]:
    """With the fraction from 0 to 1. A time before 0 becomes 0, since UHD has none."""
    carry, fraction = divmod(fraction, 1)
    return max((seconds + int(carry), fraction), (0, 0.0))


class Clock:
    """Whole seconds and their fraction stay apart, as in UHD: one float could not tell samples apart.

    `rate` is in samples a second, or 0 if it is not known.
    """

    def __init__(self, rate: float) -> None:
        self.rate = rate
        self._stamps: list[Stamp] = []
        self._latest: Stamp | None = None  # It outlasts `forget`, so that the next one shows what was lost.

    @property
    def lost(self) -> int:
        """How many samples the stamps have shown to be missing. A time that is set back counts none."""
        return self._latest.lost if self._latest else 0

    def stamp(self, position: int, seconds: int, fraction: float) -> bool:
        """Take in a stamp, and say whether it breaks the running time."""
        last, missing = self._latest, 0
        if last:
            elapsed = seconds - last.seconds + fraction - last.fraction
            missing = round(elapsed * self.rate - (position - last.position))
        self._latest = Stamp(position, seconds, fraction, min(self.lost + max(missing, 0), _MOST_LOST))
        self._stamps.append(self._latest)
        return missing != 0

    def time(self, start: int, length: int) -> tuple[int, float] | None:
        """Of the first sample of a frame, if it is known."""
        if not (self.rate and (stamp := self._last_before(start + length))):
            return None
        return normal_time(stamp.seconds, stamp.fraction + (start - stamp.position) / self.rate)

    def lost_before(self, position: int) -> int:
        stamp = self._last_before(position)
        return stamp.lost if stamp else 0

    def _last_before(self, position: int) -> Stamp | None:
        earlier = bisect_left(self._stamps, position, key=_position)
        return self._stamps[earlier - 1] if earlier else None

    def forget(self, before: int | None = None) -> None:
        """Drop the stamps that no frame from the position `before` on will need, or all."""
        if before is None:
            self._stamps.clear()
        else:
            del self._stamps[: max(bisect_right(self._stamps, before, key=_position) - 1, 0)]

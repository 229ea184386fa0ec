"""The time of each sample, from a radio's time stamps."""

from typing import NamedTuple


class Stamp(NamedTuple):
    position: int  # in the stream
    seconds: int
    fraction: float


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

    def stamp(self, position: int, seconds: int, fraction: float) -> bool:
        """Take in a stamp, and say whether it shows lost samples.

        One that confirms the running time does not.
        """
        self._stamps.append(Stamp(position, seconds, fraction))
        if len(self._stamps) < 2:
            return False
        last = self._stamps[-2]
        elapsed = seconds - last.seconds + fraction - last.fraction
        return abs(elapsed * self.rate - (position - last.position)) > 0.5

    def time(self, start: int, length: int) -> tuple[int, float] | None:
        """Of the first sample of a frame, if it is known."""
        if not self.rate:
            return None
        earlier = [stamp for stamp in self._stamps if stamp.position < start + length]
        if not earlier:
            return None
        stamp = earlier[-1]
        return normal_time(stamp.seconds, stamp.fraction + (start - stamp.position) / self.rate)

    def forget(self, before: int | None = None) -> None:
        """Drop the stamps that no frame from the position `before` on will need, or all."""
        if before is None:
            self._stamps.clear()
            return
        while len(self._stamps) > 1 and self._stamps[1].position <= before:
            del self._stamps[0]

"""Counting radio frames on, past the wrap of the system frame number."""

from ...waveforms.nr.numerology import SFN_PERIOD

_FRAME_SECONDS = 0.01
_MOST_LATE = 32  # radio frames by which a line may be out of order, since several threads write a log


class FrameCounter:
    """Turns the SFNs of a file's lines, in their order, into numbers that count on from the first."""

    def __init__(self) -> None:
        self._count: int | None = None
        self._seconds: float | None = None

    def __call__(self, sfn: int, seconds: float | None = None) -> int:
        """The line's time in `seconds`, where there is one, shows a pause of whole periods."""
        if self._count is None:
            self._count = sfn
        step = (sfn - self._count + _MOST_LATE) % SFN_PERIOD - _MOST_LATE
        if seconds is not None and self._seconds is not None:
            unexplained = (seconds - self._seconds) / _FRAME_SECONDS - step
            step += SFN_PERIOD * max(round(unexplained / SFN_PERIOD), 0)
        self._count, self._seconds = self._count + step, seconds
        return self._count

"""UHD's tags for bursts, and when a timed burst starts."""

from collections.abc import Callable
from typing import Any

import pmt

from peach_mimo import checks

from ..base.messages import time_to_pmt

TX_SOB, TX_EOB, TX_TIME = pmt.intern("tx_sob"), pmt.intern("tx_eob"), pmt.intern("tx_time")
_GAP_SECONDS = 1e-4  # between bursts, so that rounding to the radio's ticks cannot make two overlap


class BurstTimer:
    """Starts each burst `lead_time` after the `clock`'s present, but not before the last burst has ended.

    The stream runs ahead of the air by what its buffers hold, so the clock alone would let bursts overlap.
    """

    def __init__(self, clock: Callable[[], float], sample_rate: float, lead_time: float) -> None:
        if not callable(clock):
            raise ValueError(
                f"clock must be a function that gives the radio's time in seconds, not {clock!r}"
            )
        if not sample_rate:
            raise ValueError("timed bursts must know how long they last; give the sample_rate")
        self._clock, self._rate = clock, checks.number("sample_rate", sample_rate, 1)
        self._lead_time = checks.number("lead_time", lead_time, 0)
        self.clear()

    def clear(self) -> None:
        """Forget the bursts so far."""
        self._start, self._samples = 0.0, 0  # of the latest burst
        self._now = 0.0  # the latest reading

    def begin(self) -> Any:
        """The `tx_time` of a new burst."""
        now = checks.number("the clock's time in seconds", self._clock(), 0)
        if now < self._now:  # The radio's clock has been set back.
            self.clear()
        self._now, free = now, self._start + self._samples / self._rate + _GAP_SECONDS
        self._start, self._samples = max(now + self._lead_time, free), 0
        return time_to_pmt(0, self._start)

    def extend(self, samples: int) -> None:
        """Count so many more samples to the latest burst."""
        self._samples += samples

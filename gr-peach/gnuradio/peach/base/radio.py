"""What a radio's tags say of its stream: the time, lost samples and retunes.

An `rx_time` that does not follow from the last means lost samples, and a new `rx_freq` a retune. Both are
*breaks*, which no frame may span. A *position* counts samples from the start of the stream.
"""

from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import pmt

from peach_mimo import checks
from peach_mimo.frames import Array
from peach_mimo.sync.clock import Clock

from .block import RX_FREQ, RX_RATE, RX_TIME
from .framed import Pairs
from .messages import time_from_pmt, time_to_pmt

LOST_SAMPLES = pmt.intern("lost_samples")
KEYS = "rx_rate", "rx_time", "rx_freq"
_LONGEST_SETTLING = 10  # seconds. More is taken to be in the wrong unit.


class _Retune(NamedTuple):
    position: int
    frequency: Any  # the value of its `rx_freq` tag


class Radio:
    """Give it the tags of some samples with `follow`, and then the samples themselves with `settled`."""

    def __init__(self, sample_rate: float, settling_time: float, warn: Callable[[str, str], None]) -> None:
        self.clock, self._warn = Clock(checks.number("sample_rate", sample_rate, 0)), warn
        self._settling_time = checks.number("settling_time, in seconds,", settling_time, 0, _LONGEST_SETTLING)
        # UHD tags each channel with its own `rx_freq`. The sets have those of the last two such places.
        self._tuned_at, self._frequencies, self._earlier = -1, set[bytes](), set[bytes]()
        self._retunes: deque[_Retune] = deque()  # those that no frame has passed on yet
        self._unsettled: list[tuple[int, int]] = []  # the start and stop of each settling time not yet over
        self._breaks: set[int] = set()  # that `settled` has not handed on

    def follow(self, position: int, key: str, value: Any) -> None:
        """Take in a tag with one of the `KEYS`."""
        if key == "rx_rate":
            self.clock.rate = checks.number("rx_rate", pmt.to_python(value), 0)
        elif key == "rx_freq":
            if position != self._tuned_at:
                self._tuned_at, self._frequencies, self._earlier = position, set(), self._frequencies
            self._frequencies.add(frequency := pmt.serialize_str(value))
            if self._earlier and frequency not in self._earlier:
                self._retune(position)
            self._retunes.append(_Retune(position, value))
        elif self.clock.stamp(position, *time_from_pmt(value)):
            self._breaks.add(position)
            if not self.clock.rate:
                self._warn("rx_time may show lost samples; give the sample rate, to count them", "no rate")

    def _retune(self, position: int) -> None:
        """UHD tags the first buffer that it reads after the call to tune, which was sampled before it."""
        self._breaks.add(position)
        if count := round(self._settling_time * self.clock.rate):
            start = (
                self._unsettled.pop()[0]
                if self._unsettled and position <= self._unsettled[-1][1]
                else position
            )
            self._unsettled.append((start, position + count))
        elif self._settling_time and not self.clock.rate:
            self._warn("the settling time is ignored; give the sample rate", "settling")

    def settled(self, samples: Array, first: int) -> tuple[Array, list[int]]:
        """The samples from the position `first` on, with 0 while the radio settles; and their breaks."""
        end = first + len(samples)
        samples = samples.copy() if self._unsettled else samples
        for start, stop in self._unsettled:
            samples[max(start - first, 0) : stop - first] = 0
        breaks = self._breaks.union(stop for _, stop in self._unsettled if stop < end)
        self._breaks, self._unsettled = set(), [each for each in self._unsettled if each[1] >= end]
        return samples, sorted(breaks)

    def frame_tags(self, start: int, length: int) -> Pairs:
        """For the frame at that position. Call it once for each, in order."""
        tags = []
        if time := self.clock.time(start, length):
            lost = pmt.from_long(self.clock.lost_before(start + length))
            tags += [(RX_TIME, time_to_pmt(*time)), (LOST_SAMPLES, lost)]
        if self.clock.rate:
            tags.append((RX_RATE, pmt.from_double(self.clock.rate)))
        retune = None
        while self._retunes and self._retunes[0].position < start + length:
            retune = self._retunes.popleft()
        return [*tags, (RX_FREQ, retune.frequency)] if retune else tags

    def forget(self, before: int) -> None:
        """No frame can start before that position any more. Only the last time and retune up to it count."""
        self.clock.forget(before)
        while len(self._retunes) > 1 and self._retunes[1].position <= before:
            self._retunes.popleft()

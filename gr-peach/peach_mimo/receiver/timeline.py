"""When each frame came, and what the synchronizer took out of it. A prediction must put that back.

A carrier offset is taken out from each frame's first sample on, so its phase still turns from frame to frame.
And a frame that is timed a sample later has all its delays a sample shorter.
"""

from collections import OrderedDict
from typing import NamedTuple

import numpy as np

from ..frames import Array
from ..grid.prediction import Corrections
from ..waveforms.nr.frame import NRFrame
from ..waveforms.ofdm import OFDMFrame

_KEPT = 4096  # frames. A user's history that reaches further back counts as if it had had no corrections.


class Entry(NamedTuple):
    start: int  # the frame's position in the stream
    offsets: Array  # the carrier offset that was taken out: for all layers, (1,), or for each


class Timeline:
    """The frames by the estimator's time for them. One unit of that is `unit` samples."""

    def __init__(self, frame: NRFrame | OFDMFrame) -> None:
        self._frame, self._entries = frame, OrderedDict[int, Entry]()
        if isinstance(frame, NRFrame):
            numerology = frame._numerology
            self.unit = (
                sum(map(numerology.length, range(numerology.slots))) / numerology.slots / frame.symbols
            )
            self._lowest = -(frame.carriers // 2)
        else:
            self.unit, self._lowest = (frame.fft_size + frame.prefix) / 2, frame.active[0]

    def add(self, time: int, start: int, offsets: Array) -> None:
        self._entries[time] = Entry(start, offsets)
        if len(self._entries) > _KEPT:
            self._entries.popitem(last=False)

    def time_at(self, positions: Array) -> Array:
        """The time of these samples, as `corrections` counts it."""
        if not self._entries:
            return positions
        time, latest = next(reversed(self._entries.items()))
        half_a_symbol = self.unit / 2 if isinstance(self._frame, NRFrame) else self.unit
        return time + (positions - latest.start - half_a_symbol) / self.unit

    def corrections(self, layer: int, times: Array) -> Corrections:
        """For the frames at these `times`, to what the latest frame has."""
        time, latest = next(reversed(self._entries.items()))
        entries = [
            self._entries.get(each) or Entry(latest.start + round((each - time) * self.unit), latest.offsets)
            for each in times.tolist()
        ]
        before = np.array([each.start - latest.start for each in entries])
        *offsets, present = (each.offsets[layer % len(each.offsets)] for each in (*entries, latest))
        slopes = -self._lateness(before, times - time) / self._frame.fft_size
        phases = slopes * self._lowest - present * before
        return Corrections(
            time + before / self.unit, phases, (np.array(offsets) - present) * self.unit, slopes
        )

    def _lateness(self, before: Array, earlier: Array) -> Array:
        """By how many samples each frame was timed after its place in a steady period, if there is one."""
        if isinstance(frame := self._frame, NRFrame):
            # At 60 kHz, odd slots are shorter. Which ones those are shows in what is left.
            late = before - earlier * self.unit
            is_odd = earlier // frame.symbols % 2 == 1
            half_the_difference = (frame.length - frame._numerology.length(1)) / 2
            late -= is_odd * np.sign(late[is_odd].sum()) * half_the_difference
            limit = frame._numerology.prefix
        else:
            gaps = np.diff(np.unique(np.r_[before, 0]))
            period = round(np.median(gaps[gaps <= gaps.min() + frame.spread])) if len(gaps) else frame.length
            late, limit = (before + period // 2) % period - period // 2, frame.spread
        return late if (abs(late) <= limit).all() else np.zeros(len(before))

"""What the search for frames keeps between calls: its recent scores, and when the next frame is due.

A *position* counts samples from the start of the stream.
"""

import numpy as np

from ..frames import Array
from ..waveforms.frame import TrainedFrame

_SILENCE_KEPT = 4  # frame lengths before the next frame is expected. It bounds the memory.


class Scores:
    """The detector's `values` for the positions from `first` up to `stop`. It begins with so many `zeros`."""

    def __init__(self, first: int, zeros: int = 0) -> None:
        self.first, self.values = first, np.zeros(zeros, np.float32)

    @property
    def stop(self) -> int:
        return self.first + len(self.values)

    def at(self, position: int) -> float:
        return float(self.values[position - self.first])

    def append(self, scores: Array, keep_from: int) -> None:
        """Add the next scores, and let go of the old ones before the position `keep_from`."""
        gone = min(max(keep_from - self.first, 0), len(self.values))
        self.values = np.append(self.values[gone:], scores)
        self.first += gone

    def discard_from(self, position: int) -> None:
        self.values = self.values[: max(position - self.first, 0)]


class NextFrame:
    """The position of the `last` frame, and the `period` that it came after.

    The next is expected between the positions `due` and `overdue`. In a steady period with much silence,
    another radio's frame could start before it, in the `unwatched` positions.
    """

    def __init__(self, frame: TrainedFrame, origin: int) -> None:
        self._frame = frame
        self.last = self.period = 0
        self.due = self.overdue = origin
        self.unwatched = range(0)

    def expect_after(self, position: int) -> None:
        """Take in the frame at `position`."""
        frame, distance = self._frame, position - self.last
        nominal, jitter = frame.length + frame.silence, frame.spread  # Peaks wander within the echoes.
        if abs(distance - nominal) <= jitter:
            steady_period = nominal
        elif abs(distance - self.period) <= jitter:
            steady_period = self.period
        else:
            steady_period = 0
        self.last, self.period = position, steady_period or distance
        # Without a steady period the next frame may come at any time, and from another radio.
        expected = position + (steady_period or frame.length)
        # A period may only seem steady, so a full search also goes back over the silence before that.
        earliest = max(position + frame.length, expected - _SILENCE_KEPT * frame.length)
        # A preamble that begins a little early, as on antennas that have slipped, would hide the due one.
        self.due, self.overdue = earliest - 2 * (jitter + len(frame.sequence)), expected + 2 * jitter + 1
        self.unwatched = range(position + frame.length - 2 * jitter, expected - frame.length)

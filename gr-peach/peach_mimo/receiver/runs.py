"""Runs: the frames after a measured one that are only checked against it. A run ends at the first that fails.

`SteadyRun`  Frames have kept to a period. The next are cut where they are due, with no search.
`FoundRun`   Frames come at odd times, or far apart. The search finds a batch of them, which is checked.
"""

from bisect import bisect_right
from collections import deque
from dataclasses import dataclass, field
from itertools import takewhile

from ..waveforms.frame import TrainedFrame
from .meter import Meter
from .search import Detection
from .steady import Checked, SteadyCheck

# A run lasts at most so many frames or samples, whichever is more, so that the meter's averages keep up.
_MOST_FRAMES, _MOST_SAMPLES = 512, 2**21
_FIRST_BATCH = 8  # of checks. Work past a failure is wasted, so batches start small and grow by this factor.


def longest_run(frame: TrainedFrame) -> int:
    """In frames."""
    return max(_MOST_FRAMES, _MOST_SAMPLES // frame.length)


@dataclass(frozen=True)
class Cadence:
    """The latest frame's `start`, the `period` that it came after, and whether that was the expected one."""

    frame: TrainedFrame
    start: int = 0
    period: int = 0
    steady: bool = False

    @property
    def due(self) -> int | None:
        return self.start + self.period if self.steady else None

    def after(self, start: int) -> "Cadence":
        frame, distance = self.frame, start - self.start
        nominal = frame.length + frame.silence
        period = nominal if abs(distance - nominal) <= max(frame.spread, 1) else distance
        return Cadence(frame, start, period, period in (nominal, self.period))


@dataclass
class SteadyRun:
    check: SteadyCheck
    starts: range  # of the frames that are still to be checked
    lead: int  # from a frame's start to the position that the search would give it
    passed: deque[Checked] = field(default_factory=deque)  # but not yet whole
    count: int = 0  # of all that have passed

    def check_up_to(self, latest: int) -> None:
        """Check the frames that start at `latest` or before."""
        while True:
            batch_size = _FIRST_BATCH * (1 + self.count)
            due = self.starts[: min(bisect_right(self.starts, latest), batch_size)]
            if not due:
                return
            passed = self.check(due)
            self.passed.extend(passed)
            self.count += len(passed)
            self.starts = self.starts[len(due) :] if len(passed) == len(due) else range(0)


@dataclass
class FoundRun:
    check: SteadyCheck
    meter: Meter
    longest: int  # frames
    count: int = 0  # of all that have passed

    @property
    def batch_size(self) -> int:
        """How many detections to check next, or 0 once the run has ended."""
        return min(_FIRST_BATCH * (1 + self.count), self.longest - self.count)

    def passed(self, detections: list[Detection], cadence: Cadence) -> list[Checked]:
        """The frames up to the first that fails. The `cadence` is that before the first of them."""
        # Without a preamble, the check could miss an offset of whole carrier spacings. The search does not.
        in_tune = list(takewhile(self.meter.is_in_tune, detections))
        passed = self.check(self._starts(in_tune, cadence)) if in_tune else []
        self.count += len(passed)
        if len(passed) < len(detections):
            self.longest = self.count
        return passed

    def _starts(self, detections: list[Detection], cadence: Cadence) -> list[int]:
        """Where the meter would cut these frames. For OFDM, the search's positions are too rough."""
        if self.meter.timing is None:
            return [each.position for each in detections]
        starts = []
        for detection, candidates in zip(detections, self.check.ofdm_starts(detections), strict=True):
            by_first, matched = candidates
            starts.append(self.meter.ofdm_start(detection, by_first, matched, cadence.due)[0])
            cadence = cadence.after(starts[-1])
        return starts

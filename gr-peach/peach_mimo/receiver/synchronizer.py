"""Cutting frames out of a stream of samples, in one of two ways.

A frame is *measured* if `search.py` has found it and `meter.py` has estimated its offsets, start and
disturbance. Once the disturbance has settled, a measured frame begins a run (`runs.py`), whose frames are
only *checked* against it, by `steady.py`. That is many times faster. After a run, the search goes on from the
last frame that passed.
"""

from collections import deque
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from .. import checks
from ..frames import Array
from ..waveforms.cuts import Cuts
from ..waveforms.frame import TrainedFrame
from .arrivals import Arrival
from .disturbance import MEMORY
from .meter import Meter
from .runs import Cadence, FoundRun, SteadyRun, longest_run
from .search import Detection, Search
from .steady import Checked, SteadyCheck, may_hold_a_preamble
from .symbol_timing import FILTER_REACH

_PAYING_RUN = 4  # found frames, whose checks save as much time as a failed batch wastes
_LONGEST_PAUSE = 16  # measured frames between two tries, where the check keeps failing


@dataclass(frozen=True)
class Found:
    """A batch of frames. The `cuts` last until the next push."""

    arrivals: list[Arrival]
    cuts: Cuts
    _frame: TrainedFrame
    _trainings: list[Array | None]  # each one's first, where its check has already transformed it

    def training(self) -> Array:
        """All frames' training, as in `TrainedFrame.spectra`."""
        missing = [index for index, each in enumerate(self._trainings) if each is None]
        if self._frame.trainings > 1 or len(missing) == len(self.arrivals):
            return self._frame.received_training(self.cuts)
        made = iter(self._frame.received_training(self.cuts[np.array(missing)]) if missing else ())
        return np.array([next(made) if each is None else each for each in self._trainings])


class Synchronizer:
    """Takes samples in pieces of any size, and returns each frame as soon as its last sample is in.

    A frame is dropped if the next preamble, or a break that the caller reports, falls inside it.
    `measured` counts the frames that were not merely checked.
    """

    def __init__(self, frame: TrainedFrame, n_rx: int, false_alarm: float) -> None:
        frame.check_size(checks.integer("n_rx", n_rx, 1, checks.MAX_RX))
        self.frame, self._search, self._false_alarm = frame, Search(frame, n_rx, false_alarm), false_alarm
        self._meter = Meter(frame, self._search, n_rx)
        self._breaks: deque[int] = deque()
        self._waiting: deque[tuple[Detection, Checked]] = deque()  # measured or checked, but not yet whole
        self._run: SteadyRun | FoundRun | None = None
        self._cadence = Cadence(frame)
        # Runs that fail at once are tried ever more rarely: after `_pause` measured frames.
        self._pause = self._paused = 0
        self.measured = 0

    @property
    def dropped(self) -> int:
        return self._search.dropped

    @property
    def position(self) -> int:
        """How many samples have been pushed."""
        return self._search.buffer.end

    @property
    def oldest(self) -> int:
        """No frame still to come starts before this position."""
        return self._search.buffer.origin

    def mark_break(self, position: int) -> None:
        """Say, ahead of the samples, that some were lost or the radio retuned just before `position`."""
        self._breaks.append(position)

    def push(self, samples: Array) -> Found | None:
        """Take the next samples, (count, n_rx), and return the frames that end within them, if any.

        Those may be read from `samples`, which must stay as they are for as long as the result is used.
        """
        search, whole = self._search, []
        with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
            search.buffer.append(samples)
            while batch := self._next_frames():
                unbroken = (
                    [each for each in batch if not self._has_a_break(each.arrival)] if self._breaks else batch
                )
                search.dropped += len(batch) - len(unbroken)
                whole += unbroken
            found = self._found(whole) if whole else None
        search.forget()
        while self._breaks and self._breaks[0] < self.oldest:
            self._breaks.popleft()
        return found

    def _has_a_break(self, arrival: Arrival) -> bool:
        return any(self.frame.spread < at - arrival.start < self.frame.length for at in self._breaks)

    def _found(self, whole: list[Checked]) -> Found:
        arrivals = [each.arrival for each in whole]
        starts, impairments = [each.start for each in arrivals], [each.impairments for each in arrivals]
        cuts = self._meter.cuts(starts, impairments, self.frame.length)
        return Found(arrivals, cuts, self.frame, [each.training for each in whole])

    def _next_frames(self) -> list[Checked]:
        """Some more that are whole, or none if more samples are needed."""
        if isinstance(self._run, SteadyRun):
            checked = self._due_frames(self._run)
            if checked or self._run:
                return checked
        return self._found_frames()

    def _found_frames(self) -> list[Checked]:
        """The next that the search finds, as far as they are whole."""
        frame, detections, waiting = self.frame, self._search.detections, self._waiting
        run = self._run if isinstance(self._run, FoundRun) else None
        count = run.batch_size if run else 1
        self._search.advance(count)
        if waiting and waiting[-1][0] not in detections:  # The search has dropped it.
            waiting.pop()
        if not waiting:
            # Until its earliest possible end is in, the search may still drop a frame.
            latest = self.position - max(frame.length - 2 * frame.spread, self._meter.known.length)
            ready = [each for each in islice(detections, count) if each.position <= latest]
            if run and ready:
                self._check(run, ready)
            if ready and not waiting:
                waiting.append((ready[0], Checked(self._meter(ready[0], self._cadence.due), None)))
        whole = []
        while waiting and self._is_whole(waiting[0][1].arrival):
            detection, checked = waiting.popleft()
            detections.popleft()
            whole.append(checked)
            self._cadence = self._cadence.after(checked.arrival.start)
            if checked.training is None:  # It has had no check.
                self.measured += 1
                self._run = self._run_after(checked.arrival, detection)
        return whole

    def _check(self, run: FoundRun, detections: list[Detection]) -> None:
        """Put those that pass among the waiting ones."""
        self._waiting.extend(zip(detections, run.passed(detections, self._cadence), strict=False))
        if run.count >= _PAYING_RUN:
            self._pause = 0
        if not run.batch_size:
            self._run = None

    def _is_whole(self, arrival: Arrival) -> bool:
        margin = FILTER_REACH if arrival.impairments.delay else 0
        return arrival.start + self.frame.length + margin <= self.position

    def _run_after(self, arrival: Arrival, detection: Detection) -> SteadyRun | FoundRun | None:
        """The run that a measured frame begins, if any."""
        frame, period = self.frame, self._cadence.period
        if arrival.impairments.disturbance.frames < MEMORY or not arrival.present.any():
            return None
        if self._paused < self._pause:
            self._paused += 1
            return None
        self._paused, self._pause = 0, min(2 * self._pause + 1, _LONGEST_PAUSE)
        check = SteadyCheck(frame, self._meter, arrival, self._false_alarm)
        if not check.usable:
            return None
        # The due frame must be checked before any other, that came early in its place, could be whole.
        longest = 2 * frame.length - self._search.end_guard - self._meter.known.length - FILTER_REACH
        if not (self._cadence.steady and frame.length <= period <= longest):
            return FoundRun(check, self._meter, longest_run(frame))
        starts = range(arrival.start + period, arrival.start + (longest_run(frame) + 1) * period, period)
        return SteadyRun(check, starts, detection.position - arrival.start)

    def _due_frames(self, run: SteadyRun) -> list[Checked]:
        """Those of the run that are whole. The run is ended if no more will come of it."""
        run.check_up_to(self.position - self._meter.known.length - FILTER_REACH)
        whole = []
        while run.passed and self._is_whole(run.passed[0].arrival):
            checked = run.passed.popleft()
            arrival = checked.arrival
            # A frame whose successor is on time has lost no samples.
            if not run.passed and self._may_have_lost_samples(arrival, arrival.start + run.lead):
                run.starts = range(0)
            else:
                whole.append(checked)
        if whole:
            self._cadence, self._pause = replace(self._cadence, start=whole[-1].arrival.start), 0
            self._search.skip_to(self._cadence.start + run.lead, self._cadence.period)
        if not (run.starts or run.passed):
            self._run = None
        return whole

    def _may_have_lost_samples(self, arrival: Arrival, position: int) -> bool:
        samples = self._search.buffer.window(arrival.start, arrival.start + self.frame.length)
        return may_hold_a_preamble(self.frame, samples) and self._search.finds_one_inside(position)

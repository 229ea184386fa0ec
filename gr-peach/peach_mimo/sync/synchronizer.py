"""Finding frames with a preamble or training in a stream of samples, and taking their FFT."""

from bisect import bisect_right
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from .. import checks
from ..frames import Array
from ..kernels import parallel
from ..waveforms.cuts import Cuts
from ..waveforms.frame import TrainedFrame
from . import offsets
from .buffer import SampleBuffer
from .fine import FineSynchronizer, Impairments
from .grids import Arrival, Grids
from .search import Detection, Search
from .symbol_timing import FILTER_REACH

_BATCH_VALUES = 2**21  # samples over all antennas that are transformed at a time: 16 MiB


@dataclass(frozen=True)
class Found:
    """Consecutive frames that have the same `impairments`. Their `windows` last until the next push."""

    arrivals: list[Arrival]
    impairments: Impairments
    windows: Cuts


class Synchronizer:
    """Takes samples in pieces of any size, and returns each frame as soon as its last sample is in.

    A frame is dropped if the next preamble, or a break that the caller reports, falls inside it.
    """

    def __init__(self, frame: TrainedFrame, n_rx: int, false_alarm: float) -> None:
        frame.check_size(checks.integer("n_rx", n_rx, 1, checks.MAX_RX))
        self.fine = FineSynchronizer(frame, n_rx)
        self.frame, self._search = frame, Search(frame, n_rx, false_alarm)
        self._buffer = SampleBuffer(self._search.history, n_rx, 2 * (frame.length + FILTER_REACH))
        self._breaks: deque[int] = deque()
        self._broken = 0  # frames that a break fell into
        self._waiting: deque[tuple[Detection, Arrival]] = deque()  # synchronized, but not yet whole

    @property
    def dropped(self) -> int:
        return self._search.dropped + self._broken

    @property
    def position(self) -> int:
        """How many samples have been pushed."""
        return self._buffer.end

    @property
    def oldest(self) -> int:
        """No frame still to come starts before this position."""
        return self._buffer.origin

    def mark_break(self, position: int) -> None:
        """Say, ahead of the samples, that some were lost or the radio retuned just before `position`."""
        self._breaks.append(position)

    def grids(self, samples: Array) -> Iterator[Grids]:
        """Take the next samples, (count, n_rx), and yield the frames that end within them."""
        frame, at_a_time = self.frame, _BATCH_VALUES // (self.frame.length * samples.shape[1])
        for found in self.push(samples):
            own, interference = found.impairments.user_offsets, found.impairments.interference
            noise = offsets.training_noise(frame, own)
            for part in parallel.slices(len(found.arrivals), at_a_time):
                training = offsets.training_without(frame, found.windows[part], own)
                data = frame.received_data(found.windows[part])
                yield Grids(
                    found.arrivals[part], training, data, own, interference, noise, dc=found.impairments.dc
                )

    def push(self, samples: Array) -> list[Found]:
        """Like `grids`, but the frames stay samples. `samples` must not change while the result is used."""
        batches: list[tuple[list[Arrival], Impairments]] = []
        with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
            self._buffer.append(samples)
            while whole := self._next_frames():
                if not batches or batches[-1][1].number != self.fine.impairments.number:
                    batches.append(([], self.fine.impairments))
                unbroken = [each for each in whole if not self._has_a_break(each)]
                batches[-1][0].extend(unbroken)
                self._broken += len(whole) - len(unbroken)
            found = [self._found(*batch) for batch in batches if batch[0]]
        self._buffer.keep_from(max(self._search.needed_from, self.oldest))
        while self._breaks and self._breaks[0] < self.oldest:
            self._breaks.popleft()
        return found

    def _found(self, arrivals: list[Arrival], impairments: Impairments) -> Found:
        starts, length = np.array([each.start for each in arrivals]), self.frame.length
        windows = impairments.windows(self._buffer, starts, length, length + FILTER_REACH)
        return Found(arrivals, impairments, windows)

    def _has_a_break(self, arrival: Arrival) -> bool:
        following = bisect_right(self._breaks, arrival.start + self.frame.spread)
        return following < len(self._breaks) and self._breaks[following] < arrival.start + self.frame.length

    def _next_frames(self) -> list[Arrival]:
        """Some more that are whole, or none if more samples are needed. They have the latest impairments."""
        frame, detections, waiting = self.frame, self._search.detections, self._waiting
        self._search.advance(self._buffer, self.fine.batch_size)
        if waiting and waiting[-1][0] not in detections:  # The search has dropped it.
            waiting.pop()
        if not waiting:
            # Until its earliest possible end is in, the search may still drop a frame.
            latest = self.position - max(frame.length - 2 * frame.spread, self.fine.known.length)
            ready = [each for each in islice(detections, self.fine.batch_size) if each.position <= latest]
            waiting.extend(zip(ready, self.fine(self._buffer, ready) if ready else (), strict=False))
        whole, length = [], frame.length + (FILTER_REACH if self.fine.impairments.delay else 0)
        while waiting and waiting[0][1].start + length <= self.position:
            detections.popleft()
            whole.append(waiting.popleft()[1])
        return whole

"""Deciding where frames start in a stream of samples."""

from collections import deque
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import maximum_filter1d

from ..frames import Array
from ..kernels import parallel
from ..waveforms.frame import TrainedFrame
from .detector import Detector, Tuning
from .jamming import limiter
from .symbol_timing import REACH

_CHUNK_VALUES, _COPY_VALUES = 2**16, 2**19  # samples over all antennas: to score, and for a thread to copy
RIVAL = 0.6  # A peak needs this share of the last frame's strength to be the next without a wider search.
_CLEAR = 0.7  # No part of a frame's own training scores this much.


@dataclass(frozen=True, eq=False)
class Sighting:
    position: int  # Most of the paths lie from here to half the allowed spread later.
    tuning: Tuning
    searched: bool  # If so, both are rough, and depend on the pieces that the samples came in.


class Search:
    """Takes samples in pieces of any size.

    `sightings` are the frames found, and `samples` begins at `origin`.

    Searching all carrier offsets takes many times as long as listening at one. So after a frame only its
    tuning is tried, until the next frame is overdue.

    After lost samples the next preamble may lie anywhere, so frames are searched inside too, and one that
    holds the next preamble is dropped. Where preambles keep to a steady period, that is known not to happen,
    and only their surroundings are searched.
    """

    def __init__(self, frame: TrainedFrame, n_rx: int, false_alarm: float) -> None:
        self._frame, self._detector = frame, Detector(frame, n_rx, false_alarm)
        span = self._detector.span
        # A peak must top all positions nearer than a preamble, but is decided within its own frame.
        self._before = span - self._detector.delays
        self._after = max(min(self._before, frame.length - 3 * frame.spread - span), 0)
        self._history = max(self._before + 2 * frame.spread + REACH, 4 * n_rx)
        self.origin = -self._history - frame.spread
        self.samples = self._buffer = np.zeros((-self.origin, n_rx), np.complex64)
        self._end = len(self.samples)  # in the buffer
        self._scores, self._found_at = np.zeros(0, np.float32), np.zeros((0, 2))  # as `Detector.scores`
        self._next = -frame.spread  # the first position not yet decided
        self._searched = self.origin  # All offsets have been tried up to here, as far as they were needed,
        self._limiter: Array | None = None  # and lately through this.
        self._tuning, self._strength = Tuning(0.0), 0.0  # of the latest frame,
        self._peak, self._period = 0, 0
        self._due = self._overdue = self.origin  # and between which positions the next is expected
        self.sightings: deque[Sighting] = deque()
        self.dropped = 0
        self._stretch = self._shortest_search = 14 * self._detector.size  # two of the detector's blocks

    @property
    def _scored(self) -> int:
        return self.origin + len(self._scores)

    def refine(self, offset: float) -> None:
        """Listen at this carrier offset, which was measured in a frame, so that a slow drift is followed."""
        if self._detector.step / 2 < abs(offset - self._tuning.offset) < 1.5 * self._detector.step:
            self._tuning = replace(self._tuning, offset=offset)

    def push(self, samples: Array) -> None:
        """Take them in, and let go of those that are no longer needed."""
        self._trim()
        held, first = self.samples, self._end - len(self.samples)
        if self._end + len(samples) > len(self._buffer):
            if (room := 2 * len(held) + len(samples)) > len(self._buffer):
                self._buffer = np.empty((room + len(held), samples.shape[1]), np.complex64)
            self._buffer[: len(held)], first, self._end = held, 0, len(held)
        new = self._buffer[self._end : self._end + len(samples)]
        parts = parallel.slices(len(samples), _COPY_VALUES // samples.shape[1])
        parallel.each(lambda part: np.copyto(new[part], samples[part]), parts)
        self._end += len(samples)
        self.samples = self._buffer[first : self._end]

    def _trim(self) -> None:
        needed = min(
            [self._next, max(self._due, self._searched), *(each.position for each in self.sightings)]
        )
        gone = max(min(needed - self._history - self.origin, len(self._scores)), 0)
        self.samples, self._scores, self._found_at = (
            self.samples[gone:],
            self._scores[gone:],
            self._found_at[gone:],
        )
        self.origin += gone

    def advance(self) -> None:
        """Search on until the first of the `sightings` is final, as it is once all its samples are in."""
        frame, span, end = self._frame, self._detector.span, self.origin + len(self.samples)
        step = max(_CHUNK_VALUES // self.samples.shape[1], self._shortest_search)
        while len(self.sightings) < 2 and self._scored + span <= end:
            start = len(self._scores)
            if self._next > self._overdue:
                # What is searched past the next frame is wasted, so the stretches grow only while none comes.
                self._search(start, self._stretch)
                self._stretch = min(2 * self._stretch, step)
            elif not self._follow():
                if self.sightings and end < self.sightings[-1].position + frame.length - 2 * frame.spread:
                    return  # Its successor may yet show that the rest of this frame needs no search.
                self._append(
                    *self._detector.scores(self.samples[start : start + step + span - 1], self._tuning)
                )
            self._decide()

    def skip_to(self, position: int, period: int) -> None:
        """Go on as if this search had found the frames up to the one at `position`."""
        while self.sightings and self.sightings[0].position <= position + self._before:
            self.sightings.popleft()
        if self._peak < position - self._before:
            self._next, self._searched = position + 1 + self._after, min(self._searched, position)
            self._peak, self._period = position - period, period
            self._expect_after(position)
            self._scores = np.broadcast_to(np.float32(0), self._next - self.origin)
            self._found_at = np.broadcast_to(0.0, (len(self._scores), 2))

    @property
    def reach(self) -> int:
        """A preamble that begins within so many samples of a frame's end does not count as inside it."""
        return self._detector.span + self._after + 2 * self._frame.spread

    def finds_one_inside(self, position: int) -> bool:
        """Whether the frame at `position` holds something that may be the next preamble."""
        at, span = position - self.origin, self._detector.span
        samples = self.samples[at + self._before + 1 : at + self._frame.length - self.reach + span]
        return len(samples) >= span and self._detector.scores(samples, self._tuning)[0].max() >= self._least

    @property
    def _least(self) -> float:
        """The score that the next frame needs, if it is to be found without a wider search."""
        return max(self._detector.threshold, RIVAL * self._strength + self._detector.background)

    def _search(self, start: int, step: int) -> None:
        """Try all tunings. What a limiter turns down may be the users, so it only gives a second opinion."""
        stop, lead = start + step + self._detector.span - 1, min(start, self._detector.size)
        samples, plain = self.samples[start - lead : stop], replace(self._tuning, limiter=None)
        scores, found_at = self._detector.scores(samples, plain, True)
        self._limiter = limiter(
            self.samples[max(start - self._history, 0) : stop], not self._frame.has_preamble
        )
        # The last frame's limiter may null what this one only turns down.
        for matrix, search in (self._limiter, True), (self._tuning.limiter, False):
            if matrix is None:
                continue
            limited, limited_at = self._detector.scores(samples, replace(plain, limiter=matrix), search)
            limited += self._detector.head_start * search
            found_at = np.where((limited > scores)[:, None], limited_at, found_at)
            scores = np.maximum(scores, limited)
        self._append(scores[lead:], found_at[lead:])
        self._searched = self._scored

    def _append(self, scores: Array, offsets: Array) -> None:
        self._scores, self._found_at = np.append(self._scores, scores), np.vstack([self._found_at, offsets])

    def _go_back(self, position: int) -> None:
        """Take back the scores from `position` on."""
        kept = max(position - self.origin, 0)
        self._scores, self._found_at = self._scores[:kept], self._found_at[:kept]

    def _follow(self) -> bool:
        """Look only around where the next preamble is due, and say whether it is there."""
        detector, slack = self._detector, self._frame.spread
        lead = self._before + slack
        width = lead + slack + detector.span + self._after
        first = self._peak + self._period - lead - self.origin
        # A period of two frames or more could hide a whole frame between two that are due.
        if not 2 * width <= self._period < 2 * (self._frame.length - slack):
            return False
        if not len(self._scores) <= first <= len(self.samples) - width:
            return False
        scores, found_at = detector.scores(self.samples[first : first + width], self._tuning)
        if abs(scores.argmax() - lead) > slack or scores.max() < self._least:
            return False
        skipped = first - len(self._scores)
        self._append(np.zeros(skipped, np.float32), np.zeros((skipped, 2)))
        self._append(scores, found_at)
        return True

    def _decide(self) -> None:
        """Go through the peaks of the new scores. It may take some scores back, to have them made again."""
        first, stop, scores = self._next - self.origin, len(self._scores) - self._after, self._scores
        if stop <= first:
            return
        recent, width = scores[first - self._before :], self._before + self._after + 1
        peaks = recent >= self._detector.threshold
        if peaks.any():
            peaks &= recent == maximum_filter1d(
                recent, width, origin=self._before - width // 2, mode="constant"
            )
        for at in (first + np.flatnonzero(peaks[self._before : self._before + stop - first])).tolist():
            position = self.origin + at
            if self._needs_a_search(position):
                return
            if scores[at - self._before : at].max() == scores[at]:
                continue
            if self._after < self._before and not self._frame.has_preamble and not self._is_clear(at):
                # Short frames may follow other training, such as Wi-Fi's short one. Look further ahead.
                if at + self._before >= len(scores):
                    self._next = position
                    return
                if scores[at : at + self._before].max() > scores[at]:
                    continue
            searched = position < self._searched
            if self._consider(position, searched) and searched:
                self._searched, self._next = position + 1, position + 1 + self._after
                self._go_back(self._searched)  # From here on, this frame's tuning is enough.
                return
        if not self._needs_a_search(self.origin + stop):
            self._next = self.origin + stop

    def _is_clear(self, at: int) -> bool:
        """Whether the peak is surely whole training, and not a part of it that is met early."""
        repetition = self._detector.repetition(self.samples[at : at + self._detector.span], self._tuning)
        return min(self._scores[at], repetition) >= _CLEAR

    def _needs_a_search(self, position: int) -> bool:
        """Whether a frame is overdue before `position`. If so, the scores since it was due are taken back."""
        if position <= max(self._overdue, self._searched):
            return False
        self._next = max(self._due, self._searched)
        self._overdue = self._next - 1
        self._go_back(max(self._next - self._before, self._searched))
        return True

    def _consider(self, position: int, searched: bool) -> bool:
        """Take a peak for a frame, if it is one."""
        detector, frame, at = self._detector, self._frame, position - self.origin
        samples, score = self.samples[at : at + detector.span], float(self._scores[at])
        if searched:
            tuning, score, margin = self._best_tuning(samples, *self._found_at[at].tolist())
        elif score - detector.background < RIVAL * self._strength:
            return False
        else:
            tuning, margin = self._tuning, detector.margin(samples, self._tuning, score, False)
        if margin < 1:
            return False
        # Whether a frame is dropped must rest on its own samples, or it would depend on the pieces.
        if self.sightings and position + self.reach <= self.sightings[-1].position + frame.length:
            self.sightings.pop()
            self.dropped += 1
        self.sightings.append(Sighting(position, tuning, searched))
        self._tuning, self._strength = tuning, score - detector.background
        self._expect_after(position)
        self._stretch = self._shortest_search
        return True

    def _best_tuning(self, samples: Array, offset: float, delay: float) -> tuple[Tuning, float, float]:
        """With the limiter or without, for the position at the start of `samples`; its score and margin."""
        trials = []
        for matrix in [None] if self._limiter is None else [None, self._limiter]:
            tuning = Tuning(offset, delay, matrix)
            score = float(self._detector.scores(samples, tuning)[0][0])
            searched = (offset, delay) != (self._tuning.offset, self._tuning.delay) or matrix is not None
            trials.append((tuning, score, self._detector.margin(samples, tuning, score, searched)))
            if score > _CLEAR and trials[-1][2] >= 1:
                break
        best = max(trials, key=lambda trial: trial[2])
        if best[2] < 1 and (nulling := self._detector.through_a_beam(samples, trials[-1][0])):
            return nulling, float(self._detector.scores(samples, nulling)[0][0]), 1.0
        return best

    def _expect_after(self, position: int) -> None:
        """Peaks wander within the echoes, which is no change of period."""
        frame, distance = self._frame, position - self._peak
        nominal = frame.length + frame.silence
        period = next(
            (each for each in (nominal, self._period) if abs(distance - each) <= frame.spread), None
        )
        self._peak, self._period = position, period or distance
        # Without a steady period the next frame may come at any time, and from another radio.
        earliest = position + (period or frame.length)
        self._due, self._overdue = earliest - 2 * frame.spread, earliest + 2 * frame.spread + 1
        # Only the same offset rivals a clear frame. So that is tried alone, until another's could be whole.
        if frame.has_preamble and self._strength > _CLEAR:
            self._overdue = max(self._overdue, self._due + frame.length - self.reach - 4 * frame.spread - 2)

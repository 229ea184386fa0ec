"""Frame acquisition: deciding where frames start in a stream, from the scores of `detector.py`.

A frame is a peak of the score that passes the detector's tests. Scoring every position at every carrier
offset is slow, so new samples are scored in the cheapest of three ways that will do:

    gated     only around where the next preamble is due, at the last frame's tuning, if the period is steady
    tracking  every position, at the last frame's tuning
    full      every position at all offsets, with a limiter against jammers and without

It begins with the full search, and goes back to it when a frame is overdue. The scores since the frame before
it are then taken back, and made again.

After lost samples the next preamble may lie anywhere. So tracking also looks inside frames, and one that
holds the next preamble is dropped. A preamble that is on time shows that nothing was lost.

A *position* counts samples from the start of the stream. An *index* counts from the oldest score held.
"""

from collections import deque
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..frames import Array
from ..waveforms.frame import TrainedFrame
from .buffer import SampleBuffer
from .detector import Detector, Tuning, window_extremes
from .jamming import limiter
from .search_state import Schedule, Scores
from .symbol_timing import FILTER_REACH

# The most samples, over all antennas, that are scored at a time: under all tunings, and under one.
_SEARCHED_VALUES, _TRACKED_VALUES = 2**17, 2**21
_SHORTEST_SEARCH = 14  # segments: two of the detector's blocks
_LIMITER_HISTORY = 4  # samples for each antenna, so that even the shortest piece shows a jammer's direction
LEAST_STRENGTH = 0.6  # A peak needs this share of the last frame's strength to count without a full search.
_UNAMBIGUOUS = 0.7  # No partial overlap with a frame's own training scores this much.


@dataclass(frozen=True, eq=False)
class Detection:
    position: int  # Most of the paths lie from here to half the allowed spread later.
    tuning: Tuning
    searched: bool  # by the full search. Both are then rough, and depend on the pieces that samples came in.


class _Trial(NamedTuple):
    """One position under one tuning. It is a frame if the `margin` is 1 or more."""

    tuning: Tuning
    score: float
    margin: float


class Search:
    """Append to the `buffer`, call `advance`, take frames from the left of `detections`, and `forget`.

    `dropped` counts frames that held the next preamble.
    """

    def __init__(self, frame: TrainedFrame, n_rx: int, false_alarm: float) -> None:
        self._frame, self._detector = frame, Detector(frame, n_rx, false_alarm)
        self.detections: deque[Detection] = deque()
        self.dropped = 0

        # A peak must top all positions nearer than a preamble, but is decided before its own frame ends.
        span = self._detector.span
        self._look_back = span - self._detector.delays
        self._look_ahead = max(min(self._look_back, frame.length - 3 * frame.spread - span), 0)
        # A peak is a plateau, whose top may move when it is scored again. So its width is decided again too.
        self._kept_scores = self._look_back + self._detector.delays  # before the first open position
        before = max(2 * frame.spread + FILTER_REACH, self._detector.size)
        self._history = max(self._kept_scores + before, _LIMITER_HISTORY * n_rx)
        self.buffer = SampleBuffer(self._history + frame.spread, n_rx, 2 * (frame.length + FILTER_REACH))

        self._scores, self._schedule = Scores(self.buffer.origin), Schedule(frame, self.buffer.origin)
        self._undecided = -frame.spread  # the first position that may still become a frame

        # The full search: the position that it has reached, the offset and the delay of the best score at
        # each position before that, and its latest limiter.
        self._searched_to, self._found_at = self.buffer.origin, np.zeros((0, 2))
        self._limiter: Array | None = None

        # How many positions to score next. What is searched past the next frame is wasted, and so is what is
        # tracked past an overdue one. So each length grows only for as long as that does not happen.
        self._search_length = self._tracking_length = self._shortest = _SHORTEST_SEARCH * self._detector.size

        # The latest frame. Its strength is its score, less that of noise.
        self._tuning, self._strength = Tuning(0.0), 0.0

    @property
    def _tracking_threshold(self) -> float:
        """The score that the next frame needs, if it is to be found without a full search."""
        return max(self._detector.threshold, LEAST_STRENGTH * self._strength + self._detector.noise_score)

    @property
    def end_guard(self) -> int:
        """A preamble that begins within so many samples of a frame's end does not count as inside it."""
        return self._detector.span + self._look_ahead + 2 * self._frame.spread

    @property
    def _open_from(self) -> int:
        """The first position that may still become a frame, also if a full search has to go back."""
        return min(self._undecided, max(self._schedule.due, self._searched_to))

    def forget(self) -> None:
        """Let go of the samples that are no longer needed."""
        needed = min([self._open_from, *(each.position for each in self.detections)]) - self._history
        self.buffer.keep_from(max(min(needed, self._scores.stop - self._history), self.buffer.origin))

    def advance(self, count: int = 1) -> None:
        """Search on until so many `detections` are final. The last is so once all its samples are in."""
        frame, span, buffer = self._frame, self._detector.span, self.buffer
        while len(self.detections) <= count and self._scores.stop + span <= buffer.end:
            if self._undecided > self._schedule.overdue:
                self._score_in_full(self._search_length)
                self._search_length = self._doubled(self._search_length, _SEARCHED_VALUES)
                self._tracking_length = self._shortest
                self._pick_peaks(self._undecided - self._detector.delays)
                continue
            if not self._score_the_gate():
                earliest_end = frame.length - 2 * frame.spread
                if self.detections and buffer.end < self.detections[-1].position + earliest_end:
                    return  # Its successor may yet show that the rest of this frame needs no scores.
                length = min(self._tracking_length, count * frame.length)
                samples = buffer.window(self._scores.stop, self._scores.stop + length + span - 1)
                self._append(self._detector.scores(samples, self._tuning))
                self._tracking_length = self._doubled(self._tracking_length, _TRACKED_VALUES)
            self._pick_peaks(self._undecided)

    def _doubled(self, length: int, most_values: int) -> int:
        return max(min(2 * length, most_values // self.buffer.n_rx), self._shortest)

    def follow_offset(self, offset: float) -> None:
        """Take up a carrier offset that was measured in a frame, if it has drifted by about one step."""
        step = self._detector.offset_step
        if step / 2 < abs(offset - self._tuning.offset) < 1.5 * step:
            self._tuning = replace(self._tuning, offset=offset)

    def skip_to(self, position: int, period: int) -> None:
        """Go on as if this search had found the frames up to the one at `position`."""
        while self.detections and self.detections[0].position <= position + self._look_back:
            self.detections.popleft()
        if self._schedule.last < position - self._look_back:
            self._undecided = position + 1 + self._look_ahead
            self._searched_to = min(self._searched_to, position)
            self._schedule.last, self._schedule.period = position - period, period
            self._expect_after(position)
            self._scores = Scores(self._undecided - self._look_back, zeros=self._look_back)

    def finds_one_inside(self, position: int) -> bool:
        """Whether the frame at `position` holds something that may be the next preamble."""
        span = self._detector.span
        stop = position + self._frame.length - self.end_guard + span
        samples = self.buffer.window(position + self._look_back + 1, stop)
        if len(samples) < span:
            return False
        return bool(self._detector.scores(samples, self._tuning).max() >= self._tracking_threshold)

    # Making scores

    def _score_in_full(self, count: int) -> None:
        """Score up to `count` more positions, under all tunings.

        What a limiter turns down may be the users. So each position keeps its best score, limited or not.
        The limiter changes from call to call, and a sidelobe under one may top its peak under another. So the
        scores that open decisions look at are made again.
        """
        detector, buffer = self._detector, self.buffer
        stop = self._scores.stop + count + detector.span - 1
        self._scores.discard_from(self._undecided - self._kept_scores)
        start = self._scores.stop
        # The detector finds a spur's share in the scores before.
        lead = min(start - buffer.origin, detector.size)
        samples = buffer.window(start - lead, stop)
        scores, found_at = detector.search(samples, replace(self._tuning, limiter=None))

        others = []
        recent = buffer.window(max(min(start, stop - self._history), buffer.origin), stop)
        self._limiter = limiter(recent, gentle=not self._frame.has_preamble)
        if self._limiter is not None:
            limited, at = detector.search(samples, replace(self._tuning, limiter=self._limiter))
            others.append((limited + detector.limiter_bonus, at))
        if self._tuning.limiter is not None:  # The last frame's may null what the new one only turns down.
            own = np.array([self._tuning.offset, self._tuning.delay])
            others.append((detector.scores(samples, self._tuning), own))
        for limited, at in others:
            found_at = np.where((limited > scores)[:, None], at, found_at)
            scores = np.maximum(scores, limited)
        self._found_at = found_at
        self._append(scores[lead:])
        self._searched_to = self._scores.stop

    def _score_the_gate(self) -> bool:
        """Look only around where the next preamble is due. If it is there, all before it score 0."""
        jitter = self._frame.spread
        lead = self._look_back + jitter
        width = lead + jitter + self._detector.span + self._look_ahead
        first = self._schedule.last + self._schedule.period - lead
        # A period of two frames or more could hide a whole frame between two that are due.
        if not 2 * width <= self._schedule.period < 2 * (self._frame.length - jitter):
            return False
        if not self._scores.stop <= first <= self.buffer.end - width:
            return False
        scores = self._detector.scores(self.buffer.window(first, first + width), self._tuning)
        if abs(scores.argmax() - lead) > jitter or scores.max() < self._tracking_threshold:
            return False
        self._append(np.append(np.zeros(first - self._scores.stop, np.float32), scores))
        return True

    def _append(self, scores: Array) -> None:
        """Add the next scores, and let go of those that no decision will look back to."""
        self._scores.append(scores, keep_from=self._open_from - self._kept_scores)

    # Deciding on them

    def _pick_peaks(self, since: int) -> None:
        """Go through the peaks from that position on. It may discard some scores, to have them made again."""
        scores, origin = self._scores.values, self._scores.first
        first, stop = since - origin, len(scores) - self._look_ahead
        if origin + stop <= self._undecided:
            return
        for index in self._peaks(first, stop):
            position = origin + index
            if self._is_overdue_at(position):
                self._rewind_for_a_full_search()
                return
            if scores[index - self._look_back : index].max() == scores[index]:  # a plateau's later point
                continue
            if self._may_be_early(position):
                if index + self._look_back >= len(scores):
                    self._undecided = max(position, self._undecided)  # Wait for more samples.
                    return
                if scores[index : index + self._look_back].max() > scores[index]:
                    continue
            searched = position < self._searched_to
            accepted = self._accept_if_a_frame(position, searched)
            if accepted and searched:  # From here on, this frame's tuning is enough.
                self._searched_to, self._undecided = position + 1, position + 1 + self._look_ahead
                self._scores.discard_from(self._searched_to)
                return
        if self._is_overdue_at(origin + stop):
            self._rewind_for_a_full_search()
        else:
            self._undecided = origin + stop

    def _peaks(self, first: int, stop: int) -> list[int]:
        """The indices in this range whose scores pass the threshold, and are the highest around them."""
        scores = self._scores.values[first:stop]
        is_peak = scores >= self._detector.threshold
        if is_peak.any():
            around = self._scores.values[first - self._look_back :]
            is_peak &= scores == window_extremes(around, self._look_back + self._look_ahead + 1, np.maximum)
        return (first + np.flatnonzero(is_peak)).tolist()

    def _may_be_early(self, position: int) -> bool:
        """Whether a peak may be a partial overlap with training whose true peak is beyond the look-ahead.

        That happens in short frames with no preamble, above all after other training, such as Wi-Fi's short
        one.
        """
        if self._frame.has_preamble or self._look_ahead >= self._look_back:
            return False
        samples = self.buffer.window(position, position + self._detector.span)
        repetition = self._detector.repetition(samples, self._tuning)
        return not min(self._scores.at(position), repetition) >= _UNAMBIGUOUS

    def _is_overdue_at(self, position: int) -> bool:
        """Whether a frame should have come before `position`, and no full search has looked for it."""
        return position > max(self._schedule.overdue, self._searched_to)

    def _rewind_for_a_full_search(self) -> None:
        self._undecided = max(self._schedule.due, self._searched_to)
        self._schedule.overdue = self._undecided - 1
        self._scores.discard_from(max(self._undecided - self._look_back, self._searched_to))

    def _accept_if_a_frame(self, position: int, searched: bool) -> bool:
        """Put a peak through the detector's second step, and add it to the `detections` if it passes."""
        detector, score = self._detector, self._scores.at(position)
        samples = self.buffer.window(position, position + detector.span)
        if searched:
            trial = self._best_trial(samples, *self._found_at[position - self._searched_to].tolist())
        elif score - detector.noise_score < LEAST_STRENGTH * self._strength:
            return False
        else:
            trial = _Trial(self._tuning, score, detector.margin(samples, self._tuning, score, searched=False))
        if trial.margin < 1:
            return False
        # Whether a frame is dropped must rest on its own samples, or it would depend on the pieces.
        if self.detections and position + self.end_guard <= self.detections[-1].position + self._frame.length:
            self.detections.pop()
            self.dropped += 1
        self.detections.append(Detection(position, trial.tuning, searched))
        self._tuning, self._strength = trial.tuning, trial.score - detector.noise_score
        self._expect_after(position)
        self._search_length = self._shortest
        return True

    def _best_trial(self, samples: Array, offset: float, delay: float) -> _Trial:
        """For the position at the start of `samples`: without the limiter, with it, or through a beam."""
        detector, trials = self._detector, []

        def score_of(tuning: Tuning) -> float:
            return float(detector.scores(samples, tuning)[0])

        retuned = (offset, delay) != (self._tuning.offset, self._tuning.delay)
        for matrix in [None] if self._limiter is None else [None, self._limiter]:
            tuning = Tuning(offset, delay, matrix)
            score = score_of(tuning)
            margin = detector.margin(samples, tuning, score, searched=retuned or matrix is not None)
            trials.append(_Trial(tuning, score, margin))
            if score > _UNAMBIGUOUS and margin >= 1:
                break
        best = max(trials, key=lambda trial: trial.margin)
        if best.margin < 1 and (nulling := detector.through_a_beam(samples, trials[-1].tuning)):
            return _Trial(nulling, score_of(nulling), 1.0)
        return best

    def _expect_after(self, position: int) -> None:
        frame, schedule = self._frame, self._schedule
        schedule.expect_after(position)
        # After a strong frame, one at another offset cannot pass for the next. So the full search can wait,
        # until such a frame would be nearly whole and have to be delivered.
        if frame.has_preamble and self._strength > _UNAMBIGUOUS:
            nearly_whole = schedule.due + frame.length - self.end_guard - 4 * frame.spread - 2
            schedule.overdue = max(schedule.overdue, nearly_whole)

"""Frame acquisition: deciding where frames start in a stream, from the scores of `preamble.py`.

A frame is a peak of the score that passes the detector's tests. Scoring every position at every carrier
offset is slow, so new samples are scored in the cheaper of two ways that will do:

    tracking  at the tuning that the last frame was found with, and on as few antennas as its strength allows
    full      at all offsets, with a limiter against jammers and without, wherever `gate.py` lets it

It begins with the full search, and goes back to it when a frame is overdue. The scores since the frame before
it are then taken back, and made again. Where the gate opens after a silence, a frame is due again.
Tracking would miss another radio in the silence of a steady period, so a second gate watches that.

After lost samples the next preamble may lie anywhere. So tracking also looks inside frames, and one that
holds the next preamble is dropped.

A *position* counts samples from the start of the stream. An *index* counts from the oldest score held.
"""

from collections import deque
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..frames import Array
from ..waveforms.frame import TrainedFrame
from ..waveforms.stock import StockFrame
from .buffer import SampleBuffer
from .gate import Gate
from .jamming import limiter
from .preamble import Detector, Tuning, window_extremes
from .search_state import NextFrame, Scores
from .symbol_timing import FILTER_REACH
from .sync_words import SecondWordTest

# The most samples, over all antennas, that are scored at a time: under all tunings, and under one.
_SEARCHED_VALUES, _TRACKED_VALUES = 2**17, 2**21
_SHORTEST_SEARCH = 14  # segments: two of the detector's blocks
_LIMITER_HISTORY = 4  # samples for each antenna, so that even the shortest piece shows a jammer's direction
# In tracking, a peak needs this share of the last frames' strength. An offset of 0.4 cycles a segment leaves
# that.
_LEAST_STRENGTH = 0.6
_FEWEST = 4  # antennas that tracking scores. All of so many seldom fade together.
_SLIPPED = 0.3  # Two peaks whose scores over the antennas correlate less than this are on different ones.
_UNAMBIGUOUS = 0.7  # No partial overlap with a frame's own training scores this much.


@dataclass(frozen=True, eq=False)
class Detection:
    position: int  # Most of the paths lie from here to half the allowed spread later.
    tuning: Tuning


class _Trial(NamedTuple):
    """One position under one tuning. It is a frame if the `margin` is 1 or more."""

    tuning: Tuning
    score: float
    margin: float


class Search:
    """Call `advance` as samples come, and take frames from the left of `detections`.

    history  how many zeros the buffer must have before the stream
    dropped  how many frames held the next preamble
    """

    def __init__(self, frame: TrainedFrame, n_rx: int, false_alarm: float) -> None:
        self._confirms = SecondWordTest(frame, n_rx, false_alarm) if isinstance(frame, StockFrame) else None
        false_alarm = self._confirms.search_rate if self._confirms else false_alarm
        self._frame, self._detector = frame, Detector(frame, n_rx, false_alarm)
        self._gate = Gate(frame, n_rx, self._detector.weakest)
        self._watch = Gate(frame, n_rx, self._detector.weakest, is_strict=True)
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
        self.history = self._history + frame.spread

        self._scores, self._next = Scores(-self.history), NextFrame(frame, -self.history)
        self._undecided = -frame.spread  # the first position that may still become a frame

        # The full search: the position that it has reached, the offset and the delay of the best score at
        # each position before that, and its latest limiter.
        self._searched_to, self._found_at = -self.history, np.zeros((0, 2))
        self._limiter: Array | None = None

        # How many positions to score next. What is searched past the next frame is wasted, and so is what is
        # tracked past an overdue one. So each length grows only for as long as that does not happen.
        self._search_length = self._tracking_length = self._shortest = _SHORTEST_SEARCH * self._detector.size

        # The latest frame. Its strength is its score, less that of noise.
        self._tuning, self._strength = Tuning(0.0), 0.0
        self._antennas = slice(None)  # that tracking scores

    @property
    def _end_guard(self) -> int:
        """A preamble that begins within so many samples of a frame's end does not count as inside it."""
        return self._detector.span + self._look_ahead + 2 * self._frame.spread

    @property
    def _is_locked(self) -> bool:
        """Whether the last frame was so strong that one at another offset cannot pass for the next."""
        return self._frame.has_preamble and self._strength > _UNAMBIGUOUS

    @property
    def _open_from(self) -> int:
        """The first position that may still become a frame, also if a full search has to go back."""
        unwatched = self._next.unwatched
        due = min(self._next.due, unwatched.start) if unwatched else self._next.due
        return min(self._undecided, max(due, self._searched_to))

    @property
    def needed_from(self) -> int:
        """The first position whose sample may still be needed."""
        return (
            min([self._open_from, self._scores.stop, *(each.position for each in self.detections)])
            - self._history
        )

    def advance(self, buffer: SampleBuffer, count: int) -> None:
        """Search on until so many `detections` are final. The last is so once all its samples are in."""
        span = self._detector.span
        if not self.detections and buffer.end < self._open_from + self._frame.length - 3 * self._frame.spread:
            return  # No frame can be whole yet, and short pieces are searched faster together.
        while len(self.detections) <= count and self._scores.stop + span <= buffer.end:
            if self._next.unwatched:
                self._watch_the_silence(buffer)
            if self._undecided > self._next.overdue:
                start, stop = self._gate.next_stretch(buffer, self._undecided)
                if start > self._undecided:
                    self._searched_to = self._undecided = start
                    self._scores = Scores(start - self._kept_scores)
                if start == stop:
                    return
                if self._is_locked and start == self._undecided > self._next.due:
                    # Tracking may go only so far that no whole frame of another radio fits in before.
                    reach = min(self._shortest, self._frame.length - 2 * self._frame.spread - 1)
                    self._next.due, self._next.overdue = start, min(stop, start + reach)
                    self._tracking_length = self._shortest
                else:
                    self._search_up_to(buffer, stop)
            else:
                stop = self._scores.stop + self._tracking_length + span - 1
                samples = buffer.window(self._scores.stop, stop)
                self._append(self._detector.scores(*self._as_tracked(samples)))
                self._tracking_length = self._doubled(self._tracking_length, _TRACKED_VALUES // buffer.n_rx)
                self._pick_peaks(buffer, self._undecided)

    def _watch_the_silence(self, buffer: SampleBuffer) -> None:
        """Where some preamble shows in it, a frame is overdue."""
        following = self._next
        start, stop = self._watch.next_stretch(buffer, following.unwatched.start)
        start = max(start, following.unwatched.start)
        following.unwatched = range(start, following.unwatched.stop)
        if start < stop and following.unwatched:
            following.due, following.overdue, following.unwatched = start, start, range(0)
            if self._undecided > start:
                self._rewind_for_a_full_search()

    def _search_up_to(self, buffer: SampleBuffer, stop: int) -> None:
        """One step of the full search, towards the position `stop`."""
        wanted = max(stop + self._look_ahead - self._scores.stop, self._detector.size)
        self._score_in_full(buffer, min(wanted, self._search_length))
        self._search_length = self._doubled(self._search_length, _SEARCHED_VALUES // buffer.n_rx)
        self._tracking_length = self._shortest
        self._pick_peaks(buffer, self._undecided - self._detector.delays)

    def _as_tracked(self, samples: Array) -> tuple[Array, Tuning]:
        """The samples and the tuning to score. A choice of antennas takes the place of a limiter."""
        if self._antennas == slice(None):
            return samples, self._tuning
        return samples[:, self._antennas], replace(self._tuning, limiter=None)

    def _doubled(self, length: int, most: int) -> int:
        return max(min(2 * length, most), self._shortest)

    # Making scores

    def _score_in_full(self, buffer: SampleBuffer, count: int) -> None:
        """Score up to `count` more positions, under all tunings.

        What a limiter turns down may be the users. So each position keeps its best score, limited or not.
        The limiter changes from call to call, and a sidelobe under one may top its peak under another. So the
        scores that open decisions look at are made again.
        """
        detector = self._detector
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

    def _append(self, scores: Array) -> None:
        """Add the next scores, and let go of those that no decision will look back to."""
        self._scores.append(scores, keep_from=self._open_from - self._kept_scores)

    # Deciding on them

    def _pick_peaks(self, buffer: SampleBuffer, since: int) -> None:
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
            if self._may_be_early(buffer, position):
                if index + self._look_back >= len(scores):
                    self._undecided = max(position, self._undecided)  # Wait for more samples.
                    return
                if scores[index : index + self._look_back].max() > scores[index]:
                    continue
            searched = position < self._searched_to
            accepted = self._accept_if_a_frame(buffer, position, searched)
            if accepted and searched:  # From here on, this frame's tuning is enough.
                self._searched_to, self._undecided = position + 1, position + 1 + self._look_ahead
                self._scores.discard_from(self._searched_to)
                return
            if accepted and self._next.unwatched:
                self._watch_the_silence(buffer)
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

    def _may_be_early(self, buffer: SampleBuffer, position: int) -> bool:
        """Whether a peak may be a partial overlap with training whose true peak is beyond the look-ahead.

        That happens in short frames with no preamble, above all after other training, such as Wi-Fi's short
        one.
        """
        if self._frame.has_preamble or self._look_ahead >= self._look_back:
            return False
        samples = buffer.window(position, position + self._detector.span)
        repetition = self._detector.repetition(samples, self._tuning)
        return not min(self._scores.at(position), repetition) >= _UNAMBIGUOUS

    def _is_overdue_at(self, position: int) -> bool:
        """Whether a frame should have come before `position`, and no full search has looked for it."""
        return position > max(self._next.overdue, self._searched_to)

    def _rewind_for_a_full_search(self) -> None:
        self._undecided = max(self._next.due, self._searched_to)
        self._next.overdue = self._undecided - 1
        self._scores.discard_from(max(self._undecided - self._look_back, self._searched_to))

    def _accept_if_a_frame(self, buffer: SampleBuffer, position: int, searched: bool) -> bool:
        """Put a peak through the detector's second step, and add it to the `detections` if it passes."""
        if self._confirms:
            offset = self._found_at[position - self._searched_to, 0] if searched else self._tuning.offset
            if not self._confirms(
                buffer, position, offset, self._limiter if searched else self._tuning.limiter
            ):
                return False
        detector, score = self._detector, self._scores.at(position)
        samples = buffer.window(position, position + detector.span)
        if searched:
            trial = self._best_trial(samples, *self._found_at[position - self._searched_to].tolist())
        elif score - detector.noise_score < _LEAST_STRENGTH * self._strength:
            return False
        else:
            margin = detector.margin(*self._as_tracked(samples), score, searched=False)
            trial = _Trial(self._tuning, score, margin)
        if trial.margin < 1:
            return False
        # Whether a frame is dropped must rest on its own samples, or it would depend on the pieces.
        found = Detection(position, trial.tuning)
        if (
            self.detections
            and position + self._end_guard <= self.detections[-1].position + self._frame.length
        ):
            earlier, later = (self._by_antenna(buffer, each) for each in (self.detections[-1], found))
            # If other antennas hear this preamble, it is the same frame from a radio that has slipped.
            has_slipped = earlier @ later < _SLIPPED * np.linalg.norm(earlier) * np.linalg.norm(later)
            if has_slipped and _LEAST_STRENGTH * later.sum() < earlier.sum():
                return False
            self.detections.pop()
            self.dropped += not has_slipped
        self.detections.append(found)
        # Tracking keeps the highest strength, so that an offset that drifts away ends in a full search.
        strength = trial.score - detector.noise_score
        self._tuning, self._strength = trial.tuning, strength if searched else max(strength, self._strength)
        if searched:
            self._antennas = self._antennas_to_track(buffer, found)
        self._expect_after(position)
        self._search_length = self._shortest
        return True

    def _antennas_to_track(self, buffer: SampleBuffer, found: Detection) -> slice:
        """One half of the array, if the other has slipped. Else as few as the frame's strength allows."""
        if buffer.n_rx < 2 * _FEWEST:
            return slice(None)
        first, second = (half.mean() for half in np.array_split(self._by_antenna(buffer, found), 2))
        if min(first, second) < _SLIPPED * max(first, second):
            return slice(buffer.n_rx // 2) if first > second else slice(-(buffer.n_rx // 2), None)
        if found.tuning.limiter is not None:
            return slice(None)
        # The scatter of a mean over the antennas grows with the stride at most.
        spare = _LEAST_STRENGTH * self._strength / (self._detector.threshold - self._detector.noise_score)
        return slice(None, None, int(np.clip(spare, 1, buffer.n_rx // _FEWEST)))

    def _by_antenna(self, buffer: SampleBuffer, detection: Detection) -> Array:
        """Each antenna's score, less that of noise."""
        samples = buffer.window(detection.position, detection.position + self._detector.span)
        scores = self._detector.rho(samples, replace(detection.tuning, limiter=None)).sum(0).mean(0)
        return np.maximum(scores - self._detector.noise_score, 0)

    def _best_trial(self, samples: Array, offset: float, delay: float) -> _Trial:
        """For the position at the start of `samples`: with the limiter or not, through a beam, or halved."""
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
        if best.margin >= 1:
            return best
        if nulling := detector.through_a_beam(samples, trials[-1].tuning):
            return _Trial(nulling, score_of(nulling), 1.0)
        # Where one of two radios has slipped, only half of the antennas have the preamble here.
        plain, halves = trials[0], np.array_split(samples, 2, 1) if samples.shape[1] > 1 else []
        scores = (float(detector.scores(half, plain.tuning)[0]) for half in halves)
        margins = (
            detector.margin(half, plain.tuning, score, True)
            for half, score in zip(halves, scores, strict=True)
        )
        return plain._replace(margin=max(margins, default=0))

    def _expect_after(self, position: int) -> None:
        frame, following = self._frame, self._next
        following.expect_after(position)
        for gate in self._gate, self._watch:
            gate.ignore_before(position + frame.length - frame.spread)
        # The full search can then wait, until a frame at another offset would be nearly whole.
        if self._is_locked:
            nearly_whole = following.due + frame.length - self._end_guard - 4 * frame.spread - 2
            following.overdue = max(following.overdue, nearly_whole)

"""Deciding where frames start in a stream of samples."""

from collections import deque

import numpy as np
from scipy.ndimage import maximum_filter1d

from ..frames import Array
from ..waveforms.frame import Frame
from .detector import Detector, window_sums

_CHUNK_VALUES = 2**16
_RIVAL = 0.6  # Inside a frame, a peak needs this share of that frame's strength to be the next preamble.


class Search:
    """Takes samples in pieces of any size. `starts` are the frames found, and `samples` begins at `origin`.

    After lost samples the next preamble may lie anywhere, so frames are searched inside too, and one that
    holds the next preamble is dropped. Where preambles keep to a steady period, that is known not to happen,
    and only their surroundings are searched.
    """

    def __init__(self, frame: Frame, n_rx: int, false_alarm: float) -> None:
        self._frame, self._detector = frame, Detector(frame, n_rx, false_alarm)
        self._span = int(self._detector.segments[-1]) + self._detector.size + self._detector.delays - 1
        # A peak must top all positions nearer than a preamble, but is decided within its own frame.
        self._before = self._span - self._detector.delays
        self._after = max(min(self._before, frame.length - 2 * frame.spread - self._span), 0)
        self._history = self._before + 2 * frame.spread
        self.origin = -self._history - frame.spread
        self.samples = np.zeros((-self.origin, n_rx), np.complex64)
        self._matches = np.zeros(0, np.float32)
        self._next = -frame.spread  # the first position not yet decided
        self._peak, self._period, self._end, self._strength = 0, 0, 0, 0.0  # of the latest frame
        self.starts: deque[int] = deque()
        self.dropped = 0

    def push(self, samples: Array) -> None:
        """Afterwards, every frame in `starts` whose samples are all in is final."""
        keep = min([self._next - self._history, *self.starts]) - self.origin
        self.samples = np.concatenate([self.samples[keep:], samples])
        self._matches, self.origin = self._matches[keep:], self.origin + keep
        size = self._detector.size
        step = max(_CHUNK_VALUES // samples.shape[1], 14 * size)
        while (done := len(self._matches)) + size <= len(self.samples):
            if not self._follow():
                if self.starts and self.origin + len(self.samples) < self.starts[-1] + self._frame.length:
                    return  # Its successor may yet show that the rest of this frame needs no search.
                new = self._detector.matches(self.samples[done : done + step + size - 1])
                self._matches = np.concatenate([self._matches, new])
            self._decide()

    def _follow(self) -> bool:
        """Look only around where the next preambles are due, for as long as they are there."""
        detector, slack = self._detector, self._frame.spread
        lead = self._before + slack
        width = lead + slack + self._span + self._after
        first = self._peak + self._period - lead - self.origin
        # A period of two frames or more could hide a whole frame between two that are due.
        if not 2 * width <= self._period < 2 * (self._frame.length - slack) or first < len(self._matches):
            return False
        starts = np.arange(first, len(self.samples) - width + 1, self._period)
        starts = starts[: max(_CHUNK_VALUES // (width * self.samples.shape[1]), 1)]
        if not len(starts):
            return False
        usable = width - detector.size + 1
        matches = detector.matches(self.samples[np.add.outer(starts, np.arange(width)).ravel()])
        windows = np.pad(matches, (0, detector.size - 1)).reshape(-1, width)[:, :usable]
        scores = self._scores(windows)[1]
        least = max(detector.threshold, _RIVAL * self._strength + detector.delays * detector.background)
        there = (np.abs(scores.argmax(1) - lead) <= slack) & (scores.max(1) >= least)
        count = len(there) if there.all() else int(there.argmin())
        if count:
            self._matches = np.pad(self._matches, (0, starts[count - 1] + usable - len(self._matches)))
            self._matches[np.add.outer(starts[:count], np.arange(usable))] = windows[:count]
        return count > 0

    def _scores(self, matches: Array) -> tuple[Array, Array]:
        """For each start position along the last axis: the score of a single path, and that with echoes."""
        segments = self._detector.segments
        count = matches.shape[-1] - int(segments[-1])
        paths = np.mean([matches[..., offset : offset + count] for offset in segments], 0)
        return paths, window_sums(paths, self._detector.delays)

    def _decide(self) -> None:
        detector, frame = self._detector, self._frame
        offset = self._next - self._history - self.origin
        first, stop = self._history, len(self._matches) - offset - (self._span - detector.size) - self._after
        if stop <= first:
            return
        paths, scores = self._scores(self._matches[offset:])
        self._next += stop - first
        if scores[first:stop].max() < detector.threshold:
            return
        width = self._before + self._after + 1
        peaks = scores == maximum_filter1d(scores, width, origin=self._before - width // 2, mode="constant")
        for at in (first + np.flatnonzero((peaks & (scores >= detector.threshold))[first:stop])).tolist():
            position, score = self.origin + offset + at, float(scores[at])
            strength = score - detector.delays * detector.background
            if position < self._end - frame.spread - 1 and strength < _RIVAL * self._strength:
                continue
            if scores[at - self._before : at].max() == score or not detector.confirms(
                self.samples[offset + at :], score
            ):
                continue
            # Whether a frame is dropped must rest on its own samples, or it would depend on the pieces.
            if self.starts and position + self._span + self._after <= self.starts[-1] + frame.length:
                self.starts.pop()
                self.dropped += 1
            early = frame.spread // 2
            around = paths[at - early : at + detector.delays + min(early, self._after)]
            self.starts.append(position - early + self._cut(around) if frame.spread else position)
            self._end, self._strength = self.starts[-1] + frame.length, strength
            self._peak, self._period = position, self._steady(position - self._peak)

    def _steady(self, distance: int) -> int:
        """The period to expect. Peaks wander within the echoes, which is no change of period."""
        known = (self._frame.length + self._frame.silence, self._period)
        return next((period for period in known if abs(distance - period) <= self._frame.spread), distance)

    def _cut(self, paths: Array) -> int:
        """Where to start so that the paths fit the prefix, with most of the slack left for late echoes."""
        background, peak = self._detector.background, float(paths.max())
        strong = np.flatnonzero(paths >= min(max(0.15 * peak + background, 3 * background), peak))
        return int(strong[0] - max(self._frame.spread - (strong[-1] - strong[0]), 0) // 3)

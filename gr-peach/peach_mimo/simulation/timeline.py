"""One stream's way through the moving paths."""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from ..frames import Array
from .scattered_paths import ScatteredPaths
from .stored_paths import StoredPaths

TIME_ROUNDING = 1e-6  # samples by which a time may miss the channel's ends
_MAX_SEGMENT = 512  # samples; longer ones are no faster
_BATCH_VALUES = 2**18  # in the largest temporary arrays, so that they stay in cache


class Timeline:
    """The paths' gains along a stream at `rate`. Sample i has those of the time (i + `advance`) / rate.

    The gains are straight lines over segments that are counted from sample 0, and so owe nothing to how the
    stream is cut. A segment is then one product of its samples with its gains and their slopes.
    """

    def __init__(self, paths: ScatteredPaths | StoredPaths, rate: float, advance: int = 0) -> None:
        self._paths, self._rate, self._advance = paths, rate, advance
        self._changes: deque[tuple[int, Array]] = deque()  # speeds to come, each with its position
        self.position = 0

    @property
    def remaining(self) -> float:
        """How many more samples the paths last."""
        last = self._paths.last_time * self._rate + TIME_ROUNDING
        return math.floor(last) + 1 - self.position if last < math.inf else math.inf

    def set_speeds(self, speeds_kmh: Array, position: int) -> None:
        """Use these speeds from a position on, which is not before this stream's or that of a last call."""
        if position == self.position:
            self._paths.set_speeds(speeds_kmh, position / self._rate)
        else:
            self._changes.append((position, speeds_kmh))

    def next_segments(self, count: int) -> tuple[Array, Array, Array]:
        """Move on by at most `count` samples: whole segments, or a part of one.

        Returns each segment's first gains and their change over it, both (segments, all paths, n_rx), and
        the share of that change which each sample has, (samples in a segment, 1).
        """
        if self._changes:
            count = min(count, self._changes[0][0] - self.position)
        paths, n_rx = self._paths.delays.size, self._paths.n_rx
        segment = int(np.clip(self._paths.linear_time * self._rate, 1, _MAX_SEGMENT))
        offset = self.position % segment
        length = min(count, segment - offset)
        fitting = max(1, _BATCH_VALUES // ((paths + n_rx) * segment + paths * n_rx))
        segments = min(count // segment, fitting) if length == segment else 1

        edges = self.position + self._advance - offset + segment * np.arange(segments + 1)
        gains = self._paths.gains(edges / self._rate).reshape(segments + 1, paths, n_rx)
        fractions = (offset + np.arange(length, dtype=np.float32)[:, None]) / segment
        self.position += segments * length
        while self._changes and self._changes[0][0] == self.position:
            self.set_speeds(self._changes.popleft()[1], self.position)
        return gains[:-1], np.diff(gains, axis=0), fractions

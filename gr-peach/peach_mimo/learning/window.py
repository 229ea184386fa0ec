"""The frames that a learner remembers."""

from dataclasses import dataclass

import numpy as np

from .. import checks
from ..frames import Array
from .folds import FOLDS

MIN_FRAMES = 2 * FOLDS  # the fewest that are learned from
_FADING_SPAN = 4  # time constants; what is older would carry 2% of the weight


class Window:
    """The last `length` frames, or with `fading` more of them, weighted by exp(−age / length)."""

    def __init__(self, length: int, fading: bool, shape: tuple[int, ...], dtype: type = np.complex64) -> None:
        self.length = checks.integer("window", length, MIN_FRAMES, checks.MAX_WINDOW)
        self._fading = fading
        capacity = self.length * (_FADING_SPAN if fading else 1)
        checks.fits(f"a window of {length} frames", capacity * int(np.prod(shape)))
        self._ring: Array = np.zeros((capacity, *shape), dtype)
        self.seen = 0  # how many frames have ever been pushed

    def __len__(self) -> int:
        return min(self.seen, len(self._ring))

    def push(self, frames: Array) -> None:
        kept = frames[-len(self._ring) :]
        self.seen += len(frames)
        self._ring[np.arange(self.seen - len(kept), self.seen) % len(self._ring)] = kept

    def last(self, count: int) -> Array:
        """A copy of up to `count` of the latest frames, oldest first."""
        return self._ring[np.arange(self.seen - min(count, len(self)), self.seen) % len(self._ring)]

    def contents(self) -> tuple[Array, Array]:
        """A copy of the frames, oldest first, and weights that sum to 1."""
        ages = np.arange(len(self))[::-1]
        weights = np.exp(-ages / self.length) if self._fading else np.ones(len(self))
        return self.last(len(self)), weights / (weights.sum() or 1.0)

    def history(self, first: Array) -> "History":
        """The contents, in which user k's valid frames are those since `first[k]` had been seen."""
        return History(*self.contents(), np.minimum(self.seen - first, len(self)))


@dataclass(frozen=True)
class History:
    """A window's frames, oldest first, and their weights. The last `counts[k]` are valid for user k."""

    frames: Array
    weights: Array
    counts: Array

    def of(self, users: Array) -> "History":
        """Those frames of some users that are valid for all of them."""
        first = len(self.frames) - int(self.counts[users].min())
        weights = self.weights[first:]
        return History(self.frames[first:, users], weights / (weights.sum() or 1.0), self.counts[users])

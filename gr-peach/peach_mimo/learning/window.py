"""The frames that a learner remembers, and their split into folds for cross-validation."""

from dataclasses import dataclass

import numpy as np

from .. import checks
from ..frames import Array, along_antennas, user_energy

FOLDS = 4
MIN_FRAMES = 2 * FOLDS
_LEAST_TRUST = 0.3  # A mean that must be shrunk further than this is taken to be sampling error.
_FADING_SPAN = 4  # time constants; what is older would carry 2% of the weight


class Window:
    """The last `length` frames, or with `fading` more of them, weighted by exp(−age / length)."""

    def __init__(self, length: int, fading: bool, shape: tuple[int, ...], dtype: type = np.complex64) -> None:
        self._length = checks.integer("window", length, MIN_FRAMES, checks.MAX_WINDOW)
        self._fading = fading
        capacity = self._length * (_FADING_SPAN if fading else 1)
        checks.fits(f"a window of {length} frames", capacity * int(np.prod(shape)))
        self._ring: Array = np.zeros((capacity, *shape), dtype)
        self.seen = 0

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
        weights = np.exp(-ages / self._length) if self._fading else np.ones(len(self))
        return self.last(len(self)), weights / (weights.sum() or 1.0)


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


@dataclass(frozen=True)
class Folds:
    """Frames in FOLDS runs of consecutive ones, since neighbours in time are too alike to test each other.

    Each frame is scaled so that the sum of x xᴴ over a fold is that fold's weighted covariance.
    """

    frames: list[Array]
    shares: Array  # of the weight
    count: float  # the effective number of frames

    @classmethod
    def centred(cls, history: History, amplitudes: Array | float = 1.0) -> tuple["Folds", Array | None]:
        """The frames less their mean, with each antenna divided by its entry of `amplitudes`; and that mean.

        The mean is shrunk as far as it fails to predict the other folds, and is None if little remains.
        Each fold loses the mean of the others, so the covariances include the mean's error.
        """
        frames, weights = history.frames, history.weights
        # Runs of equal weight, and none empty.
        edges = np.searchsorted(weights.cumsum(), np.arange(1, FOLDS) / FOLDS - 1e-9) + 1
        edges = np.minimum(edges, len(frames) - np.arange(1, FOLDS)[::-1])
        runs = [
            (x.astype(complex), w)
            for x, w in zip(np.split(frames, edges), np.split(weights, edges), strict=True)
        ]
        shares = np.array([w.sum() for _, w in runs])
        means = np.array([weighted_sum(w / w.sum(), x) for x, w in runs])
        mean, others = leave_one_out(means, shares)
        powers = user_energy(frames).mean(0)
        alike = (
            others / np.where(powers > 0, powers, 1)[:, None]
        )  # A weak user counts as much as a strong one.
        trust = min(np.vdot(alike, means).real / (np.vdot(alike, others).real or 1.0), 1.0)
        trust = trust if trust > _LEAST_TRUST else 0.0
        for (x, w), other in zip(runs, others, strict=True):
            x -= trust * other
            x *= np.sqrt(w / w.sum())[:, None, None] / amplitudes
        folds = cls([x for x, _ in runs], shares, 1 / float(weights @ weights))
        return folds, trust * mean if trust else None

    def users(self, chosen: slice) -> "Folds":
        return Folds([fold[:, chosen] for fold in self.frames], self.shares, self.count)

    def halves(self, basis: Array) -> "Folds":
        """Two folds, each of which has the mean of its parts' covariances, in a `basis` of the antennas."""
        parts = self.frames[: FOLDS // 2], self.frames[FOLDS // 2 :]
        frames = [along_antennas(np.concatenate(each), (2 / FOLDS) ** 0.5 * basis.conj()) for each in parts]
        return Folds(frames, self.shares.reshape(2, -1).sum(1), self.count)

    def pooled(self) -> Array:
        """All frames, scaled so that their mean x xᴴ is the weighted covariance."""
        count = sum(map(len, self.frames))
        return np.concatenate(
            [x * np.sqrt(share * count) for x, share in zip(self.frames, self.shares, strict=True)]
        )


def weighted_sum(weights: Array, values: Array) -> Array:
    """The weighted sum along the first axis."""
    return (weights @ values.reshape(len(weights), -1)).reshape(values.shape[1:])


def leave_one_out(values: Array, shares: Array) -> tuple[Array, Array]:
    """The mean over all folds, and for each fold the mean over the others."""
    weights = shares.reshape(-1, *[1] * (values.ndim - 1))
    mean = (weights * values).sum(0)
    return mean, (mean - weights * values) / (1 - weights)

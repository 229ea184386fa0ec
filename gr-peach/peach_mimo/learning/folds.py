"""Frames split into folds for cross-validation, and means over folds."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..frames import Array, along_antennas, user_energy, vdot

FOLDS = 4  # Each costs an eigendecomposition. With four, a fit without one still has most of the frames.
_LEAST_MEAN_GAIN = 0.3  # A mean that must be shrunk further than this is taken to be sampling error.
_ROUNDING = 1e-9  # A sum of weights that falls this short of a fold's edge has reached it.


@dataclass(frozen=True)
class Folds:
    """Frames in FOLDS runs of consecutive ones, since neighbours in time are too alike to test each other.

    frames  for each fold, (frames, n_tx, n_rx), scaled so that the sum of x xᴴ is its weighted covariance
    shares  (folds,): each fold's share of the weight
    count   the effective number of frames, 1 / Σ w² for their weights w
    """

    frames: list[Array]
    shares: Array
    count: float

    @classmethod
    def centred(
        cls, frames: Array, weights: Array, amplitudes: Array | float = 1.0
    ) -> tuple[Folds, Array | None]:
        """The frames less their mean, with each antenna divided by its entry of `amplitudes`; and that mean.

        `frames` is (count, n_tx, n_rx), and their `weights` sum to 1. The mean, (n_tx, n_rx), is shrunk by
        `_mean_gain`, and is None if nothing remains. Each fold loses the mean of the others, so that the
        covariances include the mean's error.
        """
        edges = _fold_edges(weights)
        folds = [fold.astype(complex) for fold in np.split(frames, edges)]
        shares = np.array([each.sum() for each in np.split(weights, edges)])
        within = [each / each.sum() for each in np.split(weights, edges)]  # the weights within each fold
        means = np.array([weighted_sum(each, fold) for each, fold in zip(within, folds, strict=True)])
        mean, other_means = leave_one_out(means, shares)
        gain = _mean_gain(means, other_means, user_energy(frames).mean(0))
        for fold, each, other_mean in zip(folds, within, other_means, strict=True):
            fold -= gain * other_mean
            fold *= np.sqrt(each)[:, None, None] / amplitudes
        return cls(folds, shares, 1 / float(weights @ weights)), gain * mean if gain else None

    def users(self, chosen: slice) -> Folds:
        return Folds([fold[:, chosen] for fold in self.frames], self.shares, self.count)

    def halves(self, basis: Array) -> Folds:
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


def _fold_edges(weights: Array) -> Array:
    """Where the second and later folds begin, so that all have about the same weight and none is empty."""
    numbers = np.arange(1, FOLDS)
    edges = np.searchsorted(weights.cumsum(), numbers / FOLDS - _ROUNDING) + 1
    return np.minimum(edges, len(weights) - numbers[::-1])


def _mean_gain(means: Array, other_means: Array, powers: Array) -> float:
    """The g ≤ 1 for which g · `other_means` best predicts each fold's own of the `means`, in least squares.

    Both are (folds, n_tx, n_rx). Users are weighted by 1 / `powers`, so that a weak one counts as much as a
    strong one.
    """
    weighted = other_means / np.where(powers > 0, powers, 1)[:, None]
    gain = min(vdot(weighted, means).real / (vdot(weighted, other_means).real or 1.0), 1.0)
    return gain if gain > _LEAST_MEAN_GAIN else 0.0


def weighted_sum(weights: Array, values: Array) -> Array:
    """The weighted sum along the first axis."""
    return (weights @ values.reshape(len(weights), -1)).reshape(values.shape[1:])


def leave_one_out(values: Array, shares: Array) -> tuple[Array, Array]:
    """The mean of `values`, (folds, ...), over all folds; and for each fold, the mean over the others."""
    weights = shares.reshape(-1, *[1] * (values.ndim - 1))
    mean = (weights * values).sum(0)
    return mean, (mean - weights * values) / (1 - weights)

"""One covariance matrix from few noisy samples.

A sample covariance has noisy eigenvectors, and eigenvalues that are too far spread. An estimator that
believes a too small eigenvalue throws signal away, and can do worse than least squares. So:

1. The matrix is a non-negative blend of structured views of the sample covariance. The blend is the one
   that best predicts the held-out fold.
2. Its eigenvalues are replaced by the power that held-out frames show along its eigenvectors.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import toeplitz
from scipy.optimize import nnls

from ..frames import Array, adjoint
from .window import leave_one_out

Views = Callable[[Array], list[Array]]


@dataclass(frozen=True)
class Factor:
    levels: Array  # ascending, positive
    vectors: Array
    fold_levels: Array  # for each fold, the same two as found without it
    fold_vectors: Array

    def matrix(self) -> Array:
        return (self.vectors * self.levels) @ adjoint(self.vectors)


def plain_views(matrix: Array) -> list[Array]:
    return [matrix, np.diag(matrix.diagonal())]


def toeplitz_views(matrix: Array) -> list[Array]:
    """The averages along the diagonals, under lag windows of several widths."""
    size = len(matrix)
    row = lag_means(matrix)
    rows = [row * (1 - np.arange(size) / width).clip(0) for width in (np.inf, size, size / 3, size / 9)]
    return [toeplitz(each.conj(), each) for each in rows]


def all_views(matrix: Array) -> list[Array]:
    return plain_views(matrix) + toeplitz_views(matrix)


def lag_means(matrix: Array) -> Array:
    size = len(matrix)
    # With rows one longer, each column of the upper triangle is one diagonal.
    sheared = np.append(np.triu(matrix), np.zeros(size)).reshape(size, size + 1)
    return sheared[:, :size].sum(0) / np.arange(size, 0, -1)


def fit_factor(observed: Array, disturbance: Array, shares: Array, count: float, views: Views) -> Factor:
    """Fit `observed` − `disturbance`, both (folds, size, size), from `count` samples in all."""
    signal = observed - disturbance
    size = signal.shape[-1]
    everything, trained = leave_one_out(signal, shares)
    unit = float(np.trace(observed[0]).real) or 1.0

    def stacked(matrix: Array) -> Array:
        flat = np.eye(size) * np.trace(matrix).real / size
        return np.array([*views(matrix), flat]).reshape(-1, size**2).view(float) / unit

    gram, target = np.zeros((1, 1)), np.zeros(1)
    for train, held in zip(trained, signal, strict=True):
        parts = stacked(train)
        gram, target = gram + parts @ parts.T, target + parts @ np.ravel(held / unit).view(float)
    root = np.linalg.cholesky(gram + (1e-9 * gram.trace() or 1.0) * np.eye(len(gram)))
    blend = nnls(root.T, np.linalg.solve(root, target), maxiter=1000)[0]
    blend[0] += 1e-6  # Decides the eigenvectors where no view predicts anything.

    blended = np.array(
        [(blend @ stacked(each)).view(complex).reshape(size, size) for each in (everything, *trained)]
    )
    vectors = np.linalg.eigh(blended)[1]
    levels, fold_levels = leave_one_out(along(vectors[1:], signal), shares)
    noise = shares @ along(vectors[1:], disturbance)
    return Factor(
        positive(_ascending(levels), noise, count),
        vectors[0],
        positive(np.array([_ascending(each) for each in fold_levels]), noise, count),
        vectors[1:],
    )


def along(vectors: Array, matrices: Array) -> Array:
    """The diagonal of Uᴴ C U."""
    return (vectors.conj() * (matrices @ vectors)).real.sum(-2)


def positive(levels: Array, noise: Array | float, count: float) -> Array:
    """Lift levels that `count` samples in this noise cannot tell from zero to about their uncertainty."""
    doubt = np.maximum(noise, 1e-9 * np.abs(levels).max()) / np.sqrt(count)
    return (levels + np.hypot(levels, doubt)) / 2


def _ascending(values: Array) -> Array:
    """The nearest ascending sequence, by pooling adjacent violators."""
    sums: list[float] = []
    counts: list[int] = []
    for value in values.tolist():
        count = 1
        while sums and sums[-1] * count > value * counts[-1]:
            value, count = value + sums.pop(), count + counts.pop()
        sums.append(value)
        counts.append(count)
    return np.repeat(np.divide(sums, counts), counts)

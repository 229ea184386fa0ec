"""Shrinkage targets: structured versions of a sample covariance, with less sampling error than it has."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft

from ..frames import Array
from ..model.rounding import toeplitz_view

_LAG_WINDOWS = (np.inf, 1, 1 / 3, 1 / 9)  # widths of Bartlett windows, as shares of the array


@dataclass(frozen=True)
class Sample:
    """A sample covariance, less that of the disturbance, of entries that were each divided by `amplitudes`.

    Its error E is largest where the signal is strong. `metric` is the W for which tr(W E W E) evens that out.
    """

    matrix: Array
    metric: Array
    amplitudes: Array


Targets = Callable[[Sample], list[Array]]


def plain_targets(sample: Sample) -> list[Array]:
    return [sample.matrix, np.diag(sample.matrix.diagonal())]


def toeplitz_targets(sample: Sample) -> list[Array]:
    """The fit of a uniform linear array, under lag windows of several widths."""
    scale, lags = np.outer(sample.amplitudes, sample.amplitudes), np.arange(len(sample.matrix))
    column = _weighted_toeplitz(sample.matrix * scale, sample.metric / scale)
    return [
        toeplitz_view(column * (1 - lags / (width * len(lags))).clip(0)) / scale for width in _LAG_WINDOWS
    ]


def all_targets(sample: Sample) -> list[Array]:
    return plain_targets(sample) + toeplitz_targets(sample)


def _weighted_toeplitz(matrix: Array, metric: Array) -> Array:
    """The first column of the Toeplitz matrix T with the least tr(W (T − C) W (T − C)).

    This is covariance matching (Li, Stoica and Li, "Computationally Efficient Maximum Likelihood Estimation
    of Structured Covariance Matrices", 1999). Plain means along the diagonals would spill a strong user's
    sampling error over the directions that it leaves empty. With Jₘ the ones on the m-th diagonal below the
    main one, the normal equations are Σₘ tr(Jₗᴴ W Jₘ W) tₘ = tr(Jₗᴴ W C W), and their matrix is the
    two-dimensional autocorrelation of W.
    """
    size = len(matrix)
    lags, points = np.arange(1 - size, size), fft.next_fast_len(2 * size - 1)
    autocorrelation = fft.ifft2(np.abs(fft.fft2(metric, (points, points))) ** 2)
    upper = lag_sums(metric @ matrix @ metric)
    solution = np.linalg.solve(
        autocorrelation[np.ix_(lags, lags)], np.concatenate([upper[:0:-1], upper.conj()])
    )
    return (solution[size - 1 :] + solution[size - 1 :: -1].conj()) / 2


def lag_sums(matrix: Array) -> Array:
    """The sum of the main diagonal, and of each one above it."""
    size = len(matrix)
    # With rows one longer, each column of the upper triangle is one diagonal.
    return np.append(np.triu(matrix), np.zeros(size)).reshape(size, size + 1)[:, :size].sum(0)

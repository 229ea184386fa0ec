"""Shrinkage targets: structured versions of a sample covariance, with less sampling error than it has."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft

from ..frames import Array

_LAG_WINDOWS = (np.inf, 1, 1 / 3, 1 / 9)  # widths of Bartlett windows, as shares of the array


@dataclass(frozen=True)
class Sample:
    """Sample covariances, less that of the disturbance, of entries that were each divided by `amplitudes`.

    `matrix` and `metric` are (samples, size, size), and so is each target.
    The error E is largest where the signal is strong. `metric` is the W for which tr(W E W E) evens that out.
    """

    matrix: Array
    metric: Array
    amplitudes: Array


Targets = Callable[[Sample], list[Array]]


def plain_targets(sample: Sample) -> list[Array]:
    return [sample.matrix, sample.matrix * np.eye(sample.matrix.shape[-1])]


def toeplitz_targets(sample: Sample) -> list[Array]:
    """The fit of a uniform linear array, under lag windows of several widths."""
    size = sample.matrix.shape[-1]
    scale, places = sample.amplitudes[:, None] * sample.amplitudes, np.arange(size)
    lags = places[:, None] - places
    fitted = _weighted_toeplitz(sample.matrix * scale, sample.metric / scale)[:, lags + size - 1] / scale
    return [fitted * np.maximum(1 - np.abs(lags) / (width * size), 0) for width in _LAG_WINDOWS]


def all_targets(sample: Sample) -> list[Array]:
    return plain_targets(sample) + toeplitz_targets(sample)


def _weighted_toeplitz(matrix: Array, metric: Array) -> Array:
    """The lags from 1 − size to size − 1 of each Toeplitz matrix T with the least tr(W (T − C) W (T − C)).

    This is covariance matching (Li, Stoica and Li, "Computationally Efficient Maximum Likelihood Estimation
    of Structured Covariance Matrices", 1999). Plain means along the diagonals would spill a strong user's
    sampling error over the directions that it leaves empty. With Jₘ the ones on the m-th diagonal below the
    main one, the normal equations are Σₘ tr(Jₗᴴ W Jₘ W) tₘ = tr(Jₗᴴ W C W), and their matrix is the
    two-dimensional autocorrelation of W. That is centro-Hermitian, so they are solved in the real form that
    `estimators.spaces` explains.
    """
    size = matrix.shape[-1]
    lags, points = np.arange(1 - size, size), fft.next_fast_len(2 * size - 1, real=True)
    spectrum = fft.fft(fft.fft(metric, points, axis=-2), points, overwrite_x=True)
    # The transform of a real array gives the columns from lag 0 on, which mirror the others.
    right = fft.ihfft2(spectrum.real**2 + spectrum.imag**2)[:, lags, :size]
    normal = np.concatenate([right[:, ::-1, :0:-1].conj(), right], -1)
    upper = lag_sums(metric @ matrix @ metric)
    sums = np.concatenate([upper[:, :0:-1], upper.conj()], -1)
    real = np.linalg.solve(normal.real - normal.imag[..., ::-1], (sums.real - sums.imag)[..., None])[..., 0]
    return (real + real[:, ::-1]) / 2 - 0.5j * (real - real[:, ::-1])


def lag_sums(matrices: Array) -> Array:
    """The sum of the main diagonal, and of each one above it, on the last two axes."""
    *batch, _, size = matrices.shape
    padded = np.zeros((*batch, size * (2 * size + 1)), matrices.dtype)
    padded[..., : 2 * size**2].reshape(*batch, size, 2 * size)[..., :size] = matrices
    # With rows one longer, each column is one diagonal.
    return padded.reshape(*batch, size, 2 * size + 1)[..., :size].sum(-2)

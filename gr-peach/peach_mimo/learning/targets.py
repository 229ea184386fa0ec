"""Shrinkage targets: structured versions of a sample covariance, with less sampling error than it has."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft

from ..frames import Array

# Widths of Bartlett lag windows, as shares of the array. Long lags have few pairs of antennas and so the most
# sampling error. Blends of these four cover everything from no taper to nearly white.
_LAG_WINDOWS = (np.inf, 1, 1 / 3, 1 / 9)


@dataclass(frozen=True)
class SampleCovariances:
    """The matrices that targets are made from. Each target has the shape of `matrix`.

    matrix      (count, size, size): sample covariances C, less that of the disturbance
    metric      (count, size, size): the W by which an error E in each is measured, as tr(W E W E)
    amplitudes  (size,): what each entry of the samples was divided by, to make the noise alike in all
    """

    matrix: Array
    metric: Array
    amplitudes: Array


Targets = Callable[[SampleCovariances], list[Array]]


def plain_targets(sample: SampleCovariances) -> list[Array]:
    """C itself, and its diagonal."""
    return [sample.matrix, sample.matrix * np.eye(sample.matrix.shape[-1])]


def toeplitz_targets(sample: SampleCovariances) -> list[Array]:
    """The covariance of a uniform linear array that is nearest to C, under lag windows of several widths."""
    size = sample.matrix.shape[-1]
    lags = np.arange(size)[:, None] - np.arange(size)
    scale = sample.amplitudes[:, None] * sample.amplitudes  # Only the undivided covariance is Toeplitz.
    by_lag = _weighted_toeplitz(sample.matrix * scale, sample.metric / scale)
    fitted = by_lag[:, lags + size - 1] / scale
    return [fitted * np.maximum(1 - np.abs(lags) / (width * size), 0) for width in _LAG_WINDOWS]


def all_targets(sample: SampleCovariances) -> list[Array]:
    return plain_targets(sample) + toeplitz_targets(sample)


def _weighted_toeplitz(matrix: Array, metric: Array) -> Array:
    """The Toeplitz matrix T with the least tr(W (T − C) W (T − C)), for each C and W, (count, size, size).

    The result is (count, 2 size − 1): T's entries tₘ at the lags m from 1 − size to size − 1.

    This is covariance matching (Li, Stoica and Li, "Computationally Efficient Maximum Likelihood Estimation
    of Structured Covariance Matrices", 1999). Plain means along the diagonals would spill a strong user's
    sampling error over the directions that it leaves empty. With Jₘ the ones on the m-th diagonal below the
    main one, the normal equations are

        Σₘ Aₗₘ tₘ = bₗ,    Aₗₘ = tr(Jₗᴴ W Jₘ W),    bₗ = tr(Jₗᴴ W C W).

    A is the two-dimensional autocorrelation of W, which FFTs give.
    """
    size = matrix.shape[-1]
    lags, points = np.arange(1 - size, size), fft.next_fast_len(2 * size - 1, real=True)
    spectrum = fft.fft(fft.fft(metric, points, axis=-2), points, overwrite_x=True)
    # The transform of a real array gives the columns from lag 0 on, which mirror the others.
    right_half = fft.ihfft2(spectrum.real**2 + spectrum.imag**2)[:, lags, :size]
    normal_matrix = np.concatenate([right_half[:, ::-1, :0:-1].conj(), right_half], -1)  # A
    upper = lag_sums(metric @ matrix @ metric)
    right_side = np.concatenate([upper[:, :0:-1], upper.conj()], -1)  # b
    # Reversing the lags conjugates A, b and t: the system is centro-Hermitian. So it is a real system of the
    # same size for x = Re t − Im t, whose even part is Re t and whose odd part is −Im t.
    real_matrix = normal_matrix.real - normal_matrix.imag[..., ::-1]
    x = np.linalg.solve(real_matrix, (right_side.real - right_side.imag)[..., None])[..., 0]
    return (x + x[:, ::-1]) / 2 - 0.5j * (x - x[:, ::-1])


def lag_sums(matrices: Array) -> Array:
    """The sum of the main diagonal, and of each one above it, on the last two axes."""
    *batch, _, size = matrices.shape
    padded = np.zeros((*batch, size * (2 * size + 1)), matrices.dtype)
    padded[..., : 2 * size**2].reshape(*batch, size, 2 * size)[..., :size] = matrices
    # With rows one longer, each column is one diagonal.
    return padded.reshape(*batch, size, 2 * size + 1)[..., :size].sum(-2)

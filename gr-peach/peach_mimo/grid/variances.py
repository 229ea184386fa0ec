"""The variance of each coefficient, from powers that were measured in few grids. The noise variance is 1."""

from dataclasses import dataclass

import numpy as np

from ..frames import Array
from ..learning.factor import isotonic_regression
from .modes import squared

_HALF_WEIGHT_POWER = 0.1  # A mode of much less power than this says little of the directions.
_BANDWIDTH = 0.3  # of the smoothed eigenvalue density, in units of an eigenvalue over √(their number)
_FLOOR = 0.5  # No direction's power is taken to be less than this share of its standard error.
_EM_STEPS = 6  # More gain under 0.1 dB.
_TIE_BREAK = 1e-5  # of the noise. Without it, rounding would choose the directions that a grid leaves unseen.


def shrunk(prior: Array, start: Array, measured: Array, noise: Array | float, share: float) -> Array:
    """Variances v, from `measured` mean powers that hold the `noise` too, by expectation-maximization.

    With the Wiener gain g = v / (v + noise), a coefficient's posterior power is g² · measured + g · noise.
    The next v has that `share` of this, and the rest from the `prior`. The first v is `start`, or the prior
    where that is higher.
    """
    variances = np.maximum(prior, start)
    measured, noise_part, prior = share * np.maximum(measured, 0), share * noise, (1 - share) * prior
    for _ in range(_EM_STEPS):
        gains = variances / (variances + noise)
        variances = gains * (gains * measured + noise_part) + prior
    return variances


def direction_shares(powers: Array, variances: Array, count: float) -> Array:
    """Each direction's share, (n_rx,), of the `variances`, (modes, n_rx), of modes with these `powers`."""
    weights = (powers / (1 + powers)) ** 2  # about 1 for any mode above the noise, so no strong path rules
    shares = (weights / powers) @ variances / weights.sum()
    standard_error = np.linalg.norm(weights / powers) / weights.sum() / count**0.5
    return np.maximum(shares, _FLOOR * min(standard_error, 1))


def antenna_covariance(coefficients: Array, powers: Array) -> tuple[Array, Array]:
    """Of `coefficients`, (grids, modes, n_rx), whose modes have these `powers`; and each mode's weight."""
    weights = powers / (_HALF_WEIGHT_POWER + powers)
    weighted = coefficients * np.sqrt(weights / (len(coefficients) * weights.sum()))[:, None]
    weighted = weighted.reshape(-1, coefficients.shape[-1])
    return weighted.T @ weighted.conj(), weights


@dataclass(frozen=True)
class FirstFit:
    """A basis across the antennas from one grid, which that same grid is then estimated in.

    vectors    (n_rx, n_rx): a direction in each column
    variances  (modes, n_rx): of the coefficients
    noise      (modes, n_rx): the noise in them. It is more than 1, since the basis has fitted this noise too.
    powers     (n_rx,): the mean of the variances in each direction
    """

    vectors: Array
    variances: Array
    noise: Array
    powers: Array


def first_fit(coefficients: Array, powers: Array) -> FirstFit:
    """From `coefficients`, (modes, n_rx), whose modes have the `powers` at one antenna."""
    covariance, weights = antenna_covariance(coefficients[None], powers)
    n_rx = len(covariance)
    eigenvalues, vectors = np.linalg.eigh(covariance + np.diag(np.linspace(0, _TIE_BREAK, n_rx)))
    eigenvalues = eigenvalues.clip(0)
    typical_weight = weights @ weights / weights.sum()
    count = weights.sum() / typical_weight  # the effective number of vectors
    gains = _singular_value_gains(eigenvalues, count)
    mean_power = weights @ powers / weights.sum()
    signal = np.maximum(gains * eigenvalues, _FLOOR * min(count**-0.5, mean_power))  # in each direction

    # A direction shows the noise (1 − gain) · eigenvalue. A mode has its part in that as far as it had a
    # weight in the fit. At most, one mode's noise gathers in one direction, up to the Marchenko-Pastur edge.
    part_in_fit = np.minimum(weights / typical_weight, 1)[:, None]
    noise = 1 + part_in_fit * np.maximum((1 - gains) * eigenvalues - 1, 0)
    measured = squared(coefficients @ vectors.conj())
    by_chance = 2 * noise + (1 - gains) * (1 + n_rx**0.5) ** 2
    prior = np.outer(powers, signal / signal.mean())
    variances = shrunk(prior, measured - by_chance, measured, noise, share=0.5)
    return FirstFit(vectors, variances, noise, gains * eigenvalues)


def _singular_value_gains(eigenvalues: Array, count: float) -> Array:
    """The best gain for each singular direction of `count` vectors in unit noise, at any rank.

    With λ the eigenvalues of the sum of x xᴴ, it is Stein's 1 − (count − n_rx + 1) / λᵢ − 2 Σⱼ 1 / (λᵢ − λⱼ).
    The poles are smoothed, as by Troiani, Erba, Krzakala, Maillard and Zdeborová, "Optimal Denoising of
    Rotationally Invariant Rectangular Matrices", 2022.
    """
    summed, n_rx = np.maximum(count * eigenvalues, np.finfo(np.float32).eps), len(eigenvalues)
    gaps = summed[:, None] - summed
    widths = _BANDWIDTH * summed[:, None] / min(count, n_rx) ** 0.5
    gains = 1 - (count - n_rx + 1) / summed - 2 * (gaps / (gaps**2 + widths**2)).sum(1)
    gains[: max(n_rx - round(count), 0)] = 0  # Fewer vectors than antennas leave these directions unseen.
    return isotonic_regression(gains.clip(-1, 1)).clip(0, 1)

"""A user's basis across the antennas, and the variance of each coefficient in it. The noise variance is 1."""

from dataclasses import dataclass

import numpy as np

from ..frames import Array
from ..learning.factor import isotonic_regression

_HALF_WEIGHT_POWER = 0.2  # A mode of much less power than this says little of the directions.
_BANDWIDTH = 0.3  # of the smoothed eigenvalue density, in units of an eigenvalue over √(their number)
_FLOOR = 0.5  # No direction's power is taken to be less than this share of its standard error.
_PRIOR_WEIGHT = 1.0  # how many samples the separable model is worth beside a coefficient's measured power
_EM_STEPS = 6


@dataclass(frozen=True)
class Directions:
    """A basis across the antennas.

    vectors  (n_rx, n_rx): a direction in each column
    snrs     (modes, n_rx): each coefficient's variance over its noise, which sets its Wiener gain
    errors   (modes, n_rx): the error that this gain leaves
    """

    vectors: Array
    snrs: Array
    errors: Array


def fit_directions(coefficients: Array, powers: Array) -> Directions:
    """From `coefficients`, (samples, modes, n_rx), whose modes have the `powers` at one antenna.

    The basis is the eigenvectors of the sample covariance, so nothing is assumed of the array. Each
    coefficient then has a variance of its own, which couples angles to delays (Weichselberger, Herdin,
    Özcelik and Bonek, "A Stochastic MIMO Channel Model With Joint Correlation of Both Link Ends", 2006).
    """
    samples, _, n_rx = coefficients.shape
    weights = powers / (_HALF_WEIGHT_POWER + powers)
    weighted = (coefficients * np.sqrt(weights / (samples * weights.sum()))[:, None]).reshape(-1, n_rx)
    eigenvalues, vectors = np.linalg.eigh(weighted.T @ weighted.conj())
    eigenvalues = eigenvalues.clip(0)
    typical_weight = weights @ weights / weights.sum()
    count = samples * weights.sum() / typical_weight  # the effective number of vectors
    gains = _singular_value_gains(eigenvalues, count)
    mean_power = weights @ powers / weights.sum()
    signal = np.maximum(gains * eigenvalues, _FLOOR * min(count**-0.5, mean_power))  # in each direction

    # The eigenvectors have also fitted the noise of these samples, and so they show more of it than 1:
    # (1 − gain) · eigenvalue. A mode has its part in that as far as it had a weight in the fit.
    part_in_fit = np.minimum(weights / typical_weight, 1)[:, None]
    noise = 1 + part_in_fit * np.maximum((1 - gains) * eigenvalues - 1, 0)
    measured = (np.abs(coefficients @ vectors.conj()) ** 2).mean(0)
    # At most, one mode's noise gathers in one direction, up to the Marchenko-Pastur edge.
    by_chance = noise * (1 + samples**-0.5) + (1 - gains) * (1 + (n_rx / samples) ** 0.5) ** 2
    separable = np.outer(powers, signal / signal.mean())
    start = np.maximum(separable, measured - by_chance)
    variances = _em_variances(start, powers, measured, noise, samples)
    return Directions(vectors, variances / noise, variances * noise / (variances + noise))


def _em_variances(variances: Array, powers: Array, measured: Array, noise: Array, samples: int) -> Array:
    """Expectation-maximization for the `variances` v, (modes, n_rx), from the `measured` powers m.

    With the Wiener gain g = v / (v + noise), a coefficient's posterior power is g² m + g · noise. The new v
    is the mean of that, worth `samples`, and a separable prior: the mode's power times the direction's share.
    """
    mode_weights = (powers / (1 + powers)) ** 2  # about 1 for any mode above the noise: no strong path rules
    for _ in range(_EM_STEPS):
        shares = mode_weights @ (variances / variances.mean(1, keepdims=True)) / mode_weights.sum()
        prior = np.outer(powers, shares)
        gains = variances / (variances + noise)
        posterior = gains**2 * measured + gains * noise
        variances = (samples * posterior + _PRIOR_WEIGHT * prior) / (samples + _PRIOR_WEIGHT)
    return variances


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

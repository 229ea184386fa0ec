"""A user's basis across the antennas, and the variance of each coefficient in it. The noise variance is 1."""

from dataclasses import dataclass

import numpy as np

from ..frames import Array
from ..learning.factor import isotonic_regression

_TELLING = 0.2  # A mode of much less power than this says little of the directions.
_BANDWIDTH = 0.3  # of the smoothed eigenvalue density, in units of an eigenvalue over √(their number)
_FLOOR = 0.5  # No direction's power is taken to be less than this share of its standard error.
_PRIOR_WEIGHT = 1.0  # how many samples the separable model is worth beside a coefficient's measured power
_STEPS = 6


@dataclass(frozen=True)
class Directions:
    """`vectors` is (n_rx, n_rx). The others are (modes, n_rx), for each coefficient."""

    vectors: Array
    snrs: Array  # its variance over its noise, which sets its Wiener gain
    errors: Array  # the error that this gain leaves


def fit_directions(coefficients: Array, powers: Array) -> Directions:
    """From `coefficients`, (samples, modes, n_rx), whose modes have the `powers` at one antenna.

    The basis is the eigenvectors of the sample covariance, so nothing is assumed of the array. Each
    coefficient then has a variance of its own, which couples angles to delays (Weichselberger, Herdin,
    Özcelik and Bonek, "A Stochastic MIMO Channel Model With Joint Correlation of Both Link Ends", 2006).
    """
    samples, _, n_rx = coefficients.shape
    weights = powers / (_TELLING + powers)
    weighted = (coefficients * np.sqrt(weights / (samples * weights.sum()))[:, None]).reshape(-1, n_rx)
    eigenvalues, vectors = np.linalg.eigh(weighted.T @ weighted.conj())
    eigenvalues = eigenvalues.clip(0)
    typical_weight = weights @ weights / weights.sum()
    count = samples * weights.sum() / typical_weight  # the effective number of vectors
    gains = _shrinkage(eigenvalues, count)
    signal = np.maximum(gains * eigenvalues, _FLOOR * min(count**-0.5, weights @ powers / weights.sum()))

    # The eigenvectors have also fitted the noise of these samples, and so they show more of it than 1.
    fitted = np.minimum(weights / typical_weight, 1)[:, None]
    noise = 1 + fitted * np.maximum((1 - gains) * eigenvalues - 1, 0)
    measured = (np.abs(coefficients @ vectors.conj()) ** 2).mean(0)
    # At most, one mode's noise gathers in one direction, up to the Marchenko-Pastur edge.
    by_chance = noise * (1 + samples**-0.5) + (1 - gains) * (1 + (n_rx / samples) ** 0.5) ** 2
    start = np.maximum(np.outer(powers, signal / signal.mean()), measured - by_chance)
    variances = _refined(start, powers, measured, noise, samples)
    return Directions(vectors, variances / noise, variances * noise / (variances + noise))


def _refined(variances: Array, powers: Array, measured: Array, noise: Array, samples: int) -> Array:
    """EM steps towards the `measured` powers, held back by the mode's power times the direction's share."""
    votes = (powers / (1 + powers)) ** 2  # Each mode above the noise has one, so that no strong path rules.
    for _ in range(_STEPS):
        shares = votes @ (variances / variances.mean(1, keepdims=True)) / votes.sum()
        wiener = variances / (variances + noise)
        posterior = wiener**2 * measured + wiener * noise
        variances = (samples * posterior + _PRIOR_WEIGHT * np.outer(powers, shares)) / (
            samples + _PRIOR_WEIGHT
        )
    return variances


def _shrinkage(eigenvalues: Array, count: float) -> Array:
    """The best gain for each singular direction of `count` vectors in unit noise, at any rank.

    With λ the eigenvalues of the sum of x xᴴ, it is Stein's 1 − (count − n_rx + 1) / λᵢ − 2 Σⱼ 1 / (λᵢ − λⱼ).
    The poles are smoothed, as by Troiani, Erba, Krzakala, Maillard and Zdeborová, "Optimal Denoising of
    Rotationally Invariant Rectangular Matrices", 2022.
    """
    summed, n_rx = np.maximum(count * eigenvalues, np.finfo(np.float32).eps), len(eigenvalues)
    gaps, widths = summed[:, None] - summed, _BANDWIDTH * summed[:, None] / min(count, n_rx) ** 0.5
    gains = 1 - (count - n_rx + 1) / summed - 2 * (gaps / (gaps**2 + widths**2)).sum(1)
    gains[: max(n_rx - round(count), 0)] = 0  # Fewer vectors than antennas leave these directions unseen.
    return isotonic_regression(gains.clip(-1, 1)).clip(0, 1)

"""The noise variance at each antenna: from measurements of it, or from the quietest part of silent frames.

Frames with our own pilots in them will not do, since diffuse scattering looks just like noise.
"""

import math

import numpy as np

from ..frames import Array
from .folds import Folds
from .observations import Observations
from .targets import all_targets

_STANDARD_ERRORS = 5  # by which antennas must differ before each gets a level of its own
_DEAD = 1e-6  # An antenna with less than this share of the median power says nothing of the noise.
_QUIET_SHARE = 0.25  # of the directions, which interferers are taken to leave empty
_FLOOR_STANDARD_ERRORS = 4  # Directions whose power is this close to the quietest hold only noise too.


def with_live_antennas(levels: Array) -> Array:
    """Noise variances, with the mean of the others in the place of a dead antenna's."""
    live = levels > _DEAD * np.median(levels)
    return np.where(live, levels, levels[live].mean()) if live.any() else levels


def antenna_levels(measured: Array, weights: Array) -> Array:
    """Each antenna's noise variance, from `measured` ones, (count, n_rx), whose `weights` sum to 1.

    All antennas get their common mean, unless one of them or all together differ from it by more than chance.
    """
    means = weights @ measured
    levels = with_live_antennas(means)
    if not np.ptp(levels):
        return levels
    live, common = levels == means, levels.mean()
    # The relative standard error of a mean of N measurements is their scatter over √(N − 1).
    scatter = np.sqrt(np.mean(weights @ (measured[:, live] / levels[live] - 1) ** 2))
    bessel = 1 - weights @ weights  # (N − 1) / N. Two measurements or fewer do not show their scatter.
    standard_error = scatter * np.sqrt((1 - bessel) / bessel) if bessel > 1 / 2 else 1.0
    # The cube root of a measured power is nearly Gaussian (Wilson and Hilferty, 1931).
    deviations = 3 * np.abs(np.cbrt(levels[live] / common) - 1)
    one_differs = deviations.max() > _STANDARD_ERRORS * standard_error
    chi_squared_limit = 1 + _STANDARD_ERRORS * np.sqrt(2 / live.sum())
    all_differ = np.mean(deviations**2) > standard_error**2 * chi_squared_limit
    return levels if one_differs or all_differ else np.full(len(levels), common)


def noise_floor(silent: Folds, unit_noise: Array) -> float:
    """The noise variance in despread silent frames: the smallest eigenvalues of their spatial covariance.

    Despreading gives noise of the variance 1 the covariance `unit_noise` ⊗ I, with `unit_noise` (n_tx, n_tx).
    """
    n_tx, n_rx = silent.frames[0].shape[1:]
    whiten, amplitudes = np.linalg.inv(np.linalg.cholesky(unit_noise)), np.ones(n_rx)
    observations = Observations(silent, np.zeros((n_tx, n_tx)), amplitudes)
    spatial = observations.factor(lambda z: whiten @ z, np.zeros((n_rx, n_rx)), all_targets, amplitudes)
    powers = spatial.eigenvalues[spatial.eigenvalues > _DEAD * np.median(spatial.eigenvalues)]
    if not len(powers):
        return 0.0
    quietest = powers[: math.ceil(_QUIET_SHARE * len(powers))].mean()
    limit = quietest * (1 + _FLOOR_STANDARD_ERRORS / np.sqrt(silent.count * n_tx))
    return float(powers[powers <= limit].mean())

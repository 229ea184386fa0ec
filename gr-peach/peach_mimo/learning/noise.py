"""The noise variance at each antenna: from measurements of it, or from the quietest part of silent frames.

Frames with our own pilots in them will not do, since diffuse scattering looks just like noise.
"""

import numpy as np

from ..frames import Array
from .evidence import Evidence
from .targets import all_targets
from .window import Folds

_STANDARD_ERRORS = 5  # by which antennas must differ before each gets a level of its own
_DEAD = (
    1e-6  # An antenna with less than this share of the usual power is dead, and says nothing of the noise.
)


def with_live_antennas(levels: Array) -> Array:
    """Noise variances, with the mean of the others in the place of a dead antenna's."""
    live = levels > _DEAD * np.median(levels)
    return np.where(live, levels, levels[live].mean()) if live.any() else levels


def antenna_levels(measured: Array, weights: Array) -> Array:
    """The mean of `measured` variances, (count, n_rx). It is one for all, unless they clearly differ."""
    levels = with_live_antennas(weights @ measured)
    if not np.ptp(levels):
        return levels
    live, common = levels == weights @ measured, levels.mean()
    scatter = np.sqrt(np.mean(weights @ (measured[:, live] / levels[live] - 1) ** 2))
    spare = 1 - weights @ weights  # What is left of the samples after their mean has been taken.
    standard_error = scatter * np.sqrt((1 - spare) / spare) if spare > 0.5 else 1.0
    # The cube root of a measured power is nearly Gaussian (Wilson and Hilferty, 1931).
    deviations = 3 * np.abs(np.cbrt(levels[live] / common) - 1)
    one_apart = deviations.max() > _STANDARD_ERRORS * standard_error
    all_apart = np.mean(deviations**2) > standard_error**2 * (1 + _STANDARD_ERRORS * np.sqrt(2 / live.sum()))
    return levels if one_apart or all_apart else np.full(len(levels), common)


def noise_floor(silent: Folds, unit_noise: Array) -> float:
    """The white part of despread silent frames, in which unit noise has the covariance `unit_noise` ⊗ I."""
    n_tx, n_rx = silent.frames[0].shape[1:]
    whiten, alike = np.linalg.inv(np.linalg.cholesky(unit_noise)), np.ones(n_rx)
    evidence = Evidence(silent, np.zeros((n_tx, n_tx)), alike)
    factor = evidence.factor(lambda frames: whiten @ frames, np.zeros((n_rx, n_rx)), all_targets, alike)
    powers = factor.eigenvalues[factor.eigenvalues > _DEAD * np.median(factor.eigenvalues)]
    if not len(powers):
        return 0.0
    quietest = powers[: -(-len(powers) // 4)].mean()
    return float(powers[powers <= quietest * (1 + 4 / np.sqrt(silent.count * len(unit_noise)))].mean())

"""The noise level, from the quietest directions of the antenna space."""

import numpy as np

from ..frames import Array, adjoint, stack
from ..model.pilots import despreader
from .factor import all_views
from .structures import Evidence
from .window import FOLDS, Folds, Window


def noise_floor(silent: Folds, unit_noise: Array) -> float:
    """The white part of despread silent frames, in which unit noise has the covariance `unit_noise` ⊗ I."""
    levels = _levels(silent, unit_noise)
    if not len(levels):
        return 0.0
    quietest = levels[: -(-len(levels) // 4)].mean()
    return float(levels[levels <= quietest * (1 + 4 / np.sqrt(silent.count * len(unit_noise)))].mean())


def quiet_floor(received: Array, pilots: Array) -> float | None:
    """The noise in received pilots, if a third of all directions form a flat floor well below the rest.

    That is evidence and no proof: a channel with a white part of its own looks the same.
    """
    if len(received) < 2 * FOLDS:
        return None
    despread = despreader(pilots)
    window = Window(len(received), False, (len(pilots), received.shape[1]))
    window.push(despread @ stack(received))
    levels = _levels(Folds.centred(window)[0], despread @ adjoint(despread))
    third = len(levels) // 3
    if third < 2:
        return None
    floor = float(levels[: third // 2].mean())
    return floor if levels[third] < 1.2 * floor < 0.85 * levels.mean() else None


def _levels(folds: Folds, unit_noise: Array) -> Array:
    """The power along the receive eigenvectors, ascending. Dead antennas are left out."""
    n_tx, n_rx = folds.frames[0].shape[1:]
    whiten = np.linalg.inv(np.linalg.cholesky(unit_noise))
    factor = Evidence(folds, np.zeros((n_tx, n_tx))).factor(
        lambda x: whiten @ x, np.zeros((n_rx, n_rx)), all_views
    )
    return factor.levels[factor.levels > 1e-6 * np.median(factor.levels)]

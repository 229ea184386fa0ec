"""The noise level, from the quietest directions of silent frames.

Frames with our own pilots in them will not do, since diffuse scattering looks just like noise.
"""

import numpy as np

from ..frames import Array
from .factor import all_views
from .structures import Evidence
from .window import Folds


def noise_floor(silent: Folds, unit_noise: Array) -> float:
    """The white part of despread silent frames, in which unit noise has the covariance `unit_noise` ⊗ I."""
    n_tx, n_rx = silent.frames[0].shape[1:]
    whiten, evidence = np.linalg.inv(np.linalg.cholesky(unit_noise)), Evidence(silent, np.zeros((n_tx, n_tx)))
    levels = evidence.factor(lambda frames: whiten @ frames, np.zeros((n_rx, n_rx)), all_views).levels
    levels = levels[levels > 1e-6 * np.median(levels)]  # A dead antenna says nothing about the others.
    if not len(levels):
        return 0.0
    quietest = levels[: -(-len(levels) // 4)].mean()
    return float(levels[levels <= quietest * (1 + 4 / np.sqrt(silent.count * len(unit_noise)))].mean())

"""Choosing an estimator for the user."""

import numpy as np

from ..frames import Array, energy, stack
from ..model.link import Link
from .angular import Angular
from .base import Estimator
from .diagonalized import Diagonalized
from .preconditioned import PreconditionedPEACH

_TRIAL_VALUES = 16000
_STANDARD_ERRORS = 3


def choose_estimator(link: Link, max_loss_db: float = 0.05, frames: int = 50, seed: int = 0) -> Estimator:
    """The cheapest estimator within `max_loss_db` of MMSE, when the statistics last for `frames` frames.

    It is `Diagonalized` or `Angular` if one of them is good enough on a few simulated frames. Otherwise it is
    `PreconditionedPEACH`, or `MMSE` where a precomputed filter pays for itself.
    """
    accurate = PreconditionedPEACH(link, max_loss_db, frames, seed)
    if max_loss_db:
        centred = link.replace(channel_mean=None, disturbance_mean=None)
        count = max(8, _TRIAL_VALUES // (link.n_rx * link.n_tx))
        channels, received = (np.ascontiguousarray(stack(each)) for each in centred.draw(count, seed))
        best = accurate._mmse_filter()(received)
        for kind in (Diagonalized, Angular):
            cheap = kind(link)
            if _good_enough(cheap._filter(received) - best, best - channels, max_loss_db):
                return cheap
    return accurate._exact or accurate


def _good_enough(differences: Array, errors: Array, max_loss_db: float) -> bool:
    """The MMSE error is orthogonal to any estimate, so the distance from MMSE is exactly the excess MSE."""
    spare = 0.9 * (10 ** (max_loss_db / 10) - 1) * energy(errors) - energy(differences)
    return bool(spare.mean() >= _STANDARD_ERRORS * spare.std(ddof=1) / np.sqrt(len(spare)))

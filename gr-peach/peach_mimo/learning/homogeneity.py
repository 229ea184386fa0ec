"""Whether the users differ in more than their power, so that fitting each on its own is worth the time."""

import numpy as np

from ..frames import Array
from ..model.hermitian import loaded
from ..model.kronecker import Kronecker
from .evidence import Evidence
from .window import FOLDS

_STANDARD_ERRORS = 3.5
_LOADING = 1e-9


def users_differ(evidence: Evidence, shared: Kronecker) -> bool:
    """Whether any user, or all together, depart from the `shared` covariance by more than chance.

    Let A and B be a user's misfits in the two halves of the frames, whitened by W. Their sampling errors are
    independent, so tr(W A W B) has the mean 0 if the covariance is right (Li and Chen, "Two Sample Tests for
    High-Dimensional Covariance Matrices", 2012). For halves of N frames of covariance Z, its standard error
    is tr((W Z)²) / N.
    """
    n_tx, n_rx = evidence.shape
    rx, scores = shared.rx / np.outer(evidence.amplitudes, evidence.amplitudes), []
    for user in range(n_tx):
        own, expected = evidence.user(user), shared.tx[user, user].real * rx
        observed, disturbance = (
            each.reshape(2, FOLDS // 2, n_rx, n_rx).mean(1) for each in own.covariances()
        )
        level = disturbance.trace(0, 1, 2).real.mean() / n_rx
        metric = np.linalg.inv(loaded(expected + level * np.eye(n_rx), _LOADING))
        standard_error = _product(metric, observed) / (own.frames.count / 2)
        if own.silent is not None:
            standard_error += _product(metric, disturbance) / (own.silent.count / 2)
        scores.append(_product(metric, observed - disturbance - expected) / (standard_error or 1.0))
    return bool(max(*scores, sum(scores) / n_tx**0.5) > _STANDARD_ERRORS)


def _product(metric: Array, halves: Array) -> float:
    first, second = metric @ halves
    return float((first * second.T).sum().real)

"""Whether the users differ in more than their power, so that fitting each on its own is worth the time."""

import numpy as np

from ..frames import Array
from ..model.kronecker import Kronecker
from .evidence import Evidence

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
    eigenvalues, vectors = np.linalg.eigh(shared.rx / np.outer(evidence.amplitudes, evidence.amplitudes))
    rotated, scores = evidence.halves(vectors), []
    for user in range(n_tx):
        own, power = rotated.user(user), shared.tx[user, user].real
        observed, disturbance = own.covariances()
        level = disturbance.trace(0, 1, 2).real.mean() / n_rx
        total = power * eigenvalues + level
        metric = 1 / (total + (_LOADING * total.mean() or 1.0))  # W, which is diagonal in this basis
        standard_error = _product(metric, observed) / (own.frames.count / 2)
        if own.silent is not None:
            standard_error += _product(metric, disturbance) / (own.silent.count / 2)
        misfit = observed - disturbance - np.diag(power * eigenvalues)
        scores.append(_product(metric, misfit) / (standard_error or 1.0))
    return bool(max(*scores, sum(scores) / n_tx**0.5) > _STANDARD_ERRORS)


def _product(metric: Array, halves: Array) -> float:
    """tr(W A W B) for the diagonal `metric` of W, and Hermitian `halves` A and B."""
    return float((metric @ (halves[0] * halves[1].conj()).real) @ metric)

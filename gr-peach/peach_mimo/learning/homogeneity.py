"""Whether the users differ in more than their power, so that fitting each on its own is worth the time."""

import numpy as np

from ..frames import Array
from ..model.kronecker import Kronecker
from .observations import Observations

_STANDARD_ERRORS = 3.5  # A false alarm only costs time, since cross-validation then chooses the structure.
_LOADING = 1e-9  # of the mean power; keeps W finite where there is neither signal nor noise


def users_differ(observations: Observations, shared: Kronecker) -> bool:
    """Whether any user, or all together, depart from the `shared` covariance by more than chance.

    Let A and B be a user's sample covariances in the two halves of the frames, less what `shared` predicts.
    Their sampling errors are independent, so tr(W A W B) has the mean 0 if `shared` is right (Li and Chen,
    "Two Sample Tests for High-Dimensional Covariance Matrices", 2012). For halves of N frames of covariance
    Z, its standard error is tr((W Z)²) / N. W is the inverse of the predicted Z, so all directions count.
    """
    n_tx, n_rx = observations.shape
    eigenvalues, vectors = np.linalg.eigh(
        shared.rx / np.outer(observations.amplitudes, observations.amplitudes)
    )
    rotated, scores = observations.halves(vectors), []
    for user in range(n_tx):
        own, power = rotated.user(user), shared.tx[user, user].real
        observed, disturbance = own.covariances()
        noise = np.trace(disturbance, axis1=1, axis2=2).real.mean() / n_rx
        total = power * eigenvalues + noise
        metric = 1 / (total + (_LOADING * total.mean() or 1.0))  # W, which is diagonal in this basis
        standard_error = _trace_product(metric, observed) / (own.frames.count / 2)
        if own.silent is not None:
            standard_error += _trace_product(metric, disturbance) / (own.silent.count / 2)
        misfit = observed - disturbance - np.diag(power * eigenvalues)
        scores.append(_trace_product(metric, misfit) / (standard_error or 1.0))
    combined = sum(scores) / n_tx**0.5  # in standard errors, like each of the scores
    return bool(max(*scores, combined) > _STANDARD_ERRORS)


def _trace_product(metric: Array, halves: Array) -> float:
    """tr(W A W B) for the diagonal `metric` of W, and Hermitian `halves` A and B."""
    return float((metric @ (halves[0] * halves[1].conj()).real) @ metric)

"""Smoothing a phase that wanders, and is measured in noise."""

import numpy as np

from ..frames import Array
from .compiler import kernel

_STEPS = np.append(0, np.geomspace(1e-5, 1e3, 17))  # variances that are tried, over one measurement's
_EVIDENCE = 3  # the log-likelihood by which phase noise must beat having none


def _walk_twin(phases: Array, precisions: Array) -> Array:
    """The Wiener smoother for a random walk, from `phases` with these `precisions`, both (rows, times).

    The variance q of the walk's step is chosen for each row from a grid, by the likelihood that a Kalman
    filter's innovations give. The backward pass is that of Rauch, Tung and Striebel (1965). A row that shows
    no walk gets zeros.
    """
    (rows, length), scale = phases.shape, np.maximum(precisions.mean(1, keepdims=True), 1e-30)
    states, variances = np.zeros((2, length, rows, len(_STEPS)))
    state, variance, costs = 0, 1e6, np.where(_STEPS > 0, 0, -2 * _EVIDENCE)
    for t in range(length):
        precision, predicted = precisions[:, t, None] / scale, variance + _STEPS
        innovation, weight = phases[:, t, None] - state, precision / (1 + precision * predicted)
        costs = costs + np.log1p(precision * predicted) + innovation**2 * weight * scale
        state, variance = state + predicted * weight * innovation, predicted / (1 + precision * predicted)
        states[t], variances[t] = state, variance
    best = costs.argmin(1)
    walk, variances = (each[:, np.arange(rows), best] for each in (states, variances))
    for t in reversed(range(length - 1)):
        walk[t] += variances[t] / (variances[t] + _STEPS[best]) * (walk[t + 1] - walk[t])
    return (walk * (best > 0)).T


@kernel(_walk_twin, "const float64[:,:]", "const float64[:,:]")
def random_walk(phases: Array, precisions: Array) -> Array:
    (rows, length), tried = phases.shape, len(_STEPS)
    walks = np.zeros((rows, length))
    states, variances = np.empty((length + 1, tried)), np.empty((length + 1, tried))
    costs, factors = np.empty(tried), np.empty(tried)
    for row in range(rows):
        scale = max(precisions[row].mean(), 1e-30)
        states[0], variances[0], costs[:], factors[:] = 0, 1e6, 0, 1
        costs[0] = -2 * _EVIDENCE
        for t in range(length):
            precision = precisions[row, t] / scale
            for q in range(tried):
                predicted, innovation = variances[t, q] + _STEPS[q], phases[row, t] - states[t, q]
                factors[q] *= 1 + precision * predicted
                variances[t + 1, q] = predicted / (1 + precision * predicted)
                states[t + 1, q] = states[t, q] + variances[t + 1, q] * precision * innovation
                costs[q] += innovation**2 * scale * precision / (1 + precision * predicted)
            if t % 16 == 15 or t == length - 1:  # One logarithm serves many factors.
                for q in range(tried):
                    costs[q], factors[q] = costs[q] + np.log(factors[q]), 1
        best = costs.argmin()
        if best > 0:
            walks[row] = states[1:, best]
            for t in range(length - 2, -1, -1):
                share = variances[t + 1, best] / (variances[t + 1, best] + _STEPS[best])
                walks[row, t] += share * (walks[row, t + 1] - walks[row, t])
    return walks

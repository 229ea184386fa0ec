"""One covariance matrix from few noisy samples.

A sample covariance has noisy eigenvectors, and eigenvalues that are too far spread. An estimator that
believes a too small eigenvalue throws signal away, and can do worse than least squares. So:

1. The matrix is a non-negative blend of shrinkage targets. The blend is the one that best predicts the
   held-out fold, in a metric that gives weak directions as much weight as strong ones.
2. Its eigenvalues are replaced by the power that held-out frames show along its eigenvectors, made ascending
   by isotonic regression (Bartz, "Cross-validation based Nonlinear Shrinkage", 2016).
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from ..frames import Array, adjoint
from .targets import Sample, Targets
from .window import leave_one_out, weighted_sum

_RIDGE = 1e-9  # The targets can be linearly dependent.
_TIE_BREAK = 1e-6  # This much of the first target decides the eigenvectors where none predicts anything.
# A direction gets no more weight for being weaker than 1 / samples of the total power, or than this share.
_METRIC_RANGE = 1e-6
_LARGEST_BATCHED = 32  # Up to this size, calls cost more than arithmetic. Past it, memory counts.
_RESOLUTION = 1e-9  # of the largest eigenvalue, where there is no noise


@dataclass(frozen=True)
class Factor:
    eigenvalues: Array  # ascending, positive
    vectors: Array
    fold_eigenvalues: Array  # for each fold, the same two as found without it
    fold_vectors: Array

    def matrix(self) -> Array:
        return (self.vectors * self.eigenvalues) @ adjoint(self.vectors)


def fit_factor(
    observed: Array, disturbance: Array, shares: Array, count: float, targets: Targets, amplitudes: Array
) -> Factor:
    """Fit `observed` − `disturbance`, both (folds, size, size), from `count` samples in all."""
    signal, size = observed - disturbance, observed.shape[-1]
    vectors = np.ones((1 + len(shares), 1, 1), complex)
    if size > 1:
        unit = float(np.einsum("f,fii->", shares, observed).real) or 1.0
        floor = weighted_sum(shares, disturbance) / unit + (1 / count + _METRIC_RANGE) * np.eye(size)
        matrices, seen = (_with_and_without(each / unit, shares) for each in (signal, observed))
        sample = Sample(matrices, np.linalg.inv(seen + floor), amplitudes)
        vectors = np.linalg.eigh(_blended(sample, targets, signal / unit))[1]
    eigenvalues, fold_eigenvalues = leave_one_out(along(vectors[1:], signal), shares)
    noise = shares @ along(vectors[1:], disturbance)
    return Factor(
        positive(isotonic(eigenvalues), noise, count),
        vectors[0],
        positive(np.array([isotonic(each) for each in fold_eigenvalues]), noise, count),
        vectors[1:],
    )


def _with_and_without(values: Array, shares: Array) -> Array:
    """The mean over all folds, followed by the mean over all but each one."""
    mean, others = leave_one_out(values, shares)
    return np.concatenate([mean[None], others])


def _blended(sample: Sample, targets: Targets, held_out: Array) -> Array:
    """Each sample's targets in the blend with which samples 1, 2 … best predict their `held_out` folds."""
    count, size, _ = sample.matrix.shape
    step, stacks = count if size <= _LARGEST_BATCHED else 1, list[Array]()
    for first in range(0, count, step):
        part = Sample(
            sample.matrix[first : first + step], sample.metric[first : first + step], sample.amplitudes
        )
        white = part.matrix.trace(0, 1, 2).real[:, None, None] / size * np.eye(size)
        stacks += list(np.ascontiguousarray(np.stack([*targets(part), white], 1), complex))

    inner = np.zeros((1, 1))  # tr(A W B W) for all pairs of the targets and the held-out fold
    for metric, parts, held in zip(sample.metric[1:], stacks[1:], held_out, strict=True):
        weighted = (np.concatenate([parts, held[None]]).reshape(-1, size) @ metric).reshape(-1, size, size)
        inner = inner + (weighted.reshape(len(weighted), -1) @ weighted.T.reshape(-1, len(weighted))).real
    gram, products = inner[:-1, :-1], inner[:-1, -1]
    root = np.linalg.cholesky(gram + (_RIDGE * gram.trace() or 1.0) * np.eye(len(gram)))
    blend = nnls(root.T, np.linalg.solve(root, products), maxiter=1000)[0]
    blend[0] += _TIE_BREAK
    return np.array([weighted_sum(blend, parts.view(float)) for parts in stacks]).view(complex)


def along(vectors: Array, matrices: Array) -> Array:
    """The diagonal of Uᴴ C U."""
    return (vectors.conj() * (matrices @ vectors)).real.sum(-2)


def positive(powers: Array, noise: Array | float, count: float) -> Array:
    """Lift powers that `count` samples in this noise cannot tell from zero to about their standard error."""
    standard_error = np.maximum(noise, _RESOLUTION * np.abs(powers).max()) / np.sqrt(count)
    return (powers + np.hypot(powers, standard_error)) / 2


def isotonic(values: Array) -> Array:
    """Isotonic regression: the nearest ascending sequence, by pooling adjacent violators."""
    sums: list[float] = []
    counts: list[int] = []
    for value in values.tolist():
        count = 1
        while sums and sums[-1] * count > value * counts[-1]:
            value, count = value + sums.pop(), count + counts.pop()
        sums.append(value)
        counts.append(count)
    return np.divide(sums, counts).repeat(counts)

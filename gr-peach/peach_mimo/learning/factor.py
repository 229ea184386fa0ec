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
from .window import leave_one_out

_RIDGE = 1e-9  # The targets can be linearly dependent.
_TIE_BREAK = 1e-6  # This much of the first target decides the eigenvectors where none predicts anything.
# A direction gets no more weight for being weaker than 1 / samples of the total power, or than this share.
_METRIC_RANGE = 1e-6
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
    signal = observed - disturbance
    size = signal.shape[-1]
    unit = float(np.einsum("f,fii->", shares, observed).real) or 1.0
    floor = (np.tensordot(shares, disturbance, 1) / unit) + (1 / count + _METRIC_RANGE) * np.eye(size)
    (everything, trained), (seen, seen_in_training) = (
        leave_one_out(each / unit, shares) for each in (signal, observed)
    )
    samples = [
        Sample(matrix, np.linalg.inv(total + floor), amplitudes)
        for matrix, total in zip((everything, *trained), (seen, *seen_in_training), strict=True)
    ]
    stacks = [np.array([*targets(each), np.eye(size) * each.matrix.trace().real / size]) for each in samples]

    gram, products = np.zeros((1, 1)), np.zeros(1)
    for sample, parts, held in zip(samples[1:], stacks[1:], signal / unit, strict=True):
        weighted = np.concatenate([parts, held[None]]).reshape(-1, size) @ sample.metric
        weighted = weighted.reshape(-1, size, size)
        inner = (weighted.reshape(len(weighted), -1) @ weighted.T.reshape(-1, len(weighted))).real
        gram, products = gram + inner[:-1, :-1], products + inner[:-1, -1]
    root = np.linalg.cholesky(gram + (_RIDGE * gram.trace() or 1.0) * np.eye(len(gram)))
    blend = nnls(root.T, np.linalg.solve(root, products), maxiter=1000)[0]
    blend[0] += _TIE_BREAK

    blended = [np.tensordot(blend, parts, 1) for parts in stacks]
    vectors = np.linalg.eigh(blended)[1]
    eigenvalues, fold_eigenvalues = leave_one_out(along(vectors[1:], signal), shares)
    noise = shares @ along(vectors[1:], disturbance)
    return Factor(
        positive(isotonic(eigenvalues), noise, count),
        vectors[0],
        positive(np.array([isotonic(each) for each in fold_eigenvalues]), noise, count),
        vectors[1:],
    )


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
    return np.repeat(np.divide(sums, counts), counts)

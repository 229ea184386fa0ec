"""The paper's covariance estimate: Ĉ = κ diag(C) + (1 − κ) C, for the sample covariance C."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..frames import Array, stack


def shrinkage_covariance(samples: ArrayLike, kappa: float | None = None) -> Array:
    """The paper's estimate of a covariance from few samples. The result is (size, size).

        Ĉ = κ diag(C) + (1 − κ) C,    for the sample covariance C

    samples  zero-mean vectors, (count, size), or matrices, (count, n_rx, n_tx), whose columns are stacked
    kappa    κ, from 0 to 1; by default `shrinkage_kappa(samples)`
    """
    vectors = _vectors(samples)
    sample = vectors.T @ vectors.conj() / len(vectors)
    kappa = _kappa(vectors, sample) if kappa is None else checks.number("kappa", kappa, 0, 1)
    return kappa * np.diag(sample.diagonal().real) + (1 - kappa) * sample


def shrinkage_kappa(samples: ArrayLike) -> float:
    """The κ for which `shrinkage_covariance` has the least squared error, estimated from the samples alone.

    Theorem 4 of the paper reduces to κ = V / (V + ‖offdiag C‖²), for the true covariance C and the summed
    variance V of the sample covariance's off-diagonal entries. V and the denominator have unbiased estimates.

    samples  zero-mean vectors, (count, size), or matrices, (count, n_rx, n_tx)
    """
    vectors = _vectors(samples)
    return _kappa(vectors, vectors.T @ vectors.conj() / len(vectors))


def _kappa(vectors: Array, sample: Array) -> float:
    """With sums over i ≠ j, the denominator is D = Σ |Sᵢⱼ|² for the `sample` covariance S of N vectors x, and
    V = (mean Σ |xᵢ|² |xⱼ|² − D) / (N − 1).
    """
    scale = float(sample.diagonal().real.max()) or 1.0  # keeps fourth powers in range
    power = np.abs(vectors) ** 2 / scale
    off_diagonal = (np.abs(sample / scale) ** 2).sum() - (power.mean(0) ** 2).sum()
    if len(vectors) < 2 or off_diagonal <= 0:
        return 1.0
    fourth_moment = (power.sum(1) ** 2 - (power**2).sum(1)).mean()
    variance = (fourth_moment - off_diagonal) / (len(vectors) - 1)
    return float(np.clip(variance / off_diagonal, 0, 1))


def _vectors(samples: ArrayLike) -> Array:
    array = checks.constant("samples", samples)
    if array.ndim not in (2, 3) or not array.size:
        raise ValueError(f"samples must have shape (count, size) or (count, n_rx, n_tx), not {array.shape}")
    checks.integer("the size of a sample for a full covariance", array[0].size, 1, checks.MAX_DENSE)
    return (stack(array) if array.ndim == 3 else array).reshape(len(array), -1)

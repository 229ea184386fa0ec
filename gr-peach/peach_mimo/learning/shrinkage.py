"""The paper's covariance estimate: Ĉ = κ diag(C) + (1 − κ) C, for the sample covariance C."""

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..frames import Array, stack


def shrinkage_covariance(samples: ArrayLike, kappa: float | None = None) -> Array:
    """The covariance of zero-mean `samples`: vectors, (count, size), or matrices, (count, n_rx, n_tx).

    `kappa` is from 0 to 1. By default it is `shrinkage_kappa(samples)`.
    """
    vectors = _vectors(samples)
    sample = vectors.T @ vectors.conj() / len(vectors)
    kappa = _kappa(vectors, sample) if kappa is None else checks.number("kappa", kappa, 0, 1)
    return kappa * np.diag(sample.diagonal().real) + (1 - kappa) * sample


def shrinkage_kappa(samples: ArrayLike) -> float:
    """The κ of least squared error, estimated from the samples alone.

    Theorem 4 reduces to κ = V / (V + ‖offdiag C‖²), where V is the summed variance of the off-diagonal
    sample entries. Both V and the denominator have unbiased estimates.
    """
    vectors = _vectors(samples)
    return _kappa(vectors, vectors.T @ vectors.conj() / len(vectors))


def _kappa(vectors: Array, sample: Array) -> float:
    unit = float(sample.diagonal().real.max()) or 1.0
    power = np.abs(vectors) ** 2 / unit
    off_diagonal = (np.abs(sample / unit) ** 2).sum() - (power.mean(0) ** 2).sum()
    if len(vectors) < 2 or off_diagonal <= 0:
        return 1.0
    fourth = (power.sum(1) ** 2 - (power**2).sum(1)).mean()
    return float(np.clip((fourth - off_diagonal) / (len(vectors) - 1) / off_diagonal, 0, 1))


def _vectors(samples: ArrayLike) -> Array:
    array = checks.constant("samples", samples)
    if array.ndim not in (2, 3) or not array.size:
        raise ValueError(f"samples must have shape (count, size) or (count, n_rx, n_tx), not {array.shape}")
    checks.integer("the size of a sample for a full covariance", array[0].size, 1, checks.MAX_DENSE)
    return (stack(array) if array.ndim == 3 else array).reshape(len(array), -1)

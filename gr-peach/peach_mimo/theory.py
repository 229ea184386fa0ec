"""The paper's closed forms: error floors, the best shrinkage, and operation counts."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from . import checks
from .estimators.base import Estimator
from .estimators.diagonalized import Diagonalized
from .estimators.mmse import MMSE
from .estimators.mvu import MVU
from .estimators.peach import PEACH
from .estimators.wpeach import WPEACH
from .model.covariance import Covariance
from .model.diagonal import Diagonal
from .model.hermitian import Hermitian
from .model.kronecker import Kronecker
from .model.link import Link, checked_link

__all__ = ["break_even", "error_floor", "flops", "optimal_kappa"]


def error_floor(estimator: str, link: Link, degree: int | None = None) -> float:
    """The NMSE, linear, that remains as the pilot power grows without bound: the paper's three propositions.

    estimator  "mmse", "mvu", "diagonalized", "peach" or "wpeach"; the last two have exact α and weights
    link       the channel, the interferers and the pattern of the pilots
    degree     L, for "peach" and "wpeach"

    Interferers grow with the pilots, so the limit is the same link without noise.
    """
    builders: dict[str, Callable[[Link], Estimator]] = {
        "mmse": MMSE,
        "mvu": MVU,
        "diagonalized": Diagonalized,
        "peach": lambda limit: PEACH(limit, _degree(degree), "exact"),
        "wpeach": lambda limit: WPEACH(limit, _degree(degree), "exact"),
    }
    build = builders[checks.choice("estimator", estimator, builders)]
    return build(checked_link(link).replace(noise=0)).nmse()


def optimal_kappa(covariance: Covariance | ArrayLike, samples: int) -> float:
    """The shrinkage κ of least mean squared error for a known covariance C: the paper's Theorem 4.

        κ = V / (V + ‖offdiag C‖²),    V = Σᵢ≠ⱼ Cᵢᵢ Cⱼⱼ / samples

    covariance  C, as a `Covariance` or a square array
    samples     how many independent circular Gaussian draws the sample covariance averages
    """
    samples = checks.integer("samples", samples, 1, 2**62)
    if isinstance(covariance, Diagonal):
        return 1.0
    # Each of these sums is the product of those of the Kronecker factors.
    factors = (covariance.tx, covariance.rx) if isinstance(covariance, Kronecker) else (covariance,)
    sums = [_sums(Hermitian.checked("covariance", each)) for each in factors]
    trace, diagonal_energy, energy = np.prod(sums, 0)
    variance = (trace**2 - diagonal_energy) / samples
    correlation = max(energy - diagonal_energy, 0)
    return float(variance / (variance + correlation)) if variance > 0 else 1.0


def _sums(matrix: Hermitian) -> tuple[float, float, float]:
    """Σ Cᵢᵢ, Σ Cᵢᵢ² and Σ |Cᵢⱼ|², at the level 1."""
    magnitudes = np.abs(matrix.matrix) / matrix.level
    return magnitudes.trace(), (magnitudes.diagonal() ** 2).sum(), (magnitudes**2).sum()


def flops(
    estimator: str, n_rx: int, n_tx: int, frames: int, degree: int | None = None, n_pilots: int | None = None
) -> float:
    """The paper's count of complex operations for one period of the statistics.

    estimator   "mmse", "mvu", "peach" or "wpeach" (with Algorithm 1)
    n_rx, n_tx  the numbers of receive and transmit antennas
    frames      how many frames are estimated while the statistics last
    degree      L, for "peach" and "wpeach"
    n_pilots    the number of pilot symbols, by default n_tx

    The counts are for full matrices. This library's Kronecker products need far fewer.
    """
    n_rx, n_tx = checks.integer("n_rx", n_rx, 1, 10**9), checks.integer("n_tx", n_tx, 1, 10**9)
    n_pilots = checks.integer("n_pilots", n_tx if n_pilots is None else n_pilots, 1, 10**9)
    n, m = n_rx * n_tx, n_rx * n_pilots  # the paper's N and M
    checks.choice("estimator", estimator, ("mmse", "mvu", "peach", "wpeach"))
    per_frame: float = n * (2 * m - 1)
    per_period: float = m * (2 * n - 1)
    if estimator == "mmse":
        per_period = m**3 / 3 + (3 * n - 0.5) * m**2 + (2 * n**2 + 2 * n - 1.5) * m
    elif estimator == "mvu":
        per_period = m**3 / 3 + 2 * n * m**2 + (3 * n**2 + n) * m + n**3 / 3 - (n**2 + n) / 2
    elif estimator == "peach":
        d = _degree(degree)
        per_frame = 2 * d * m**2 + ((4 * d + 2) * n - 2 * d) * m + 2 * (d + 1) * (n**2 - n)
    else:
        d = _degree(degree)
        per_frame = 4 * d * m**2 + (8 * d + 4) * m * n + (4 * d + 4) * n**2 + m - (4 * d + 3) * n
        per_frame += d**3 / 3 + 3 * d**2 + 3 * d + 4 / 3
    return float(checks.integer("frames", frames, 0, 2**62) * per_frame + per_period)


def break_even(estimator: str, frames: int, degree: int) -> float:
    """The size M = n_rx · n_tx from which a polynomial estimator counts fewer operations than MMSE.

    estimator  "peach" or "wpeach"
    frames     Q, how many frames are estimated while the statistics last
    degree     L

    This is the paper's inequality, which keeps the leading terms only: M > Q (3L/2 + 3/8) for PEACH, and
    M > Q (3L + 9/8) for W-PEACH.
    """
    if checks.choice("estimator", estimator, ("peach", "wpeach")) == "peach":
        slope, offset = 1.5, 3 / 8
    else:
        slope, offset = 3, 9 / 8
    return checks.integer("frames", frames, 0, 2**62) * (slope * _degree(degree) + offset)


def _degree(degree: int | None) -> int:
    return checks.integer("degree", degree, 0, checks.MAX_DEGREE)

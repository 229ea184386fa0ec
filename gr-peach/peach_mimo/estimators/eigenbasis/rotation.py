"""Finding the basis U, and what Z and G are in it.

With wᵢ the mean eigenvalue of Lᵢ, C̄ is Σ wᵢ Cᵢ. So Σ wᵢ Mᵢ = I, and also Σ Lᵢ = I. These sums give one term,
s, from the others, which spares its products:

    Σ Lᵢ ⊗ Mᵢ = I + Σ Kᵢ ⊗ Nᵢ,    Kᵢ = Lᵢ − (wᵢ / wₛ) Lₛ,    Nᵢ = Mᵢ − I.

If no Lᵢ / wᵢ has an eigenvalue below γ, then Σ Lᵢ ⊗ Mᵢ ≥ γ I.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import LinAlgError, get_blas_funcs, get_lapack_funcs

from ...frames import Array, adjoint
from ..direct import ADJOINT, FROM_THE_RIGHT
from .cells import Cells


@dataclass(frozen=True)
class Rotation:
    """Uᴴ Z U = Λ + I + Σ Kᵢ ⊗ Nᵢ, and G U = A ⊗ B. Diagonal matrices are held as (n_rx, rank)."""

    tx: Array  # Uₜ
    rx: Array  # Uᵣ
    signal: Array  # Λ
    delta: Array  # Δ, the diagonal of Σ Kᵢ ⊗ Nᵢ
    diagonal: Array  # D = Λ + I + Δ
    gamma: float  # γ
    lefts: Array  # the Kᵢ, (terms, rank, rank)
    rights: Array  # the Nᵢ, (terms, n_rx, n_rx)
    a: Array  # (n_tx, rank), for users of unit power, so that single precision serves at any scale
    b: Array  # (n_rx, n_rx)


def rotated(cells: Cells) -> Rotation:
    """The transmit side is found in double precision, and the receive side in single."""
    # From here on the index 0 is the noise, in the place of our own cell.
    disturbing = cells.txs.copy()
    disturbing[0] = np.eye(len(cells.reduction))
    tx_eigenvalues, tx = _generalized_eigh(cells.txs[0], disturbing.sum(0))
    disturbing = adjoint(tx) @ disturbing @ tx  # the Lᵢ
    eigenvalues = np.linalg.eigvalsh(disturbing).tolist()
    weights = [sum(values) / len(values) for values in eigenvalues]
    heard = [index for index, weight in enumerate(weights) if weight > 0]
    gamma = min(eigenvalues[index][0] / weights[index] for index in heard)
    # The term s is the strongest interferer, since the noise takes only one product.
    spared = max(heard[1:], key=lambda index: weights[index], default=0)
    kept = [index for index in range(len(weights)) if index != spared]

    own_rx, n_rx = cells.rxs[0], cells.link.n_rx
    mean_rx = np.array(weights[1:], own_rx.dtype) @ cells.rxs[1:].reshape(-1, n_rx**2)
    mean_rx[:: n_rx + 1] += weights[0]
    rx_eigenvalues, rx = _generalized_eigh(own_rx, mean_rx.reshape(n_rx, n_rx))
    rx_adjoint = adjoint(rx)

    lefts = np.empty((len(kept), *tx.shape), np.complex64)
    rights = np.empty((len(kept), n_rx, n_rx), rx.dtype)
    for left, right, index in zip(lefts, rights, kept, strict=True):
        left[:] = disturbing[index] - weights[index] / weights[spared] * disturbing[spared]
        np.matmul(rx_adjoint, cells.rxs[index] @ rx if index else rx, out=right)
    rights.reshape(len(kept), n_rx**2)[:, :: n_rx + 1] -= 1
    signal = rx_eigenvalues[:, None] * tx_eigenvalues.astype(np.float32)
    delta = rights.diagonal(0, 1, 2).real.T @ lefts.diagonal(0, 1, 2).real
    amplitudes = np.sqrt(cells.powers + (cells.powers == 0))
    a = cells.cross @ tx / amplitudes[:, None]
    return Rotation(tx, rx, signal, delta, signal + (1 + delta), gamma, lefts, rights, a, own_rx @ rx)


def _generalized_eigh(matrix: Array, metric: Array) -> tuple[Array, Array]:
    """λ and U with Uᴴ matrix U = diag(λ) and Uᴴ metric U = I, in the precision of the arguments.

    With the Cholesky factor L of the metric, and the eigenvectors V of L⁻¹ matrix L⁻ᴴ, U = L⁻ᴴ V. These are
    the steps of LAPACK's ?hegvd, whose own form of the two solves takes up to three times as long.
    The metric is overwritten.
    """
    decomposition = "heevd" if metric.dtype.kind == "c" else "syevd"
    factorize, decompose = get_lapack_funcs(("potrf", decomposition), (metric,))
    solve = get_blas_funcs("trsm", (metric,))
    # The transposes are the conjugates, in the order that LAPACK takes without rearranging them.
    factor, indefinite = factorize(metric.T, lower=True, clean=False, overwrite_a=True)
    half = solve(1, factor, matrix.T, lower=True)
    whitened = solve(1, factor, half, side=FROM_THE_RIGHT, lower=True, trans_a=ADJOINT, overwrite_b=True)
    eigenvalues, vectors, failed = decompose(whitened, lower=True, overwrite_a=True)
    if indefinite or failed:
        raise LinAlgError(f"LAPACK found no generalized eigenvectors (its code is {indefinite or failed})")
    return eigenvalues, solve(1, factor, vectors, lower=True, trans_a=ADJOINT, overwrite_b=True).conj()

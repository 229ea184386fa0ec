"""Each user's MSE, and a bound on what ignoring E adds to it. Neither takes random probes.

Write Uᴴ Z U = Λ + I + Y, with Y = Σ Kᵢ ⊗ Nᵢ as in `rotation`. With Δ the diagonal of Y, E is Y − Δ. For an
operator X on the coefficients, let ⟨X⟩ₖ = tr(Gₖ U D⁻¹ X D⁻¹ Uᴴ Gₖᴴ) for user k's rows Gₖ of G. Then

    MSEₖ = tr(Rₖ) − ⟨D − E⟩ₖ,    MSEₖ − MMSEₖ = ⟨E (D + E)⁻¹ E⟩ₖ ≤ ⟨E Φ E⟩ₖ

for any diagonal Φ ≥ (Λ + γ I)⁻¹, since D + E ≥ Λ + γ I. Both follow from one formula. With G U = A ⊗ B, the
row aₖ of A, the gains W = 1 / D as an (n_rx, rank) array, and ∘ for the product of entries,

    ⟨P ⊗ Q⟩ₖ = aₖ (P ∘ Wᵀ (conj(Bᴴ B) ∘ Q) W) aₖᴴ.

So Φ is chosen as a short sum of Kronecker products, which makes Y Φ Y one too.
"""

from itertools import combinations_with_replacement

import numpy as np

from ...frames import Array, adjoint
from .rotation import Rotation

# One term of Φ serves the transmit eigenvectors whose peaks of Λ + γ lie within this factor. It overstates
# no entry by more than that, and the bound by about a quarter.
_TERM_SPAN = 8
_LEAST_GAMMA = 1e-9  # Where γ is zero the bound is of no use, but must stay finite.
_ROUNDING = 1e-5  # of Δ Φ Δ, which the other parts of E Φ E may all but cancel in single precision


def errors_and_excess(rotation: Rotation) -> tuple[Array, Array]:
    """MSEₖ and ⟨E Φ E⟩ₖ, for users of unit power: (n_tx,) each."""
    lefts, rights, a = rotation.lefts, rotation.rights, rotation.a
    gains, gram = 1 / rotation.diagonal, rotation.b.T @ rotation.b.conj()  # W and conj(Bᴴ B)
    tx_parts, rx_parts = _inverse_bound(rotation)

    # The Kronecker terms of Y, and then of Y Φ Y. The terms (i, j) and (j, i) have the same real part.
    txs, rxs = list(lefts), [gains.T @ (gram * right) for right in rights]
    for tx_part, rx_part in zip(tx_parts, rx_parts, strict=True):
        weighted_lefts, halves = lefts * tx_part, rights * np.sqrt(rx_part)
        for i, j in combinations_with_replacement(range(len(lefts)), 2):
            txs.append(weighted_lefts[i] @ lefts[j] * (1 if i == j else 2))
            product = halves[i] @ adjoint(halves[j])
            product *= gram
            rxs.append(gains.T @ product)
    seen = np.array(rxs)
    terms = np.array(txs) * (seen @ gains)
    delta_phi = rotation.delta * (rx_parts.T @ tx_parts)
    crossed = lefts * (seen[: len(lefts)] @ (gains * delta_phi))  # those of Y Φ Δ

    # ⟨X⟩ₖ is aₖ M aₖᴴ. These are the M of D − E = D + Δ − Y, and of E Φ E = Y Φ Y − 2 Y Φ Δ + Δ Φ Δ.
    squared_gains = gram.diagonal().real[:, None] * gains**2
    explained = np.diag((squared_gains * (rotation.diagonal + rotation.delta)).sum(0, float))
    explained = explained - terms[: len(lefts)].sum(0)
    excess = np.diag((squared_gains * delta_phi * rotation.delta).sum(0) * (1 + _ROUNDING))
    excess = excess + terms[len(lefts) :].sum(0) - 2 * crossed.sum(0)
    forms = (a @ np.array([explained, excess]) * a.conj()).real.sum(2)
    return len(gram) - forms[0], forms[1]


def _inverse_bound(rotation: Rotation) -> tuple[Array, Array]:
    """Φ = Σ diag(α) ⊗ diag(β), as the α, (terms, rank), and the β, (terms, n_rx).

    Λ + γ is λₜ μᵣ + γ for the eigenvalues λ and μ of the two sides, both in rising order. A term takes
    β = 1 / (λₛ μ + γ) from the strongest eigenvector s that it serves. A weaker one, t, lies above that by
    (λₛ μ + γ) / (λₜ μ + γ), which grows with μ. So αₜ is that ratio at the largest μ.
    """
    floor = np.maximum(rotation.signal, 0) + max(rotation.gamma, _LEAST_GAMMA)
    peaks = floor[-1].tolist()
    strongest: list[int] = []
    alphas = np.zeros((len(peaks), len(peaks)), floor.dtype)
    for index in reversed(range(len(peaks))):
        if not strongest or peaks[strongest[-1]] > _TERM_SPAN * peaks[index]:
            strongest.append(index)
        alphas[len(strongest) - 1, index] = peaks[strongest[-1]] / peaks[index]
    return alphas[: len(strongest)], 1 / floor.T[strongest]

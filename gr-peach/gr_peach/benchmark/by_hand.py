"""What an engineer who knows the structure of the statistics would write in place of our estimators.

All of it is in complex64, with the fastest LAPACK driver, and with no check of its arguments or of its loss.
Received pilots are (frames, n_rx, n_pilots) and estimates (frames, n_rx, n_tx), as in the library.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import cho_factor, cho_solve, eigh

from peach_mimo.frames import Array


def eigenbasis_filter(factors: Sequence[tuple[Array, Array]], amplitude: float, received: Array) -> Array:
    """ĥ = a R U D⁻¹ Uᴴ y, for the pilots P = a I, unit noise, and cells Tᵢ ⊗ Cᵢ of which the first is ours.

    U = Uₜ ⊗ Uᵣ holds the eigenvectors of our transmit factor and of the summed receive factors. D is the
    diagonal of Uᴴ Z U, with Z = a² Σ Tᵢ ⊗ Cᵢ + I.
    """
    txs, rxs = (np.array(each, np.complex64) for each in zip(*factors, strict=True))
    frames, n_rx, n_tx = received.shape
    tx = eigh(txs[0], driver="evd", check_finite=False)[1]
    summed = np.tensordot(txs.trace(0, 1, 2), rxs, 1)
    rx = eigh(summed, driver="evd", overwrite_a=True, check_finite=False)[1]
    tx_halves, rx_halves = txs @ tx, rxs @ rx
    tx_powers, rx_powers = (tx.conj() * tx_halves).real.sum(1), (rx.conj() * rx_halves).real.sum(1)
    gains = amplitude / (amplitude**2 * tx_powers.T @ rx_powers + 1)
    rotated = (tx.conj().T @ received.swapaxes(1, 2)).reshape(-1, n_rx) @ rx.conj()
    weighted = tx_halves[0] @ (gains * rotated.reshape(frames, n_tx, n_rx))
    return (weighted.reshape(-1, n_rx) @ rx_halves[0].T).reshape(frames, n_tx, n_rx).swapaxes(1, 2)


def per_user_solves(covariances: Array, pilots: Array, received: Array) -> Array:
    """ĥₖ = zₖ − (Rₖ + I)⁻¹ zₖ, which is MMSE for unitary pilots, despread to zₖ, and unit noise."""
    estimates = (pilots.conj().astype(np.complex64) @ received.swapaxes(1, 2)).swapaxes(0, 1).copy()
    for covariance, despread in zip(covariances, estimates, strict=True):
        z = covariance.astype(np.complex64, order="F")
        np.einsum("ii->i", z)[:] += 1
        factor = cho_factor(z, lower=True, overwrite_a=True, check_finite=False)
        despread -= cho_solve(factor, despread.T, check_finite=False).T
    return estimates.transpose(1, 2, 0)

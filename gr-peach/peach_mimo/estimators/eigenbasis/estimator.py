"""The estimate ĥ = h̄ + G U D⁻¹ Uᴴ d, as three products on each batch."""

import numpy as np

from ...frames import Array, Filter, Operand, along_antennas
from ..base import Estimator
from .cells import Cells
from .loss import errors_and_excess
from .rotation import rotated

# Up to this many pilots and users, Uₜᴴ, D⁻¹ and A are merged into one matrix for each receive eigenvector.
# That spares a product on each frame, and takes as long as that product does on n_tx / 2 frames.
_MOST_MERGED = 32
_BATCH_FRAMES = 64  # A merged matrix is read once a batch, so it needs many frames to pay.


class Eigenbasis(Estimator):
    """It is set up in single precision, and works in that of the frames."""

    def __init__(self, cells: Cells) -> None:
        link = cells.link
        super().__init__(link)
        rotation = self._rotation = rotated(cells)
        self._powers, self._real = cells.powers, rotation.rx.dtype.kind == "f"
        self._rx_in, self._rx_out = Operand(rotation.rx.T.conj()), Operand(rotation.b)
        tx_in = rotation.tx.T.conj() @ cells.reduction
        # Each of the two mirrored sums is √2 times a unitary matrix.
        tx_out = rotation.a * (np.sqrt(cells.powers) * (0.5 if self._real else 1))[:, None]
        merge = max(link.n_tx, link.n_pilots) <= _MOST_MERGED
        self._across_users = (_merged if merge else _in_steps)(tx_in, 1 / rotation.diagonal, tx_out)
        self._batch = max(self._batch, _BATCH_FRAMES)

    def _filter(self, centred: Array) -> Array:
        batch = centred.transpose(2, 0, 1).copy()
        rx_like = batch.real if self._real else batch
        if self._real:
            _add_mirrored(batch, -1j)
        batch = self._across_users(_rx_product(self._rx_in.like(rx_like), batch))
        batch = _rx_product(self._rx_out.like(rx_like), batch)
        if self._real:
            _add_mirrored(batch, 1j)
        return batch.transpose(1, 2, 0)

    def assess(self) -> tuple[float, float]:
        """The MSE of all users together, and a bound on any user's excess as a share of its least MSE."""
        errors, excess = errors_and_excess(self._rotation)
        least = errors - excess
        worst = (excess / least).max() if least.min() > 0 else np.inf
        return float(self._powers @ errors), float(worst)


def _in_steps(tx_in: Array, gains: Array, tx_out: Array) -> Filter:
    """tx_out · diag(gains[r]) · tx_in on the row r of each frame. `gains` is (n_rx, rank)."""
    first, last = Operand(tx_in.T), Operand(tx_out.T)
    both_parts = Operand(gains.repeat(2, 1)[:, None])

    def apply(batch: Array) -> Array:
        coefficients = along_antennas(batch, first.like(batch))
        parts = coefficients.view(batch.real.dtype)
        parts *= both_parts.like(parts)
        return along_antennas(coefficients, last.like(batch))

    return apply


def _merged(tx_in: Array, gains: Array, tx_out: Array) -> Filter:
    """The same as `_in_steps`, by one matrix for each row."""
    outer_products = tx_in.astype(np.complex64)[:, :, None] * tx_out.T.astype(np.complex64, "C")[:, None]
    matrices = Operand(_rx_product(gains, outer_products))  # (n_rx, n_pilots, n_tx)
    return lambda batch: batch @ matrices.like(batch)


def _rx_product(matrix: Array, batch: Array) -> Array:
    """C X for each frame X of a contiguous batch. C is real or complex, in the precision of the batch."""
    rows = batch.reshape(len(batch), -1).view(matrix.dtype)
    return (matrix @ rows).view(batch.dtype).reshape(len(matrix), *batch.shape[1:])


def _add_mirrored(batch: Array, factor: complex) -> None:
    """x + factor · J x, in place: the centro-Hermitian transform of `spaces` for −j, and back for +j."""
    rows = batch.reshape(len(batch), -1)
    parts = rows.view(rows.real.dtype)
    # `dot` scales by BLAS, several times as fast as NumPy's own complex product.
    parts += np.dot(rows.dtype.type(factor), rows).view(parts.dtype)[::-1]

"""The estimate ĥ = h̄ + G U D⁻¹ Uᴴ d, as three products on each batch."""

from functools import cached_property

import numpy as np

from ...frames import Array, Operand, adjoint, along_antennas
from ..base import Estimator
from ..trial import loss_in_db
from .cells import Cells
from .loss import errors_and_excess
from .rotation import rotated

# Up to this many pilots and users, Uₜᴴ, D⁻¹ and A are merged into one matrix for each receive eigenvector.
# That spares a product on each frame, and takes as long as that product does on n_tx / 2 frames.
_MOST_MERGED = 32
_FEWEST_MERGED_FRAMES = 16  # All those matrices are read for each batch, which fewer frames do not pay for.
_BATCH_FRAMES = 64  # where they are used


class Eigenbasis(Estimator):
    """It is set up in single precision, and works in that of the frames.

    `basis`, `degree` and `loss_db` are as in `PreconditionedPEACH`, whose polynomial this is at degree 0.
    """

    basis, degree = "eigen", 0

    def __init__(self, cells: Cells) -> None:
        link = cells.link
        super().__init__(link)
        rotation = self._rotation = rotated(cells)
        self._powers, self._real = cells.powers, rotation.rx.dtype.kind == "f"
        self._rx_in, self._rx_out = Operand(adjoint(rotation.rx)), Operand(rotation.b)
        # The transmit factors multiply from the right. Each of the two mirrored sums is √2 times unitary.
        self._tx_in = Operand(cells.reduction.T @ rotation.tx.conj())
        self._tx_out = Operand(rotation.a.T * (np.sqrt(cells.powers) * (0.5 if self._real else 1)))
        self._may_merge = max(link.n_tx, link.n_pilots) <= _MOST_MERGED
        if self._may_merge:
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

    def _across_users(self, batch: Array) -> Array:
        """Uₜᴴ, D⁻¹ and A: from (n_rx, frames, n_pilots) to (n_rx, frames, n_tx)."""
        if self._may_merge and batch.shape[1] >= _FEWEST_MERGED_FRAMES:
            return batch @ self._merged.like(batch)
        coefficients = along_antennas(batch, self._tx_in.like(batch))
        parts = coefficients.view(batch.real.dtype)
        parts *= self._gains.like(parts)
        return along_antennas(coefficients, self._tx_out.like(batch))

    @cached_property
    def _gains(self) -> Operand:
        """D⁻¹ for the real and the imaginary part of each coefficient."""
        return Operand((1 / self._rotation.diagonal).repeat(2, 1)[:, None])

    @cached_property
    def _merged(self) -> Operand:
        """(n_rx, n_pilots, n_tx)."""
        first, last = (each.astype(np.complex64, "C") for each in (self._tx_in.values.T, self._tx_out.values))
        return Operand(_rx_product(1 / self._rotation.diagonal, first[:, :, None] * last[:, None]))

    @property
    def loss_db(self) -> float:
        """A bound on the worst user's loss against MMSE."""
        return loss_in_db(self.assess()[1])

    def assess(self) -> tuple[float, float]:
        """The MSE of all users together, and a bound on any user's excess as a share of its least MSE."""
        errors, excess = errors_and_excess(self._rotation)
        least = errors - excess
        worst = (excess / least).max() if least.min() > 0 else np.inf
        return float(self._powers @ errors), float(worst)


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

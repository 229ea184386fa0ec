"""The diagonalized estimator in the DFT basis."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from .. import checks
from ..frames import Array, Operand, is_diagonal
from ..model.bases import Fourier
from ..model.hermitian import Toeplitz
from ..model.kronecker import Kronecker
from ..model.link import Link
from ..model.pilots import despreader
from .base import BATCH_VALUES, Estimator
from .diagonalized import coefficient_gains

_FEWEST_BATCH_FRAMES = 8  # FFTs gain less from a large batch than matrix products do.
_TIE = 1e-12  # Shapes whose variation is below this share of the squared diagonal fit equally well.


class Angular(Estimator):
    """Weighs each angle of arrival and departure on its own, at O(M log M) a frame.

    It is `Diagonalized` in the DFT basis: close to MMSE on a uniform, calibrated array, and never worse than
    least squares. Uncorrelated users are not transformed.

    link   the pilots and statistics
    shape  (rows, columns) of a planar array whose antennas are numbered row by row, or (n_rx,) for a linear
           one. By default it is found from R.

    Its `basis` is "angular", and its `degree` 0. `loss_db` is NaN unless `choose_estimator` has measured it.
    """

    basis, degree, loss_db = "angular", 0, np.nan

    def __init__(self, link: Link, shape: Sequence[int] | None = None) -> None:
        super().__init__(link)
        self._batch = max(_FEWEST_BATCH_FRAMES, BATCH_VALUES // (link.n_rx * link.n_pilots))
        self._basis = _best_basis(link) if shape is None else Fourier(_checked_shape(shape, link.n_rx))
        between_users = link.channel.summed_over_antennas(link.n_tx)
        transform = np.eye(link.n_tx, dtype=complex) if is_diagonal(between_users) else _dft(link.n_tx)
        despread = transform @ despreader(link.pilots)
        gains, self._summed_mse = coefficient_gains(link, transform, despread, self._basis)
        self._gains = Operand(gains.real.repeat(2, 1)[:, None])  # for the real and the imaginary part
        sending = between_users.diagonal().real > 0  # The DFT would leak the others into a silent user.
        self._despread, self._restore = Operand(despread), Operand(transform.conj().T * sending[:, None])

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array that it transforms over: (n_rx,) or (rows, columns)."""
        return self._basis.shape

    def _filter(self, centred: Array) -> Array:
        # With the columns as the first axis, each small matrix takes one BLAS call.
        frames, n_pilots, n_rx = centred.shape
        transformed = self._basis.forward(centred.swapaxes(0, 1)).reshape(n_pilots, -1)
        angles = self._despread.like(centred) @ transformed
        parts = angles.view(centred.real.dtype).reshape(-1, frames, 2 * n_rx)
        parts *= self._gains.like(parts)
        angles = (self._restore.like(centred) @ angles).reshape(-1, frames, n_rx)
        return self._basis.inverse(angles, overwrite=True).swapaxes(0, 1)

    def _settings(self) -> dict[str, object]:
        return {"shape": self.shape}


@lru_cache(maxsize=4)
def _dft(size: int) -> Array:
    return np.fft.fft(np.eye(size), norm="ortho")


def _best_basis(link: Link) -> Fourier:
    """The shape along which the receive covariance is most nearly shift-invariant; linear, if in doubt."""
    n_rx, channel = link.n_rx, link.channel
    if isinstance(channel, Kronecker) and isinstance(channel._rx, Toeplitz):
        return Fourier((n_rx,))
    receive = channel.summed_over_columns(link.n_tx) / channel.trace()

    def variation(shape: tuple[int, ...]) -> float:
        """The mean squared change of an entry when both of its antennas move one place along a side."""
        grid = receive.reshape(2 * shape)
        pairs = (np.moveaxis(grid, (axis, axis + len(shape)), (0, 1)) for axis in range(len(shape)))
        steps = max(np.mean(np.abs(each[1:, 1:] - each[:-1, :-1]) ** 2) for each in pairs)
        # A planar shape must fit four times as well as the linear one to be taken.
        return float((steps + _TIE / n_rx**2) * len(shape) ** 2)

    planar = [(rows, n_rx // rows) for rows in range(2, n_rx // 2 + 1) if n_rx % rows == 0]
    return Fourier(min([(n_rx,), *planar], key=variation) if planar else (n_rx,))


def _checked_shape(shape: Sequence[int], n_rx: int) -> tuple[int, ...]:
    sides = tuple(checks.integer("a side of shape", side, 1, checks.MAX_RX) for side in np.ravel(shape))
    if len(sides) not in (1, 2) or np.prod(sides) != n_rx:
        raise ValueError(f"shape must be (n_rx,) or (rows, columns) with {n_rx} antennas in all, not {sides}")
    return sides

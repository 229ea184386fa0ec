"""The unstructured covariance."""

import numpy as np

from ..frames import Array, is_diagonal
from .bases import ANTENNAS, Basis
from .covariance import Covariance
from .hermitian import Hermitian


class Dense(Covariance):
    """A full matrix times a gain, which is kept apart so that scaling copies nothing."""

    def __init__(self, matrix: Hermitian, gain: float = 1.0) -> None:
        self._matrix, self._gain = matrix, float(gain)

    @property
    def size(self) -> int:
        return len(self._matrix.matrix)

    def dense(self) -> Array:
        return self._gain * self._matrix.matrix

    def diagonal(self) -> Array:
        return self._gain * self._matrix.matrix.diagonal().real

    def apply(self, frames: Array) -> Array:
        return _times(frames, self._matrix.transposed.like(frames), self._gain * self._matrix.level)

    def _colour(self, white: Array) -> Array:
        amplitude = (self._gain * self._matrix.level) ** 0.5
        return _times(white, self._matrix.root_transposed.like(white), amplitude)

    def _scaled(self, gain: float) -> Covariance:
        return Dense(self._matrix, gain * self._gain)

    def mixed(self, matrix: Array) -> Covariance:
        rows, columns = matrix.shape
        if is_diagonal(matrix) and (matrix.diagonal() == matrix[0, 0]).all():  # a multiple of I
            return self._scaled(abs(matrix[0, 0]) ** 2)
        n_rx = self.size // columns
        mixed_rows = (matrix @ self._matrix.matrix.reshape(columns, -1)).reshape(rows * n_rx, columns, n_rx)
        return Dense(Hermitian((matrix.conj() @ mixed_rows).reshape(rows * n_rx, -1)), self._gain)

    def _joined(self, other: Covariance) -> Covariance | None:
        return Dense(Hermitian(self.dense() + other.dense())) if isinstance(other, Dense) else None

    def _antenna_blocks(self, columns: int, basis: Basis = ANTENNAS) -> Array:
        n_rx = self.size // columns
        pairs = self._matrix.matrix.reshape(columns, n_rx, columns, n_rx).swapaxes(1, 2)
        return self._gain * np.moveaxis(basis.diagonal(pairs), -1, 0)

    def summed_over_columns(self, columns: int) -> Array:
        n_rx = self.size // columns
        return self._gain * np.einsum("iaib->ab", self._matrix.matrix.reshape(columns, n_rx, columns, n_rx))

    def row_sums(self) -> Array:
        return self._gain * np.abs(self._matrix.matrix).sum(1)


def _times(frames: Array, transposed: Array, gain: float) -> Array:
    """gain · M vec(X) for each frame of a stack, given the transpose of M."""
    result = frames.reshape(len(frames), -1) @ transposed
    result *= gain
    return result.reshape(frames.shape)

"""Unitary bases U of the antenna space. `forward` is Uᴴx and `inverse` is Ux, both on the last axis."""

from abc import ABC, abstractmethod

import numpy as np

from ..frames import Array, Operand, along_antennas


class Basis(ABC):
    name: str

    @abstractmethod
    def forward(self, frames: Array) -> Array: ...

    @abstractmethod
    def inverse(self, frames: Array) -> Array: ...

    def rotate(self, matrices: Array) -> Array:
        """Uᴴ C U on the last two axes."""
        half = self.forward(matrices.swapaxes(-1, -2)).swapaxes(-1, -2)
        return self.forward(half.conj()).conj()

    def diagonal(self, matrices: Array) -> Array:
        """The diagonal of Uᴴ C U on the last two axes."""
        return np.diagonal(self.rotate(matrices), 0, -2, -1)

    def spread(self, diagonals: Array) -> Array:
        """The diagonal of Uᴴ C U for diagonal matrices C, given along the last axis."""
        return diagonals @ np.abs(self.forward(np.eye(diagonals.shape[-1], dtype=complex))) ** 2


class Antennas(Basis):
    """The antennas themselves."""

    name = "antenna"

    def forward(self, frames: Array) -> Array:
        return frames

    def inverse(self, frames: Array) -> Array:
        return frames

    def rotate(self, matrices: Array) -> Array:
        return matrices

    def spread(self, diagonals: Array) -> Array:
        return diagonals


class Eigenvectors(Basis):
    """The eigenvectors of a Hermitian matrix."""

    name = "eigen"

    def __init__(self, matrix: Array) -> None:
        vectors = np.linalg.eigh(matrix)[1]
        self._forward, self._inverse = Operand(vectors.conj()), Operand(vectors.T)

    def forward(self, frames: Array) -> Array:
        return along_antennas(frames, self._forward.like(frames))

    def inverse(self, frames: Array) -> Array:
        return along_antennas(frames, self._inverse.like(frames))

    def diagonal(self, matrices: Array) -> Array:
        half = along_antennas(matrices, self._inverse.values.T)
        return np.einsum("...ak,ak->...k", half, self._forward.values)


ANTENNAS = Antennas()

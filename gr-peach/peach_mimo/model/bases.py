"""Unitary bases U of the antenna space. `forward` is Uᴴx and `inverse` is Ux, both on the last axis."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from scipy import fft

from ..frames import Array, Operand, along_antennas
from .hermitian import Hermitian, Toeplitz


class Basis(ABC):
    @abstractmethod
    def forward(self, frames: Array) -> Array: ...

    @abstractmethod
    def inverse(self, frames: Array) -> Array: ...

    @abstractmethod
    def diagonal(self, matrices: Array) -> Array:
        """The diagonal of Uᴴ C U on the last two axes."""

    def powers(self, factor: Hermitian) -> Array:
        """The diagonal of Uᴴ C U for one covariance C: its power along each basis vector, (n_rx,)."""
        return np.maximum(self.diagonal(factor.matrix).real, 0)

    def rotated_variances(self, diagonals: Array) -> Array:
        """The diagonal of Uᴴ C U for diagonal matrices C, given along the last axis."""
        return diagonals @ np.abs(self.forward(np.eye(diagonals.shape[-1], dtype=complex))) ** 2


class Antennas(Basis):
    """The antennas themselves."""

    def forward(self, frames: Array) -> Array:
        return frames

    def inverse(self, frames: Array) -> Array:
        return frames

    def diagonal(self, matrices: Array) -> Array:
        return np.diagonal(matrices, 0, -2, -1)

    def rotated_variances(self, diagonals: Array) -> Array:
        return diagonals


class Unitary(Basis):
    """The columns of a unitary matrix."""

    def __init__(self, vectors: Array) -> None:
        self._forward, self._inverse = Operand(vectors.conj()), Operand(vectors.T)

    def forward(self, frames: Array) -> Array:
        return along_antennas(frames, self._forward.like(frames))

    def inverse(self, frames: Array) -> Array:
        return along_antennas(frames, self._inverse.like(frames))

    def diagonal(self, matrices: Array) -> Array:
        half = along_antennas(matrices, self._inverse.values.T)
        return np.einsum("...ak,ak->...k", half, self._forward.values)


class Fourier(Basis):
    """The DFT over a linear array, (n_rx,), or a planar one, (rows, columns)."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape

    def forward(self, frames: Array, overwrite: bool = False) -> Array:
        return self._transform(fft.fft, frames, overwrite)

    def inverse(self, frames: Array, overwrite: bool = False) -> Array:
        return self._transform(fft.ifft, frames, overwrite)

    def _transform(self, transform: Callable[..., Array], frames: Array, overwrite: bool) -> Array:
        grid = frames.reshape(*frames.shape[:-1], *self.shape)
        for axis in range(-len(self.shape), 0):
            grid = transform(grid, axis=axis, norm="ortho", overwrite_x=overwrite)
            overwrite = True  # After the first axis the array is our own.
        return grid.reshape(frames.shape)

    def diagonal(self, matrices: Array) -> Array:
        """The DFT of the sums along the wrapped diagonals, which takes O(n²) and not O(n³)."""
        size = matrices.shape[-1]
        places = np.unravel_index(np.arange(size), self.shape)
        # rows[lag, j] is the antenna that lies `lag` on from antenna j, wrapping around each side.
        rows = np.ravel_multi_index([place[:, None] + place for place in places], self.shape, mode="wrap")
        return self.forward(matrices[..., rows, np.arange(size)].sum(-1)) / math.sqrt(size)

    def powers(self, factor: Hermitian) -> Array:
        if len(self.shape) == 1 and isinstance(factor, Toeplitz):
            return factor.dft_powers
        return super().powers(factor)


ANTENNAS = Antennas()

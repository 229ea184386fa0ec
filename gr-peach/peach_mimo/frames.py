"""The memory layout of a batch of frames.

Users see matrices, (..., n_rx, columns). Inside, a batch is a *stack*: (frames, columns, n_rx) in C order.
Each frame of a stack is vec(X), which is also how it lies in a GNU Radio buffer.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Filter = Callable[[Array], Array]  # A linear map from stacks to stacks.

# glibc returns the memory of large temporaries to the system and faults it in again, which costs a third of
# the time of a batch. Freeing one large block, never touched, raises the size up to which it keeps them.
np.empty(2**24, np.uint8)

# The product of two values above this is still a normal number in single precision, which ends at 1e-38.
_FLUSH_TO_ZERO = 1e-18


def precision(array: Array) -> type:
    """Single precision stays single; everything else is computed in double."""
    single = array.dtype.kind in "fc" and array.real.dtype.itemsize <= 4
    return np.complex64 if single else np.complex128


def stack(matrices: Array) -> Array:
    """View matrices, (..., n_rx, columns), as a stack."""
    return matrices.reshape(-1, *matrices.shape[-2:]).swapaxes(1, 2)


def finite_frames(frames: Array) -> Array:
    """Tell for each frame of a complex batch whether it is free of NaN and Inf."""
    if not len(frames):
        return np.zeros(0, bool)
    values = np.ascontiguousarray(frames).reshape(len(frames), -1).view(frames.real.dtype)
    # One NaN or Inf spoils a sum, and BLAS sums faster than NumPy tests each value.
    with np.errstate(invalid="ignore", over="ignore"):
        return np.isfinite(values @ np.ones(values.shape[1], values.dtype))


def energy(frames: Array) -> Array:
    """The squared norm of each frame, summed in double precision."""
    values = np.ascontiguousarray(frames).reshape(len(frames), math.prod(frames.shape[1:]))
    values = values.view(frames.real.dtype)
    return np.einsum("ij,ij->i", values, values, dtype=np.float64)


def user_energy(frames: Array) -> Array:
    """The squared norm of each column of each frame of a stack: (frames, columns)."""
    return energy(frames.reshape(-1, frames.shape[-1])).reshape(frames.shape[:-1])


def leading_count(mask: Array) -> int:
    """How many entries are true before the first that is false."""
    return int(np.append(mask, False).argmin())


def phasors(angles: Array) -> Array:
    """exp(j angles) in single precision, whose sine and cosine NumPy computes ten times as fast."""
    single, result = angles.astype(np.float32), np.empty(angles.shape, np.complex64)
    result.real, result.imag = np.cos(single), np.sin(single)
    return result


def adjoint(matrices: Array) -> Array:
    """The conjugate transpose of the last two axes."""
    return matrices.conj().swapaxes(-1, -2)


def vdot(left: Array, right: Array) -> Any:
    """leftᴴ right, taking each whole array as one vector. It is `np.vdot`, made safe for strided views.

    Debian 12's OpenBLAS reads one stride past the end of a complex vector (OpenBLAS issues 3740 and 4013).
    For a column of a matrix that can be an unmapped page, and the process dies. `ravel` copies such a view.
    """
    return np.vdot(left.ravel(), right.ravel())  # noqa: TID251


def matmul(left: Array, right: Array) -> Array:
    """left @ right, for strided views that may have a single row or column.

    BLAS takes such a one as a vector, so it is copied, for the reason given in `vdot`.
    """
    if left.ndim == 1 or left.shape[-2] == 1:
        left = np.ascontiguousarray(left)
    if right.ndim == 1 or right.shape[-1] == 1:
        right = np.ascontiguousarray(right)
    return left @ right


def is_diagonal(matrix: Array) -> bool:
    """Whether a matrix is square, and exactly zero off its diagonal."""
    if matrix.shape[0] != matrix.shape[1] or (len(matrix) > 1 and matrix[0, 1]):
        return False
    return np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal())


def along_antennas(frames: Array, transposed: Array) -> Array:
    """Multiply the last axis by a matrix, given as its transpose, in one BLAS call."""
    return (frames.reshape(-1, len(transposed)) @ transposed).reshape(*frames.shape[:-1], -1)


class Operand:
    """A constant array, offered in the precision of the frames that it meets.

    The far corners of a correlation matrix underflow in single precision, and subnormal numbers slow BLAS
    down many times. With `unit_level`, values far below the rounding of 1 become zero there.
    """

    def __init__(self, values: Array, unit_level: bool = False) -> None:
        self.values, self._unit_level = values, unit_level
        self._casts: dict[np.dtype[Any], Array] = {}

    def like(self, frames: Array) -> Array:
        """The values in the dtype of `frames`. Each cast is made once."""
        if frames.dtype not in self._casts:
            cast = np.ascontiguousarray(self.values, frames.dtype)
            if self._unit_level and frames.real.dtype == np.float32:
                parts = cast.view(np.float32)
                parts[np.abs(parts) < _FLUSH_TO_ZERO] = 0
            self._casts[frames.dtype] = cast
        return self._casts[frames.dtype]


def left_product(matrix: Operand, frames: Array) -> Array:
    """matrix · frame, for each frame of a stack."""
    return matrix.like(frames) @ frames


def per_antenna(blocks: Operand, frames: Array) -> Array:
    """Multiply each antenna's values in a stack by its own matrix of `blocks`, (n_rx, rows, columns)."""
    return np.ascontiguousarray((blocks.like(frames) @ np.ascontiguousarray(frames.T)).T)


def per_column(matrices: Operand, frames: Array) -> Array:
    """Row k of every frame of a stack, times matrix k of `matrices`, (columns, n_rx, n_rx)."""
    return (frames.swapaxes(0, 1) @ matrices.like(frames)).swapaxes(0, 1)


class Chain:
    """Filters one after another, the first first."""

    def __init__(self, *filters: Filter) -> None:
        self._filters = filters

    def __call__(self, frames: Array) -> Array:
        for apply in self._filters:
            frames = apply(frames)
        return frames


class SeparableProduct:
    """Σᵢ leftᵢ · frame · rightᵢ on a stack, in two BLAS calls however many terms there are.

    Each left is (new columns, columns) and each right is (n_rx, n_rx). The first call multiplies by all
    rights side by side. The second multiplies by the lefts, interleaved to match, and so also sums.
    """

    def __init__(self, lefts: Sequence[Array], rights: Sequence[Operand]) -> None:
        self._left, self._rights = Operand(np.stack(lefts, -1).reshape(len(lefts[0]), -1)), rights
        self._joined: dict[np.dtype[Any], Array] = {}

    def __call__(self, frames: Array) -> Array:
        if frames.dtype not in self._joined:
            parts = [right.like(frames) for right in self._rights]
            self._joined[frames.dtype] = np.concatenate(parts, 1) if len(parts) > 1 else parts[0]
        wide = along_antennas(frames, self._joined[frames.dtype])
        return self._left.like(frames) @ wide.reshape(len(frames), -1, frames.shape[-1])

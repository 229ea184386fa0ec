"""Seeing a matrix's structure through the rounding that it came with.

Structure decides which fast path an estimator takes. A matrix that was computed or stored in single precision
has its structure only to that precision, so it is judged there, and then given the structure exactly.
"""

import math

import numpy as np

from ..frames import Array

# Relative errors that a value may carry.
DOUBLE = 1e-12  # after some hundred operations in double precision
SINGLE = 1e-5  # the same in single precision
PRINTED = 5e-4  # after being printed with about five digits

_PRINTED_DIGITS = 6  # what printf's %g writes
_SINGLE_BITS = 24  # of a float32's mantissa
_LARGE = 24  # Past this size a look at two rows comes first, since they nearly always settle it.


def rounding(values: Array) -> float:
    """SINGLE if single precision holds all `values` exactly, whatever their type is now; else DOUBLE."""
    # A few values nearly always settle it, by a mantissa with more bits than single precision has.
    for value in values.flat[:8].tolist():
        if math.frexp(value.real)[0] * 2**_SINGLE_BITS % 1:
            return DOUBLE
    with np.errstate(over="ignore"):
        return DOUBLE if np.count_nonzero(values.astype(np.complex64) != values) else SINGLE


def looks_printed(values: Array) -> bool:
    """Whether no real or imaginary part has more than six significant digits, as in a text file."""
    parts = np.abs(np.concatenate([values.real, values.imag], None))
    parts = parts[parts > 0]
    digits = parts / 10.0 ** (np.floor(np.log10(parts)) + 1 - _PRINTED_DIGITS)
    return bool((np.abs(digits - digits.round()) < 1e-6).all())


def with_exact_structure(matrix: Array, tolerance: float) -> Array:
    """A Hermitian matrix, made exactly diagonal, Toeplitz or centro-Hermitian if it is so within `tolerance`.

    Entry [i, j] is judged against √(Cᵢᵢ Cⱼⱼ), so a weak antenna or user keeps its own correlation.
    """
    if len(matrix) < 2:
        return matrix
    amplitudes = np.sqrt(tolerance * np.abs(matrix.diagonal().real))

    def near(ideal: Array) -> bool:
        parts = (slice(2), slice(2, None)) if len(matrix) > _LARGE else (slice(None),)
        return all(
            (np.abs(matrix[rows] - ideal[rows]) <= amplitudes[rows, None] * amplitudes).all()
            for rows in parts
        )

    if (np.abs(matrix[0, 1:]) <= amplitudes[0] * amplitudes[1:]).all():
        diagonal = np.diag(matrix.diagonal())
        if near(diagonal):
            matrix = diagonal
    # Both other structures make the first pair of antennas like the last, which nearly always settles it.
    if abs(matrix[0, 1] - matrix[-2, -1]) > amplitudes[-2] * amplitudes[-1]:
        return matrix
    toeplitz = toeplitz_view(matrix[:, 0])
    if near(toeplitz):
        return toeplitz.copy()
    mirrored = matrix[::-1, ::-1].T  # J Cᵀ J, which equals C if it is centro-Hermitian
    return (matrix + mirrored) / 2 if near(mirrored) else matrix


def toeplitz_view(column: Array) -> Array:
    """The Hermitian Toeplitz matrix with this first column, as a view of its 2n − 1 lags."""
    return hankel_view(np.concatenate([column[::-1], column[1:].conj()]))[::-1]


def hankel_view(lags: Array) -> Array:
    """The square view with [i, j] = lags[i + j]."""
    size = (len(lags) + 1) // 2
    return np.ndarray((size, size), lags.dtype, lags, strides=2 * lags.strides)

"""Positive semi-definite matrices: accepting them from users, factoring them and solving with them."""

from functools import cached_property
from typing import Any, cast

import numpy as np
from scipy.linalg import lapack

from .. import checks
from ..copying import ReadOnlyArrays
from ..frames import Array, Operand, adjoint, is_diagonal
from .rounding import DOUBLE, hankel_view, rounding, toeplitz_view, with_exact_structure

# Five printed digits move an entry by up to 5e-5 of its size, and so an eigenvalue by up to 5e-5 of the
# Frobenius norm. Both tolerances sit just above what such rounding can do.
_ASYMMETRY = 3e-4
_NEGATIVITY = 1e-4
# Diagonal loading, as a share of the diagonal, which lets a singular matrix through a factorization.
_ROOT_LOADING = 1e-10  # A root only colours single-precision draws, which cannot show this much.
_SOLVE_LOADING = 1e-14  # just above the rounding of double precision
_QUICK_CHOLESKY = 64  # Up to this size, a Cholesky factor costs little more than an FFT.
_STRIP = 64  # rows
_SMALL = 24  # Up to this size, looking for structure costs more than it saves.


class Hermitian(ReadOnlyArrays):
    """A positive semi-definite matrix that keeps its derived forms, so that covariances can share them.

    `level` is the mean of its diagonal, or 1 for a zero matrix. The constructor trusts its argument, and
    `checked` is for what users give.
    """

    rounding = DOUBLE  # the relative precision that it was given in

    def __init__(self, matrix: Array) -> None:
        self._matrix = np.asarray(matrix, np.complex128)
        self._matrix.flags.writeable = False
        self._measure(len(matrix), sum(self._matrix.diagonal().real.tolist()))

    def _measure(self, size: int, trace: float) -> None:
        self.size, self.trace = size, trace
        self.level = trace / size if trace > 0 else 1.0

    @property
    def matrix(self) -> Array:
        return self._matrix

    @staticmethod
    def checked(name: str, value: Any) -> "Hermitian":
        """Accept a covariance that is Hermitian and semi-definite up to rounding, and remove the rounding."""
        if isinstance(value, Hermitian):
            return value
        matrix = checks.numeric(name, value)
        matrix = matrix.reshape(1, 1) if matrix.size == 1 else matrix
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
            raise ValueError(f"{name} must be a square matrix, not of shape {matrix.shape}")
        checks.fits(name, matrix.size, 16)
        toeplitz = _is_hermitian_toeplitz(matrix)
        if toeplitz and len(matrix) > _SMALL:
            column = checks.constant(name, matrix[:, 0])
            tolerance, result = rounding(column), cast(Hermitian, Toeplitz(column))
        else:
            matrix = checks.constant(name, matrix)
            tolerance = rounding(matrix)
            # An exact Toeplitz matrix has no structure left to find, unless it is all but diagonal.
            if toeplitz and abs(matrix.item(0, 1)) > tolerance * abs(matrix.item(0, 0)):
                result = Hermitian(matrix)
            else:
                matrix = matrix if _is_hermitian(matrix) else _symmetrized(name, matrix)
                result = _toeplitz_or_full(with_exact_structure(matrix, tolerance))
        if not result._is_semidefinite():
            result = _toeplitz_or_full(_repaired(name, result, tolerance))
        result.rounding = tolerance
        return result

    def _is_semidefinite(self) -> bool:
        """Whether it has a Cholesky factor once it is loaded. The real form serves where there is one."""
        if self.size <= _SMALL and _is_definite(self.matrix.copy()):  # A definite matrix needs no loading.
            return True
        if not self.is_centro_hermitian:
            return _is_definite(loaded(self.matrix, _ROOT_LOADING))
        real = self.real_form.values.copy()
        # Half the loading of `root`, so that `root` succeeds on whatever passes here.
        real.ravel()[:: self.size + 1] += (_ROOT_LOADING / 2 / self.level) * self.diagonal
        return _is_definite(real)

    @property
    def diagonal(self) -> Array:
        return self.matrix.diagonal().real

    @property
    def first_column(self) -> Array:
        return self.matrix[:, 0]

    @cached_property
    def is_diagonal(self) -> bool:
        return self.size < 2 or (not self.first_column.item(1) and is_diagonal(self.matrix))

    @cached_property
    def is_centro_hermitian(self) -> bool:
        """Whether J C J = conj(C), where J reverses the antennas. That holds for any symmetric array."""
        matrix = self.matrix
        if self.size > 1 and matrix.item(0, 1) != matrix.item(-2, -1):
            return False
        return not np.count_nonzero(matrix != matrix[::-1, ::-1].T)

    def write_real_form(self, out: Array) -> None:
        """Qᴴ C Q = Re C − (Im C) J for a centro-Hermitian C = matrix / level, into a real (size, size) array.

        Q = (I + jJ)/√2. `estimators.spaces` explains the transform.
        """
        np.divide(self.matrix.real - self.matrix.imag[:, ::-1], self.level, out=out)

    @cached_property
    def real_form(self) -> Operand:
        values = np.empty((self.size, self.size))
        self.write_real_form(values)
        return Operand(values, unit_level=True)

    @cached_property
    def root(self) -> Array:
        """F with F Fᴴ = matrix / level. A dead antenna's row is exactly zero."""
        factor = np.linalg.cholesky(loaded(self.matrix, _ROOT_LOADING))
        return factor * ((self.diagonal > 0) / np.sqrt(self.level))[:, None]

    # The two right-hand operands have unit level, so single precision holds them at any scale.
    @cached_property
    def transposed(self) -> Operand:
        return Operand(self.matrix.T * (1 / self.level), unit_level=True)

    @cached_property
    def root_transposed(self) -> Operand:
        return Operand(self.root.T, unit_level=True)


class Toeplitz(Hermitian):
    """The covariance of a uniform linear array. It is held as its first column until all of it is needed."""

    is_centro_hermitian = True

    def __init__(self, column: Array) -> None:
        self._column = column
        self._measure(len(column), len(column) * float(column[0].real))

    @cached_property
    def matrix(self) -> Array:
        matrix = toeplitz_view(self._column).copy()
        matrix.flags.writeable = False
        return matrix

    def _spectrum(self, lags: Array) -> Array:
        """The DFT of the lags and their negative twins, on 2 · size frequencies and in reverse order."""
        return np.fft.irfft(lags, 2 * self.size, norm="forward")

    @cached_property
    def dft_powers(self) -> Array:
        """The diagonal in the DFT basis: every other value of the spectrum under a Bartlett window."""
        bartlett = np.arange(self.size, 0, -1) / self.size
        return np.maximum(self._spectrum(self._column.conj() * bartlett)[::2], 0)

    @property
    def first_column(self) -> Array:
        return self._column

    @property
    def diagonal(self) -> Array:
        return self._column[:1].real.repeat(self.size)

    def _is_semidefinite(self) -> bool:
        # Circulant embedding: the matrix is a corner of the circulant one that has these eigenvalues.
        if self.size > _QUICK_CHOLESKY and self._spectrum(self._column).min() >= 0:
            return True
        return super()._is_semidefinite()

    def write_real_form(self, out: Array) -> None:
        # Re C is a Toeplitz matrix and −(Im C) J a Hankel matrix, so both are views of the lags.
        lags = np.concatenate([self._column[::-1], self._column[1:].conj()]) / self.level
        real, imag = lags.real.astype(out.dtype), lags.imag.astype(out.dtype)
        np.add(hankel_view(real)[::-1], hankel_view(imag), out=out)


def _is_definite(matrix: Array) -> bool:
    """Whether a Hermitian matrix in double precision has a Cholesky factor. It is overwritten."""
    factorize = lapack.zpotrf if matrix.dtype.kind == "c" else lapack.dpotrf
    return not factorize(matrix.T, lower=True, clean=False, overwrite_a=True)[1]


def _toeplitz_or_full(matrix: Array) -> Hermitian:
    if len(matrix) > _SMALL and _is_hermitian_toeplitz(matrix):
        return Toeplitz(matrix[:, 0].copy())
    return Hermitian(matrix)


def _is_hermitian(matrix: Array) -> bool:
    """Exactly so. It is compared in strips, since transposing all of a large matrix misses the cache."""
    for first in range(0, len(matrix), _STRIP):
        strip = slice(first, first + _STRIP)
        mirrored = np.conjugate(matrix[first:, strip].T, order="C")
        if np.count_nonzero(matrix[strip, first:].view(float) != mirrored.view(float)):
            return False
    return True


def _is_hermitian_toeplitz(matrix: Array) -> bool:
    if len(matrix) < 2 or matrix.item(0, 1) != matrix.item(-2, -1):
        return False
    if np.count_nonzero(matrix[0] != matrix[:, 0].conj()):
        return False
    if matrix.dtype.kind != "c" or not matrix.flags.c_contiguous:
        return bool((matrix[1:, 1:] == matrix[:-1, :-1]).all())
    # One long run of real comparisons is several times faster. The last column has no neighbour to match.
    parts, row = matrix.view(matrix.real.dtype).ravel(), 2 * len(matrix)
    differs = parts[row + 2 :] != parts[: -row - 2]
    differs[row - 2 :: row] = differs[row - 1 :: row] = False
    return not np.count_nonzero(differs)


def _symmetrized(name: str, matrix: Array) -> Array:
    mirrored = adjoint(matrix)
    gap = np.abs(matrix - mirrored)
    if gap.max() > _ASYMMETRY * np.abs(matrix).max():
        i, j = np.unravel_index(gap.argmax(), gap.shape)
        raise ValueError(
            f"{name} is not Hermitian: entry [{i}, {j}] is {matrix[i, j]:.4g} but [{j}, {i}] is "
            f"{matrix[j, i]:.4g}. A covariance is E[x xᴴ]; check for a missing conjugate"
        )
    return (matrix + mirrored) / 2


def _repaired(name: str, given: Hermitian, tolerance: float) -> Array:
    """Make a matrix semi-definite. A lift of the diagonal keeps its symmetry, and undoes mere rounding."""
    if given.is_centro_hermitian:
        lowest = np.linalg.eigvalsh(given.real_form.values)[0]
        if -lowest <= tolerance * given.size**0.5:
            return given.matrix - lowest * given.level * np.diag(given.matrix.diagonal().real > 0)
    return _without_negative_part(name, given.matrix)


def _without_negative_part(name: str, matrix: Array) -> Array:
    """The nearest semi-definite matrix: negative eigenvalues become zero. Dead antennas stay dead."""
    values, vectors = np.linalg.eigh(matrix)
    if values[0] < -_NEGATIVITY * np.linalg.norm(values):
        raise ValueError(
            f"{name} is indefinite: its eigenvalues run from {values[0]:.4g} to {values[-1]:.4g}. "
            "A covariance must be positive semi-definite; recompute it as an average of x xᴴ"
        )
    factor = vectors * np.sqrt(values.clip(0)) * (matrix.diagonal().real > 0)[:, None]
    repaired = factor @ adjoint(factor)
    return (repaired + adjoint(repaired)) / 2


def loaded(matrices: Array, loading: float) -> Array:
    """Copy semi-definite matrices, with the diagonal raised by a fraction of itself to make them definite."""
    result = matrices.copy()
    diagonal = np.einsum("...ii->...i", result)
    power = diagonal.real
    for_dead_antennas = max(power.max(), 0) or 1.0
    diagonal += loading * np.where(power > 0, power, for_dead_antennas)
    return result


def wiener(cross: Array, covariance: Array) -> Array:
    """The filter cross · covariance⁻¹, for one pair or a batch. The covariance may be singular."""
    return adjoint(np.linalg.solve(loaded(covariance, _SOLVE_LOADING), adjoint(cross)))

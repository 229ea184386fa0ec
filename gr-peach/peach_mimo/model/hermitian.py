"""Positive semi-definite matrices: accepting them from users, factoring them and solving with them."""

from functools import cached_property
from typing import Any

import numpy as np

from .. import checks
from ..frames import Array, Operand, adjoint

# Five printed digits move an entry by up to 5e-5 of its size, and so an eigenvalue by up to 5e-5 of the
# Frobenius norm. Both tolerances sit just above what such rounding can do.
_ASYMMETRY = 3e-4
_NEGATIVITY = 1e-4
_ROOT_LOADING = 1e-10
_SOLVE_LOADING = 1e-14


class Hermitian:
    """A positive semi-definite matrix that keeps its derived forms, so that covariances can share them."""

    def __init__(self, matrix: Array) -> None:
        self.matrix = np.asarray(matrix, np.complex128)
        self.matrix.flags.writeable = False
        self.trace = float(self.matrix.trace().real)
        self.level = self.trace / len(matrix) if self.trace > 0 else 1.0

    @classmethod
    def checked(cls, name: str, value: Any) -> "Hermitian":
        """Accept a covariance that is Hermitian and semi-definite up to rounding, and remove the rounding."""
        if isinstance(value, Hermitian):
            return value
        matrix = np.atleast_2d(checks.constant(name, value))
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
            raise ValueError(f"{name} must be a square matrix, not of shape {matrix.shape}")
        result = cls(matrix)
        if not (
            (matrix[0] == matrix[:, 0].conj()).all()
            and (result.is_toeplitz or (matrix == adjoint(matrix)).all())
        ):
            result = cls(_symmetrized(name, matrix))
        try:
            result._prove_semidefinite()
        except np.linalg.LinAlgError:
            return cls(_without_negative_part(name, result.matrix))
        return result

    def _prove_semidefinite(self) -> None:
        """Prove that the matrix is semi-definite, in the cheapest way."""
        # A Toeplitz matrix is a corner of a circulant one, whose eigenvalues are one FFT away.
        if (
            self.is_toeplitz
            and (2 * np.fft.fft(self.matrix[0], 2 * len(self.matrix)).real >= self.matrix[0, 0].real).all()
        ):
            return
        if self.real_form is None:
            _ = self._cholesky
            return
        real = self.real_form.values.copy()
        real.ravel()[:: len(real) + 1] += (_ROOT_LOADING / 2 / self.level) * self.matrix.diagonal().real
        np.linalg.cholesky(real)

    @cached_property
    def is_toeplitz(self) -> bool:
        values = np.ascontiguousarray(self.matrix).view(np.float64)
        return bool((values[1:, 2:] == values[:-1, :-2]).all())

    @cached_property
    def real_form(self) -> Operand | None:
        """Qᴴ (matrix / level) Q, where that is real. `estimators.spaces` explains it."""
        matrix = self.matrix
        if not (self.is_toeplitz or np.array_equal(matrix, matrix[::-1, ::-1].T)):
            return None
        real = matrix.real - matrix.imag[:, ::-1]
        real *= 1 / self.level
        return Operand(real, unit_level=True)

    @cached_property
    def _cholesky(self) -> Array:
        return np.linalg.cholesky(loaded(self.matrix, _ROOT_LOADING))

    @cached_property
    def root(self) -> Array:
        """F with F Fᴴ = matrix / level. A dead antenna's row is exactly zero."""
        return self._cholesky * ((self.matrix.diagonal().real > 0) / np.sqrt(self.level))[:, None]

    # The two right-hand operands have unit level, so single precision holds them at any scale.
    @cached_property
    def transposed(self) -> Operand:
        return Operand(self.matrix.T * (1 / self.level), unit_level=True)

    @cached_property
    def root_transposed(self) -> Operand:
        return Operand(self.root.T, unit_level=True)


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


def _without_negative_part(name: str, matrix: Array) -> Array:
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
    diagonal += loading * np.where(power > 0, power, max(power.max(), 0) or 1.0)
    return result


def wiener(cross: Array, covariance: Array) -> Array:
    """The filter cross · covariance⁻¹, for one pair or a batch. The covariance may be singular."""
    return adjoint(np.linalg.solve(loaded(covariance, _SOLVE_LOADING), adjoint(cross)))

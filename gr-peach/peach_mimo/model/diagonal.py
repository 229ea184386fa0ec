"""Covariances with no correlation between antennas."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..frames import Array, Operand, adjoint, per_antenna
from .bases import ANTENNAS, Basis
from .covariance import Covariance
from .rounding import SINGLE, rounding


class Diagonal(Covariance):
    """The covariance of a matrix whose entries are uncorrelated.

    variances  the variance of each entry, linear: (n_rx, n_tx) for a channel, (n_rx, n_pilots) for noise,
               or a vector in the order of vec
    """

    def __init__(self, variances: ArrayLike) -> None:
        values = checks.constant("variances", variances)
        if values.ndim not in (1, 2) or not values.size or values.imag.any() or (values.real < 0).any():
            raise ValueError("variances must be a vector or matrix of real numbers, none negative")
        self._values = values.real.T.ravel()
        spread = np.ptp(self._values) / (self._values.max() or 1.0)
        if 0 < spread <= SINGLE and spread <= rounding(values):  # White, but for rounding.
            self._values = np.full(values.size, self._values.mean())
        self._values.flags.writeable = False
        self.shape = values.shape

    @property
    def size(self) -> int:
        return len(self._values)

    @cached_property
    def _is_white(self) -> bool:
        return bool(self._values.min() == self._values.max())

    def dense(self) -> Array:
        self._check_dense_size()
        return np.diag(self._values.astype(complex))

    def diagonal(self) -> Array:
        return self._values

    def apply(self, frames: Array) -> Array:
        return self._weigh(frames, self._values)

    def _colour(self, white: Array) -> Array:
        return self._weigh(white, np.sqrt(self._values))

    def _weigh(self, frames: Array, weights: Array) -> Array:
        if self._is_white:
            return frames * float(weights[0])
        return frames * weights.astype(frames.dtype).reshape(frames.shape[1:])

    def _scaled(self, gain: float) -> Covariance:
        return Diagonal(gain * self._values)

    def mixed(self, matrix: Array) -> Covariance:
        if np.count_nonzero(matrix, 0).max() <= 1:  # No column goes to two places, so none become correlated.
            return Diagonal((np.abs(matrix) ** 2 @ self._values.reshape(matrix.shape[1], -1)).T)
        return PerAntenna(self._antenna_blocks(matrix.shape[1])).mixed(matrix)

    def _of_mixture(self, weights: Array) -> Array:
        return np.diag((np.abs(weights) ** 2 @ self._values.reshape(len(weights), -1)).astype(complex))

    def _joined(self, other: Covariance) -> Covariance | None:
        return Diagonal(self._values + other._values) if isinstance(other, Diagonal) else None

    def _antenna_blocks(self, columns: int, basis: Basis = ANTENNAS) -> Array:
        checks.fits("a matrix for each antenna", self.size * columns, 16)
        result = np.zeros((self.size // columns, columns, columns), complex)
        np.einsum("kii->ik", result)[:] = self._in_basis(columns, basis)
        return result

    def _variances(self, left: Array, right: Array, basis: Basis = ANTENNAS) -> Array:
        return (left * right.conj()).astype(complex) @ self._in_basis(left.shape[1], basis)

    def _in_basis(self, columns: int, basis: Basis) -> Array:
        """The variances of Uᴴ X, as (columns, n_rx). White noise is white in any basis."""
        variances = self._values.reshape(columns, -1)
        return variances if self._is_white else basis.rotated_variances(variances)

    def summed_over_antennas(self, columns: int) -> Array:
        return np.diag(self._values.reshape(columns, -1).sum(1)).astype(complex)

    def row_sums(self) -> Array:
        return self._values.copy()

    def _couples_columns(self, columns: int) -> bool:
        return False

    def __repr__(self) -> str:
        return f"Diagonal({' x '.join(map(str, self.shape))}, mean variance {self._values.mean():.3g})"


class PerAntenna(Covariance):
    """One (columns, columns) block for each antenna: what pilots make of a diagonal covariance."""

    def __init__(self, blocks: Array) -> None:
        self._blocks = Operand(blocks)

    @property
    def size(self) -> int:
        return int(np.prod(self._blocks.values.shape[:2]))

    def dense(self) -> Array:
        self._check_dense_size()
        blocks = self._blocks.values
        return np.einsum("kij,kl->ikjl", blocks, np.eye(len(blocks))).reshape(self.size, self.size)

    def diagonal(self) -> Array:
        return np.einsum("kii->ik", self._blocks.values).real.ravel()

    def apply(self, frames: Array) -> Array:
        return per_antenna(self._blocks, frames)

    def _scaled(self, gain: float) -> Covariance:
        return PerAntenna(gain * self._blocks.values)

    def mixed(self, matrix: Array) -> Covariance:
        blocks = matrix @ self._blocks.values @ adjoint(matrix)
        return Diagonal(np.abs(blocks).ravel()) if len(matrix) == 1 else PerAntenna(blocks)

    def _antenna_blocks(self, columns: int, basis: Basis = ANTENNAS) -> Array:
        return np.moveaxis(basis.rotated_variances(np.moveaxis(self._blocks.values, 0, -1)), -1, 0).copy()

    def row_sums(self) -> Array:
        return np.abs(self._blocks.values).sum(-1).T.ravel()

"""The Kronecker covariance, applied through its factors: (A ⊗ B) vec(X) = vec(B X Aᵀ)."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ..frames import Array, Filter, adjoint, along_antennas
from .bases import ANTENNAS, Basis
from .covariance import Covariance, KroneckerFactors, kronecker_product
from .hermitian import Hermitian


class Kronecker(Covariance):
    """The covariance tx ⊗ rx of vec(H): all transmit antennas see the same receive correlation.

    tx  the transmit factor, (n_tx, n_tx), Hermitian and positive semi-definite
    rx  the receive factor, (n_rx, n_rx), Hermitian and positive semi-definite
    """

    def __init__(self, tx: ArrayLike | Hermitian, rx: ArrayLike | Hermitian) -> None:
        self._tx = Hermitian.checked("the tx factor", tx)
        self._rx = Hermitian.checked("the rx factor", rx)

    @property
    def tx(self) -> Array:
        """The transmit factor, (n_tx, n_tx), read-only."""
        return self._tx.matrix

    @property
    def rx(self) -> Array:
        """The receive factor, (n_rx, n_rx), read-only."""
        return self._rx.matrix

    @property
    def size(self) -> int:
        return self._tx.size * self._rx.size

    def dense(self) -> Array:
        self._check_dense_size()
        return np.kron(self.tx, self.rx)

    def diagonal(self) -> Array:
        return (self._tx.diagonal[:, None] * self._rx.diagonal).ravel()

    def trace(self) -> float:
        return self._tx.trace * self._rx.trace

    def _kronecker_factors(self) -> KroneckerFactors:
        return KroneckerFactors(self.tx * self._rx.level, self._rx)

    @cached_property
    def _product(self) -> Filter:
        return kronecker_product([self._kronecker_factors()])

    def apply(self, frames: Array) -> Array:
        return self._product(frames)

    def _colour(self, white: Array) -> Array:
        left = self._tx.root * (np.sqrt(self._tx.level) * np.sqrt(self._rx.level))
        return left.astype(white.dtype) @ along_antennas(white, self._rx.root_transposed.like(white))

    def _scaled(self, gain: float) -> Covariance:
        return Kronecker(Hermitian(gain * self.tx), self._rx)

    def mixed(self, matrix: Array) -> Covariance:
        return Kronecker(Hermitian(matrix @ self.tx @ adjoint(matrix)), self._rx)

    def _of_mixture(self, weights: Array) -> Array:
        return float((weights @ self.tx @ weights.conj()).real) * self.rx

    def _joined(self, other: Covariance) -> Covariance | None:
        if not isinstance(other, Kronecker):
            return None
        if other._rx.size != self._rx.size:
            raise ValueError(f"cannot add {self} and {other}: their factors differ in size")
        # One entry usually tells two factors apart, and spares a look at all of them.
        if self.rx[0, -1] == other.rx[0, -1] and np.array_equal(self.rx, other.rx):
            return Kronecker(Hermitian(self.tx + other.tx), self._rx)
        return None

    def _antenna_blocks(self, columns: int, basis: Basis = ANTENNAS) -> Array:
        return basis.powers(self._rx)[:, None, None] * self.tx

    def _variances(self, left: Array, right: Array, basis: Basis = ANTENNAS) -> Array:
        return ((left @ self.tx) * right.conj()).sum(1)[:, None] * basis.powers(self._rx)

    def summed_over_antennas(self, columns: int) -> Array:
        return self._rx.trace * self.tx

    def summed_over_columns(self, columns: int) -> Array:
        return self._tx.trace * self.rx

    def row_sums(self) -> Array:
        return np.outer(np.abs(self.tx).sum(1), np.abs(self.rx).sum(1)).ravel()

    def _couples_columns(self, columns: int) -> bool:
        return not self._tx.is_diagonal

    def __repr__(self) -> str:
        return f"Kronecker(tx {len(self.tx)}, rx {self._rx.size})"

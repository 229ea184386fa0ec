"""The Kronecker covariance, applied through its factors: (A ⊗ B) vec(X) = vec(B X Aᵀ)."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ..frames import Array, Filter, adjoint, along_antennas, separable_product
from .bases import ANTENNAS, Basis
from .covariance import Covariance
from .hermitian import Hermitian


class Kronecker(Covariance):
    """The covariance tx ⊗ rx of vec(H): `rx` is (n_rx, n_rx) and `tx` is (n_tx, n_tx)."""

    def __init__(self, tx: ArrayLike | Hermitian, rx: ArrayLike | Hermitian) -> None:
        self._tx = Hermitian.checked("the tx factor", tx)
        self.right = Hermitian.checked("the rx factor", rx)

    @property
    def tx(self) -> Array:
        return self._tx.matrix

    @property
    def rx(self) -> Array:
        return self.right.matrix

    @property
    def left(self) -> Array:
        """The tx factor that goes with `right` at unit level."""
        return self.tx * self.right.level

    @property
    def size(self) -> int:
        return self._tx.size * self.right.size

    def dense(self) -> Array:
        self._check_dense_size()
        return np.kron(self.tx, self.rx)

    def diagonal(self) -> Array:
        return (self._tx.diagonal[:, None] * self.right.diagonal).ravel()

    def trace(self) -> float:
        return self._tx.trace * self.right.trace

    @cached_property
    def _product(self) -> Filter:
        return _product([self])

    def apply(self, frames: Array) -> Array:
        return self._product(frames)

    def colour(self, white: Array) -> Array:
        left = self._tx.root * (np.sqrt(self._tx.level) * np.sqrt(self.right.level))
        return left.astype(white.dtype) @ along_antennas(white, self.right.root_transposed.like(white))

    def scaled(self, gain: float) -> Covariance:
        return Kronecker(Hermitian(gain * self.tx), self.right)

    def mixed(self, matrix: Array) -> Covariance:
        return Kronecker(Hermitian(matrix @ self.tx @ adjoint(matrix)), self.right)

    def of_mixture(self, weights: Array) -> Array:
        return float((weights @ self.tx @ weights.conj()).real) * self.rx

    def joined(self, other: Covariance) -> Covariance | None:
        if not isinstance(other, Kronecker):
            return None
        if other.right.size != self.right.size:
            raise ValueError(f"cannot add {self} and {other}: their factors differ in size")
        if self.rx[0, -1] == other.rx[0, -1] and np.array_equal(self.rx, other.rx):
            return Kronecker(Hermitian(self.tx + other.tx), self.right)
        return None

    def blocks(self, columns: int, basis: Basis = ANTENNAS) -> Array:
        return basis.powers(self.right)[:, None, None] * self.tx

    def variances(self, left: Array, right: Array, basis: Basis = ANTENNAS) -> Array:
        return ((left @ self.tx) * right.conj()).sum(1)[:, None] * basis.powers(self.right)

    def summed_over_antennas(self, columns: int) -> Array:
        return self.right.trace * self.tx

    def summed_over_columns(self, columns: int) -> Array:
        return self._tx.trace * self.rx

    def row_sums(self) -> Array:
        return np.outer(np.abs(self.tx).sum(1), np.abs(self.rx).sum(1)).ravel()

    def couples_columns(self, columns: int) -> bool:
        return not self._tx.is_diagonal

    def __repr__(self) -> str:
        return f"Kronecker(tx {len(self.tx)}, rx {self.right.size})"


def _product(terms: Sequence[Kronecker]) -> Filter:
    return separable_product([term.left for term in terms], [term.right.transposed for term in terms])


def fused(terms: Sequence[Covariance]) -> list[Filter]:
    """Products that add up to the sum of `terms`, with the Kronecker ones as one."""
    separable = [term for term in terms if isinstance(term, Kronecker)]
    others: list[Filter] = [term.apply for term in terms if not isinstance(term, Kronecker)]
    return [_product(separable), *others] if separable else others

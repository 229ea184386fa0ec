"""The Kronecker covariance, applied through its factors: (A ⊗ B) vec(X) = vec(B X Aᵀ)."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ..frames import Array, Operand, adjoint, along_antennas
from .bases import ANTENNAS, Basis
from .covariance import Covariance
from .hermitian import Hermitian

Product = Callable[[Array], Array]


class Kronecker(Covariance):
    """The covariance tx ⊗ rx of vec(H): `rx` is (n_rx, n_rx) and `tx` is (n_tx, n_tx)."""

    def __init__(self, tx: ArrayLike | Hermitian, rx: ArrayLike | Hermitian) -> None:
        self._tx = Hermitian.checked("the tx factor", tx)
        self._rx = Hermitian.checked("the rx factor", rx)

    @property
    def tx(self) -> Array:
        return self._tx.matrix

    @property
    def rx(self) -> Array:
        return self._rx.matrix

    @property
    def size(self) -> int:
        return len(self.tx) * len(self.rx)

    def dense(self) -> Array:
        return np.kron(self.tx, self.rx)

    def diagonal(self) -> Array:
        return np.outer(self.tx.diagonal().real, self.rx.diagonal().real).ravel()

    @cached_property
    def _product(self) -> Product:
        return _product([self])

    def apply(self, frames: Array) -> Array:
        return self._product(frames)

    def colour(self, white: Array) -> Array:
        left = self._tx.root * (np.sqrt(self._tx.level) * np.sqrt(self._rx.level))
        return left.astype(white.dtype) @ along_antennas(white, self._rx.root_transposed.like(white))

    def scaled(self, gain: float) -> Covariance:
        return Kronecker(Hermitian(gain * self.tx), self._rx)

    def mixed(self, matrix: Array) -> Covariance:
        return Kronecker(Hermitian(matrix @ self.tx @ adjoint(matrix)), self._rx)

    def joined(self, other: Covariance) -> Covariance | None:
        if not isinstance(other, Kronecker):
            return None
        if other.rx.shape != self.rx.shape:
            raise ValueError(f"cannot add {self} and {other}: their factors differ in size")
        if np.array_equal(self.rx[0], other.rx[0]) and np.array_equal(self.rx, other.rx):
            return Kronecker(Hermitian(self.tx + other.tx), self._rx)
        return None

    def blocks(self, columns: int, basis: Basis = ANTENNAS) -> Array:
        return basis.diagonal(self.rx).real.clip(0)[:, None, None] * self.tx

    def row_sums(self) -> Array:
        return np.outer(np.abs(self.tx).sum(1), np.abs(self.rx).sum(1)).ravel()

    def __repr__(self) -> str:
        return f"Kronecker(tx {len(self.tx)}, rx {len(self.rx)})"


def _product(terms: Sequence[Kronecker]) -> Product:
    """Apply a sum of Kronecker terms in two BLAS calls, however many they are."""
    left = Operand(np.stack([term.tx * term._rx.level for term in terms], -1).reshape(len(terms[0].tx), -1))
    rights: dict[object, Array] = {}

    def product(frames: Array) -> Array:
        if frames.dtype not in rights:
            rights[frames.dtype] = np.hstack([term._rx.transposed.like(frames) for term in terms])
        wide = along_antennas(frames, rights[frames.dtype])
        return left.like(frames) @ wide.reshape(len(frames), -1, frames.shape[-1])

    return product


def fused(terms: Sequence[Covariance]) -> list[Product]:
    """Products that add up to the sum of `terms`, with the Kronecker ones as one."""
    separable = [term for term in terms if isinstance(term, Kronecker)]
    others: list[Product] = [term.apply for term in terms if not isinstance(term, Kronecker)]
    return [_product(separable), *others] if separable else others

"""Covariances as operators on stacks of frames (see `frames`), and their sums.

Methods that begin with an underscore are the interface between the covariances and the estimators.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .. import checks
from ..copying import ReadOnlyArrays
from ..frames import Array, Filter, SeparableProduct
from .bases import ANTENNAS, Basis
from .hermitian import Hermitian


@dataclass(frozen=True)
class KroneckerFactors:
    """A term tx ⊗ (rx / rx.level). All of its power is in `tx`, so the large factor has unit level."""

    tx: Array
    rx: Hermitian


def kronecker_product(terms: Sequence[KroneckerFactors]) -> Filter:
    """The product of a stack with the sum of `terms`, by (A ⊗ B) vec(X) = vec(B X Aᵀ)."""
    return SeparableProduct([term.tx for term in terms], [term.rx.transposed for term in terms])


class Covariance(ReadOnlyArrays, ABC):
    """The covariance C of vec(X), for a matrix X of shape (n_rx, columns) such as H or the noise.

    Scale one with `*` and add two with `+`. `size`, `dense`, `diagonal` and `trace` are stable. The other
    methods work on C without expanding it; they serve the estimators, and may change between releases.
    """

    __array_ufunc__ = None  # Makes NumPy scalars defer to __rmul__.

    @property
    @abstractmethod
    def size(self) -> int:
        """The length of vec(X): n_rx · columns."""

    @abstractmethod
    def dense(self) -> Array:
        """C as a new (size, size) array."""

    @abstractmethod
    def diagonal(self) -> Array:
        """The variance of each entry of vec(X), (size,)."""

    def trace(self) -> float:
        """tr(C) = E‖X‖²."""
        return float(self.diagonal().sum())

    @property
    def terms(self) -> tuple[Covariance, ...]:
        """Internal: the covariances of different structure that add up to C; for most, C alone."""
        return (self,)

    @abstractmethod
    def apply(self, frames: Array) -> Array:
        """Internal: C vec(X) for each X, as a new array of the same shape and precision.

        frames  the matrices Xᵀ, (frames, columns, n_rx), complex
        """

    @abstractmethod
    def mixed(self, matrix: Array) -> Covariance:
        """Internal: the covariance of vec(X Aᵀ), which is (A ⊗ I) C (A ⊗ I)ᴴ: what pilots do to a channel.

        matrix  A, (new columns, columns); for pilots it is Pᵀ
        """

    def summed_over_antennas(self, columns: int) -> Array:
        """Internal: the covariance of a row of X, summed over antennas: a partial trace, (columns, columns).

        columns  how many columns X has: n_tx for a channel, n_pilots for noise
        """
        return self._antenna_blocks(columns).sum(0)

    def summed_over_columns(self, columns: int) -> Array:
        """Internal: the covariance of a column of X, summed over the columns: a partial trace, (n_rx, n_rx).

        columns  how many columns X has: n_tx for a channel, n_pilots for noise
        """
        # This form is for uncorrelated antennas. Other covariances override it.
        return np.diag(self.diagonal().reshape(columns, -1).sum(0)).astype(complex)

    @abstractmethod
    def row_sums(self) -> Array:
        """Internal: a bound on Σⱼ |Cᵢⱼ| for each row, (size,). The largest bounds λmax(C), by Gershgorin."""

    @abstractmethod
    def _scaled(self, gain: float) -> Covariance:
        """gain · C, with no check of `gain`."""

    def _of_mixture(self, weights: Array) -> Array:
        """The covariance of X w for `weights` w, (columns,), as a new (n_rx, n_rx) array."""
        return self.mixed(weights[None]).dense()

    @abstractmethod
    def _antenna_blocks(self, columns: int, basis: Basis = ANTENNAS) -> Array:
        """The covariance of each row of Uᴴ X for the `basis` U, as (n_rx, columns, columns)."""

    def _variances(self, left: Array, right: Array, basis: Basis = ANTENNAS) -> Array:
        """The diagonal of (left ⊗ Uᴴ) C (right ⊗ Uᴴ)ᴴ, as (rows, n_rx). Both matrices are (rows, columns)."""
        return ((left @ self._antenna_blocks(left.shape[1], basis)) * right.conj()).sum(-1).T

    def _couples_columns(self, columns: int) -> bool:
        """Whether different columns of X may be correlated: users of a channel, or symbols of noise."""
        return columns > 1

    def _colour(self, white: Array) -> Array:
        """Give a stack of unit white noise this covariance. Sums are drawn term by term instead."""
        raise NotImplementedError

    def _joined(self, other: Covariance) -> Covariance | None:
        """The sum with `other` as a single term, or None if their structures differ."""
        return None

    def _kronecker_factors(self) -> KroneckerFactors | None:
        """The two factors, if C is a single Kronecker product."""
        return None

    def __mul__(self, gain: float) -> Covariance:
        return self._scaled(checks.number("the factor on a covariance", gain, 0))

    __rmul__ = __mul__

    def __add__(self, other: Covariance) -> Covariance:
        if not isinstance(other, Covariance):
            return NotImplemented
        if other.size != self.size:
            raise ValueError(f"cannot add covariances of sizes {self.size} and {other.size}")
        return total([self, other])

    def _check_dense_size(self) -> None:
        checks.fits(f"the full matrix of {self}", self.size**2, 16)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.asarray(self.dense(), dtype)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.size})"


class Sum(Covariance):
    """Terms of different structure. `total` builds it."""

    def __init__(self, terms: Iterable[Covariance]) -> None:
        self._terms = tuple(terms)

    @property
    def terms(self) -> tuple[Covariance, ...]:
        return self._terms

    @property
    def size(self) -> int:
        return self._terms[0].size

    @cached_property
    def _products(self) -> list[Filter]:
        """Products that add up to C. All Kronecker terms share one, which takes two BLAS calls."""
        separable: list[KroneckerFactors] = []
        others: list[Filter] = []
        for term in self._terms:
            if factors := term._kronecker_factors():
                separable.append(factors)
            else:
                others.append(term.apply)
        return [kronecker_product(separable), *others] if separable else others

    def apply(self, frames: Array) -> Array:
        return _accumulate(product(frames) for product in self._products)

    def dense(self) -> Array:
        return _accumulate(term.dense() for term in self._terms)

    def diagonal(self) -> Array:
        return _accumulate(term.diagonal().copy() for term in self._terms)

    def trace(self) -> float:
        return sum(term.trace() for term in self._terms)

    def _antenna_blocks(self, columns: int, basis: Basis = ANTENNAS) -> Array:
        return _accumulate(term._antenna_blocks(columns, basis) for term in self._terms)

    def _variances(self, left: Array, right: Array, basis: Basis = ANTENNAS) -> Array:
        return _accumulate(term._variances(left, right, basis) for term in self._terms)

    def _of_mixture(self, weights: Array) -> Array:
        return _accumulate(term._of_mixture(weights) for term in self._terms)

    def summed_over_antennas(self, columns: int) -> Array:
        return _accumulate(term.summed_over_antennas(columns) for term in self._terms)

    def summed_over_columns(self, columns: int) -> Array:
        return _accumulate(term.summed_over_columns(columns) for term in self._terms)

    def row_sums(self) -> Array:
        return _accumulate(term.row_sums() for term in self._terms)

    def _couples_columns(self, columns: int) -> bool:
        return any(term._couples_columns(columns) for term in self._terms)

    def _scaled(self, gain: float) -> Covariance:
        return Sum(term._scaled(gain) for term in self._terms)

    def mixed(self, matrix: Array) -> Covariance:
        return total(term.mixed(matrix) for term in self._terms)

    def __repr__(self) -> str:
        return " + ".join(map(repr, self._terms))


def total(covariances: Iterable[Covariance]) -> Covariance:
    """Add covariances into as few terms as their structure allows."""
    given = [term for covariance in covariances for term in covariance.terms]
    nonzero = [term for term in given if term.trace()]
    terms: list[Covariance] = []
    for term in nonzero or given[:1]:
        for index, earlier in enumerate(terms):
            if (joined := earlier._joined(term)) is not None:
                terms[index] = joined
                break
        else:
            terms.append(term)
    return terms[0] if len(terms) == 1 else Sum(terms)


def _accumulate(arrays: Iterable[Array]) -> Array:
    """The sum of `arrays`, in the memory of the first."""
    remaining = iter(arrays)
    result = next(remaining)
    for array in remaining:
        result += array
    return result

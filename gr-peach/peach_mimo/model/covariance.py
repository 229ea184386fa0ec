"""Covariances as operators on stacks of frames (see `frames`), and their sums."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np

from .. import checks
from ..frames import Array
from .bases import ANTENNAS, Basis


class Covariance(ABC):
    """The covariance C of vec(X). Scale one with `*` and add two with `+`.

    `size`, `dense`, `diagonal` and `trace` are for users; the other methods serve the estimators.
    """

    __array_ufunc__ = None  # Makes NumPy scalars defer to __rmul__.

    @property
    @abstractmethod
    def size(self) -> int: ...

    @abstractmethod
    def dense(self) -> Array:
        """C as a new (size, size) array."""

    @abstractmethod
    def diagonal(self) -> Array: ...

    def trace(self) -> float:
        return float(self.diagonal().sum())

    @abstractmethod
    def apply(self, frames: Array) -> Array:
        """C vec(X) for each frame, as a new stack in the frames' precision."""

    @abstractmethod
    def scaled(self, gain: float) -> "Covariance": ...

    @abstractmethod
    def mixed(self, matrix: Array) -> "Covariance":
        """The covariance of vec(X Aᵀ) for a `matrix` A: what pilots do to a channel."""

    def of_mixture(self, weights: Array) -> Array:
        """The covariance of X w for `weights` w, as a new (n_rx, n_rx) array."""
        return self.mixed(weights[None]).dense()

    @abstractmethod
    def blocks(self, columns: int, basis: Basis = ANTENNAS) -> Array:
        """The covariance of each row of Uᴴ X, as (n_rx, columns, columns)."""

    def variances(self, left: Array, right: Array, basis: Basis = ANTENNAS) -> Array:
        """The diagonal of (left ⊗ Uᴴ) C (right ⊗ Uᴴ)ᴴ, as (rows of left, n_rx)."""
        return ((left @ self.blocks(left.shape[1], basis)) * right.conj()).sum(-1).T

    def summed_over_antennas(self, columns: int) -> Array:
        """The covariance of a row of X, summed over the antennas: (columns, columns)."""
        return self.blocks(columns).sum(0)

    def summed_over_columns(self, columns: int) -> Array:
        """The covariance of a column of X, summed over the columns: (n_rx, n_rx).

        This form is for uncorrelated antennas; other covariances override it.
        """
        return np.diag(self.diagonal().reshape(columns, -1).sum(0)).astype(complex)

    @abstractmethod
    def row_sums(self) -> Array:
        """An upper bound on the sum of magnitudes in each row."""

    def couples_columns(self, columns: int) -> bool:
        """Whether different columns of X may be correlated: users of a channel, or symbols of noise."""
        return columns > 1

    def colour(self, white: Array) -> Array:
        """Give frames of unit white noise this covariance. Sums are drawn term by term instead."""
        raise NotImplementedError

    def joined(self, other: "Covariance") -> "Covariance | None":
        """The sum as a single term, where it has the same structure."""
        return None

    @property
    def terms(self) -> tuple["Covariance", ...]:
        return (self,)

    def __mul__(self, gain: float) -> "Covariance":
        return self.scaled(checks.number("the factor on a covariance", gain, 0))

    __rmul__ = __mul__

    def __add__(self, other: "Covariance") -> "Covariance":
        if not isinstance(other, Covariance):
            return NotImplemented
        if other.size != self.size:
            raise ValueError(f"cannot add covariances of sizes {self.size} and {other.size}")
        return total([self, other])

    def __getstate__(self) -> dict[str, Any]:
        """Cached products are closures, which would keep a link from reaching another process."""
        return {name: value for name, value in vars(self).items() if not name.startswith("_product")}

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
    def _products(self) -> list[Any]:
        from .kronecker import fused  # Kronecker builds on this module.

        return fused(self._terms)

    def apply(self, frames: Array) -> Array:
        return _accumulate(product(frames) for product in self._products)

    def dense(self) -> Array:
        return _accumulate(term.dense() for term in self._terms)

    def diagonal(self) -> Array:
        return _accumulate(term.diagonal().copy() for term in self._terms)

    def trace(self) -> float:
        return sum(term.trace() for term in self._terms)

    def blocks(self, columns: int, basis: Basis = ANTENNAS) -> Array:
        return _accumulate(term.blocks(columns, basis) for term in self._terms)

    def variances(self, left: Array, right: Array, basis: Basis = ANTENNAS) -> Array:
        return _accumulate(term.variances(left, right, basis) for term in self._terms)

    def of_mixture(self, weights: Array) -> Array:
        return _accumulate(term.of_mixture(weights) for term in self._terms)

    def summed_over_antennas(self, columns: int) -> Array:
        return _accumulate(term.summed_over_antennas(columns) for term in self._terms)

    def summed_over_columns(self, columns: int) -> Array:
        return _accumulate(term.summed_over_columns(columns) for term in self._terms)

    def row_sums(self) -> Array:
        return _accumulate(term.row_sums() for term in self._terms)

    def couples_columns(self, columns: int) -> bool:
        return any(term.couples_columns(columns) for term in self._terms)

    def scaled(self, gain: float) -> Covariance:
        return Sum(term.scaled(gain) for term in self._terms)

    def mixed(self, matrix: Array) -> Covariance:
        return total(term.mixed(matrix) for term in self._terms)


def total(covariances: Iterable[Covariance]) -> Covariance:
    """Add covariances into as few terms as their structure allows."""
    given = [term for covariance in covariances for term in covariance.terms]
    terms: list[Covariance] = []
    for term in [term for term in given if term.trace()] or given[:1]:
        for index, earlier in enumerate(terms):
            if (joined := earlier.joined(term)) is not None:
                terms[index] = joined
                break
        else:
            terms.append(term)
    return terms[0] if len(terms) == 1 else Sum(terms)


def _accumulate(arrays: Iterable[Array]) -> Array:
    remaining = iter(arrays)
    result = next(remaining)
    for array in remaining:
        result += array
    return result

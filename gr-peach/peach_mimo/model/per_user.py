"""The covariance of a real cell: users are uncorrelated, and each has its own matrix across the antennas."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..frames import Array, adjoint, is_diagonal, matmul
from .bases import ANTENNAS, Basis
from .covariance import Covariance, total
from .dense import Dense
from .hermitian import Hermitian
from .kronecker import Kronecker
from .rounding import rounding


class SpreadUsers(Covariance):
    """Σₖ aₖ aₖᴴ ⊗ Rₖ: what pilots make of a `PerUser` covariance.

    users   Rₖ for each user, (n_rx, n_rx)
    mixing  (columns, n_tx); its column k is aₖ, the sequence that user k is spread by
    """

    def __init__(self, users: Sequence[Hermitian], mixing: Array) -> None:
        self._users, self._mixing = tuple(users), mixing

    @property
    def size(self) -> int:
        return len(self._mixing) * self._users[0].size

    def dense(self) -> Array:
        self._check_dense_size()
        pairs = self._mixing[:, None] * self._mixing.conj()
        blocks = np.tensordot(pairs, [user.matrix for user in self._users], 1)
        return blocks.swapaxes(1, 2).reshape(self.size, self.size).astype(complex, copy=False)

    def diagonal(self) -> Array:
        return (np.abs(self._mixing) ** 2 @ [user.diagonal for user in self._users]).ravel()

    def trace(self) -> float:
        return float((np.abs(self._mixing) ** 2).sum(0) @ [user.trace for user in self._users])

    def apply(self, frames: Array) -> Array:
        mixing = (self._mixing * np.sqrt([user.level for user in self._users])).astype(frames.dtype)
        parts = adjoint(mixing) @ frames
        for index, user in enumerate(self._users):
            parts[:, index] = parts[:, index] @ user.transposed.like(frames)
        return mixing @ parts

    def _scaled(self, gain: float) -> Covariance:
        # A PerUser stays one. Its own __init__ is passed by, since the gain goes into the mixing matrix.
        result = object.__new__(type(self))
        SpreadUsers.__init__(result, self._users, self._mixing * gain**0.5)
        return result

    def mixed(self, matrix: Array) -> Covariance:
        mixing = matmul(matrix, self._mixing)
        heard = np.flatnonzero(mixing.any(0))
        if len(heard) == 1:
            return Kronecker(Hermitian(mixing @ adjoint(mixing)), self._users[heard[0]])
        spread = SpreadUsers(self._users, mixing)
        if len(mixing) == 1:  # A single column has one (n_rx, n_rx) matrix for all the users together.
            return Dense(Hermitian(spread.summed_over_columns(1)))
        return spread

    def _of_mixture(self, weights: Array) -> Array:
        return SpreadUsers(self._users, (weights @ self._mixing)[None]).summed_over_columns(1)

    def _antenna_blocks(self, columns: int, basis: Basis = ANTENNAS) -> Array:
        return (self._mixing * self._powers(basis).T[:, None]) @ adjoint(self._mixing).astype(complex)

    def _variances(self, left: Array, right: Array, basis: Basis = ANTENNAS) -> Array:
        return ((left @ self._mixing) * (right @ self._mixing).conj()).astype(complex) @ self._powers(basis)

    def _powers(self, basis: Basis) -> Array:
        """The diagonal of Uᴴ Rₖ U for each user, (n_tx, n_rx)."""
        return np.array([basis.powers(user) for user in self._users])

    def summed_over_columns(self, columns: int) -> Array:
        summed = np.zeros_like(self._users[0].matrix)
        for gain, user in zip((np.abs(self._mixing) ** 2).sum(0), self._users, strict=True):
            if gain:
                summed += gain * user.matrix
        return summed

    def row_sums(self) -> Array:
        magnitudes = np.abs(self._mixing)
        return (magnitudes * magnitudes.sum(0) @ [np.abs(user.matrix).sum(1) for user in self._users]).ravel()

    def _couples_columns(self, columns: int) -> bool:
        return not is_diagonal(self._mixing)


class PerUser(SpreadUsers):
    """The block-diagonal covariance diag(R₁, …, R_K) of vec(H), which is never expanded.

    covariances  one (n_rx, n_rx) matrix Rₖ = E[hₖ hₖᴴ] for each user, with the user's power in it.
                 A silent user's is zero.
    """

    def __init__(self, covariances: Iterable[ArrayLike | Hermitian]) -> None:
        if not isinstance(covariances, Iterable) or getattr(covariances, "ndim", 3) != 3:
            raise ValueError("PerUser takes a list of one (n_rx, n_rx) matrix for each user; put one in [ ]")
        covariances = list(covariances)
        given = (each for each in covariances if isinstance(each, np.ndarray))
        checks.fits("the users' covariances", sum(each.size for each in given), 16)
        users = [
            Hermitian.checked(f"the covariance of user {index}", matrix)
            for index, matrix in enumerate(covariances)
        ]
        checks.integer("the number of users", len(users), 1, checks.MAX_TX)
        if len(sizes := sorted({user.size for user in users})) > 1:
            raise ValueError(f"all users' covariances must be (n_rx, n_rx), but their sizes are {sizes}")
        super().__init__(users, np.eye(len(users)))

    @property
    def n_tx(self) -> int:
        """The number of users."""
        return len(self._users)

    @property
    def covariances(self) -> Array:
        """Each user's Rₖ, as a new (n_tx, n_rx, n_rx) array."""
        return np.array([user.matrix for user in self._users]) * self._mixing.diagonal()[:, None, None] ** 2

    @property
    def _user_factors(self) -> list[tuple[float, Hermitian]]:
        """Each user's covariance as its mean variance, and a matrix that it is proportional to."""
        gains = (self._mixing.diagonal() ** 2).tolist()
        return [(gain * user.trace / user.size, user) for gain, user in zip(gains, self._users, strict=True)]

    def _colour(self, white: Array) -> Array:
        result = np.empty_like(white)
        for index, (amplitude, user) in enumerate(zip(self._mixing.diagonal(), self._users, strict=True)):
            result[:, index] = white[:, index] @ user.root_transposed.like(white)
            result[:, index] *= float(amplitude * user.level**0.5)
        return result

    def _joined(self, other: Covariance) -> Covariance | None:
        if not isinstance(other, PerUser):
            return None
        if other.n_tx != self.n_tx:
            raise ValueError(f"cannot add {self} and {other}: they have different numbers of users")
        return PerUser(map(Hermitian, self.covariances + other.covariances))

    def __repr__(self) -> str:
        return f"PerUser({self.n_tx} users, rx {self._users[0].size})"


def own_covariance(covariance: Covariance, user: int, n_tx: int) -> Covariance:
    """The covariance of one user's column."""
    return covariance.mixed(np.eye(1, n_tx, user))


def from_users(own: Mapping[int, Covariance], n_tx: int) -> Covariance:
    """The covariance of uncorrelated users, from the own covariances of those that are not silent."""
    terms = []
    for user, covariance in own.items():
        for term in covariance.terms:
            small = Kronecker([[1]], Hermitian(term.dense())) if isinstance(term, Dense) else term
            terms.append(small.mixed(np.eye(n_tx, 1, -user)))
    return merged_per_user(total(terms), n_tx)


def from_full(name: str, value: ArrayLike, n_tx: int) -> Covariance:
    """Check a full covariance of vec(H). One that is block diagonal up to its rounding becomes `PerUser`."""
    matrix = checks.numeric(name, value)
    square = matrix.ndim == 2 and matrix.shape[0] == matrix.shape[1] > 0
    if n_tx > 1 and square and not len(matrix) % n_tx and _is_block_diagonal(matrix, n_tx):
        blocks = matrix.reshape(n_tx, len(matrix) // n_tx, n_tx, -1)
        return PerUser(Hermitian.checked(f"user {k} of {name}", blocks[k, :, k]) for k in range(n_tx))
    return Dense(Hermitian.checked(name, matrix))


def _is_block_diagonal(matrix: Array, n_tx: int) -> bool:
    """Whether every correlation coefficient between two users is within the rounding of the matrix."""
    n_rx = len(matrix) // n_tx
    amplitudes = np.sqrt(np.abs(matrix.diagonal()).astype(float))
    for start in range(0, len(matrix), n_rx):
        own = slice(start, start + n_rx)
        crossed = np.abs(matrix[own])
        crossed[:, own] = 0
        if crossed.any():
            allowed = rounding(matrix[own]) * np.outer(amplitudes[own], amplitudes)
            if not (crossed <= allowed).all():
                return False
    return True


def merged_per_user(covariance: Covariance, n_tx: int) -> Covariance:
    """A sum of terms that keep the users apart, as one `PerUser` where that takes little more memory."""
    terms = covariance.terms
    if len(terms) == 1 or n_tx == 1:
        return covariance
    # The result holds n_tx receive matrices. That may be up to twice as many as the terms hold.
    matrices = sum(isinstance(term, Kronecker) + n_tx * isinstance(term, PerUser) for term in terms)
    if matrices < 2 or 2 * matrices < n_tx or covariance._couples_columns(n_tx):
        return covariance
    return PerUser(Hermitian(own_covariance(covariance, user, n_tx).dense()) for user in range(n_tx))

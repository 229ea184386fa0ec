"""Rough costs of each way to estimate, in single-precision floating-point operations.

Work that is bound by memory or by the interpreter is counted as the operations that BLAS would finish in the
same time. So the constants are operation counts where BLAS runs at full speed, and allowances elsewhere. Only
ratios matter, and only to within a factor of about two.
"""

import math
from dataclasses import dataclass
from functools import cached_property

from .. import checks
from ..model.covariance import Covariance
from ..model.dense import Dense
from ..model.kronecker import Kronecker
from ..model.link import Link
from ..model.per_user import SpreadUsers
from ..model.users import UserLinks, users_decouple
from .direct import suits_user_solves
from .normalized import Normalized
from .preconditioner import has_user_covariances
from .spaces import RealSpace

_CALL = 1e7  # the interpreter's share of one product with a covariance
_PASS = 60  # a pass through memory, for one complex value
_MULTIPLY_ADD = 8  # of complex values: four products and four sums
_REAL_MULTIPLY_ADD = 4  # of a real and a complex value
_TX_MULTIPLY_ADD = 12  # by a Kronecker term's tx factor, which is too small for BLAS's full speed
_TRIANGULAR_SOLVES = 14  # times n², for the pair of solves that one frame needs

# Times n³, for an n x n matrix.
_EIGENDECOMPOSITION = 100  # in double precision, with the rotation of the factors
_CHOLESKY = 2
_USER_CHOLESKY = 3  # of one user's smaller matrix
_LU_FACTORIZATION = 7  # in double precision
_LU_SOLVE = 20  # likewise, and times n² for each right-hand side

_DENSE_ROTATION = 30  # times n_rx · size², to find the diagonal of a full matrix in another basis
_TYPICAL_DEGREE = 1  # of a preconditioned polynomial
_TYPICAL_STEPS = 8  # of conjugate gradients, to find and judge that polynomial


@dataclass(frozen=True)
class Costs:
    """For one period of the statistics of `link`, in which `frames` frames are estimated."""

    link: Link
    frames: int

    @cached_property
    def problem(self) -> Normalized:
        return Normalized(self.link)

    @cached_property
    def users(self) -> UserLinks | None:
        """The link's users, where each can be solved for alone."""
        link = self.link
        fits = 16 * link.n_tx * link.n_rx**2 <= checks.MAX_ARRAY_BYTES  # a complex128 matrix for each
        return UserLinks(link) if fits and users_decouple(link) else None

    @cached_property
    def user_solves(self) -> bool:
        """Whether the Cholesky solve is one for each user."""
        return self.users is not None and suits_user_solves(self.link, self.users)

    def _product(self, covariance: Covariance) -> float:
        """Of multiplying one frame by `covariance`."""
        n_rx, size = self.link.n_rx, covariance.size
        columns = size // n_rx

        def per_value(term: Covariance) -> int:
            if isinstance(term, Dense):
                return _MULTIPLY_ADD * size
            if isinstance(term, Kronecker):
                along_rx = _REAL_MULTIPLY_ADD if isinstance(self.problem.space, RealSpace) else _MULTIPLY_ADD
                return along_rx * n_rx + _TX_MULTIPLY_ADD * columns
            if isinstance(term, SpreadUsers):  # Despread, apply each user's matrix, and spread again.
                return _MULTIPLY_ADD * (n_rx + 2 * columns)
            return 0

        return size * sum(per_value(term) + _PASS for term in covariance.terms)

    def step(self, count: int) -> float:
        """Of one conjugate-gradient step on `count` frames: a product with Z, and as much again beside it."""
        return _CALL + 2 * count * self._product(self.problem.covariance)

    def frames_at(self, degree: int) -> float:
        """Of applying a polynomial to the period's frames. Whitening counts as half a product with Z."""
        z, g = self._product(self.problem.covariance), self._product(self.problem.channel)
        return self.frames * ((degree + 0.5) * z + g)

    def preconditioner(self) -> float:
        """Of building it: one receive eigenbasis, or one for each pilot where users have their own."""
        link = self.link
        cells = (link.channel, *link.interferers, link.noise_covariance)
        bases = link.n_pilots if any(map(has_user_covariances, cells)) and link.n_tx > 1 else 1
        return 10 * _CALL + _EIGENDECOMPOSITION * bases * link.n_rx**3

    def typical_polynomial(self, count: int) -> float:
        """Of the preconditioner, a search on `count` frames or probes, and the period's frames."""
        dense_terms = [term for term in self.problem.covariance.terms if isinstance(term, Dense)]
        rotation = sum(_DENSE_ROTATION * self.link.n_rx * term.size**2 for term in dense_terms)
        search = _TYPICAL_STEPS * self.step(count)
        return self.preconditioner() + rotation + search + self.frames_at(_TYPICAL_DEGREE)

    def _forming_z(self) -> float:
        """Of expanding Z into a full matrix, in three passes a term. It is infinite past the size limit."""
        link, z = self.link, self.problem.covariance
        if link.n_rx * max(link.n_pilots, link.n_tx) > checks.MAX_DENSE:
            return math.inf
        return 3 * _PASS * len(z.terms) * z.size**2

    def cholesky(self) -> float:
        """Of factoring Z, or each user's part of it, and solving for the period's frames."""
        link = self.link
        if self.user_solves:
            solves = self.frames * _TRIANGULAR_SOLVES * link.n_rx**2
            return link.n_tx * (_CALL / 2 + _USER_CHOLESKY * link.n_rx**3 + solves)
        m = link.n_rx * link.n_pilots
        per_frame = _TRIANGULAR_SOLVES * m**2 + self._product(self.problem.channel)
        return 2 * _CALL + self._forming_z() + _CHOLESKY * m**3 + self.frames * per_frame

    def precomputed(self) -> float:
        """Of computing the filter G Z⁻¹, or one for each user, and multiplying the period's frames by it."""
        link = self.link
        if self.users:
            set_up = _CALL + (_LU_FACTORIZATION + _LU_SOLVE) * link.n_rx**3
            return link.n_tx * (set_up + self.frames * _MULTIPLY_ADD * link.n_rx**2)
        m, n = link.n_rx * link.n_pilots, link.n_rx * link.n_tx
        forming = 2 * self._forming_z()  # of G too
        set_up = _CALL + forming + _LU_FACTORIZATION * m**3 + _LU_SOLVE * m**2 * n
        return set_up + self.frames * _MULTIPLY_ADD * m * n

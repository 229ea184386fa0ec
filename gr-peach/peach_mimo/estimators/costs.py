"""Rough costs of each way to estimate, in single-precision floating-point operations.

Work that is bound by memory or by the interpreter is counted as the operations that BLAS would finish in the
same time. Only ratios matter, and only to within a factor of about two.
"""

from dataclasses import dataclass
from functools import cached_property

from .. import checks
from ..model.covariance import Covariance
from ..model.dense import Dense
from ..model.kronecker import Kronecker
from ..model.link import Link
from ..model.per_user import PerUser, Spread
from ..model.users import UserLinks, users_decouple
from .direct import suits_user_solves
from .preconditioner import has_own_bases
from .spaces import RealSpace
from .spectrum import Normalized

_PASS = 60  # over one complex value
_CALL = 1e7  # the interpreter's share of one product
# What a polynomial usually needs: its degree, and the steps that find it.
_TYPICAL_DEGREE, _TYPICAL_STEPS = 1, 8


@dataclass(frozen=True)
class Costs:
    """For one period of the statistics, with `frames` frames."""

    link: Link
    frames: int

    @cached_property
    def problem(self) -> Normalized:
        return Normalized(self.link)

    @cached_property
    def users(self) -> UserLinks | None:
        """The link's users, where each can be solved for alone."""
        link = self.link
        fits = 16 * link.n_tx * link.n_rx**2 <= checks.MAX_ARRAY_BYTES
        return UserLinks(link) if fits and users_decouple(link) else None

    @cached_property
    def user_solves(self) -> bool:
        """Whether the Cholesky solve is one for each user."""
        return self.users is not None and suits_user_solves(self.link, self.users)

    def _product(self, covariance: Covariance) -> float:
        n_rx, size = self.link.n_rx, covariance.size
        along_rx = (4 if isinstance(self.problem.space, RealSpace) else 8) * n_rx
        per_value: dict[type, int] = {Dense: 8 * size, Kronecker: along_rx + 12 * size // n_rx}
        per_value[PerUser] = per_value[Spread] = 8 * n_rx + 16 * size // n_rx
        return size * sum(per_value.get(type(term), 0) + _PASS for term in covariance.terms)

    def step(self, count: int) -> float:
        """Of one conjugate-gradient step on `count` frames."""
        return _CALL + 2 * count * self._product(self.problem.covariance)

    def frames_at(self, degree: int) -> float:
        """Of applying a polynomial to the period's frames."""
        z, g = self._product(self.problem.covariance), self._product(self.problem.channel)
        return self.frames * ((degree + 0.5) * z + g)

    def preconditioner(self) -> float:
        link = self.link
        cells = (link.channel, *link.interferers, link.noise_covariance)
        bases = link.n_pilots if any(map(has_own_bases, cells)) and link.n_tx > 1 else 1
        return 10 * _CALL + 100 * bases * link.n_rx**3

    def typical_polynomial(self, count: int) -> float:
        """Of the preconditioner, a trial on `count` frames, and the period's frames."""
        terms = self.problem.covariance.terms
        dense = sum(30 * self.link.n_rx * term.size**2 for term in terms if isinstance(term, Dense))
        trial = _TYPICAL_STEPS * self.step(count)
        return self.preconditioner() + dense + trial + self.frames_at(_TYPICAL_DEGREE)

    def _dense(self) -> tuple[int, int, float]:
        """M, N, and the cost of forming Z: infinite past the limit."""
        link, terms = self.link, len(self.problem.covariance.terms)
        m, n = link.n_rx * link.n_pilots, link.n_rx * link.n_tx
        return m, n, 3 * _PASS * terms * m**2 if max(m, n) <= checks.MAX_DENSE else float("inf")

    def cholesky(self) -> float:
        link = self.link
        if self.user_solves:
            return link.n_tx * (_CALL / 2 + 3 * link.n_rx**3 + self.frames * 14 * link.n_rx**2)
        m, _, forming = self._dense()
        return (
            2 * _CALL + forming + 2 * m**3 + self.frames * (14 * m**2 + self._product(self.problem.channel))
        )

    def precomputed(self) -> float:
        link = self.link
        if self.users:
            return link.n_tx * (_CALL + 27 * link.n_rx**3 + self.frames * 8 * link.n_rx**2)
        m, n, forming = self._dense()
        return _CALL + 2 * forming + 7 * m**3 + 20 * m**2 * n + self.frames * 8 * m * n

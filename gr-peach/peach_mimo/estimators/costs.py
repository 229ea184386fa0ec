"""Rough costs of each way to estimate, in single-precision floating-point operations.

Work that is bound by memory or by the interpreter is counted as the operations that BLAS would finish in the
same time. Only ratios matter, and only to within a factor of about two.
"""

from dataclasses import dataclass

from .. import checks
from ..model.covariance import Covariance
from ..model.dense import Dense
from ..model.kronecker import Kronecker
from ..model.per_user import PerUser, Spread
from ..model.users import users_decouple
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

    problem: Normalized
    frames: int

    def _product(self, covariance: Covariance) -> float:
        n_rx, size = self.problem.link.n_rx, covariance.size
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

    def typical_polynomial(self, count: int) -> float:
        """Of the preconditioner, a trial on `count` frames, and the period's frames."""
        link, terms = self.problem.link, self.problem.covariance.terms
        bases = link.n_pilots if has_own_bases(self.problem.covariance) else 1
        dense = sum(30 * link.n_rx * term.size**2 for term in terms if isinstance(term, Dense))
        setup = 10 * _CALL + 100 * bases * link.n_rx**3 + dense
        return setup + _TYPICAL_STEPS * self.step(count) + self.frames_at(_TYPICAL_DEGREE)

    def _dense(self) -> tuple[int, int, float]:
        """M, N, and the cost of forming Z: infinite past the limit."""
        link, terms = self.problem.link, len(self.problem.covariance.terms)
        m, n = link.n_rx * link.n_pilots, link.n_rx * link.n_tx
        return m, n, 3 * _PASS * terms * m**2 if max(m, n) <= checks.MAX_DENSE else float("inf")

    def cholesky(self) -> float:
        m, _, forming = self._dense()
        return (
            2 * _CALL + forming + 2 * m**3 + self.frames * (14 * m**2 + self._product(self.problem.channel))
        )

    def precomputed(self) -> float:
        link = self.problem.link
        if users_decouple(link) and 16 * link.n_tx * link.n_rx**2 <= checks.MAX_ARRAY_BYTES:
            return link.n_tx * (_CALL + 27 * link.n_rx**3 + self.frames * 8 * link.n_rx**2)
        m, n, forming = self._dense()
        return _CALL + 2 * forming + 7 * m**3 + 20 * m**2 * n + self.frames * 8 * m * n

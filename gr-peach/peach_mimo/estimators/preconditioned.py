"""A polynomial estimator that stays within a stated loss of MMSE."""

import numpy as np
from numpy.polynomial import Chebyshev

from .. import checks
from ..frames import Array, Filter, energy
from ..model.link import Link
from ..model.simulator import random_phases
from .base import Estimator
from .certificate import Certificate, certify
from .costs import Costs
from .direct import cholesky_filter
from .mmse import MMSE, coupling_factors
from .polynomial import clenshaw
from .preconditioner import Preconditioner
from .spectrum import Normalized

# The share of the allowed loss that is spent. The rest covers the sampling error of the probes.
MARGIN = 0.75
_TYPICAL_DEGREE, _TYPICAL_STEPS = 1, 5


class PreconditionedPEACH(Estimator):
    """The cheapest way found to come within `max_loss_db` of the MMSE error, on any link.

    It rotates Z into a basis where it is nearly diagonal, and fits the shortest polynomial that keeps the
    promise. Where a direct solve is cheaper for `frames` frames, it is exact instead.

    basis    "eigen"; "antenna" if the antennas are uncorrelated; "direct" for a dense solve
    degree   of the polynomial; 0 where the estimate is exact
    loss_db  the loss against MMSE, as measured on the random probes of `seed`
    """

    _apply: Filter

    def __init__(self, link: Link, max_loss_db: float = 0.05, frames: int = 50, seed: int = 0) -> None:
        super().__init__(link)
        self._allowed = MARGIN * (10 ** (checks.number("max_loss_db", max_loss_db, 0, 100) / 10) - 1)
        frames, self._seed = checks.integer("frames", frames, 1, 2**62), checks.seed(seed)
        self._degree, self._excess = 0, 0.0
        self._converged: tuple[Preconditioner, Certificate] | None = None
        self._exact: MMSE | None = None
        if (factors := coupling_factors(link)) is not None:
            self._use_mmse("eigen" if factors else "antenna")
            return
        costs = Costs(Normalized(link), frames)
        direct = min(costs.cholesky(), costs.precomputed())
        if self._fit(costs, direct):
            return
        if direct == float("inf"):
            raise ValueError(
                f"no polynomial comes within {max_loss_db:g} dB of MMSE on {link}, which is also too large "
                "for a direct solve. Allow more loss, or give the link a noise floor"
            )
        if direct == costs.precomputed():
            self._use_mmse("direct")
        else:
            self._basis, self._batch = "direct", max(self._batch, 256)
            self._apply = cholesky_filter(costs.problem, exact=self._allowed < 1e-4)

    def _use_mmse(self, basis: str) -> None:
        self._exact = MMSE(self._link)
        self._basis, self._batch = basis, self._exact._batch
        self._apply = self._exact._filter

    @property
    def basis(self) -> str:
        return self._basis

    @property
    def degree(self) -> int:
        return self._degree

    @property
    def loss_db(self) -> float:
        return float(10 * np.log10(1 + self._excess))

    def _fit(self, costs: Costs, rival: float) -> bool:
        """Adopt a polynomial, unless none keeps the promise at less than the `rival` cost."""
        count = max(6, 6000 // (self._link.n_rx * self._link.n_tx))
        if not self._allowed or costs.polynomial(_TYPICAL_DEGREE, _TYPICAL_STEPS, count) > rival:
            return False
        system = Preconditioner(costs.problem)
        # A quick try settles the usual case. A long polynomial follows finer detail of the spectrum, and a
        # small error drowns in single precision, so those cases get more probes, digits and steps.
        for probes, dtype, most, depth in (
            (count, np.complex64, 16, 1),
            (max(count, 24), np.complex128, checks.MAX_DEGREE, 1),
            (max(count, 24), np.complex128, checks.MAX_DEGREE, 1e-8),
        ):
            each = costs.polynomial(0.5, 1, probes) - costs.polynomial(0, 0, probes)
            steps = int(min(most, 2 * rival / each + 1))
            certificate = certify(system, depth * self._allowed, probes, dtype, steps, self._seed)
            if certificate is None and dtype == np.complex128:
                return False
            found = certificate and certificate.polynomial(self._allowed)
            if not certificate or not found:
                continue
            series, excess = found
            if costs.polynomial(series.degree(), 0, 0) - costs.setup() > rival:
                return False
            relative = certificate.least / (certificate.least + certificate.gains.sum())
            easy = series.degree() <= 5 and self._allowed * relative > 1e-5
            if easy or dtype == np.complex128:
                self._apply = _polynomial_filter(
                    system, series, 0 if easy else 0.05 * self._allowed * relative
                )
                self._basis, self._degree, self._excess = "eigen", series.degree(), excess
                self._converged = system, certificate
                return True
        return False

    def _filter(self, centred: Array) -> Array:
        return self._apply(centred)

    def _mmse_filter(self) -> Filter:
        """The closest thing to MMSE that building has already paid for."""
        if self._converged is None:
            return self._apply
        system, certificate = self._converged
        return _polynomial_filter(system, certificate.spectrum.fit(len(certificate.gains) - 1), 0)

    def __repr__(self) -> str:
        return f"PreconditionedPEACH({self._link}, basis={self._basis!r}, degree={self._degree})"


def _polynomial_filter(system: Preconditioner, series: Chebyshev, tolerance: float) -> Filter:
    """With a `tolerance`, double precision is used if single adds more than that share of error power."""
    problem, slope = system.problem, 4 / float(series.domain[1])
    coefficients = problem.gain * series.coef

    def step(frames: Array) -> Array:
        result = system.z(frames)
        result *= slope
        result -= 2 * frames
        return result

    def apply(centred: Array) -> Array:
        whitened = system.whiten(problem.space.enter(centred))
        return problem.space.leave(system.g(clenshaw(step, coefficients, whitened)))

    if tolerance:
        link = problem.link
        trial = random_phases(np.random.default_rng(0), (4, link.n_pilots, link.n_rx))
        trial = problem.covariance.apply(trial)
        double = apply(trial.astype(complex))
        if not energy(apply(trial) - double).sum() < tolerance * energy(double).sum():
            return lambda centred: apply(centred.astype(complex)).astype(centred.dtype)
    return apply

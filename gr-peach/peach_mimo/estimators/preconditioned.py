"""A polynomial estimator that keeps each user within a stated loss of MMSE."""

from collections.abc import Iterator
from itertools import islice

import numpy as np
from numpy.polynomial import Chebyshev

from .. import checks
from ..frames import Array, Filter
from ..model.link import Link
from .base import Estimator
from .certificate import LEAK, PROBES, SHORT, certify
from .conjugate_gradients import inner, mmse_estimates
from .costs import Costs
from .direct import UserSolves, cholesky_filter
from .mmse import MMSE, coupling_factors
from .polynomial import clenshaw
from .preconditioner import Preconditioner
from .spectrum import lanczos, probes, quadrature, with_leak
from .trial import Reference, Trial, allowed_excess, run_trial, trial_frames

# The reference's distance from MMSE, as a share of the allowed excess. It is a bound, and a loose one.
_REFERENCE_ACCURACY = 0.01
_MAX_STEPS = 8 * checks.MAX_DEGREE  # The reference must go much further than the polynomial.
_PROBE_VALUES = 6000  # Small links average over fewer eigenvalues, and get more probes.
_LARGE = 1000  # From this many coefficients a few probes are enough, and simulated frames take real time.
SINGLE_PRECISION_EXCESS = 1e-4  # A smaller allowance would drown in single precision's rounding.


class PreconditionedPEACH(Estimator):
    """The cheapest way found to keep every user within `max_loss_db` of its MMSE error, on any link.

    It rotates Z into a basis where it is nearly diagonal, and fits the shortest polynomial that keeps the
    promise. Where a direct solve is cheaper for `frames` frames, it is exact instead.

    basis    "eigen"; "antenna" if the antennas are uncorrelated; "direct" for a dense solve, or one a user
    degree   of the polynomial; 0 where the estimate is exact
    loss_db  the worst user's loss against MMSE, or a bound on it, from the random draws of `seed`
    """

    _apply: Filter

    def __init__(self, link: Link, max_loss_db: float = 0.05, frames: int = 50, seed: int = 0) -> None:
        super().__init__(link)
        self._allowed = allowed_excess(checks.number("max_loss_db", max_loss_db, 0, 100))
        frames, self._seed = checks.integer("frames", frames, 1, 2**62), checks.seed(seed)
        self._degree, self._excess = 0, 0.0
        self._exact: MMSE | None = None
        self._reference: Reference = lambda _, received: self._apply(received)
        if (factors := coupling_factors(link)) is not None:
            self._use_mmse("eigen" if factors else "antenna")
            return
        costs = Costs(link, frames)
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
            exact = self._allowed < SINGLE_PRECISION_EXCESS
            if costs.users and costs.user_solves:
                self._apply = UserSolves(link, costs.users, exact)
            else:
                self._apply = cholesky_filter(costs.problem, exact)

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

    def _trial(self, count: int) -> Trial | None:
        return run_trial(self._link, count, self._seed, self._reference)

    def _fit(self, costs: Costs, rival: float) -> bool:
        """Adopt a polynomial, unless none keeps the promise at less than the `rival` cost."""
        if not self._allowed or costs.preconditioner() > rival:
            return False
        problem, link = costs.problem, self._link
        single = problem.suits_single_precision and self._allowed >= SINGLE_PRECISION_EXCESS
        quick = single and link.n_rx * link.n_tx >= _LARGE
        if costs.typical_polynomial(PROBES if quick else trial_frames(link)) > rival:
            return False
        system = Preconditioner(problem)
        if quick and (proof := certify(system, self._allowed, self._seed)):
            self._reference = lambda _, received: _polynomial_filter(system, proof.converged, False)(received)
            self._adopt(_polynomial_filter(system, proof.series, False), proof.series, proof.excess)
            return True
        return self._fit_by_trial(system, single, costs, rival)

    def _fit_by_trial(self, system: Preconditioner, single: bool, costs: Costs, rival: float) -> bool:
        """Try polynomials of rising degree on simulated frames, which also show what rounding costs."""
        count = trial_frames(self._link)
        steps = int(min(_MAX_STEPS, 2 * rival / costs.step(count) + 1))

        def reference(channels: Array, received: Array) -> Array | None:
            frames = received if single else received.astype(complex)
            return mmse_estimates(system, channels, frames, _REFERENCE_ACCURACY * self._allowed, steps)

        if (trial := run_trial(self._link, count, self._seed, reference)) is None:
            return False
        for series in _fits(system, trial.errors.mean(0), single, self._seed):
            if costs.frames_at(series.degree()) > rival:
                return False
            for double in (False,) if single and series.degree() <= SHORT else (False, True):
                apply = _polynomial_filter(system, series, double)
                if (verdict := trial.judge(apply, self._allowed)).sure:
                    self._reference = reference
                    self._adopt(apply, series, verdict.excess)
                    return True
        return False

    def _adopt(self, apply: Filter, series: Chebyshev, excess: float) -> None:
        self._apply, self._basis, self._degree, self._excess = apply, "eigen", series.degree(), excess

    def _filter(self, centred: Array) -> Array:
        return self._apply(centred)

    def __repr__(self) -> str:
        return f"PreconditionedPEACH({self._link}, basis={self._basis!r}, degree={self._degree})"


def _fits(system: Preconditioner, errors: Array, single: bool, seed: int) -> Iterator[Chebyshev]:
    """The best polynomials of rising degree, for the sum of the users' MSEs, each over its least `errors`."""
    link, space, generator = system.problem.link, system.problem.space, np.random.default_rng(seed)
    weights = np.sqrt(errors[errors > 0].min() / np.where(errors > 0, errors, np.inf))[:, None]
    few = max(PROBES, _PROBE_VALUES // (link.n_rx * link.n_tx))
    degree = 0
    # A long polynomial follows finer detail of the spectrum, and so gets more probes and more digits.
    for count, dtype, last in (
        (few, np.complex64 if single else complex, SHORT),
        (max(few, 4 * PROBES), complex, checks.MAX_DEGREE),
    ):
        weighted = (weights * probes(link, count, generator)).astype(dtype)
        start = with_leak(system.g_adjoint(space.enter(weighted)), generator, LEAK)
        recurrence, steps = lanczos(system.z, start), list[tuple[float, float]]()
        while degree <= last:
            # With only degree + 1 nodes the fit would pass through them, and swing wildly in between.
            steps += islice(recurrence, 2 * degree + 1 - len(steps))
            yield quadrature(steps, inner(start, start), LEAK).fit(degree)
            degree += 1 + degree // 4


def _polynomial_filter(system: Preconditioner, series: Chebyshev, double: bool) -> Filter:
    """G Fᴴ p(F Z Fᴴ) F, in the frames' precision or always in `double`."""
    problem, slope = system.problem, 4 / float(series.domain[1])
    coefficients = problem.gain * series.coef

    def step(frames: Array) -> Array:
        result = system.z(frames)
        result *= slope
        result -= 2 * frames
        return result

    def apply(centred: Array) -> Array:
        whitened = system.whiten(problem.space.enter(centred.astype(complex) if double else centred))
        estimates = problem.space.leave(system.g(clenshaw(step, coefficients, whitened)))
        return estimates.astype(centred.dtype, copy=False)

    return apply

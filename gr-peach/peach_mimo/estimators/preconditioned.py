"""An estimator that keeps each user within a stated loss of MMSE, by the cheapest method that it finds.

Let d be the received pilots less their mean, Z their covariance, and G = E[h dᴴ] for the channel h, whose
mean is h̄. The MMSE estimate is h̄ + G Z⁻¹ d. Inverting Z takes (n_rx · n_pilots)³ operations whenever the
statistics change. The polynomial estimator is instead

    ĥ = h̄ + G Fᴴ p(B) F d,    B = F Z Fᴴ ≈ I,    p(λ) ≈ 1/λ,

with the whitener F of `Preconditioner`. It takes one product with B for each degree of p. A user's *excess*
is its MSE beyond that of MMSE, as a share of MMSE's. The promise is that no user's excess is more than

    allowed = 10^(max_loss_db / 10) − 1.

The first of these methods that applies is taken:

1. MMSE itself, if one basis of the antennas decouples all covariances. It is then both exact and cheap.
2. A short polynomial that `certify` vouches for from a few random probes. This is for large, well-conditioned
   links, where simulating frames would take most of the time.
3. A polynomial that passes a `Trial`: rising degrees are compared with MMSE on simulated frames.
4. A direct solve, which is exact: the whole filter G Z⁻¹ or a Cholesky factor, whichever costs less.

Methods 2 and 3 are skipped or abandoned when `Costs` expects method 4 to be cheaper, counting both the set-up
and the frames that the statistics last.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np
from numpy.polynomial import Chebyshev

from .. import checks
from ..frames import Array, Filter
from ..model.link import Link
from .base import Estimator
from .certificate import DITHER, MAX_SHORT_DEGREE, PROBES, certify
from .conjugate_gradients import mmse_estimates
from .costs import Costs
from .direct import CholeskySolve, UserSolves
from .lanczos import LanczosStep, inner, lanczos
from .mmse import DENSE_BATCH, MMSE, coupling_factors
from .preconditioner import Preconditioner
from .probes import channel_probes
from .spectrum import dithered, gauss_quadrature
from .trial import Reference, Trial, allowed_excess, loss_in_db, run_trial, trial_frames

# Rounding in single precision can add about this much excess, so a smaller allowance needs double.
SINGLE_PRECISION_EXCESS = 1e-4
# From this many coefficients, n_rx · n_tx, a few probes are enough, and simulated frames take real time.
LARGE_LINK = 1000
# A trial's stand-in for MMSE may have this share of the allowed excess: too little to sway the verdict.
_REFERENCE_ACCURACY = 0.01
# That stand-in is found by conjugate gradients, which must go much further than the longest polynomial.
_MAX_REFERENCE_STEPS = 8 * checks.MAX_DEGREE
# The least number of values in all probes of a fit. A small link averages over fewer eigenvalues in each.
_PROBE_VALUES = 6000
# A polynomial past `MAX_SHORT_DEGREE` follows finer detail of the spectrum, and needs more probes.
_LONG_FIT_PROBES = 4 * PROBES


class PreconditionedPEACH(Estimator):
    """The cheapest way found to keep every user within `max_loss_db` of its MMSE error.

    It rotates Z into a basis where it is nearly diagonal, and fits the shortest polynomial that keeps the
    promise. Where a direct solve is cheaper, it is exact instead. It raises ValueError if no polynomial
    will do and the link is too large for a direct solve.

    link         the pilots and statistics
    max_loss_db  how far any user's MSE may lie above that of MMSE, in dB; 0 asks for the exact estimate
    frames       how many frames the statistics are expected to last, which weighs set-up against work a frame
    seed         of the random probes and simulated frames that the polynomial is fitted and judged on
    """

    _apply: Filter

    def __init__(self, link: Link, max_loss_db: float = 0.05, frames: int = 50, seed: int = 0) -> None:
        super().__init__(link)
        self._allowed = allowed_excess(checks.number("max_loss_db", max_loss_db, 0, 100))
        frames, self._seed = checks.integer("frames", frames, 1, 2**62), checks.seed(seed)
        # These hold for the exact methods. A polynomial replaces all but `_exact`.
        self._degree, self._excess = 0, 0.0
        self._exact: MMSE | None = None  # the MMSE estimator where that is the method, for `choose_estimator`
        self._reference: Reference = partial(_by_filter, self._filter)

        if coupling_factors(link) is not None:  # method 1
            self._use_mmse()
            return
        costs = Costs(link, frames)
        direct_cost = min(costs.cholesky(), costs.precomputed())  # infinite if the matrices are too large
        if (found := _find_polynomial(costs, direct_cost, self._allowed, self._seed)) is not None:
            self._basis, self._degree, self._excess = "eigen", found.degree, found.excess
            self._apply, self._reference = found.apply, found.reference
        elif direct_cost == math.inf:
            raise ValueError(
                f"no polynomial comes within {max_loss_db:g} dB of MMSE on {link}, which is also too large "
                "for a direct solve. Allow more loss, or give the link a noise floor"
            )
        elif direct_cost == costs.precomputed():
            self._use_mmse()
        else:
            self._use_cholesky(costs)

    def _use_mmse(self) -> None:
        """Compute the whole filter G Z⁻¹ once. It is the slowest to set up and the fastest a frame."""
        self._exact = MMSE(self._link)
        self._basis, self._batch = self._exact.basis, self._exact._batch
        self._apply = self._exact._filter

    def _use_cholesky(self, costs: Costs) -> None:
        """Only factor Z, or each user's part of it, and solve for each batch. That suits few frames."""
        self._basis, self._batch = "direct", max(self._batch, DENSE_BATCH)
        double = self._allowed < SINGLE_PRECISION_EXCESS
        if costs.users and costs.user_solves:
            self._apply = UserSolves(self._link, costs.users, double, costs.frames)
        else:
            self._apply = CholeskySolve(costs.problem, double)

    @property
    def basis(self) -> str:
        """Where it works: "antenna" if the antennas are uncorrelated, "direct" for a solve, or else "eigen".

        "eigen" covers both the polynomials and exact MMSE in an eigenbasis that all covariances share.
        """
        return self._basis

    @property
    def degree(self) -> int:
        """The degree of the polynomial, which may be 0. It is also 0 where the estimate is exact."""
        return self._degree

    @property
    def loss_db(self) -> float:
        """The worst user's loss against MMSE in dB, or a bound on it, from the random draws of `seed`."""
        return loss_in_db(self._excess)

    def _trial(self, count: int) -> Trial | None:
        """`count` simulated frames with MMSE's estimates, on which `choose_estimator` judges rivals."""
        return run_trial(self._link, count, self._seed, self._reference)

    def _filter(self, centred: Array) -> Array:
        return self._apply(centred)

    def _settings(self) -> dict[str, object]:
        return {"basis": self._basis, "degree": self._degree}


@dataclass(frozen=True)
class _Found:
    """A polynomial estimator that keeps the promise."""

    apply: Filter  # G Fᴴ p(B) F
    degree: int
    excess: float  # the worst user's: a bound from the certificate, or a measurement from the trial
    reference: Reference  # a much closer approximation of MMSE, for later trials


def _find_polynomial(costs: Costs, direct_cost: float, allowed: float, seed: int) -> _Found | None:
    """Methods 2 and 3. None if no polynomial is found that is `allowed` and cheaper than `direct_cost`."""
    if allowed == 0 or costs.preconditioner() > direct_cost:
        return None
    link, problem = costs.link, costs.problem
    single = problem.suits_single_precision and allowed >= SINGLE_PRECISION_EXCESS
    # The certificate does not see the rounding in real frames, so it needs single precision to be safe.
    certifiable = single and link.n_rx * link.n_tx >= LARGE_LINK
    if costs.typical_polynomial(PROBES if certifiable else trial_frames(link)) > direct_cost:
        return None
    system = Preconditioner(problem)
    if certifiable and (certificate := certify(system, allowed, seed)):
        return _Found(
            system.polynomial_filter(certificate.polynomial),
            certificate.polynomial.degree(),
            certificate.excess,
            reference=partial(_by_filter, system.polynomial_filter(certificate.near_mmse)),
        )
    return _find_by_trial(system, costs, direct_cost, allowed, single, seed)


def _find_by_trial(
    system: Preconditioner, costs: Costs, direct_cost: float, allowed: float, single: bool, seed: int
) -> _Found | None:
    """Method 3: the first polynomial whose estimates are close enough to MMSE's, for every user.

    Each candidate runs on the simulated frames just as it would on real ones, so its rounding is judged too.
    `single` says whether both the condition of Z and the size of `allowed` are safe in single precision.
    """
    trial_size = trial_frames(costs.link)
    # The costs are good to a factor of two. Once the reference has cost two direct solves, give up.
    max_steps = int(min(_MAX_REFERENCE_STEPS, 2 * direct_cost / costs.step(trial_size) + 1))
    reference = partial(_by_conjugate_gradients, system, single, _REFERENCE_ACCURACY * allowed, max_steps)
    trial = run_trial(costs.link, trial_size, seed, reference)
    if trial is None:
        return None
    for polynomial in _candidates(system, trial.errors.mean(0), single, seed):
        degree = polynomial.degree()
        if costs.frames_at(degree) > direct_cost:
            return None
        # The trial's frames are in single precision. If rounding may be what fails a polynomial, it gets a
        # second chance in double.
        rounding_is_harmless = single and degree <= MAX_SHORT_DEGREE
        for double in (False,) if rounding_is_harmless else (False, True):
            apply = system.polynomial_filter(polynomial, double)
            verdict = trial.judge(apply, allowed)
            if verdict.passed:
                return _Found(apply, degree, verdict.excess, reference)
    return None


def _by_filter(apply: Filter, channels: Array, received: Array) -> Array:
    """A `Reference` from a filter that is MMSE's, or close to it."""
    return apply(received)


def _by_conjugate_gradients(
    system: Preconditioner, single: bool, excess: float, max_steps: int, channels: Array, received: Array
) -> Array | None:
    """A `Reference` that iterates until a bound shows its `excess` over MMSE to be small enough.

    Both stacks are less their means. The true `channels` only set the accuracy, as a share of the error.
    """
    return mmse_estimates(
        system, channels, received if single else received.astype(complex), excess, max_steps
    )


def _candidates(system: Preconditioner, user_mses: Array, single: bool, seed: int) -> Iterator[Chebyshev]:
    """Polynomials of rising degree. Each minimizes Σₖ MSEₖ(p) / user_mses[k], the sum of relative errors.

    `user_mses`, (n_tx,), are MMSE's. Dividing by them keeps a user with a large error from hiding the others.
    Each fit is that of `Spectrum.fit`: Hutchinson's trace estimate from probes F Gᴴ v, Gauss quadrature by
    Lanczos on B, and a weighted least-squares fit of 1/λ on the nodes.
    """
    link, space, generator = system.problem.link, system.problem.space, np.random.default_rng(seed)
    # Scaling a user's part of the probes by w scales its MSE in the fit by w². A silent user gets 0.
    active = user_mses > 0
    user_weights = np.sqrt(user_mses[active].min() / np.where(active, user_mses, np.inf))[:, None]

    def fits(degrees: list[int], probe_count: int, dtype: type) -> Iterator[Chebyshev]:
        """One Lanczos run serves all `degrees`. It is continued only when the next one is asked for."""
        probe_count = max(probe_count, _PROBE_VALUES // (link.n_rx * link.n_tx))
        probes = (user_weights * channel_probes(link, probe_count, generator)).astype(dtype)
        start = dithered(system.g_adjoint(space.enter(probes)), generator, DITHER)
        recurrence = lanczos(system.z, start)
        steps: list[LanczosStep] = []
        for degree in degrees:
            # With only degree + 1 nodes the fit would pass through them, and swing wildly in between.
            nodes = 2 * degree + 1
            steps += islice(recurrence, nodes - len(steps))
            yield gauss_quadrature(steps, inner(start, start), DITHER).fit(degree)

    short = [degree for degree in _degrees() if degree <= MAX_SHORT_DEGREE]
    long = [degree for degree in _degrees() if degree > MAX_SHORT_DEGREE]
    yield from fits(short, PROBES, np.complex64 if single else np.complex128)
    yield from fits(long, _LONG_FIT_PROBES, np.complex128)


def _degrees() -> Iterator[int]:
    """0, 1, 2, 3, 4, 6, 8, 11, …: each about a quarter higher, so that a high degree takes few trials."""
    degree = 0
    while degree <= checks.MAX_DEGREE:
        yield degree
        degree += 1 + degree // 4

"""Finding a short polynomial that keeps every user close to MMSE, without simulating any frames.

Let d be the received pilots less their mean, Z their covariance, R the channel's, and G = E[h dᴴ]. The MMSE
estimate of the channel h is G Z⁻¹ d. With the `Preconditioner`'s whitener F and B = F Z Fᴴ ≈ I, that is
G Fᴴ B⁻¹ F d. A polynomial p(B) in place of B⁻¹ adds to the MSE, summed over the n_tx users,

    excess(p) = tr(G Fᴴ f(B) F Gᴴ),    f(λ) = (λ p(λ) − 1)² / λ.

No user's excess is more than this sum. So every user's MSE is within a factor 1 + `allowed` of MMSE's if

    excess(p) ≤ allowed · minₖ MSEₖ,    MSEₖ = tr(Rₖ − Gₖ Z⁻¹ Gₖᴴ),

where Rₖ and Gₖ are user k's parts of R and G. One run of conjugate gradients gives both sides:

1. Hutchinson's trace estimate. Take random probes v, whose v vᴴ add up to I on average, and b = F Gᴴ v. The
   sum of bᴴ f(B) b over the probes estimates excess(p).
2. Conjugate gradients solve B x = b. Then G Fᴴ x ≈ G Z⁻¹ Gᴴ v, which gives each MSEₖ. They also bound
   rᴴ B⁻¹ r for their residual r, which is the MSE that further steps could remove. Call that bound δ.
3. Gauss quadrature by Lanczos. The m steps of conjugate gradients are also Lanczos steps on B, and so yield
   m nodes λᵢ and masses μᵢ with bᴴ f(B) b ≈ Σ μᵢ f(λᵢ). For a p of degree below m, f is 1/λ plus a polynomial
   that the quadrature sums exactly. On 1/λ it falls short by rᴴ B⁻¹ r, so adding δ makes an upper bound
   (Golub and Meurant, "Matrices, Moments and Quadrature", 2010).
4. For each *short* degree, from 0 to `MAX_SHORT_DEGREE`, fit the p that minimizes Σ μᵢ f(λᵢ). The first that
   meets the inequality is taken.

The probes are random, so the excess is taken at an upper confidence limit and each MSEₖ at a lower one. The
certificate is thus statistical. It is also loose by up to n_tx, since it charges the whole sum to one user.
That costs about one degree where the users are alike, and much less time than simulating frames would. A user
with no power has an MSE of 0, so no polynomial passes on its link.
"""

from dataclasses import dataclass
from itertools import islice

import numpy as np
from numpy.polynomial import Chebyshev

from ..frames import Array
from .conjugate_gradients import conjugate_gradients
from .lanczos import LanczosStep, inner
from .preconditioner import Preconditioner
from .probes import channel_probes, gamma_shape, lowest_share
from .spectrum import dithered, gauss_quadrature

# Enough on a large link, where each probe already averages over a thousand or more coefficients.
PROBES = 6
# Up to this degree, a polynomial can be fitted on so few probes, and in single precision.
MAX_SHORT_DEGREE = 5
# White noise of this relative amplitude is added to b, so that the fit also sees the eigenvalues of B in
# directions that G ignores. It is just above single precision's rounding, and so adds next to no excess.
DITHER = 1e-6
# Twice the steps that the longest short polynomial needs. If the solve takes more, none is likely to do.
_MAX_STEPS = 2 * (MAX_SHORT_DEGREE + 1)
# The solve stops once δ takes no more than this share of an average user's allowed excess.
_SOLVER_SHARE = 0.1
# Each MSEₖ is lowered by this many standard errors. An error in it only scales the allowance, so two do.
_STANDARD_ERRORS = 2


@dataclass(frozen=True)
class Certificate:
    """A polynomial that meets the inequality. Both polynomials approximate 1/λ on the spectrum of B."""

    polynomial: Chebyshev
    excess: float  # the bound on any user's excess MSE, as a share of its MSE under MMSE
    near_mmse: Chebyshev  # the fit of degree m − 1, which stands in for MMSE when other estimators are judged


def certify(system: Preconditioner, allowed: float, seed: int) -> Certificate | None:
    """The shortest polynomial whose relative excess is within `allowed`, or None if no short one passes.

    system   the products with B (`system.z`), G Fᴴ (`system.g`) and F Gᴴ (`system.g_adjoint`)
    allowed  the largest excess MSE of a user, as a share of its MSE under MMSE
    seed     of the probes

    The products work in `space`, which may hold complex vectors as real ones to halve the work. Vectors
    `enter` it first and `leave` it last. Only ratios of MSEs are used, so all are left in one unit: the
    scale of `Normalized`, in which R is `channel_level` · `channel`, times the `energy_gain` by which `enter`
    multiplies squared norms.
    """
    problem, generator = system.problem, np.random.default_rng(seed)
    link, space = problem.link, problem.space

    # Step 1. The stack of all probes is one long vector, so each inner product sums over the probes.
    probes = channel_probes(link, PROBES, generator)  # v, (probes, n_tx, n_rx)
    probes_in_space = space.enter(probes)
    channel_times_probes = space.operator(problem.channel)(probes_in_space) * problem.channel_level  # R v
    right_side = dithered(system.g_adjoint(probes_in_space), generator, DITHER)  # b

    # Step 2. The summed MSE starts at vᴴ R v ≈ tr(R), the error of estimating zero, and falls to MMSE's.
    summed_mse = inner(probes_in_space, channel_times_probes)
    lanczos_steps: list[LanczosStep] = []
    residual_dimensions: list[float] = []
    for step in islice(conjugate_gradients(system, right_side), _MAX_STEPS):
        lanczos_steps.append(step.lanczos)
        # The confidence limit below needs to know over how many complex dimensions each excess is spread.
        # After L + 1 steps the residual shows that: it is (I − B p(B)) b for the best p of degree L.
        dimensions = float(gamma_shape(step.residual.reshape(len(probes), -1)))
        residual_dimensions.append(dimensions / space.parts)  # Two real dimensions make a complex one.
        summed_mse -= step.error_decrease
        if step.error_bound <= _SOLVER_SHARE * allowed * summed_mse / link.n_tx:
            break
    else:  # The solve did not converge.
        return None
    solver_error = step.error_bound  # δ
    error_times_probes = space.leave(channel_times_probes - system.g(step.solution))  # (R − G Z⁻¹ Gᴴ) v
    # An unfinished solve overstates the summed MSE by up to δ, so that is taken off too.
    smallest_mse = _smallest_user_mse(probes, error_times_probes, space.energy_gain) - solver_error

    # Steps 3 and 4.
    spectrum = gauss_quadrature(lanczos_steps, inner(right_side, right_side), DITHER)
    for degree, dimensions_per_probe in enumerate(residual_dimensions[: MAX_SHORT_DEGREE + 1]):
        polynomial = spectrum.fit(degree)
        # The estimate is close to a gamma variable, whose shape is the dimensions of all probes together.
        # With few of them it may come out far too low, so divide by the share of the true excess that it
        # reaches 999 times in 1000.
        share_seen = lowest_share(len(probes) * dimensions_per_probe)
        excess_bound = float((spectrum.excess_mse(polynomial) + solver_error) / share_seen)
        if excess_bound <= allowed * smallest_mse:
            return Certificate(polynomial, excess_bound / smallest_mse, spectrum.fit(len(lanczos_steps) - 1))
    return None


def _smallest_user_mse(probes: Array, error_times_probes: Array, energy_gain: float) -> float:
    """A lower confidence limit of minₖ MSEₖ, times `energy_gain`. Both stacks are (probes, n_tx, n_rx).

    With the error covariance C = R − G Z⁻¹ Gᴴ, the sum of vₖᴴ (C v)ₖ over the probes estimates MSEₖ.
    """
    samples = (probes.conj() * error_times_probes).real.sum(2) * energy_gain  # (probes, n_tx)
    margins = _STANDARD_ERRORS * samples.std(0, ddof=1) * len(probes) ** 0.5  # standard errors of the sums
    return float((samples.sum(0) - margins).min())

"""Preconditioned conjugate gradients (Hestenes and Stiefel, 1952), with a bound on the error that is left.

They solve B x = b, where B = F Z Fᴴ is the received covariance as `Preconditioner` whitens it. Each step
lowers the error energy (x − B⁻¹b)ᴴ B (x − B⁻¹b), which is rᴴ B⁻¹ r for the residual r = b − B x. That cannot
be computed, but it can be bounded. If no eigenvalue of Z is below the noise floor σ², then B ≥ σ² D⁻¹ for the
preconditioner's diagonal D, and so

    rᴴ B⁻¹ r ≤ rᴴ D r / σ².

Stopping on this bound never mistakes a stretch of slow progress for convergence.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ..frames import Array, user_energy
from .lanczos import LanczosStep, inner
from .preconditioner import Preconditioner

_ASSUMED_FLOOR = 1e-9  # σ² as a share of Z's level, where the noise gives less: an SNR of 90 dB


@dataclass(frozen=True)
class Step:
    """The state after a step. The next step overwrites its arrays."""

    solution: Array  # x
    residual: Array  # r
    error_decrease: float  # by how much this step lowered rᴴ B⁻¹ r
    error_bound: float  # rᴴ D r / σ²
    lanczos: LanczosStep  # what the Lanczos recurrence on B, started at b, gives in this step


def conjugate_gradients(system: Preconditioner, right_side: Array) -> Iterator[Step]:
    """The steps towards B x = `right_side`, from x = 0. The whole stack is taken as one vector."""
    problem = system.problem
    bound_weights = problem.space.weights(system.diagonal / max(problem.noise_floor, _ASSUMED_FLOOR))
    bound_weights = bound_weights.real.astype(right_side.real.dtype)  # D / σ²
    solution, residual, direction = np.zeros_like(right_side), right_side.copy(), right_side.copy()
    residual_energy, previous_ratio_over_length = inner(residual, residual), 0.0
    while residual_energy > 0:
        product = system.z(direction)
        curvature = inner(direction, product)
        if not curvature > 0:  # B is singular along the direction, or the numbers have overflowed.
            return
        length = residual_energy / curvature
        solution += length * direction
        product *= length
        residual -= product
        ratio = inner(residual, residual) / residual_energy
        yield Step(
            solution,
            residual,
            error_decrease=length * residual_energy,
            error_bound=inner(residual, bound_weights * residual),
            # The residuals are the Lanczos vectors but for their scale, so α and β need no further product.
            lanczos=(1 / length + previous_ratio_over_length, ratio**0.5 / length),
        )
        direction *= ratio
        direction += residual
        residual_energy *= ratio
        previous_ratio_over_length = ratio / length


def mmse_estimates(
    system: Preconditioner, channels: Array, received: Array, accuracy: float, max_steps: int
) -> Array | None:
    """Estimates whose squared distance from MMSE's is at most `accuracy` times each user's squared error.

    channels  the true channels, (frames, n_tx, n_rx), which give the errors
    received  their centred pilots d, (frames, n_pilots, n_rx)

    It solves B x = F d. User k's estimate Gₖ Fᴴ x is then off by Gₖ Fᴴ B⁻¹ r. Since Gₖ Z⁻¹ Gₖᴴ ≤ Rₖ, the
    squared norm of that is at most λmax(Rₖ) · rᴴ B⁻¹ r. The result is like `channels`, or None if
    `max_steps` were too few.
    """
    problem, space, link = system.problem, system.problem.space, system.problem.link
    amplitude = float(np.sqrt(problem.level))
    max_eigenvalues = link.channel.row_sums().reshape(link.n_tx, -1).max(1)  # Gershgorin's bound for each Rₖ
    active = max_eigenvalues > 0

    def tolerance(errors: Array) -> float:
        """The largest rᴴ B⁻¹ r that is accurate enough for every user, if these are the errors."""
        by_user = user_energy(errors).sum(0)[active] / max_eigenvalues[active]
        return accuracy * space.energy_gain * float(by_user.min())

    # The errors are known only once estimates are formed, which costs a product. So start from the error of
    # estimating zero, and form estimates only when the latest tolerance is met.
    limit = tolerance(channels)
    right_side = system.whiten(space.enter(received / amplitude))
    for step in islice(conjugate_gradients(system, right_side), max_steps):
        if step.error_bound <= limit:
            estimates = space.leave(system.g(step.solution)) * (amplitude * problem.gain)
            limit = tolerance(estimates - channels)
            if step.error_bound <= limit:
                return estimates
    return None

"""Preconditioned conjugate gradients (Hestenes and Stiefel, 1952), with a bound on what is left to gain.

With the residual r = b − Z x, and the noise floor σ² of Z, that is rᴴ Z⁻¹ r ≤ ‖r‖² / σ². So a slow stretch
is never mistaken for convergence.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ..frames import Array, user_energy
from .preconditioner import Preconditioner

_ASSUMED_FLOOR = 1e-9  # of Z's level, where the noise gives none


@dataclass(frozen=True)
class Step:
    """The state after a step. The next step changes its arrays."""

    solution: Array
    residual: Array
    gain: float  # by how much this step lowered rᴴ Z⁻¹ r
    unresolved: float  # the bound on rᴴ Z⁻¹ r
    lanczos: tuple[float, float]  # the step's diagonal and off-diagonal entry of the Lanczos matrix


def conjugate_gradients(system: Preconditioner, start: Array) -> Iterator[Step]:
    """Solve F Z Fᴴ x = `start`, taking the whole stack as one vector."""
    problem = system.problem
    bounding = problem.space.weights(system.diagonal / max(problem.noise_floor, _ASSUMED_FLOOR))
    bounding = bounding.real.astype(start.real.dtype)
    solution, residual, direction = np.zeros_like(start), start.copy(), start.copy()
    power, previous_ratio = inner(residual, residual), 0.0
    while power > 0:
        product = system.z(direction)
        if not (curvature := inner(direction, product)) > 0:
            return
        length = power / curvature
        solution += length * direction
        product *= length
        residual -= product
        ratio = inner(residual, residual) / power
        entries = 1 / length + previous_ratio, ratio**0.5 / length
        yield Step(solution, residual, length * power, inner(residual, bounding * residual), entries)
        direction *= ratio
        direction += residual
        power, previous_ratio = power * ratio, ratio / length


def mmse_estimates(
    system: Preconditioner, channels: Array, received: Array, accuracy: float, max_steps: int
) -> Array | None:
    """Estimates whose squared distance from MMSE's is at most `accuracy` times each user's error.

    User k's estimate Gₖ x is off by Gₖ Z⁻¹ r. Since Gₖ Z⁻¹ Gₖᴴ ≤ Rₖ, its squared norm is at most
    λmax(Rₖ) · rᴴ Z⁻¹ r. The true `channels` give the errors. The result is None after `max_steps`.
    """
    problem, space, link = system.problem, system.problem.space, system.problem.link
    root = float(np.sqrt(problem.level))
    largest = link.channel.row_sums().reshape(link.n_tx, -1).max(1)  # Gershgorin's bound on λmax(Rₖ)
    heard = largest > 0

    def target(errors: Array) -> float:
        return accuracy * space.energy * float((user_energy(errors).sum(0)[heard] / largest[heard]).min())

    wanted = target(channels)
    for step in islice(conjugate_gradients(system, system.whiten(space.enter(received / root))), max_steps):
        if step.unresolved <= wanted:
            estimates = space.leave(system.g(step.solution)) * (root * problem.gain)
            if step.unresolved <= (wanted := target(estimates - channels)):
                return estimates
    return None


def inner(left: Array, right: Array) -> float:
    return float(np.vdot(left, right).real)

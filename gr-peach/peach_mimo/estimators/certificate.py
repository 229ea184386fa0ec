"""A quick proof that a short polynomial keeps every user within its allowed loss.

Conjugate gradients on Z x = Gᴴv, for a few random probes v, show how much MSE a polynomial has beyond MMSE's,
summed over the users. No user's excess is more than that sum. The bound is loose by up to n_tx, which costs
about one degree where the users are alike, and much less time than simulating frames would.
"""

from dataclasses import dataclass
from itertools import islice

import numpy as np
from numpy.polynomial import Chebyshev
from scipy.special import gammaincinv

from ..frames import Array
from .conjugate_gradients import conjugate_gradients, inner
from .preconditioner import Preconditioner
from .spectrum import probes, quadrature, with_leak
from .trial import gamma_shape

LEAK = 1e-6  # See `with_leak`.
SHORT = 5  # Up to this degree, a fit on few probes in single precision is good enough.
PROBES = 6
_MAX_STEPS = 12
_UNRESOLVED = 0.1  # the share of the allowed excess that may be left to the bound on further steps
RISK, _STANDARD_ERRORS = 1e-3, 2  # The probes' sampling error is allowed for: in the excess, and in the MSE.


@dataclass(frozen=True)
class Certificate:
    series: Chebyshev
    excess: float  # a bound on any user's excess MSE, as a share of that user's least MSE
    converged: Chebyshev  # the longest polynomial that the steps have paid for, which stands in for MMSE


def certify(system: Preconditioner, allowed: float, seed: int) -> Certificate | None:
    """The shortest polynomial whose excess is proven to be within `allowed`, if there is a short one."""
    problem, generator = system.problem, np.random.default_rng(seed)
    link, space = problem.link, problem.space
    trial = probes(link, PROBES, generator)
    entered = space.enter(trial)
    prior = space.operator(problem.channel)(entered) * problem.channel_level  # R v

    def least_mse(solution: Array) -> float:
        """The least of the users' MSEs, by Hutchinson's estimate vᴴ (R − G Z⁻¹ Gᴴ) v, on the low side."""
        samples = (trial.conj() * space.leave(prior - system.g(solution))).real.sum(2) * space.energy
        return float((samples.sum(0) - _STANDARD_ERRORS * samples.std(0, ddof=1) * len(trial) ** 0.5).min())

    start = with_leak(system.g_adjoint(entered), generator, LEAK)
    mse, steps, shapes = inner(entered, prior), [], []
    for step in islice(conjugate_gradients(system, start), _MAX_STEPS):
        steps.append(step.lanczos)
        shapes.append(float(gamma_shape(step.residual.reshape(len(trial), -1))) / space.energy)
        mse -= step.gain
        if step.unresolved <= _UNRESOLVED * allowed * mse / link.n_tx:
            break
    else:
        return None
    least = least_mse(step.solution) - step.unresolved
    spectrum = quadrature(steps, inner(start, start), LEAK)
    for degree, shape in enumerate(shapes[: SHORT + 1]):
        # An excess that lies in few directions is one that few probes can miss.
        share_seen = gammaincinv(len(trial) * shape, RISK) / (len(trial) * shape)
        series = spectrum.fit(degree)
        excess = (spectrum.distance(series) + step.unresolved) / share_seen
        if excess <= allowed * least:
            return Certificate(series, excess / least, spectrum.fit(len(steps) - 1))
    return None

"""How far a preconditioned polynomial is from MMSE, found without solving for MMSE.

Conjugate gradients on Z x = Gᴴv, for random probes v, build the best polynomial of each degree. Each step
lowers the MSE by a known amount. What all later steps could still gain is rᴴ Z⁻¹ r for the residual r, and
that is at most ‖r‖² / σ² when Z has a noise floor σ². So a slow stretch is never mistaken for convergence.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Chebyshev

from ..frames import Array
from ..model.diagonal import Diagonal
from ..model.kronecker import Kronecker
from ..model.link import Link
from .preconditioner import Preconditioner
from .spectrum import Spectrum, probes, quadrature, with_leak

_LEAK = 1e-6
_ASSUMED_FLOOR = 1e-9  # of Z's level, where the noise gives none


@dataclass(frozen=True)
class Certificate:
    """All errors are MSEs on the probes, in the units of `Normalized`."""

    spectrum: Spectrum
    gains: Array  # what each degree takes off the MSE
    unresolved: float  # a bound on what higher degrees could take off
    least: float  # a lower bound on the MSE of MMSE

    def polynomial(self, allowed: float) -> tuple[Chebyshev, float] | None:
        """The shortest polynomial whose MSE is within the fraction `allowed` of MMSE's, and its excess."""
        remaining = self.gains[::-1].cumsum()[::-1] - self.gains + self.unresolved
        nodes, masses = np.maximum(self.spectrum.nodes, 1e-300), self.spectrum.masses
        # Conjugate gradients swing wildly between eigenvalues. The fit may not, so it can need more degrees.
        degree = int(np.argmax(remaining <= allowed * self.least))
        while degree < len(self.gains):
            series = self.spectrum.fit(degree)
            excess = (masses / nodes @ (nodes * series(nodes) - 1) ** 2 + self.unresolved) / self.least
            if excess <= allowed:
                return series, float(excess)
            degree += 1 + degree // 8
        return None


def noise_floor(link: Link) -> float:
    """A lower bound on the eigenvalues of Z that is cheap to find."""
    floor = 0.0
    for term in link.noise_covariance.terms:
        if isinstance(term, Diagonal):
            floor += float(term.diagonal().min())
        elif isinstance(term, Kronecker):
            floor += float(np.prod([max(np.linalg.eigvalsh(factor)[0], 0) for factor in (term.tx, term.rx)]))
    return floor


def certify(
    system: Preconditioner, allowed: float, count: int, dtype: type, max_steps: int, seed: int
) -> Certificate | None:
    """Iterate on `count` probes until the unresolved error is small beside the `allowed` excess."""
    problem, generator = system.problem, np.random.default_rng(seed)
    link, space = problem.link, problem.space
    trial = space.enter(probes(link, count, generator).astype(dtype, copy=False))
    mse = _inner(trial, space.operator(problem.channel)(trial)) * problem.channel_level
    floor = max(noise_floor(link) / problem.level, _ASSUMED_FLOOR)
    worst = space.weights(system.diagonal / floor).real.astype(trial.real.dtype)

    residual = with_leak(system.g_adjoint(trial), generator, _LEAK)
    direction, power = residual.copy(), _inner(residual, residual)
    mass, gains, steps, carried = power, [], [], 0.0
    for _ in range(max_steps):
        product = system.z(direction)
        curvature = _inner(direction, product)
        if not curvature > 0:
            return None
        length = power / curvature
        product *= length
        residual -= product
        gains.append(length * power)
        mse -= gains[-1]
        ratio = _inner(residual, residual) / power
        steps.append((1 / length + carried, ratio**0.5 / length))
        unresolved = _inner(residual, worst * residual)
        if unresolved <= 0.25 * allowed * (mse - unresolved):
            return Certificate(quadrature(steps, mass, _LEAK), np.array(gains), unresolved, mse - unresolved)
        if not (mse > 0 and ratio > 0):
            return None
        direction *= ratio
        direction += residual
        power, carried = power * ratio, ratio / length
    return None


def _inner(left: Array, right: Array) -> float:
    return float(np.vdot(left, right).real)

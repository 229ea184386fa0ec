"""The spectrum of Z, which is all that a polynomial estimator's error depends on.

With G = R P̃ᴴ, the estimate G p(Z) d has the MSE  tr(R) + Σᵢ μᵢ (λᵢ |p(λᵢ)|² − 2 Re p(λᵢ)),  where (λᵢ, uᵢ)
are the eigenpairs of Z and μᵢ = ‖G uᵢ‖². Lanczos quadrature gives a few nodes and masses that stand in for
all M of them.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from weakref import WeakKeyDictionary

import numpy as np
from numpy.polynomial import Chebyshev
from numpy.polynomial.chebyshev import chebvander

from ..frames import Array, Filter, energy
from ..model.diagonal import Diagonal
from ..model.kronecker import Kronecker
from ..model.link import Link
from ..model.simulator import random_phases, random_signs
from .mmse import require_dense
from .spaces import best_space

# The nodes are known to single precision at best. A ridge keeps the fit from leaning on more.
_ROUNDING = 1e-7
# Directions that G ignores still carry data, and the polynomial must not overflow there.
_LEAK = 1e-4
# Up to this condition number, a solve in single precision keeps three digits.
SINGLE_CONDITION = 1e4


class Normalized:
    """Z and G at unit level, so that single precision works at any scale.

    The true Z is `level` times `covariance`, and the true G / `level` is `gain` times `g`. The products
    `z`, `g` and `g_adjoint` work on stacks of `space`.
    """

    def __init__(self, link: Link) -> None:
        received, channel = link.received_covariance, link.channel
        power, amplitude = channel.trace() / channel.size, float(np.abs(link.pilots).max())
        self.link = link
        self.level = received.trace() / received.size or 1.0
        self.gain = power * amplitude / self.level
        self.channel_level = 1 / (self.gain * amplitude)  # What `channel` is worth beside g z⁻¹ gᴴ.
        self.covariance = received.scaled(1 / self.level)
        self.channel, self.pilots = channel.scaled(1 / power), link.pilots / amplitude
        self.space = best_space(channel, received)

    @cached_property
    def noise_floor(self) -> float:
        """A lower bound on the eigenvalues of `covariance` that is cheap to find."""
        floor = 0.0
        for term in self.link.noise_covariance.terms:
            if isinstance(term, Diagonal):
                floor += float(term.diagonal().min())
            elif isinstance(term, Kronecker):
                floor += math.prod(max(np.linalg.eigvalsh(factor)[0], 0) for factor in (term.tx, term.rx))
        return floor / self.level

    @cached_property
    def suits_single_precision(self) -> bool:
        return bool(self.covariance.row_sums().max() < SINGLE_CONDITION * self.noise_floor)

    @cached_property
    def z(self) -> Filter:
        return self.space.affine(self.covariance)

    @cached_property
    def g(self) -> Filter:
        return self.space.operator(self.channel, before=self.pilots.conj())

    @cached_property
    def g_adjoint(self) -> Filter:
        return self.space.operator(self.channel, after=self.pilots.T)


@dataclass(frozen=True)
class Spectrum:
    """Ascending nodes λ and their masses μ, in normalized units."""

    nodes: Array
    masses: Array
    leak: float = 0.0  # Mass that is there only to restrain the polynomial, and is not to be estimated.

    def excess(self, series: Chebyshev) -> float:
        """The MSE of the polynomial `series`, less tr(R)."""
        values = series(self.nodes)
        return float(self.masses @ (self.nodes * np.abs(values) ** 2 - 2 * values.real))

    def distance(self, series: Chebyshev) -> float:
        """The MSE of the polynomial `series`, less that of MMSE."""
        nodes = np.maximum(self.nodes, np.finfo(float).tiny)
        return float(self.masses / nodes @ (nodes * series(nodes) - 1) ** 2)

    def fit(self, degree: int) -> Chebyshev:
        """The polynomial of least MSE: a weighted least-squares fit of 1/λ."""
        top = self.nodes[-1] if self.nodes[-1] > 0 else 1.0
        nodes = np.maximum(self.nodes, 1e-14 * top)
        weights = np.sqrt(self.masses * nodes)
        ridge = _ROUNDING * np.sqrt(self.masses @ np.maximum(nodes, 1)) * np.eye(degree + 1)
        design = np.vstack([weights[:, None] * chebvander(2 * nodes / top - 1, degree), ridge])
        target = np.concatenate(
            [np.maximum(self.masses - self.leak, 0) / (weights + 1e-300), np.zeros(degree + 1)]
        )
        return Chebyshev(np.linalg.lstsq(design, target, rcond=None)[0], [0, top])


_exact_spectra: "WeakKeyDictionary[Link, Spectrum]" = WeakKeyDictionary()


def exact_spectrum(problem: Normalized) -> Spectrum:
    """By a dense eigendecomposition, which is kept for as long as the link lives."""
    link = problem.link
    if link not in _exact_spectra:
        require_dense(link, 'The choice "exact"', "Use the default, which never forms the matrix")
        nodes, vectors = np.linalg.eigh(problem.covariance.dense())
        despread = problem.pilots.conj() @ vectors.T.reshape(-1, link.n_pilots, link.n_rx)
        masses = energy(problem.channel.apply(despread))
        _exact_spectra[link] = Spectrum(nodes.clip(0), masses)
    return _exact_spectra[link]


def probes(link: Link, count: int, generator: np.random.Generator) -> Array:
    """Stacks v with Σ v vᴴ ≈ I on the space of H: exactly I where that takes no more than `count`."""
    size = link.n_rx * link.n_tx
    if size <= count:
        return np.eye(size, dtype=np.complex64).reshape(size, link.n_tx, link.n_rx)
    return random_phases(generator, (count, link.n_tx, link.n_rx)) * np.float32(count**-0.5)


def probed_spectrum(problem: Normalized, degree: int, seed: int) -> Spectrum:
    """From a few probes Gᴴv and degree + 1 products with Z, which fix all the moments that the fit uses."""
    link, generator = problem.link, np.random.default_rng(seed)
    # Higher degrees resolve finer detail, and small links average over fewer eigenvalues.
    count = max(8, min(3 * degree - 4, 32), 8000 // (link.n_rx * link.n_tx))
    space = problem.space
    start = with_leak(problem.g_adjoint(space.enter(probes(link, count, generator))), generator)
    return quadrature(
        list(islice(lanczos(problem.z, start), degree + 1)), float(energy(space.leave(start)).sum())
    )


def with_leak(start: Array, generator: np.random.Generator, leak: float = _LEAK) -> Array:
    """Add a trace of every direction to a Lanczos start, so that the fit sees all of Z's spectrum."""
    level = float(np.sqrt(np.vdot(start, start).real / start.size)) or 1.0
    signs = random_signs(generator, start.view(start.real.dtype).shape)
    return start + leak * level * signs.astype(start.real.dtype, copy=False).view(start.dtype)


def lanczos(apply: Filter, start: Array) -> Iterator[tuple[float, float]]:
    """The diagonal and off-diagonal of the Lanczos matrix, taking the whole stack as one vector."""
    vector = start * float(1 / np.sqrt(np.vdot(start, start).real))
    previous, beta = vector, 0.0
    while True:
        product = apply(vector)
        product -= beta * previous
        alpha = float(np.vdot(vector, product).real)
        product -= alpha * vector
        beta = float(np.sqrt(np.vdot(product, product).real))
        yield alpha, beta
        if beta <= 8 * np.finfo(start.dtype).eps * abs(alpha):
            return
        product *= 1 / beta
        previous, vector = vector, product


def _ritz(steps: list[tuple[float, float]]) -> tuple[Array, Array]:
    alphas, betas = np.array(steps).T
    return np.linalg.eigh(np.diag(alphas) + np.diag(betas[:-1], -1))


def quadrature(steps: list[tuple[float, float]], mass: float, leak: float = _LEAK) -> Spectrum:
    """Gauss quadrature from Lanczos steps (Golub and Welsch, 1969), for a start of squared norm `mass`."""
    nodes, vectors = _ritz(steps)
    return Spectrum(nodes, mass * vectors[0] ** 2, 2 * mass * leak**2)


def extreme_eigenvalues(problem: Normalized, seed: int, steps: int = 40) -> tuple[float, float, float]:
    """Lanczos estimates of the least and greatest eigenvalue of z, and the error bound of the greatest."""
    link = problem.link
    start = np.random.default_rng(seed).standard_normal((1, link.n_pilots, 2 * link.n_rx), np.float32)
    steps = min(steps, 2 * link.n_rx * link.n_pilots)  # Half of that would find all, but for rounding.
    taken = list(islice(lanczos(problem.z, problem.space.enter(start.view(np.complex64))), steps))
    nodes, vectors = _ritz(taken)
    return max(float(nodes[0]), 0.0), float(nodes[-1]), taken[-1][1] * abs(float(vectors[-1, -1]))

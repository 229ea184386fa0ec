"""The spectrum of Z, which is all that a polynomial estimator's error depends on.

Let (λᵢ, uᵢ) be the eigenpairs of Z, and μᵢ = ‖G uᵢ‖² with G = R P̃ᴴ. The estimate G p(Z) d has

    MSE(p) = tr(R) + Σᵢ μᵢ (λᵢ |p(λᵢ)|² − 2 Re p(λᵢ)) = MSE(MMSE) + Σᵢ μᵢ λᵢ |p(λᵢ) − 1/λᵢ|².

So the best polynomial is a weighted least-squares fit of 1/λ. The sums need no eigendecomposition. Any
Σᵢ μᵢ f(λᵢ) is tr(G f(Z) Gᴴ), which Hutchinson's trace estimate turns into bᴴ f(Z) b for probes b = Gᴴv.
Then m Lanczos steps from b give a Gauss quadrature of m nodes and masses, which is exact for every
polynomial f up to degree 2m − 1 (Golub and Meurant, "Matrices, Moments and Quadrature", 2010).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from weakref import WeakKeyDictionary

import numpy as np
from numpy.polynomial import Chebyshev
from numpy.polynomial.chebyshev import chebvander

from ..frames import Array, energy, vdot
from ..model.link import Link
from .lanczos import LanczosStep, lanczos, ritz_pairs
from .mmse import require_dense
from .normalized import Normalized
from .probes import channel_probes, random_signs

_RIDGE = 1e-7  # The nodes are known to single precision at best, and the fit must not lean on more.
_LEAST_NODE = 1e-14  # of the greatest. Below it a node is a rounded zero, and may be negative.
_DITHER = 1e-4  # See `dithered`. It is well above single precision's rounding, and 80 dB below the probes.

# Probes for W-PEACH's weights. Eight come within 2% of the least MSE on the paper's scenario.
_FEWEST_PROBES = 8
_PROBES_AT_HIGH_DEGREE = 32
_PROBE_VALUES = 8000  # in all probes together. A small link averages over fewer eigenvalues in each.


@dataclass(frozen=True)
class Spectrum:
    """The λ and μ of the module's formula, or a quadrature for them, in the units of `Normalized`."""

    nodes: Array  # λ, ascending
    masses: Array  # μ
    dither_mass: float = 0.0  # how much of the masses, at most, came from `dithered` and not from G

    def mse_less_prior(self, series: Chebyshev) -> float:
        """MSE(p) − tr(R) for the polynomial `series`. It is negative for any useful one."""
        values = series(self.nodes)
        return float(self.masses @ (self.nodes * np.abs(values) ** 2 - 2 * values.real))

    def excess_mse(self, series: Chebyshev) -> float:
        """MSE(p) − MSE(MMSE) for the real polynomial `series`."""
        nodes = np.maximum(self.nodes, np.finfo(float).tiny)
        return float(self.masses / nodes @ (nodes * series(nodes) - 1) ** 2)

    def fit(self, degree: int) -> Chebyshev:
        """The polynomial of least MSE: it minimizes Σ μ λ (p(λ) − 1/λ)², with a small ridge.

        It is a Chebyshev series on [0, λmax]. The paper's normal equations in powers of λ give the same
        polynomial, but lose all their digits by degree 10.
        """
        top = self.nodes[-1] if self.nodes[-1] > 0 else 1.0
        nodes = np.maximum(self.nodes, _LEAST_NODE * top)
        weights = np.sqrt(self.masses * nodes)
        design = weights[:, None] * chebvander(2 * nodes / top - 1, degree)
        # This is weights / λ, but 0 at a node that holds only dither: there p need only stay small.
        target = np.maximum(self.masses - self.dither_mass, 0) / (weights + 1e-300)
        ridge = _RIDGE * np.sqrt(self.masses @ np.maximum(nodes, 1)) * np.eye(degree + 1)
        design, target = np.vstack([design, ridge]), np.concatenate([target, np.zeros(degree + 1)])
        return Chebyshev(np.linalg.lstsq(design, target, rcond=None)[0], [0, top])


def dithered(start: Array, generator: np.random.Generator, dither: float) -> Array:
    """A Lanczos start plus white noise, of `dither` times its rms value in each real part.

    Probes Gᴴv have no part in directions that G ignores, so Lanczos would not find Z's eigenvalues there.
    But real frames do have a part there, and a polynomial fitted without them could overflow on it.
    """
    rms = float(np.sqrt(vdot(start, start).real / start.size)) or 1.0
    signs = random_signs(generator, start.view(start.real.dtype).shape)
    return start + dither * rms * signs.astype(start.real.dtype, copy=False).view(start.dtype)


def gauss_quadrature(steps: Sequence[LanczosStep], mass: float, dither: float) -> Spectrum:
    """The quadrature from Lanczos `steps`, whose start had the squared norm `mass` and this `dither`.

    The nodes are the Ritz values, and the masses the squared first entries of their eigenvectors (Golub and
    Welsch, "Calculation of Gauss Quadrature Rules", 1969).
    """
    nodes, vectors = ritz_pairs(steps)
    return Spectrum(nodes, mass * vectors[0] ** 2, dither_mass=2 * mass * dither**2)


def probed_spectrum(problem: Normalized, degree: int, seed: int) -> Spectrum:
    """From a few probes Gᴴv and degree + 1 products with Z, which fix all the moments that the fit uses."""
    link, space, generator = problem.link, problem.space, np.random.default_rng(seed)
    # Each degree past 4 resolves finer detail of the spectrum, and gets three more probes.
    for_degree = min(_FEWEST_PROBES + 3 * (degree - 4), _PROBES_AT_HIGH_DEGREE)
    count = max(_FEWEST_PROBES, for_degree, _PROBE_VALUES // (link.n_rx * link.n_tx))
    probes = space.enter(channel_probes(link, count, generator))
    start = dithered(problem.g_adjoint(probes), generator, _DITHER)
    steps = list(islice(lanczos(problem.z, start), degree + 1))
    return gauss_quadrature(steps, float(energy(space.leave(start)).sum()), _DITHER)


_exact_spectra: "WeakKeyDictionary[Link, Spectrum]" = WeakKeyDictionary()


def exact_spectrum(problem: Normalized) -> Spectrum:
    """By a dense eigendecomposition, which is kept for as long as the link lives."""
    link = problem.link
    if link not in _exact_spectra:
        require_dense(link, 'The choice "exact"', "Use the default, which never forms the matrix")
        nodes, vectors = np.linalg.eigh(problem.covariance.dense())
        despread = problem.pilots.conj() @ vectors.T.reshape(-1, link.n_pilots, link.n_rx)  # P̃ᴴ uᵢ
        masses = energy(problem.channel.apply(despread))
        _exact_spectra[link] = Spectrum(nodes.clip(0), masses)
    return _exact_spectra[link]

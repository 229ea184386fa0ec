"""W-PEACH with weights from a sliding window of received frames: the paper's Algorithm 1."""

from __future__ import annotations

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from numpy.polynomial.chebyshev import chebvander

from .. import checks
from ..frames import Array, Filter, energy, finite_frames
from ..metrics import SlidingSum
from ..model.link import Link
from ..model.pilots import despreader, require_separable
from .polynomial import PolynomialEstimator
from .probes import channel_probes
from .spaces import ComplexSpace
from .spectrum import Spectrum, probed_spectrum

# The window holds a matrix of about degree² entries for each frame, and each frame solves such a system.
_MAX_DEGREE = 64
_MAX_WINDOW = 100_000
_BATCH_ENTRIES = 2**18  # of those matrices in one batch, which keeps them in cache
_MAX_PRINTED_PROBES = 256  # The paper takes one probe for each frame of the window; more add nothing.
# The error of the probed trace in b never averages out over frames, so it gets more probes than a fit.
_TRACE_PROBES = 32
_TRACE_PROBE_VALUES = 32000  # in all probes together, so that a small link gets more of them
_RIDGE = 1e-13  # of tr(A): just enough to solve with a singular A in double precision


class OnlineWPEACH(PolynomialEstimator):
    """W-PEACH whose weights follow the last `window` frames. It adapts as it is called, frame by frame.

    link      the pilots and statistics, which also stand in for frames not yet seen
    degree    L, from 0 to 64
    window    how many of the latest frames the weights are fitted on
    form      "stable", or "printed" for Algorithm 1 as in the paper, which is unstable from about degree 4
    seed      of the random probes
    per_user  whether each user has weights of its own, as in `WPEACH`

    The stable form minimizes Stein's unbiased estimate of the MSE, which does not rely on R being right. With
    G = R P̃ᴴ, the Chebyshev polynomials Tₗ, φₗ = G Tₗ(Z) d and z = P̃⁺d, the estimate is h̄ + Σ cₗ φₗ. The
    weights solve A c = b for the window's averages of

        Aᵢⱼ = Re φᵢᴴφⱼ,    bₗ = Re zᴴφₗ − tr(G Tₗ(Z) S P̃⁺ᴴ).

    That needs pilots of full row rank. `nmse` and `weights` describe the latest frame.
    """

    def __init__(
        self,
        link: Link,
        degree: int,
        window: int = 100,
        form: str = "stable",
        seed: int = 0,
        per_user: bool = False,
    ) -> None:
        super().__init__(link, checks.integer("degree", degree, 0, _MAX_DEGREE))
        self._window = checks.integer("window", window, 1, _MAX_WINDOW)
        self._stable = checks.choice("form", form, ("stable", "printed")) == "stable"
        windows = self._window * (link.n_tx if per_user else 1)
        checks.fits(f"a window of {window} at degree {degree}", 4 * windows * (self._degree + 2) ** 2)
        self._batch = max(1, min(self._batch, _BATCH_ENTRIES // (self._degree + 2) ** 2))
        if per_user:
            self._split(lambda _, alone: OnlineWPEACH(alone, degree, window, form, seed))
            return
        problem, generator = self._problem, np.random.default_rng(checks.seed(seed))
        if not self._stable:
            problem.space = ComplexSpace()
        spectrum = probed_spectrum(problem, self._degree, seed)
        self._adopt(spectrum.fit(self._degree))
        self._top = float(self._series.domain[1])
        self._sums = SlidingSum(self._window)
        self._seen = 0

        if self._stable:
            self._prepare_stable(spectrum, generator)
        else:  # b₁ = tr(G Gᴴ), by Hutchinson's trace estimate
            probes = channel_probes(link, min(self._window, _MAX_PRINTED_PROBES), generator)
            self._first_moment = float(energy(problem.g_adjoint(probes)).sum())

    def _prepare_stable(self, spectrum: Spectrum, generator: np.random.Generator) -> None:
        """Find P̃⁺, the [A | b] that the statistics predict for one frame, and the trace in b."""
        link, problem = self._link, self._problem
        require_separable(link.pilots, "OnlineWPEACH", 'Send more pilots, or use WPEACH or form="printed"')
        despread = despreader(link.pilots) / problem.gain
        self._despread = problem.space.left(despread)

        # E[Aᵢⱼ] = Σ μ λ Tᵢ(λ) Tⱼ(λ) and E[bₗ] = Σ μ Tₗ(λ), over the nodes λ and masses μ of the spectrum.
        basis = chebvander(2 * spectrum.nodes / self._top - 1, self._degree)
        columns = np.column_stack([spectrum.nodes[:, None] * basis, np.ones(len(basis))])
        self._prior = basis.T @ (spectrum.masses[:, None] * columns)

        count = max(_TRACE_PROBES, _TRACE_PROBE_VALUES // (link.n_rx * link.n_tx))
        probes = channel_probes(link, count, generator).astype(complex)
        disturbed = link.disturbance_covariance.apply(despread.conj().T @ probes) / problem.level  # S P̃⁺ᴴ v
        features = self._features(problem.space.enter(disturbed))
        self._noise_term = self._inner(features, problem.space.enter(probes)[:, None]).sum(0)[:, 0]

    def _settings(self) -> dict[str, object]:
        return super()._settings() | {"window": self._window, "form": "stable" if self._stable else "printed"}

    def _features(self, frames: Array) -> Array:
        """φₗ for each frame, as (frames, degree + 1, ...), by T₁ = t and Tₗ₊₁ = 2t Tₗ − Tₗ₋₁."""
        previous, current = frames, frames
        features = [self._problem.g(frames)]
        for order in range(self._degree):
            product = self._twice_argument(current)
            following = product - previous if order else product / 2
            previous, current = current, following
            features.append(self._problem.g(current))
        return np.stack(features, 1)

    def _inner(self, left: Array, right: Array) -> Array:
        """Re leftᵢᴴ rightⱼ for each frame, in double precision."""
        a, b = (np.asarray(x.reshape(*x.shape[:2], -1).view(x.real.dtype), float) for x in (left, right))
        return a @ b.swapaxes(1, 2) / self._problem.space.energy_gain

    def _estimate(self, centred: Array) -> Array:
        if self._users is not None:
            return self._users.filter(centred, adapting=True)
        good = finite_frames(centred)
        estimates = np.full((len(centred), self._link.n_tx, self._link.n_rx), np.nan, centred.dtype)
        if good.any():
            # Frames are divided by the root of Z's level, so that all sums are in normalized units.
            root = float(np.sqrt(self._problem.level))
            keeps_precision = self._stable and not self._needs_double
            frames = centred[good].astype(centred.dtype if keeps_precision else complex)
            # For each frame, how many places of the window are still empty.
            missing = (self._window - self._seen - np.arange(1, len(frames) + 1)).clip(0)
            adapt = self._adapt_stably if self._stable else self._adapt_as_printed
            estimates[good] = adapt(frames / root, missing) * (root * self._problem.gain)
            self._seen += len(frames)
        return estimates

    def _adapt_stably(self, frames: Array, missing: Array) -> Array:
        """Estimate each frame with the weights of the window that ends with it."""
        space, entered = self._problem.space, self._problem.space.enter(frames)
        features = self._features(entered)
        despread = self._despread.astype(entered.dtype) @ entered
        systems = self._inner(features, np.concatenate([features, despread[:, None]], 1))  # [A | b]
        systems[..., -1] -= self._noise_term
        # A frame of zeros is a gap in the signal, with no noise in it to correct for.
        blank = ~frames.any((1, 2)) | ~np.isfinite(systems).all((1, 2))
        systems[blank] = self._prior
        systems = self._sums.update(systems) + missing[:, None, None] * self._prior
        a, b = systems[..., :-1], systems[..., -1:]
        ridge = _RIDGE * np.trace(a, 0, 1, 2)[:, None, None] + 1e-300
        weights = np.linalg.solve(a + ridge * np.eye(self._degree + 1), b)[..., 0]
        self._series = Chebyshev(weights[-1], [0, self._top])
        combined = weights[:, None].astype(features.dtype) @ features.reshape(*weights.shape, -1)
        return space.leave(combined.reshape(features[:, 0].shape))

    def _adapt_as_printed(self, frames: Array, missing: Array) -> Array:
        """Algorithm 1, with α_w = 1 / λmax. The probes of b₁ are drawn once, not for every frame.

        A and b are made of the window's moments dᴴ Gᴴ G (α_w Z)ᵏ d. While the window is not yet full,
        the weights are those that the link predicts.
        """
        problem, orders = self._problem, np.arange(self._degree + 1)
        powers = _powers(lambda x: problem.z(x) / self._top, frames, 2 * self._degree)
        weighted = problem.g_adjoint(problem.g(frames))
        moments = self._sums.update(np.einsum("fbn,fkbn->fk", weighted.conj(), powers)) / self._window
        a = moments[:, orders[:, None] + orders]
        b = np.column_stack([np.full(len(a), self._first_moment), moments[:, : self._degree] / self._top])
        weights = (np.linalg.pinv(a, 1e-16) @ b[..., None])[..., 0]
        estimates = problem.g(np.einsum("fk,fkbn->fbn", weights, powers[:, orders]))
        if missing.any():
            estimates[missing > 0] = self._filter(frames[missing > 0]) / problem.gain
        if not missing[-1]:
            scaled = Polynomial(weights[-1] / self._top**orders)
            self._series = scaled.convert(kind=Chebyshev, domain=[0, self._top])
        return estimates


def _powers(apply: Filter, frames: Array, highest: int) -> Array:
    """Aᵏ x for k = 0 … `highest`, as (frames, highest + 1, ...), where `apply` is the product with A."""
    powers = [frames]
    for _ in range(highest):
        powers.append(apply(powers[-1]))
    return np.stack(powers, 1)

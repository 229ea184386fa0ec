"""W-PEACH with weights from a sliding window of received frames: the paper's Algorithm 1."""

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from numpy.polynomial.chebyshev import chebvander

from .. import checks
from ..frames import Array, Filter, energy, finite_frames
from ..metrics import SlidingSum
from ..model.link import Link
from ..model.pilots import despreader, require_separable
from .polynomial import PolynomialEstimator
from .spaces import ComplexSpace
from .spectrum import probed_spectrum, probes

_MAX_DEGREE = 64
_MAX_WINDOW = 100_000


class OnlineWPEACH(PolynomialEstimator):
    """W-PEACH whose weights follow the last `window` frames. It adapts as it is called, frame by frame.

    With `form="stable"` the weights minimize an unbiased estimate of the MSE, which does not rely on R being
    right. With φₗ = G Tₗ(Z) d and z = P̃⁺d, they solve A c = b for the window's averages of
    Aᵢⱼ = Re φᵢᴴφⱼ and bₗ = Re zᴴφₗ − tr(G Tₗ(Z) S P̃⁺ᴴ). That needs pilots of full row rank.

    `form="printed"` is Algorithm 1 as the paper has it. It is unstable from about degree 4.

    The link's statistics stand in for frames not yet seen. `nmse` and `weights` describe the latest frame.
    With `per_user` each user has weights of its own, as in `WPEACH`.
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
        self._batch = max(1, min(self._batch, 2**18 // (self._degree + 2) ** 2))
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

        # Frames are divided by the root of Z's level, so that all sums below are in normalized units.
        if not self._stable:
            self._first_moment = float(
                energy(problem.g_adjoint(probes(link, min(self._window, 256), generator))).sum()
            )
            return
        require_separable(link.pilots, "OnlineWPEACH", 'Send more pilots, or use WPEACH or form="printed"')
        despread = despreader(link.pilots) / problem.gain
        self._despread = problem.space.left(despread)
        basis = chebvander(2 * spectrum.nodes / self._top - 1, self._degree)
        self._prior = basis.T @ (
            spectrum.masses[:, None] * np.column_stack([spectrum.nodes[:, None] * basis, np.ones(len(basis))])
        )

        trial = probes(link, max(32, 32000 // (link.n_rx * link.n_tx)), generator).astype(complex)
        disturbed = link.disturbance_covariance.apply(despread.conj().T @ trial) / problem.level
        features = self._features(problem.space.enter(disturbed))
        self._noise_term = self._inner(features, problem.space.enter(trial)[:, None]).sum(0)[:, 0]

    def _features(self, frames: Array) -> Array:
        """φₗ for each frame, as (frames, degree + 1, ...)."""
        previous, current = frames, frames
        features = [self._problem.g(frames)]
        for order in range(self._degree):
            following = self._step(current)
            previous, current = current, following - previous if order else following / 2
            features.append(self._problem.g(current))
        return np.stack(features, 1)

    def _inner(self, left: Array, right: Array) -> Array:
        """Re leftᵢᴴ rightⱼ for each frame, in double precision."""
        a, b = (np.asarray(x.reshape(*x.shape[:2], -1).view(x.real.dtype), float) for x in (left, right))
        return a @ b.swapaxes(1, 2) / self._problem.space.energy

    def _estimate(self, centred: Array) -> Array:
        if self._users is not None:
            return self._users.filter(centred, adapting=True)
        good = finite_frames(centred)
        estimates = np.full((len(centred), self._link.n_tx, self._link.n_rx), np.nan, centred.dtype)
        if good.any():
            root = float(np.sqrt(self._problem.level))
            frames = centred[good].astype(
                centred.dtype if self._stable and not self._needs_double else complex
            )
            missing = (self._window - self._seen - np.arange(1, len(frames) + 1)).clip(0)
            adapt = self._adapt_stably if self._stable else self._adapt_as_printed
            estimates[good] = adapt(frames / root, missing) * (root * self._problem.gain)
            self._seen += len(frames)
        return estimates

    def _adapt_stably(self, frames: Array, missing: Array) -> Array:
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
        ridge = 1e-13 * np.trace(a, 0, 1, 2)[:, None, None] + 1e-300
        weights = np.linalg.solve(a + ridge * np.eye(self._degree + 1), b)[..., 0]
        self._series = Chebyshev(weights[-1], [0, self._top])
        combined = weights[:, None].astype(features.dtype) @ features.reshape(*weights.shape, -1)
        return space.leave(combined.reshape(features[:, 0].shape))

    def _adapt_as_printed(self, frames: Array, missing: Array) -> Array:
        """α_w is 1 / λmax. The probes of b₁ are drawn once, not for every frame."""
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
    powers = [frames]
    for _ in range(highest):
        powers.append(apply(powers[-1]))
    return np.stack(powers, 1)

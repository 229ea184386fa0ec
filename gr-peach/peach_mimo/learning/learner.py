"""Learning a `Link` from noisy received pilots."""

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..estimators.base import checked_frames
from ..frames import Array, adjoint, energy, stack
from ..model.hermitian import Hermitian
from ..model.kronecker import Kronecker
from ..model.link import Link, checked_pilots
from ..model.pilots import despreader, require_separable, spare_dimensions
from .noise import noise_floor
from .structures import STRUCTURES, Evidence
from .window import FOLDS, Folds, Window

MIN_FRAMES = 2 * FOLDS
_VAGUE = 1e7  # How far the variance of an unknown channel lies above the noise.


class CovarianceLearner:
    """Learns the mean and covariance of H from the last `window` frames of received pilots.

    pilots     P, (n_tx, n_pilots), of full row rank
    noise      the noise variance, or None to learn it from spare pilots or from silent frames
    structure  "diagonal", "shrinkage", "kronecker", "toeplitz" (Kronecker, for a uniform linear array),
               or "auto", which chooses and blends by cross-validation
    fading     weigh frames by exp(−age / window) in place of a sharp cut

    Interferers on the same pilots look exactly like the channel. Only `update_silent` can tell them apart.
    """

    def __init__(
        self,
        pilots: ArrayLike,
        n_rx: int,
        noise: float | None = None,
        structure: str = "auto",
        window: int = 500,
        fading: bool = False,
    ) -> None:
        self._pilots = checked_pilots(pilots)
        require_separable(self._pilots, "Learning", "Send more pilots")
        self._n_rx = checks.integer("n_rx", n_rx, 1, checks.MAX_RX)
        self._noise = None if noise is None else checks.number("the noise variance", noise, 0)
        self._structure = checks.choice("structure", structure, STRUCTURES)
        shape = len(self._pilots), self._n_rx
        if structure == "shrinkage":
            checks.integer(
                'n_rx · n_tx for the structure "shrinkage"', shape[0] * shape[1], 1, checks.MAX_DENSE
            )
        self._despread, self._spare = despreader(self._pilots), spare_dimensions(self._pilots)
        self._frames, self._silent = Window(window, fading, shape), Window(window, fading, shape)
        self._measured_noise = Window(window, fading, (), float)
        self._skipped = 0

    @property
    def frames(self) -> int:
        """How many frames `update` has taken in."""
        return self._frames.seen

    @property
    def skipped(self) -> int:
        """How many frames were left out for holding NaN, Inf or only zeros."""
        return self._skipped

    @property
    def ready(self) -> bool:
        """Whether there are enough frames, and a noise level. Until then `link` gives least squares."""
        knows_noise = (
            self._noise is not None or len(self._measured_noise) > 0 or len(self._silent) >= MIN_FRAMES
        )
        return knows_noise and len(self._frames) >= MIN_FRAMES

    def update(self, received: ArrayLike) -> None:
        """Take in received pilots, (..., n_rx, n_pilots), oldest first."""
        self._take(received, self._frames)

    def update_silent(self, received: ArrayLike) -> None:
        """Take in what was received in the pilots' place while our own users sent nothing."""
        self._take(received, self._silent)

    def update_noise(self, variance: float) -> None:
        """Take in a noise variance that was measured elsewhere, for a learner that was given none."""
        self._measured_noise.push(np.array([checks.number("the noise variance", variance, 0)]))

    def _take(self, received: ArrayLike, window: Window) -> None:
        frames = stack(checked_frames(received, self._n_rx, self._pilots.shape[1]))
        for start in range(0, len(frames), 256):
            part = frames[start : start + 256].astype(complex)
            with np.errstate(invalid="ignore", over="ignore"):
                despread = (self._despread @ part).astype(np.complex64)
                good = np.isfinite(energy(part) + energy(despread)) & part.any((1, 2))
            self._skipped += int((~good).sum())
            window.push(despread[good])
            if len(self._spare) and good.any():
                self._measured_noise.push(energy(self._spare @ part[good]) / (len(self._spare) * self._n_rx))

    def link(self) -> Link:
        """The statistics as they stand."""
        if not self.ready:
            return self._least_squares()
        frames, mean = Folds.centred(self._frames)
        silent, offset = Folds.centred(self._silent) if len(self._silent) >= MIN_FRAMES else (None, None)
        unit_noise = self._despread @ adjoint(self._despread)
        noise = self._noise_level(silent, unit_noise)
        if not (noise or any(fold.any() for fold in frames.frames)):
            return self._least_squares()

        fit, interferers = STRUCTURES[self._structure], []
        if silent is not None:
            # Power within the sampling error of the noise is no interferer, and the noise is known better.
            power = float(silent.shares @ [energy(fold).sum() for fold in silent.frames])
            margin = 1 + 4 / np.sqrt(silent.count * self._n_rx * len(unit_noise))
            if power > margin * noise * self._n_rx * unit_noise.trace().real:
                interferers = [fit(Evidence(silent, noise * unit_noise))]
        channel = fit(Evidence(frames, noise * unit_noise, silent if interferers else None))
        if offset is not None:
            mean = -offset if mean is None else mean - offset
        return Link(
            self._pilots,
            channel,
            interferers,
            noise,
            None if mean is None else mean.T,
            None if offset is None else offset.T @ self._pilots,
        )

    def _noise_level(self, silent: Folds | None, unit_noise: Array) -> float:
        if self._noise is not None:
            return self._noise
        if len(self._measured_noise):
            return float(np.dot(*self._measured_noise.contents()))
        assert silent is not None
        return noise_floor(silent, unit_noise)

    def _least_squares(self) -> Link:
        """A prior so vague that every estimator is least squares. Z is white, so polynomials are exact."""
        measured = float(np.dot(*self._measured_noise.contents())) if len(self._measured_noise) else 0.0
        noise, antennas = self._noise or measured or 1.0, Hermitian(np.eye(self._n_rx))
        channel = Kronecker(Hermitian(_VAGUE * noise * self._despread @ adjoint(self._despread)), antennas)
        if not len(self._spare):
            return Link(self._pilots, channel, noise=noise)
        spare = _VAGUE * adjoint(self._spare) @ self._spare + np.eye(self._pilots.shape[1])
        return Link(self._pilots, channel, noise=Kronecker(Hermitian(noise * spare), antennas))

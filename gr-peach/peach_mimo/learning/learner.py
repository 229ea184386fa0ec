"""Learning a `Link` from noisy received pilots."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..copying import Stateful
from ..estimators.base import Estimator, checked_frames
from ..frames import Array, adjoint, energy, stack
from ..model.link import Link, checked_pilots
from ..model.pilots import despreader, require_separable, spare_dimensions
from .changes import ChangeDetector
from .fit import fit_link, forgetting, least_squares_link
from .folds import Folds
from .noise import antenna_levels, noise_floor, with_live_antennas
from .structures import STRUCTURES
from .window import MIN_FRAMES, Window

BATCH = 256  # frames that are taken in at a time, which bounds the copies in double precision


class CovarianceLearner(Stateful):
    """Learns the mean and covariance of H from the last `window` frames of received pilots.

    pilots     P, (n_tx, n_pilots), of full row rank
    n_rx       the number of receive antennas
    noise      the noise variance, or one for each antenna; None learns it from spare pilots or silent frames
    structure  "diagonal", "shrinkage", "kronecker", "toeplitz" (Kronecker, for a uniform linear array),
               "per_user", or "auto", which chooses and blends by cross-validation
    window     how many frames are remembered, 8 or more
    fading     weigh frames by exp(−age / window) in place of a sharp cut
    check      test each frame against the last `link`, and start afresh for a user that has changed.
               The links then ask their estimators for a check too.

    Interferers on the same pilots look exactly like the channel. Only `update_silent` can tell them apart.
    """

    def __init__(
        self,
        pilots: ArrayLike,
        n_rx: int,
        noise: ArrayLike | None = None,
        structure: str = "auto",
        window: int = 500,
        fading: bool = False,
        check: bool = True,
    ) -> None:
        self._pilots = checked_pilots(pilots)
        require_separable(self._pilots, "Learning", "Send more pilots")
        self._n_rx = checks.integer("n_rx", n_rx, 1, checks.MAX_RX)
        self._noise = None if noise is None else checks.antenna_variances(noise, self._n_rx)
        self._structure = checks.choice("structure", structure, STRUCTURES)
        n_tx, n_rx = len(self._pilots), self._n_rx
        if structure == "shrinkage":
            checks.integer('n_rx · n_tx for the structure "shrinkage"', n_tx * n_rx, 1, checks.MAX_DENSE)
        if structure == "per_user":
            checks.fits("a covariance for each user", n_tx * n_rx**2, np.dtype(complex).itemsize)
        self._despread, self._spare = despreader(self._pilots), spare_dimensions(self._pilots)
        self._frames = Window(window, fading, (n_tx, n_rx))
        self._silent = Window(window, fading, (n_tx, n_rx))
        self._measured_noise = Window(window, fading, (n_rx,), float)
        self._skipped = 0
        self._check, self._detector = bool(check), ChangeDetector(n_tx)
        self._latest: Link | None = None  # the link that frames are checked against
        self._restarts = np.zeros(n_tx, int)
        # For each user, how many frames and silent frames had been seen when it last started afresh.
        self._first, self._first_silent = np.zeros((2, n_tx), int)

    def __repr__(self) -> str:
        settings = f"{self._structure!r}, window={self._frames.length}"
        return f"CovarianceLearner({self._n_rx} x {len(self._pilots)}, {settings}, {self.frames} frames seen)"

    @property
    def frames(self) -> int:
        """How many frames `update` has taken in."""
        return self._frames.seen

    @property
    def skipped(self) -> int:
        """How many frames were left out for holding NaN, Inf or only zeros."""
        return self._skipped

    @property
    def restarts(self) -> Array:
        """For each user, (n_tx,), how often it has changed, so that learning started afresh."""
        return self._restarts.copy()

    @property
    def ready(self) -> bool:
        """Whether there are enough frames, and a noise level. Until then `link` gives least squares."""
        knows_noise = (
            self._noise is not None or len(self._measured_noise) > 0 or len(self._silent) >= MIN_FRAMES
        )
        return knows_noise and len(self._frames) >= MIN_FRAMES

    def update(self, received: ArrayLike) -> None:
        """Take in frames.

        received  the received pilots Y, (..., n_rx, n_pilots), oldest first
        """
        frames = self._stacked(received)
        while len(frames):
            taken, _ = self._take_until_change(frames)
            frames = frames[taken:]

    def update_silent(self, received: ArrayLike) -> None:
        """Take in what was received in the pilots' place while our own users sent nothing.

        received  interference and noise alone, (..., n_rx, n_pilots), oldest first
        """
        frames = self._stacked(received)
        for start in range(0, len(frames), BATCH):
            part = frames[start : start + BATCH].astype(complex)
            self._take(part, self._usable(part), self._silent)

    def update_noise(self, variance: ArrayLike) -> None:
        """For a learner that was given no noise: take in a measurement of it.

        variance  the noise variance, or one for each antenna, (n_rx,)
        """
        self._measured_noise.push(checks.antenna_variances(variance, self._n_rx)[None])

    def update_noises(self, variances: ArrayLike) -> None:
        """Internal: `update_noise` for many measurements.

        variances  (count,), or (count, n_rx), oldest first
        """
        values = checks.constant("variances", variances)
        values = values[:, None] if values.ndim == 1 else values
        if values.ndim != 2 or values.shape[1] not in (1, self._n_rx):
            raise ValueError(f"variances must be (count,) or (count, {self._n_rx}), not {values.shape}")
        if values.imag.any() or (values.real < 0).any():
            raise ValueError("variances must be real, and none negative")
        self._measured_noise.push(values.real)

    def link(self) -> Link:
        """The statistics as they stand. The frames that follow are checked against them."""
        return self._publish(self._pending_fit()(), self.frames)

    def _stacked(self, received: ArrayLike) -> Array:
        return stack(checked_frames(received, self._n_rx, self._pilots.shape[1]))

    def _usable(self, frames: Array) -> Array:
        """Which frames are not all zero, and are finite even in the window's single precision."""
        with np.errstate(invalid="ignore", over="ignore"):
            despread = (self._despread @ frames).astype(np.complex64)
            return np.isfinite(energy(frames) + energy(despread)) & frames.any((1, 2))

    def _take(self, frames: Array, usable: Array, window: Window) -> None:
        self._skipped += int((~usable).sum())
        window.push(self._despread @ frames[usable])
        if len(self._spare):  # What is orthogonal to all pilots is noise.
            self._measured_noise.push((np.abs(self._spare @ frames[usable]) ** 2).mean(1))

    def _take_until_change(self, frames: Array) -> tuple[int, Array]:
        """Take in the start of a stack. Return how many frames that was, and who changed in the last of them.

        A change is only ever in the first usable frame, so that the caller can act on it at that very frame.
        """
        frames = frames[:BATCH].astype(complex)
        usable = self._usable(frames)
        places = np.flatnonzero(usable)
        count, changed = self._detector.scan(frames[usable])
        if changed.any():
            assert self._latest is not None
            self._first[changed], self._first_silent[changed] = self._frames.seen, self._silent.seen
            self._restarts += changed
            self._latest = forgetting(self._latest, changed, self._despread @ frames[places[0]])
        stopped_early = changed.any() or count < len(places)
        taken = places[count - 1] + 1 if stopped_early else len(frames)
        self._take(frames[:taken], usable[:taken], self._frames)
        return int(taken), changed

    def _pending_fit(self) -> Callable[[], Link]:
        """A function that fits the frames so far. It has its own copy of them, so any thread may call it."""
        known = self._known_noise()
        if not self.ready:
            level = 0.0 if known is None else float(known.mean())
            return partial(least_squares_link, self._pilots, self._n_rx, level or 1.0)
        frames, silent = self._frames.history(self._first), self._silent.history(self._first_silent)

        def fit() -> Link:
            noise = known
            if noise is None:
                folds, _ = Folds.centred(silent.frames, silent.weights)
                floor = noise_floor(folds, self._despread @ adjoint(self._despread))
                noise = np.full(self._n_rx, floor)
            return fit_link(self._pilots, self._structure, frames, silent, noise, self._check)

        return fit

    def _publish(self, link: Link, seen: int, estimator: Estimator | None = None) -> Link:
        """Check the frames to come against a link that was fitted when `seen` frames had been taken in."""
        self._latest = link
        learned = seen - self._first >= MIN_FRAMES  # The other users have no statistics to contradict.
        self._detector.watch(link, link.check & learned, estimator)
        return link

    def _known_noise(self) -> Array | None:
        if self._noise is not None:
            return with_live_antennas(self._noise)
        return antenna_levels(*self._measured_noise.contents()) if len(self._measured_noise) else None

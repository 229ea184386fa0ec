"""Carrier offsets: measuring the common one and each user's own, and undoing those in the training.

Each estimator also returns its variance, by which it is weighted over the frames.
"""

import numpy as np
from scipy.ndimage import minimum_filter1d

from .. import checks
from ..frames import Array, adjoint
from ..model.pilots import despreader
from ..significance import STANDARD_ERRORS, TINY, power_limit
from ..waveforms.cuts import Cuts
from ..waveforms.frame import TrainedFrame
from ..waveforms.leakage import leaked
from ..waveforms.ofdm import OFDMFrame

_GRID_POINTS = 24  # of the MUSIC search, for each cycle of the phase over the training
_WIDEST = 0.45  # spacings between a user's offset and the common one; the halves are ambiguous at 0.5
_TYPICAL = 0.04  # spacings, or 0.25 ppm at 2.45 GHz and 1 MS/s. A larger offset needs a deeper null.
_CANDIDATES, _NEWTON_STEPS = 8, 3  # nulls that are refined for each user, and steps for each
_ROUNDING = 1e-9  # the depth below which all nulls are alike in single precision


def repetition_offset(products: Array, lag: int) -> tuple[float, float]:
    """Moose's estimator (1994) and its variance, from the `products` y(n + lag) y*(n) of values that repeat.

    The offset is arg Σ products / (2π lag), known only up to multiples of 1 / lag. Its variance follows from
    how the products scatter about that phase. It is NaN if there is no signal.
    """
    if not (total := products.sum()):
        return np.nan, np.inf
    scatter = np.sum((products / total).imag ** 2)
    return float(np.angle(total)) / (2 * np.pi * lag), float(scatter) / (2 * np.pi * lag) ** 2


def turned_pilots(frame: TrainedFrame, offsets: Array) -> Array:
    """The pilots as each user's offset turns them: (trainings, n_tx, symbols).

    Both halves of an OFDM pair count as symbols. An offset can turn one user's pilots into another's from
    pair to pair, and then only the turn between the halves tells the two apart.
    """
    halves = np.array([-0.5, 0.5]) * frame.fft_size if isinstance(frame, OFDMFrame) else np.zeros(1)
    times = np.add.outer(frame.training_centres, halves).reshape(frame.trainings, 1, -1)
    return np.repeat(frame.pilots, len(halves), 1) * np.exp(2j * np.pi * offsets[:, None] * times)


def training_without(frame: TrainedFrame, windows: Cuts, offsets: Array) -> Array:
    """The training, (frames, symbols, carriers, n_rx), as it would be if no user had its own offset.

    Least squares with the turned pilots gives each user's channel. The interference between carriers that
    those predict is taken off, and the channels are spread again with the pilots as they were sent.
    """
    if not offsets.any():
        return frame.received_training(windows)
    training = (frame.training_halves if isinstance(frame, OFDMFrame) else frame.received_training)(windows)
    turned, shape = turned_pilots(frame, offsets), (-1, *training.shape[2:])
    despread = np.array([despreader(pilots) for pilots in turned], np.complex64)
    channels = despread @ training.reshape(len(training), frame.trainings, turned.shape[2], -1)
    if isinstance(frame, OFDMFrame):
        # The leakage is linear, so it is worked out after despreading.
        mixing = (despread @ turned.swapaxes(1, 2) * offsets * frame.fft_size).astype(np.complex64)
        sequence = frame.training[:, None].astype(np.complex64)
        leakage = leaked(frame, (mixing @ channels).reshape(shape) * sequence) * (1 / sequence)
        channels -= leakage.reshape(channels.shape)
    return (frame.pilots.T.astype(np.complex64) @ channels).reshape(len(training), *shape)


def training_noise(frame: TrainedFrame, offsets: Array) -> float:
    """Its noise variance over that of a sample. It rises, as pilots that turn are not orthogonal."""
    if not offsets.any():
        return frame.training_noise
    turned = turned_pilots(frame, offsets)[0]
    after, before = (np.linalg.norm(despreader(each), axis=1) ** 2 for each in (turned, frame.pilots))
    return float(np.mean(after[before > 0] / before[before > 0]))


class TrainingOffsets:
    """Each user's offset from OFDM training, by MUSIC (Schmidt, 1986).

    At one carrier and antenna, the 2 · n_pilots halves that are sent at the times t form the snapshot

        y = Σₖ hₖ aₖ(fₖ) + noise,   with the steering vector aₖ(f) = pₖ ∘ exp(j 2π f t),

    where pₖ has each of user k's pilots twice, at unit norm. The users fill at most half of this space. With
    the noise subspace E of the snapshots' covariance, fₖ is where the null spectrum ‖Eᴴ aₖ(f)‖² is least.
    """

    def __init__(self, frame: TrainedFrame) -> None:
        size = len(frame.sequence)
        times = np.add.outer(frame.repeated[frame.has_preamble :], [0, size]).ravel()
        self._times = times - times.mean()
        self._step = 1 / (_GRID_POINTS * (np.ptp(times) + size))
        self._typical = _TYPICAL / size
        side = int(_WIDEST / size / self._step)
        values = (2 * side + 1) * len(times) * max(frame.n_tx, 2)
        search = f"the search for {frame.n_tx} users' own carrier offsets over {frame.n_pilots} pilots"
        checks.fits(search, values, 16, "give the frame fewer users or pilots")
        self._grid = np.arange(-side, side + 1) * self._step
        self._grid_phasors = np.exp(2j * np.pi * np.outer(self._times, self._grid))
        norms = np.linalg.norm(frame.pilots, axis=1, keepdims=True)
        self._pilots = np.repeat(frame.pilots / np.where(norms > 0, norms, 1), 2, 1) * 0.5**0.5

    def __call__(self, training: Array, noise: float) -> tuple[Array, Array]:
        """The offsets and their variances, (n_tx,), from (2 · n_pilots, carriers, n_rx) in white `noise`.

        Over M snapshots, MUSIC's variance is (1 + SNR) / (2 M SNR² ‖Eᴴ ∂a/∂f‖²) (Stoica and Nehorai, 1989).
        It is inf for a user that is too weak to measure. An absent user's pilots may turn into a present
        one's, so only as many users count as the snapshots have strong dimensions: those with the deepest
        nulls.
        """
        snapshots = training.reshape(len(self._times), -1) / np.float32(noise**0.5)
        dimensions, count = snapshots.shape
        eigenvalues, vectors = np.linalg.eigh((snapshots @ adjoint(snapshots)).astype(complex) / count)
        floor = max(eigenvalues[: dimensions // 2].mean(), 1.0)
        edge = (1 + (dimensions / count) ** 0.5) ** 2 + STANDARD_ERRORS / count**0.5  # that noise reaches
        rank = min(np.count_nonzero(eigenvalues > edge * floor), len(self._pilots), dimensions // 2)
        projectors = adjoint(vectors[:, : dimensions - rank]) * self._pilots[:, None]
        offsets, curvatures, depths = self._deepest_nulls(projectors)

        # Capon's power (1969), 1 / aᴴR⁻¹a, since a strong neighbour would leak into aᴴRa.
        steering = self._pilots * np.exp(2j * np.pi * np.outer(offsets, self._times))
        inverse_powers = np.abs(steering.conj() @ vectors) ** 2 @ (floor / np.maximum(eigenvalues, floor))
        snrs = 1 / inverse_powers.clip(TINY) - 1
        heard = (depths.argsort().argsort() < rank) & (snrs > STANDARD_ERRORS * (dimensions / count) ** 0.5)
        variances = (1 + snrs) / (2 * count * curvatures * np.where(heard, snrs, 1) ** 2)
        # Users with like channels leave signal in E. That makes the null shallow, and moves it.
        return offsets, np.where(heard, np.maximum(variances, depths / (2 * curvatures)), np.inf)

    def _deepest_nulls(self, projectors: Array) -> tuple[Array, Array, Array]:
        """Each user's offset, ‖Eᴴ ∂a/∂f‖² and the null's depth. `projectors` are Eᴴ diag(pₖ) for each.

        The best local minima on the grid are refined by Gauss-Newton steps. Pilots that an offset turns into
        each other's leave several nulls of like depth, and a penalty on large offsets lets the nearest win.
        """
        depths = (np.abs(projectors @ self._grid_phasors) ** 2).sum(1)
        # A perfect null may show this much between two points of the grid.
        costs = (depths + (np.pi / _GRID_POINTS) ** 2 / 3) * self._penalty(self._grid)
        at_minima = np.where(depths == minimum_filter1d(depths, 3, 1), costs, np.inf)
        offsets = self._grid[at_minima.argsort(1)[:, :_CANDIDATES]]
        ramp = 2j * np.pi * self._times[:, None]
        for _ in range(_NEWTON_STEPS):
            phasors = np.exp(ramp * offsets[:, None])
            residuals, derivatives = projectors @ phasors, projectors @ (ramp * phasors)
            curvatures = np.maximum((np.abs(derivatives) ** 2).sum(1), np.finfo(float).tiny)
            steps = (derivatives.conj() * residuals).real.sum(1) / curvatures
            offsets = offsets - np.clip(steps, -self._step, self._step)
        costs = ((np.abs(residuals) ** 2).sum(1) + _ROUNDING) * self._penalty(offsets)
        best = np.arange(len(costs)), costs.argmin(1)
        return offsets[best], curvatures[best], costs[best]

    def _penalty(self, offsets: Array) -> Array:
        return 1 + (offsets / self._typical) ** 2


def preamble_offsets(frame: TrainedFrame, samples: Array, noise: float) -> tuple[Array, Array]:
    """Each user's offset on a single carrier, and its variance, both (n_tx,), in white `noise`.

    The `samples` are the preamble and the pilots. Divided by what was sent, the preamble is Σₖ hₖ exp(j 2π fₖ
    t). Zero forcing, with the channels from the pilots, splits that into one tone for each user. Its
    frequency comes roughly from its autocorrelation, and then from a regression of the remaining phase on t
    (Tretter, 1985), which has the variance 1 / (2 SNR (2π)² Σ t²).
    """
    preamble, pilots = np.split(samples, [-frame.n_pilots])
    preamble = preamble / np.tile(frame.sequence, 2)[:, None]
    offsets, length = np.zeros(frame.n_tx), len(preamble)
    if min(pilots.shape) < frame.n_tx:
        return offsets, np.full(frame.n_tx, np.inf)
    times, lag = np.arange(length) - (length - 1) / 2, length // 4
    for _ in range(2):  # The second time, the pilots are despread as they turn.
        despread = despreader(turned_pilots(frame, offsets)[0])
        channels = despread @ pilots
        errors = noise * np.linalg.norm(despread, axis=1) ** 2
        heard = np.mean(np.abs(channels) ** 2, 1) > power_limit(pilots.shape[1]) * errors
        zero_forcing = np.linalg.pinv(channels * heard[:, None])
        tones = preamble @ zero_forcing

        rough = np.angle((tones[lag:] * tones[:-lag].conj()).sum(0)) / (2 * np.pi * lag)
        tones = tones * np.exp(-2j * np.pi * np.outer(times, rough))
        amplitudes = np.where(heard, tones.mean(0), 1)
        phases = (tones / amplitudes).imag  # They are small by now.
        offsets = heard * (rough + times @ phases / (2 * np.pi * times @ times))
    tone_noise = np.maximum(noise * np.linalg.norm(zero_forcing, axis=0) ** 2, np.var(tones, 0))
    inverse_snrs = tone_noise / np.abs(amplitudes) ** 2
    return offsets, np.where(heard, inverse_snrs / (2 * (2 * np.pi) ** 2 * times @ times), np.inf)

"""Estimating carrier offsets, in cycles a sample: the one common to a frame, and each user's own.

Each estimator also returns its variance, by which `RunningMean` weights it over the frames. The `halves` of
the known part are described in `known.py`. `own_offsets.py` undoes what is found here.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import minimum_filter1d

from .. import checks
from ..frames import Array, adjoint
from ..model.pilots import despreader
from ..waveforms.frame import TrainedFrame
from ..waveforms.ofdm import OFDMFrame

_MEMORY = 16  # frames: the time constant of a running mean
_STANDARD_ERRORS = 4
_TINY = 1e-30  # keeps a divisor above 0
_SPUR = 4  # times the median carrier's power: a louder carrier gains no more weight
_LEAST_INCOHERENCE = 1e-12  # what rounding leaves of 1 − |γ|² without any noise
_GRID_POINTS = 24  # of the MUSIC search, for each turn of the phase over the training
_GRID_LOSS = (np.pi / _GRID_POINTS) ** 2 / 3  # the depth that a perfect null may show between two points
_WIDEST = 0.45  # spacings between a user's offset and the common one; the halves are ambiguous at 0.5
_TYPICAL = 0.04  # spacings; a larger offset needs a deeper null to be believed
_CANDIDATES = 8  # nulls that are refined for each user
_NEWTON_STEPS = 3
_ROUNDING = 1e-9  # the depth below which all nulls are alike
_LEAST_SNR = 0.05  # A user's training must be this much of the noise to be measured on its own.
_HEARD = 4  # times its error: the power of a single carrier's channel that is fit for zero forcing


@dataclass(frozen=True)
class RunningMean:
    """Inverse-variance weighted means with exponential forgetting, one for each entry.

    A measurement that clearly disagrees with its mean replaces it. One that is not finite is left out.
    """

    values: Array
    variances: Array  # inf where nothing has been measured

    @classmethod
    def unknown(cls, count: int) -> "RunningMean":
        return cls(np.zeros(count), np.full(count, np.inf))

    def updated(self, measured: Array, variances: Array) -> "RunningMean":
        valid = np.isfinite(measured + variances)
        agrees = (measured - self.values) ** 2 <= _STANDARD_ERRORS**2 * (variances + self.variances)
        old_weight = (agrees | ~valid) * (1 - 1 / _MEMORY) / self.variances
        new_weight = np.where(valid, 1 / np.maximum(variances, _TINY), 0)
        total = np.maximum(old_weight + new_weight, np.finfo(float).tiny)
        values = (old_weight * self.values + new_weight * np.where(valid, measured, 0)) / total
        return RunningMean(values, np.where(old_weight + new_weight > 0, 1 / total, np.inf))

    def significant_differences(self, reference: float) -> Array:
        """Each mean less the `reference`, or 0 where that could be the error of the measurements."""
        differences = self.values - reference
        return np.where(differences**2 > _STANDARD_ERRORS**2 * self.variances, differences, 0)


def common_offset(halves: Array, size: int) -> tuple[float, float]:
    """Moose's estimator (1994) and its variance, from `halves`, (pairs, 2, values, n_rx).

    The second half is the first, `size` samples later: y₂ = y₁ exp(j 2π f size) + noise. With the correlation
    coefficient γ of y₁ and y₂ over M values,

        f = arg γ / (2π size),   and arg γ has the variance (1 − |γ|²) / (2 M |γ|²).

    γ is a mean over the antennas, so each counts alike whatever its gain. The result is known only up to
    multiples of 1 / size, and is NaN if there is no signal.
    """
    first, second = (halves[:, half].reshape(-1, halves.shape[-1]).astype(complex) for half in (0, 1))
    powers = (np.abs(first) ** 2 + np.abs(second) ** 2) / 2
    by_value = powers.sum(1, keepdims=True)
    weights = 1 / np.maximum(by_value, _SPUR * np.median(by_value) + np.finfo(float).tiny)
    energies = (weights * powers).sum(0)
    live = np.isfinite(energies) & (energies > 0)
    coherence = np.mean((weights * first.conj() * second).sum(0)[live] / energies[live]) if live.any() else 0j
    if not coherence:
        return np.nan, np.inf
    incoherence = max(1 - abs(coherence) ** 2, _LEAST_INCOHERENCE)
    phase_variance = incoherence / (2 * len(first) * live.sum() * abs(coherence) ** 2)
    return float(np.angle(coherence)) / (2 * np.pi * size), phase_variance / (2 * np.pi * size) ** 2


def turned_pilots(frame: TrainedFrame, offsets: Array) -> Array:
    """The pilots as each user's offset turns them: (trainings, n_tx, symbols).

    Both halves of an OFDM pair count as symbols. An offset can turn one user's pilots into another's from
    pair to pair, and then only the turn between the halves tells the two apart.
    """
    halves = np.array([-0.5, 0.5]) * frame.fft_size if isinstance(frame, OFDMFrame) else np.zeros(1)
    times = np.add.outer(frame.training_centres, halves).reshape(frame.trainings, 1, -1)
    return np.repeat(frame.pilots, len(halves), 1) * np.exp(2j * np.pi * offsets[:, None] * times)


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
        checks.fits(f"the search for users' own carrier offsets over {frame.n_pilots} pilots", values, 16)
        self._grid = np.arange(-side, side + 1) * self._step
        self._grid_phasors = np.exp(2j * np.pi * np.outer(self._times, self._grid))
        norms = np.linalg.norm(frame.pilots, axis=1, keepdims=True)
        self._pilots = np.repeat(frame.pilots / np.where(norms > 0, norms, 1), 2, 1) * 0.5**0.5

    def __call__(self, training: Array, noise: float) -> tuple[Array, Array]:
        """The offsets and their variances, (n_tx,), from (n_pilots, 2, carriers, n_rx) in white `noise`.

        Over M snapshots, MUSIC's variance is (1 + SNR) / (2 M SNR² ‖Eᴴ ∂a/∂f‖²) (Stoica and Nehorai, 1989).
        It is inf for a user that is too weak to measure.
        """
        snapshots = training.reshape(len(self._times), -1) / np.float32(noise**0.5)
        dimensions, count = snapshots.shape
        eigenvalues, vectors = np.linalg.eigh((snapshots @ adjoint(snapshots)).astype(complex) / count)
        noise_rank = max(dimensions - len(self._pilots), dimensions // 2)
        offsets, curvatures = self._deepest_nulls(adjoint(vectors[:, :noise_rank]) * self._pilots[:, None])

        # Capon's power (1969), 1 / aᴴR⁻¹a, since a strong neighbour would leak into aᴴRa.
        steering = self._pilots * np.exp(2j * np.pi * np.outer(offsets, self._times))
        floor = max(eigenvalues[:noise_rank].mean(), 1.0)
        inverse_powers = np.abs(steering.conj() @ vectors) ** 2 @ (floor / np.maximum(eigenvalues, floor))
        snrs = 1 / inverse_powers.clip(_TINY) - 1
        heard = snrs > max(_LEAST_SNR, _STANDARD_ERRORS * (dimensions / count) ** 0.5)
        variances = (1 + snrs) / (2 * count * curvatures * np.where(heard, snrs, 1) ** 2)
        return offsets, np.where(heard, variances, np.inf)

    def _deepest_nulls(self, projectors: Array) -> tuple[Array, Array]:
        """Each user's offset, and ‖Eᴴ ∂a/∂f‖² there. `projectors` are Eᴴ diag(pₖ): (n_tx, rank, halves).

        The best local minima on the grid are refined by Gauss-Newton steps. Pilots that an offset turns into
        each other's leave several nulls of like depth, and a penalty on large offsets lets the nearest win.
        """
        depths = (np.abs(projectors @ self._grid_phasors) ** 2).sum(1)
        costs = (depths + _GRID_LOSS) * self._penalty(self._grid)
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
        return offsets[best], curvatures[best]

    def _penalty(self, offsets: Array) -> Array:
        return 1 + (offsets / self._typical) ** 2


def preamble_offsets(
    frame: TrainedFrame, preamble: Array, pilots: Array, noise: float
) -> tuple[Array, Array]:
    """Each user's offset on a single carrier, and its variance, both (n_tx,), in white `noise`.

    The `preamble`, (samples, n_rx), has been divided by what was sent, which leaves Σₖ hₖ exp(j 2π fₖ t).
    Zero forcing, with the channels from the received `pilots`, (n_pilots, n_rx), splits that into one tone
    for each user. Its frequency comes roughly from its autocorrelation, and then from a regression of the
    remaining phase on t (Tretter, 1985), which has the variance 1 / (2 SNR (2π)² Σ t²).
    """
    offsets, length = np.zeros(frame.n_tx), len(preamble)
    if min(pilots.shape) < frame.n_tx:
        return offsets, np.full(frame.n_tx, np.inf)
    times, lag = np.arange(length) - (length - 1) / 2, length // 4
    for _ in range(2):  # The second time, the pilots are despread as they turn.
        despread = despreader(turned_pilots(frame, offsets)[0])
        channels = despread @ pilots
        errors = noise * np.linalg.norm(despread, axis=1) ** 2
        heard = np.mean(np.abs(channels) ** 2, 1) > _HEARD * errors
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

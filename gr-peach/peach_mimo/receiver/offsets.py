"""Carrier offsets, in cycles a sample: the one that is taken out of a frame, and each user's own."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import minimum_filter1d

from .. import checks
from ..frames import Array, adjoint
from ..model.pilots import despreader
from ..waveforms.frame import TrainedFrame
from ..waveforms.ofdm import OFDMFrame

_MEMORY = 16  # frames
_STANDARD_ERRORS = 4
_LOUDEST = 4  # times the usual carrier's power
_POINTS = 24  # of the search, for each turn of the phase over the training
_WIDEST = 0.45  # between a user's offset and the common one, in cycles over half a pair
_BETWEEN_POINTS = (np.pi / _POINTS) ** 2 / 3  # the depth that a null may show there
_USUAL = 0.04  # likewise; a larger one needs a deeper null
_CANDIDATES, _ROUNDING = 8, 1e-9
_FAINTEST = 0.05  # A user's training must be this much of the noise to be measured on its own.


@dataclass(frozen=True)
class Steady:
    """Running means of measurements, weighted by their precision.

    One that clearly disagrees starts afresh.
    """

    values: Array
    variances: Array  # inf where nothing has been measured

    @classmethod
    def unknown(cls, count: int) -> "Steady":
        return cls(np.zeros(count), np.full(count, np.inf))

    def updated(self, measured: Array, variances: Array) -> "Steady":
        valid = np.isfinite(measured + variances)
        new = np.where(valid, 1 / np.maximum(variances, 1e-30), 0)
        agrees = ~valid | (
            (measured - self.values) ** 2 <= _STANDARD_ERRORS**2 * (variances + self.variances)
        )
        old = agrees * (1 - 1 / _MEMORY) / self.variances
        total = np.maximum(old + new, np.finfo(float).tiny)
        values = (old * self.values + new * np.where(valid, measured, 0)) / total
        return Steady(values, np.where(old + new > 0, 1 / total, np.inf))


def common_offset(halves: Array, size: int) -> tuple[float, float]:
    """The turn between two halves that are `size` samples apart (Moose, 1994), and its variance.

    Each antenna counts alike, whatever its gain, and the carriers of a spur count little more than others.
    """
    first, second = (halves[:, half].reshape(-1, halves.shape[-1]).astype(complex) for half in (0, 1))
    powers = (np.abs(first) ** 2 + np.abs(second) ** 2) / 2
    by_row = powers.sum(1, keepdims=True)
    weights = 1 / np.maximum(by_row, _LOUDEST * np.median(by_row) + np.finfo(float).tiny)
    energies = (weights * powers).sum(0)
    live = np.isfinite(energies) & (energies > 0)
    coherence = np.mean((weights * first.conj() * second).sum(0)[live] / energies[live]) if live.any() else 0j
    if not coherence:
        return np.nan, np.inf
    variance = max(1 - abs(coherence) ** 2, 1e-12) / (2 * len(first) * live.sum() * abs(coherence) ** 2)
    return float(np.angle(coherence)) / (2 * np.pi * size), variance / (2 * np.pi * size) ** 2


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

    An offset turns a user's pilots from pair to pair, which mixes the users, and from half to half, which
    tells them apart again. Over the 2 · n_pilots halves each user is thus one known vector with one unknown,
    and the users leave at least half of that space to the noise.
    """

    def __init__(self, frame: TrainedFrame) -> None:
        size = len(frame.sequence)
        times = np.add.outer(frame.repeated[frame.has_preamble :], [0, size]).ravel()
        self._step = 1 / (_POINTS * (np.ptp(times) + size))
        self._usual = _USUAL / size
        side = int(_WIDEST / size / self._step)
        searched = (2 * side + 1) * len(times) * max(frame.n_tx, 2)
        checks.fits(f"the search for users' own carrier offsets over {frame.n_pilots} pilots", searched, 16)
        self._offsets, self._times = np.arange(-side, side + 1) * self._step, times - times.mean()
        norms = np.linalg.norm(frame.pilots, axis=1, keepdims=True)
        self._pilots = np.repeat(frame.pilots / np.where(norms > 0, norms, 1), 2, 1) * 0.5**0.5
        self._turns = np.exp(2j * np.pi * np.outer(self._times, self._offsets))

    def __call__(self, training: Array, noise: float) -> tuple[Array, Array]:
        """From its halves, (n_pilots, 2, carriers, n_rx): the offsets, and their variances."""
        vectors = training.reshape(len(self._times), -1) / np.float32(noise**0.5)
        covariance = (vectors @ adjoint(vectors)).astype(complex) / vectors.shape[1]
        powers, basis = np.linalg.eigh(covariance)
        quiet = max(len(powers) - len(self._pilots), len(powers) // 2)
        nulls = adjoint(basis[:, :quiet]) * self._pilots[:, None]
        offsets, curvature = self._deepest(nulls)
        steering = self._pilots * np.exp(2j * np.pi * np.outer(offsets, self._times))
        floor = max(powers[:quiet].mean(), 1.0)
        # Capon's power, since a strong neighbour leaks into the plain one.
        snrs = (
            1 / (np.abs(steering.conj() @ basis) ** 2 @ (floor / np.maximum(powers, floor))).clip(1e-30) - 1
        )
        heard = snrs > max(_FAINTEST, _STANDARD_ERRORS * (len(powers) / vectors.shape[1]) ** 0.5)
        variances = (1 + snrs) / (2 * vectors.shape[1] * curvature * np.where(heard, snrs, 1) ** 2)
        return offsets, np.where(heard, variances, np.inf)

    def _deepest(self, nulls: Array) -> tuple[Array, Array]:
        """Each user's offset, and its null's curvature. `nulls` is (n_tx, noise dimensions, halves).

        Pilots that an offset turns into each other's leave several nulls of like depth. The nearest wins.
        """
        depths = (np.abs(nulls @ self._turns) ** 2).sum(1)
        rough = (depths + _BETWEEN_POINTS) * (1 + (self._offsets / self._usual) ** 2)
        local = np.where(depths == minimum_filter1d(depths, 3, 1), rough, np.inf)
        offsets = self._offsets[local.argsort(1)[:, :_CANDIDATES]]
        ramp = 2j * np.pi * self._times[:, None]
        for _ in range(3):  # Gauss-Newton steps
            turns = np.exp(ramp * offsets[:, None])
            misfit, slope = nulls @ turns, nulls @ (ramp * turns)
            curvature = np.maximum((np.abs(slope) ** 2).sum(1), np.finfo(float).tiny)
            offsets = offsets - np.clip(
                (slope.conj() * misfit).real.sum(1) / curvature, -self._step, self._step
            )
        costs = ((np.abs(misfit) ** 2).sum(1) + _ROUNDING) * (1 + (offsets / self._usual) ** 2)
        best = np.arange(len(costs)), costs.argmin(1)
        return offsets[best], curvature[best]


def preamble_offsets(
    frame: TrainedFrame, preamble: Array, pilots: Array, noise: float
) -> tuple[Array, Array]:
    """Each user's offset from a single carrier's preamble, (samples, n_rx), and its variance.

    Zero forcing with the received `pilots`, (n_pilots, n_rx), splits the preamble into each user's own tone.
    """
    offsets, length = np.zeros(frame.n_tx), len(preamble)
    if min(pilots.shape) < frame.n_tx:
        return offsets, np.full(frame.n_tx, np.inf)
    times = np.arange(length) - (length - 1) / 2
    for _ in range(2):  # The second time, the pilots are despread as they turn.
        despread = despreader(turned_pilots(frame, offsets)[0])
        channels = despread @ pilots
        errors = noise * np.linalg.norm(despread, axis=1) ** 2
        heard = np.mean(np.abs(channels) ** 2, 1) > _STANDARD_ERRORS * errors
        separating = np.linalg.pinv(channels * heard[:, None])
        tones = preamble @ separating
        offsets = np.angle((tones[length // 4 :] * tones[: -(length // 4)].conj()).sum(0)) / (
            2 * np.pi * (length // 4)
        )
        tones = tones * np.exp(-2j * np.pi * np.outer(times, offsets))
        means = np.where(heard, tones.mean(0), 1)
        offsets = heard * (offsets + times @ (tones / means).imag / (2 * np.pi * times @ times))
    noises = (
        np.maximum(noise * np.linalg.norm(separating, axis=0) ** 2, np.var(tones, 0)) / np.abs(means) ** 2
    )
    return offsets, np.where(heard, noises / (2 * (2 * np.pi) ** 2 * times @ times), np.inf)


def distinct(steady: Steady, common: float) -> Array:
    """Each user's offset from the common one, or 0 where that could be the error of the measurements."""
    differences = steady.values - common
    return np.where(differences**2 > _STANDARD_ERRORS**2 * steady.variances, differences, 0)

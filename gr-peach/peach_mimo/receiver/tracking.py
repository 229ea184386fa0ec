"""Following each user through an OFDM frame by the pilot tones: its phase, its sample clock and its gain."""

from dataclasses import dataclass

import numpy as np

from ..frames import Array, phasors
from ..waveforms.ofdm import OFDMFrame
from .phase import significant, smoothed, unwrapped
from .rows import Correction, as_frames, as_rows

# A drift is measured over ever longer lags, each of which the one before keeps from wrapping.
_LAG_FACTOR = 4
# The channel estimate's error is the same in every symbol, so a frame is worth about this many at most.
_INDEPENDENT = 4
_UNWRAPPABLE = 0.1  # rad²; noisier phases are taken as they are, since unwrapping them would slip


@dataclass(frozen=True)
class Tracked:
    correction: Correction  # for the rows of the data
    gains: Array  # for each row: that of the tones before the correction, where 1 is right
    errors: Array  # their mean squared error after it


def track(frame: OFDMFrame, combined: Array, variances: Array, known: Array) -> Tracked:
    """From the symbols, (frames, symbols, carriers, n_tx), whose noise has at least the `variances`.

    Those are (frames, n_tx), and the `known` phases are as in a `Correction`. A carrier offset turns all
    carriers alike, and a sample clock that is off turns each by its own number. Phase noise wanders about
    that.
    """
    tones = combined[:, :, frame.tones].transpose(1, 2, 0, 3).reshape(*frame.tone_values.shape, -1)
    sent = frame.tone_values.astype(np.complex64)[..., None] * phasors(known.T)[:, None]
    tones = np.multiply(tones, sent.conj(), dtype=np.complex64, order="C")
    numbers, variances = frame.active[frame.tones].astype(float), variances.ravel()
    since_training = frame.data_centres - frame.training_centres[: frame.n_pilots].mean()
    times = since_training / (frame.fft_size + frame.prefix)
    times_numbers = np.outer(times, numbers).astype(np.float32)[..., None]

    turn, clock = _drifts(tones, times, numbers)
    scatter = _scatter(
        tones
        * phasors(
            times.astype(np.float32)[:, None, None] * -(turn + numbers[:, None] * clock).astype(np.float32)
        )
    )
    noise = np.maximum(scatter, np.where(np.isfinite(variances), variances, 0)) / 2  # in one tone's phase
    lever = np.var(times) * np.var(numbers) * times_numbers.size
    clock = significant(clock, noise / lever) if lever else 0 * clock

    tones = tones * phasors(times_numbers * -clock.astype(np.float32))
    noise = noise / len(numbers)  # now in the mean of a symbol's tones
    phases = _common_phases(means := tones.mean(1), times, turn, noise)
    mean = (means * phasors(-phases)).mean(0, dtype=complex)
    gains = np.abs(mean)
    scale = 1 + significant(gains - 1, noise / min(len(times), _INDEPENDENT))
    scale[scale <= 0] = 1

    levers = np.outer(times, frame.active[frame.payload]).astype(np.float32).ravel()
    correction = Correction(known, 1 / scale, clock, levers).then(phases.T)
    corrected = tones * (phasors(-phases) * (1 / scale).astype(np.float32))[:, None]
    return Tracked(correction, gains, _mean_power(corrected - 1))


def _common_phases(means: Array, times: Array, turn: Array, noise: Array) -> Array:
    """Each symbol's phase, from the `means` of its tones, (symbols, n_tx), which `turn` about so much."""
    # What disturbs all tones alike shows in the means' magnitude, which phase noise leaves alone.
    if len(times) > _INDEPENDENT:
        noise = np.maximum(noise, np.var(np.abs(means), 0))
    line = np.outer(times, significant(turn, noise / max(np.var(times) * len(times), 1e-30)))
    line += np.angle((means * phasors(-line)).sum(0))
    means = means * phasors(-line)
    about = np.where(noise < _UNWRAPPABLE, unwrapped(np.angle(means)), means.imag)
    about -= 2 * np.pi * np.round(about[0] / (2 * np.pi))
    return smoothed(line + about, times, noise, noise / min(len(times), _INDEPENDENT))


def _drifts(tones: Array, times: Array, numbers: Array) -> tuple[Array, Array]:
    """The phase that each user gains in a symbol: at the centre of the band, and for each carrier from it."""
    turn, clock, lag = np.zeros(tones.shape[2]), np.zeros(tones.shape[2]), 1
    centred, conjugates = numbers - numbers.mean(), tones.conj()
    while lag < len(times):
        gaps = times[lag:] - times[:-lag]
        alike, which = np.unique(gaps.round(6), return_inverse=True)  # They differ only across a training.
        products = (tones[lag:] * conjugates[:-lag]).reshape(len(gaps), -1)
        sums = (
            (which == np.arange(len(alike))[:, None]).astype(np.float32) @ products.view(np.float32)
        ).view(np.complex64)
        steps = (
            sums.reshape(-1, *tones.shape[1:])
            * phasors(np.multiply.outer(-alike, turn + numbers[:, None] * clock))
        ).sum(0)
        common = np.angle(steps.sum(0))
        slope = centred @ np.angle(steps * np.exp(-1j * common)) / (centred @ centred or 1) / gaps.mean()
        turn, clock = turn + common / gaps.mean() - slope * numbers.mean(), clock + slope
        longest = 2 * len(times) // 3
        lag = min(_LAG_FACTOR * lag, longest) if lag < longest else len(times)
    return turn, clock


def _scatter(tones: Array) -> Array:
    """The noise of a tone: what is neither its own steady error, nor common to all tones of its symbol."""
    symbols, count = tones.shape[:2]
    rest = tones - tones.mean(0)
    scatter = _mean_power(rest - rest.mean(1, keepdims=True))
    return scatter * symbols * count / max((symbols - 1) * (count - 1), 1)


def _mean_power(tones: Array) -> Array:
    parts = tones.reshape(-1, tones.shape[2]).view(np.float32)
    return np.einsum("nc,nc->c", parts, parts).reshape(-1, 2).sum(1) / len(parts)


def tracked_data(frame: OFDMFrame, combined: Array) -> Array:
    """The data in the order sent, (frames, data_length, n_tx), corrected by the pilot tones alone."""
    rows = as_rows(combined, frame.tones.tolist())
    if len(frame.tones):
        rows = track(frame, combined, np.zeros(len(rows)), np.zeros((len(rows), 1))).correction.applied(rows)
    return as_frames(rows, frame.n_tx)

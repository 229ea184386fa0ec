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
    tones = tones * (frame.tone_values.conj().astype(np.complex64)[..., None] * phasors(-known.T)[:, None])
    numbers, variances = frame.active[frame.tones].astype(float), variances.ravel()
    since_training = frame.data_centres - frame.training_centres[: frame.n_pilots].mean()
    times = since_training / (frame.fft_size + frame.prefix)
    times_numbers = np.outer(times, numbers)[..., None]

    turn, clock = _drifts(tones, times, numbers)
    scatter = _scatter(tones * phasors(times[:, None, None] * -turn - times_numbers * clock))
    noise = np.maximum(scatter, np.where(np.isfinite(variances), variances, 0)) / 2  # in one tone's phase
    lever = np.var(times) * np.var(numbers) * times_numbers.size
    clock = significant(clock, noise / lever) if lever else 0 * clock

    tones = tones * phasors(times_numbers * -clock)
    noise = noise / len(numbers)  # now in the mean of a symbol's tones
    phases = _common_phases(tones.mean(1), times, turn, noise)
    tones = tones * phasors(-phases)[:, None]
    gains = np.abs(tones.mean((0, 1)))
    scale = 1 + significant(gains - 1, noise / min(len(times), _INDEPENDENT))
    scale[scale <= 0] = 1

    levers = np.outer(times, frame.active[frame.payload]).astype(np.float32).ravel()
    correction = Correction(known, 1 / scale, clock, levers).then(phases.T)
    return Tracked(correction, gains, _mean_power(tones * (1 / scale).astype(np.float32) - 1))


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
    centred = numbers - numbers.mean()
    while lag < len(times):
        gaps = times[lag:] - times[:-lag]
        expected = np.multiply.outer(-gaps, turn + numbers[:, None] * clock, dtype=np.float32)
        steps = (tones[lag:] * tones[:-lag].conj() * phasors(expected)).sum(0)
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
    return (tones.real**2 + tones.imag**2).mean((0, 1))


def tracked_data(frame: OFDMFrame, combined: Array) -> Array:
    """The data in the order sent, (frames, data_length, n_tx), corrected by the pilot tones alone."""
    rows = as_rows(combined, frame.tones.tolist())
    if len(frame.tones):
        rows = track(frame, combined, np.zeros(len(rows)), np.zeros((len(rows), 1))).correction.applied(rows)
    return as_frames(rows, frame.n_tx)

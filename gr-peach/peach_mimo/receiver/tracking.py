"""Following each user through an OFDM frame by the pilot tones: its phase, its sample clock and its gain."""

from dataclasses import dataclass

import numpy as np

from ..frames import Array
from ..waveforms.ofdm import OFDMFrame
from .phase import significant, smoothed

# A drift is measured over ever longer lags, each of which the one before keeps from wrapping.
_LAG_FACTOR = 4
# The channel estimate's error is the same in every symbol, so a frame is worth about this many at most.
_INDEPENDENT = 4
_UNWRAPPABLE = 0.1  # rad²; noisier phases are taken as they are, since unwrapping them would slip


@dataclass(frozen=True)
class Tracked:
    correction: Array  # what to multiply the symbols by; it broadcasts against (symbols, carriers, n_tx)
    gains: Array  # (n_tx,): of the tones before that, where 1 is right
    errors: Array  # (n_tx,): their mean squared error after it


def track(frame: OFDMFrame, combined: Array, variances: Array) -> Tracked:
    """From one frame's symbols, (symbols, carriers, n_tx), whose noise has at least the `variances`, (n_tx,).

    A carrier offset turns all carriers alike, and a sample clock that is off turns each by its own number.
    Phase noise wanders about that.
    """
    if not len(frame.tones):
        return Tracked(np.ones((1, 1, 1), np.complex64), np.ones(frame.n_tx), variances)
    tones = combined[:, frame.tones] * frame.tone_values.conj()[..., None]
    numbers = frame.active[frame.tones].astype(float)
    since_training = frame.data_centres - frame.training_centres[: frame.n_pilots].mean()
    times = since_training / (frame.fft_size + frame.prefix)
    times_numbers = np.outer(times, numbers)[..., None]

    turn, clock = _drifts(tones, times, numbers)
    scatter = _scatter(tones * np.exp(-1j * (times[:, None, None] * turn + times_numbers * clock)))
    noise = np.maximum(scatter, np.where(np.isfinite(variances), variances, 0)) / 2  # in one tone's phase
    lever = np.var(times) * np.var(numbers) * times_numbers.size
    clock = significant(clock, noise / lever) if lever else 0 * clock

    tones = tones * np.exp(-1j * times_numbers * clock)
    noise = noise / len(numbers)  # now in the mean of a symbol's tones
    phases = _common_phases(tones.mean(1), times, turn, noise)
    tones = tones * np.exp(-1j * phases)[:, None]
    gains = np.abs(tones.mean((0, 1)))
    scale = 1 + significant(gains - 1, noise / min(len(times), _INDEPENDENT))
    scale[scale <= 0] = 1

    correction = (np.exp(-1j * phases) / scale)[:, None].astype(np.complex64)
    if clock.any():
        correction = correction * np.exp(-1j * np.outer(times, frame.active)[..., None] * clock, dtype="F")
    return Tracked(correction, gains, np.mean(np.abs(tones / scale - 1) ** 2, (0, 1)))


def _common_phases(means: Array, times: Array, turn: Array, noise: Array) -> Array:
    """Each symbol's phase, from the `means` of its tones, (symbols, n_tx), which `turn` about so much."""
    # What disturbs all tones alike shows in the means' magnitude, which phase noise leaves alone.
    if len(times) > _INDEPENDENT:
        noise = np.maximum(noise, np.var(np.abs(means), 0))
    line = np.outer(times, significant(turn, noise / max(np.var(times) * len(times), 1e-30)))
    line += np.angle((means * np.exp(-1j * line)).sum(0))
    means = means * np.exp(-1j * line)
    about = np.where(noise < _UNWRAPPABLE, np.unwrap(np.angle(means), axis=0), means.imag)
    about -= 2 * np.pi * np.round(about[0] / (2 * np.pi))
    return smoothed(line + about, times, noise, noise / min(len(times), _INDEPENDENT))


def _drifts(tones: Array, times: Array, numbers: Array) -> tuple[Array, Array]:
    """The phase that each user gains in a symbol: at the centre of the band, and for each carrier from it."""
    turn, clock, lag = np.zeros(tones.shape[2]), np.zeros(tones.shape[2]), 1
    centred = numbers - numbers.mean()
    while lag < len(times):
        gaps = times[lag:] - times[:-lag]
        steps = (
            tones[lag:]
            * tones[:-lag].conj()
            * np.exp(-1j * gaps[:, None, None] * (turn + numbers[:, None] * clock))
        )
        common = np.angle(steps.sum((0, 1)))
        slope = (
            centred @ np.angle(steps.sum(0) * np.exp(-1j * common)) / (centred @ centred or 1) / gaps.mean()
        )
        turn, clock = turn + common / gaps.mean() - slope * numbers.mean(), clock + slope
        longest = 2 * len(times) // 3
        lag = min(_LAG_FACTOR * lag, longest) if lag < longest else len(times)
    return turn, clock


def _scatter(tones: Array) -> Array:
    """The noise of a tone: what is neither its own steady error, nor common to all tones of its symbol."""
    symbols, count = tones.shape[:2]
    rest = tones - tones.mean(0)
    return (np.abs(rest - rest.mean(1, keepdims=True)) ** 2).sum((0, 1)) / max((symbols - 1) * (count - 1), 1)


def in_order(frame: OFDMFrame, values: Array) -> Array:
    """(symbols, carriers, n_tx) to the data, in the order that they were sent: (data_length, n_tx)."""
    return values.take(frame.payload, 1).reshape(frame.data_length, frame.n_tx)

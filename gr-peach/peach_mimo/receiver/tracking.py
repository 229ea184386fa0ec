"""Following each user through an OFDM frame by the pilot tones: its phase, its sample clock and its gain.

Divided by what was sent, the tone on carrier number c, t symbols after the training, is

    gain · exp(j (turn · t + clock · t · c + phase noise(t))) + noise.

`turn` is what remains of the carrier offset, and `clock` comes from a sample clock that is off (Speth,
Fechtel, Fock and Meyr, 1999). Here tones are (symbols, tones, rows), with the rows of `rows.py`.
"""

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
_TINY = 1e-30  # keeps a divisor above 0


@dataclass(frozen=True)
class Tracked:
    correction: Correction  # for the rows of the data
    gains: Array  # for each row: that of the tones before the correction, where 1 is right
    errors: Array  # their mean squared error after it


def track(frame: OFDMFrame, combined: Array, variances: Array, known: Array) -> Tracked:
    """Fit the model to each user of each frame. A term is corrected only as far as it tops its own error.

    combined   (frames, symbols, carriers, n_tx)
    variances  (frames, n_tx): the least that their noise can be
    known      phases that are taken out first, as in a `Correction`
    """
    tones = combined[:, :, frame.tones].transpose(1, 2, 0, 3).reshape(*frame.tone_values.shape, -1)
    sent = frame.tone_values.astype(np.complex64)[..., None] * phasors(known.T)[:, None]
    tones = np.multiply(tones, sent.conj(), dtype=np.complex64, order="C")
    numbers, variances = frame.active[frame.tones].astype(float), variances.ravel()
    since_training = frame.data_centres - frame.training_centres[: frame.n_pilots].mean()
    times = since_training / (frame.fft_size + frame.prefix)
    times_numbers = np.outer(times, numbers).astype(np.float32)[..., None]

    turn, clock = _drifts(tones, times, numbers)
    rates = (turn + numbers[:, None] * clock).astype(np.float32)
    scatter = _scatter(tones * phasors(times.astype(np.float32)[:, None, None] * -rates))
    noise = np.maximum(scatter, np.where(np.isfinite(variances), variances, 0)) / 2  # in one tone's phase
    leverage = np.var(times) * np.var(numbers) * times_numbers.size  # Σ (t c)², with both centred
    clock = significant(clock, noise / leverage) if leverage else 0 * clock

    tones = tones * phasors(times_numbers * -clock.astype(np.float32))
    means, noise = tones.mean(1), noise / len(numbers)
    phases = _common_phases(means, times, turn, noise)
    mean = (means * phasors(-phases)).mean(0, dtype=complex)
    gains = np.abs(mean)
    scale = 1 + significant(gains - 1, noise / min(len(times), _INDEPENDENT))
    scale[scale <= 0] = 1

    levers = np.outer(times, frame.active[frame.payload]).astype(np.float32).ravel()
    correction = Correction(known, 1 / scale, clock, levers).then(phases.T)
    corrected = tones * (phasors(-phases) * (1 / scale).astype(np.float32))[:, None]
    return Tracked(correction, gains, _mean_power(corrected - 1))


def _common_phases(means: Array, times: Array, turn: Array, noise: Array) -> Array:
    """Each symbol's common phase error, from the `means` of its tones, (symbols, rows).

    The phases are read about a line of the slope `turn`, where they are small and do not wrap.
    """
    # What disturbs all tones alike shows in the means' magnitude, which phase noise leaves alone.
    if len(times) > _INDEPENDENT:
        noise = np.maximum(noise, np.var(np.abs(means), 0))
    line = np.outer(times, significant(turn, noise / max(np.var(times) * len(times), _TINY)))
    line += np.angle((means * phasors(-line)).sum(0))
    means = means * phasors(-line)
    about = np.where(noise < _UNWRAPPABLE, unwrapped(np.angle(means)), means.imag)
    about -= 2 * np.pi * np.round(about[0] / (2 * np.pi))
    return smoothed(line + about, times, noise, noise / min(len(times), _INDEPENDENT))


def _drifts(tones: Array, times: Array, numbers: Array) -> tuple[Array, Array]:
    """The phase that each user gains in a symbol: at the centre of the band, and for each carrier from it.

    Those are `turn` and `clock`, both (rows,). Each tone's autocorrelation at a lag has the phase
    lag · (turn + clock · c). A line over c through what the estimates so far leave of that refines both.
    """
    turn, clock, lag = np.zeros(tones.shape[2]), np.zeros(tones.shape[2]), 1
    centred, conjugates = numbers - numbers.mean(), tones.conj()
    while lag < len(times):
        gaps = times[lag:] - times[:-lag]
        distinct, which = np.unique(gaps.round(6), return_inverse=True)  # They differ only across a training.
        products = (tones[lag:] * conjugates[:-lag]).reshape(len(gaps), -1)
        has_gap = (which == np.arange(len(distinct))[:, None]).astype(np.float32)
        sums = (has_gap @ products.view(np.float32)).view(np.complex64).reshape(-1, *tones.shape[1:])
        so_far = phasors(np.multiply.outer(-distinct, turn + numbers[:, None] * clock))
        steps = (sums * so_far).sum(0)
        common = np.angle(steps.sum(0))
        slope = centred @ np.angle(steps * np.exp(-1j * common)) / (centred @ centred or 1) / gaps.mean()
        turn, clock = turn + common / gaps.mean() - slope * numbers.mean(), clock + slope
        longest = 2 * len(times) // 3  # the lag that measures a frequency best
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

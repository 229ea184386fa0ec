"""Following each user through an OFDM frame by the pilot tones: its phase, its sample clock and its gain.

Divided by what was sent, the tone on carrier number c, t symbols after the training, is

    gain · exp(j (turn · t + clock · t · c + phase noise(t))) + noise.

`turn` is what remains of the carrier offset, and `clock` comes from a sample clock that is off (Speth,
Fechtel, Fock and Meyr, 1999). Here the tones are held as the data are, in the rows of `rows.py`.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..frames import Array, phasors
from ..kernels.phases import significant, smoothed, unwrapped
from ..kernels.symbols import block_products
from ..kernels.tones import drifts, scatter
from ..waveforms.ofdm import OFDMFrame
from .rows import Correction, as_frames, as_rows, errors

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
    tones = as_rows(combined[:, :, frame.tones])
    tones *= frame.tone_values.conj().astype(np.complex64).ravel()
    numbers, variances = frame.active[frame.tones].astype(float), variances.ravel()
    since_training = frame.data_centres - frame.training_centres[: frame.n_pilots].mean()
    times = since_training / (frame.fft_size + frame.prefix)
    none = replace(Correction.none(*tones.shape), levers=np.outer(times, numbers).astype(np.float32).ravel())
    if known.any():
        tones = none.then(known).applied(tones)
    by_symbol, ones = (len(tones), *frame.tone_values.shape), np.ones_like(tones)

    turn, clock = drifts(tones.reshape(by_symbol), times, numbers, _lags(len(times)))
    steady = replace(none, phases=np.outer(turn, times), clocks=clock).applied(tones)
    least = np.where(np.isfinite(variances), variances, 0)
    noise = np.maximum(scatter(steady.reshape(by_symbol)), least) / 2  # in one tone's phase
    leverage = np.var(times) * np.var(numbers) * tones.shape[1]  # Σ (t c)², with both centred
    clock = significant(clock, noise / leverage) if leverage else 0 * clock

    in_time, symbol_edges = replace(none, clocks=clock), np.arange(0, tones.shape[1], len(numbers))
    means = block_products(in_time.applied(tones), ones, symbol_edges).T * np.float32(1 / len(numbers))
    noise = noise / len(numbers)
    phases = _common_phases(means, times, turn, noise)
    gains = np.abs((means * phasors(-phases)).mean(0, dtype=complex))
    scale = 1 + significant(gains - 1, noise / min(len(times), _INDEPENDENT))
    scale[scale <= 0] = 1

    of_tones = in_time.then(phases.T, 1 / scale)
    levers = np.outer(times, frame.active[frame.payload]).astype(np.float32).ravel()
    of_data = replace(of_tones, levers=levers).then(known)
    return Tracked(of_data, gains, errors(of_tones.applied(tones), ones).squared)


def _lags(symbols: int) -> Array:
    """In symbols, up to the one that measures a frequency best."""
    longest, lags = 2 * symbols // 3, [1] if symbols > 1 else []
    while lags and lags[-1] < longest:
        lags.append(min(_LAG_FACTOR * lags[-1], longest))
    return np.array(lags, np.int64)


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


def tracked_data(frame: OFDMFrame, combined: Array) -> Array:
    """The data in the order sent, (frames, data_length, n_tx), corrected by the pilot tones alone."""
    rows = as_rows(combined, frame.tones.tolist())
    if len(frame.tones):
        rows = track(frame, combined, np.zeros(len(rows)), np.zeros((len(rows), 1))).correction.applied(rows)
    return as_frames(rows, frame.n_tx)

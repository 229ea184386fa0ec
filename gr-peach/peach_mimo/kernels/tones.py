"""The loops over OFDM's pilot tones, (rows, symbols, tones), each divided by what was sent.

A row is one user in one frame. `receiver/tracking.py` has the model.
"""

import cmath
import math

import numpy as np

from ..frames import Array
from .compiler import kernel

_TONES = "const complex64[:,:,:]"
_SAME_GAP = 1e-6  # symbols


def _drifts_twin(tones: Array, times: Array, numbers: Array, lags: Array) -> tuple[Array, Array]:
    """The phase that each row gains in a symbol: at the centre of the band, and for each carrier from it.

    Those are `turn` and `clock`, both (rows,). For the symbols' `times` and the carrier `numbers` c, a tone's
    autocorrelation across a gap has the phase gap · (turn + clock · c). At each of the `lags`, a line over c
    through what the estimates so far leave of that refines both.
    """
    turn, clock = np.zeros((2, len(tones)))
    centred = numbers - numbers.mean()
    for lag in lags:
        gaps = times[lag:] - times[:-lag]  # They differ only across a training.
        rates = turn[:, None] + clock[:, None] * numbers
        so_far = np.exp(-1j * gaps[:, None] * rates[:, None])
        steps = (tones[:, lag:] * tones[:, :-lag].conj() * so_far).sum(1)
        common = np.angle(steps.sum(1))
        about = np.angle(steps * np.exp(-1j * common)[:, None])
        slope = about @ centred / (centred @ centred or 1) / gaps.mean()
        turn, clock = turn + common / gaps.mean() - slope * numbers.mean(), clock + slope
    return turn, clock


@kernel(_drifts_twin, _TONES, "const float64[:]", "const float64[:]", "const int64[:]")
def drifts(tones: Array, times: Array, numbers: Array, lags: Array) -> tuple[Array, Array]:
    rows, symbols, count = tones.shape
    turn, clock, middle = np.zeros(rows), np.zeros(rows), numbers.mean()
    spread = numbers.var() * count if count > 1 else 1.0
    steps, gaps = np.empty(count, np.complex128), np.empty(symbols)

    def phasor(angle: float) -> complex:
        return complex(math.cos(angle), math.sin(angle))

    for lag in lags:
        pairs, mean_gap = symbols - lag, 0.0
        for t in range(pairs):
            gaps[t] = times[t + lag] - times[t]
            mean_gap += gaps[t] / pairs
        for row in range(rows):
            total = 0j
            for tone in range(count):
                rate, step, products = turn[row] + clock[row] * numbers[tone], 0j, 0j
                for t in range(pairs):  # Products across the same gap are turned back together.
                    products += tones[row, np.uint64(t + lag), tone] * tones[row, t, tone].conjugate()
                    if t + 1 == pairs or abs(gaps[np.uint64(t + 1)] - gaps[t]) > _SAME_GAP:
                        step, products = step + products * phasor(-gaps[t] * rate), 0j
                steps[tone], total = step, total + step
            common, slope = cmath.phase(total), 0.0
            back = phasor(-common)
            for tone in range(count):
                slope += cmath.phase(steps[tone] * back) * (numbers[tone] - middle) / spread / mean_gap
            turn[row] += common / mean_gap - slope * middle
            clock[row] += slope
    return turn, clock


def _scatter_twin(tones: Array) -> Array:
    """The noise of a tone, (rows,): what is neither its own steady error, nor common to its symbol."""
    _, symbols, count = tones.shape
    rest = tones - tones.mean(1, keepdims=True)
    squares = np.abs(rest - rest.mean(2, keepdims=True)) ** 2
    return squares.sum((1, 2), dtype=float) / max((symbols - 1) * (count - 1), 1)


@kernel(_scatter_twin, _TONES)
def scatter(tones: Array) -> Array:
    rows, symbols, count = tones.shape
    variances, steady = np.zeros(rows), np.empty(count, np.complex128)
    for row in range(rows):
        for tone in range(count):
            summed = 0j
            for t in range(symbols):
                summed += tones[row, t, tone]
            steady[tone] = summed * (1 / symbols)
        total = 0.0
        for t in range(symbols):
            common = 0j
            for tone in range(count):
                common += tones[row, t, tone] - steady[tone]
            for tone in range(count):
                rest = tones[row, t, tone] - steady[tone] - common * (1 / count)
                total += rest.real**2 + rest.imag**2
        variances[row] = total / max((symbols - 1) * (count - 1), 1)
    return variances

"""The loops that touch every data symbol: decisions, and the phase tracker of `detection/tracker.py`.

A *row* holds one layer's symbols in one frame, as (blocks, width). A *block* is the symbols that share one
measurement of the phase.
"""

from math import factorial

import numpy as np

from ..frames import Array, phasors
from .compiler import kernel, part

# sin x / x and cos x for |x| ≤ π/2, as polynomials in x², highest power first: Taylor's, good to 10⁻⁷.
_SINE = tuple(np.float32((-1) ** k / factorial(2 * k + 1)) for k in reversed(range(6)))
_COSINE = tuple(np.float32((-1) ** k / factorial(2 * k)) for k in reversed(range(7)))
_TAN_PI_8, _ROOT_HALF = np.float32(np.tan(np.pi / 8)), np.float32(0.5**0.5)
_TINY = 1e-30  # keeps a divisor above 0

# A constellation is given by its levels on I. These stand for the three that are not square QAM.
PILOT, BPSK, PSK8 = 0, 1, 3


def _slice_twin(values: Array, step: float, highest: float) -> Array:
    """The nearest odd multiple of step / 2 to each of the flat real `values`, up to `highest` steps."""
    return np.clip(np.floor(values / step) + 0.5, -highest, highest) * step


@kernel(_slice_twin, "const float32[:]", "float32", "float32")
def slice_levels(values: Array, step: float, highest: float) -> Array:
    levels = np.empty(len(values), np.float32)
    for n in range(len(values)):
        levels[n] = max(min(np.floor(values[n] / step) + np.float32(0.5), highest), -highest) * step
    return levels


def decided(symbols: Array, sides: Array) -> Array:
    """The nearest points, for `symbols`, (rows, count), from constellations with these `sides`, (rows,)."""
    side, parts = sides[:, None], np.ascontiguousarray(symbols).view(symbols.real.dtype)
    step = 2 * np.sqrt(1.5 / np.maximum(side**2 - 1, 1))
    square = _slice_twin(parts, step, (side - 1) / 2).astype(float).view(complex)
    on_a_ring = np.exp(1j * np.pi / 4 * np.round(np.angle(symbols) / (np.pi / 4)))
    return np.select(
        [side == PILOT, side == BPSK, side == PSK8], [1, np.sign(parts[:, ::2]), on_a_ring], square
    )


def _track_twin(
    symbols: Array, weights: Array, places: Array, times: Array, given: Array, rows: Array
) -> tuple[Array, Array, Array, Array]:
    """A decision-directed Kalman filter for each row, from time 0 forward and then backward.

    A symbol x at the place u of a block at the time t is turned back by

        given phase + φ + (given slope + clock · t) · u,

    where the phase φ is a random walk with a steady rate. With the decisions d, arg Σ w x d* measures the
    phase that is left in a block, and Σ w u Im x d* the slope. With no prior variances it only measures.

    symbols  (rows, blocks, width)
    weights  w, likewise. They have the mean 1 on the data, and are 0 elsewhere
    places   u, (width,)
    times    (rows, blocks), ascending
    given    (2, rows, blocks): the phases and the slopes
    rows     (8, rows): the constellation's side; a gain; the detector's slope κ; its variance for one symbol;
             the mean |x − d|² that goes with that; and the prior variances of the walk's step, the rate and
             the clock

    Returns x as turned; d turned forward again; w |x − d|²; and (6, rows, blocks) with the whole phase that
    was measured and its precision, the same for the slope, |Σ w x d*| and Σ w |d|².
    """
    (count, blocks, _), every = symbols.shape, np.arange(len(symbols))
    sides, gains, kappa, variance, usual, step, rate_prior, clock_variance = rows
    turned, expected = np.empty_like(symbols), np.empty_like(symbols)
    errors, measured = np.empty(symbols.shape, np.float32), np.empty((6, count, blocks))
    first = (times < 0).sum(1)
    phase, rate, clock, before, p00, p01 = np.zeros((6, count))
    p11 = rate_prior
    for turn in range(blocks):
        block = np.where(turn < blocks - first, first + turn, blocks - 1 - turn)
        phase, before, p00, p01 = np.array([phase, before, p00, p01]) * (turn != blocks - first)
        t, w = times[every, block], weights[every, block].astype(float)
        gap, before = t - before, t
        phase = phase + rate * gap
        p00, p01 = p00 + gap * (2 * p01 + gap * p11) + step * np.abs(gap), p01 + gap * p11
        angle, slope = given[0, every, block] + phase, given[1, every, block] + clock * t
        rotation = phasors(-(angle[:, None] + slope[:, None] * places)) * gains[:, None]
        x = turned[every, block] = symbols[every, block] * rotation
        d = decided(x, sides)
        expected[every, block], errors[every, block] = d / rotation, w * np.abs(x - d) ** 2
        products, total = w * x * d.conj(), w.sum(1) + _TINY
        summed, centred = products.sum(1), places - (w @ places / total)[:, None]
        # A block whose error is higher than usual, at its best phase and gain, counts for less.
        decided_power = (w * np.abs(d) ** 2).sum(1)
        explained = np.abs(summed - decided_power) ** 2 / (decided_power + _TINY)
        left = (errors[every, block].sum(1) - explained) / total
        precision = total / (variance * np.maximum(left / usual, 1))
        spread = (w * centred**2).sum(1) / total
        innovation = np.angle(summed) / kappa
        tilt = (centred * products.imag).sum(1) / (np.abs(summed) * spread * kappa + _TINY)
        measured[:4, every, block] = angle + innovation, precision, slope + tilt, precision * spread
        measured[4:, every, block] = np.abs(summed), decided_power
        weight = precision / (1 + precision * p00)
        phase, rate = phase + p00 * weight * innovation, rate + p01 * weight * innovation
        p00, p01, p11 = p00 - p00 * p00 * weight, p01 - p00 * p01 * weight, p11 - p01 * p01 * weight
        clock_variance = clock_variance / (1 + clock_variance * precision * spread * t * t)
        clock = clock + clock_variance * precision * spread * t * tilt
    return turned, expected, errors, measured


@part
def _rotations(angle: float, slope: float, places: Array, cos: Array, sin: Array) -> None:
    """Fill in the cosine and the sine of angle + slope · places."""
    start, rise = np.float32(angle / (2 * np.pi) % 1), np.float32(slope / (2 * np.pi))
    for n in range(len(places)):
        # The library's sine does not vectorize. Half the wrapped angle is in the polynomials' range, and the
        # double-angle formulas give the whole.
        cycles = start + rise * places[n]
        half = (cycles - np.rint(cycles)) * np.float32(np.pi)
        sine = cosine = np.float32(0)
        for coefficient in _SINE:
            sine = sine * (half * half) + coefficient
        for coefficient in _COSINE:
            cosine = cosine * (half * half) + coefficient
        sine *= half
        cos[n], sin[n] = cosine * cosine - sine * sine, np.float32(2) * sine * cosine


@part
def _decide(side: float, values: Array, others: Array, is_real: bool, levels: Array) -> None:
    """Fill in one part of the nearest points, from that part of the symbols and from the other."""
    zero, one = np.float32(0), np.float32(1)
    if side in (PILOT, BPSK):
        for n in range(len(values)):
            levels[n] = zero if not is_real else one if side == PILOT else np.sign(values[n])
    elif side == PSK8:
        for n in range(len(values)):
            own, other = abs(values[n]), abs(others[n])
            size = one if other < _TAN_PI_8 * own else zero if own < _TAN_PI_8 * other else _ROOT_HALF
            levels[n] = np.copysign(size, values[n])
    else:
        step, highest = np.float32(2 * np.sqrt(1.5 / (side * side - 1))), np.float32((side - 1) / 2)
        for n in range(len(values)):
            levels[n] = max(min(np.floor(values[n] / step) + np.float32(0.5), highest), -highest) * step


_TYPES = "complex64[:,:,:]", "float32[:,:,:]", "float32[:]", "float64[:,:]", "float64[:,:,:]", "float64[:,:]"


@kernel(_track_twin, *(f"const {each}" for each in _TYPES))
def track(
    symbols: Array, weights: Array, places: Array, times: Array, given: Array, rows: Array
) -> tuple[Array, Array, Array, Array]:
    (count, blocks, width), single = symbols.shape, np.float32
    turned, expected = np.empty(symbols.shape, np.complex64), np.empty(symbols.shape, np.complex64)
    errors, measured = np.empty(symbols.shape, single), np.empty((6, count, blocks))
    # One block's rotations, symbols and decisions, with the real and the imaginary parts apart.
    cos, sin = np.empty(width, single), np.empty(width, single)
    x_re, x_im = np.empty(width, single), np.empty(width, single)
    d_re, d_im = np.empty(width, single), np.empty(width, single)
    for row in range(count):
        gain, kappa, variance, usual = single(rows[1, row]), rows[2, row], rows[3, row], rows[4, row]
        step, p11, clock_variance, first = rows[5, row], rows[6, row], rows[7, row], np.sum(times[row] < 0)
        phase = rate = clock = before = p00 = p01 = 0.0
        for turn in range(blocks):
            block = first + turn if turn < blocks - first else blocks - 1 - turn
            if turn == blocks - first:
                phase = before = p00 = p01 = 0.0
            t = times[row, block]
            gap, before = t - before, t
            phase += rate * gap
            p00, p01 = p00 + gap * (2 * p01 + gap * p11) + step * abs(gap), p01 + gap * p11
            angle, slope = given[0, row, block] + phase, given[1, row, block] + clock * t
            _rotations(angle, slope, places, cos, sin)
            for n in range(width):
                value = symbols[row, block, n]
                x_re[n] = gain * (value.real * cos[n] + value.imag * sin[n])
                x_im[n] = gain * (value.imag * cos[n] - value.real * sin[n])
            _decide(rows[0, row], x_re, x_im, True, d_re)
            _decide(rows[0, row], x_im, x_re, False, d_im)
            total = moment = second = real = imag = leaning = decided_power = error = single(0)
            for n in range(width):
                w, u = weights[row, block, n], places[n]
                across = x_im[n] * d_re[n] - x_re[n] * d_im[n]
                miss_re, miss_im = x_re[n] - d_re[n], x_im[n] - d_im[n]
                miss = errors[row, block, n] = w * (miss_re * miss_re + miss_im * miss_im)
                total, moment, second, error = total + w, moment + w * u, second + w * u * u, error + miss
                real += w * (x_re[n] * d_re[n] + x_im[n] * d_im[n])
                imag, leaning = imag + w * across, leaning + w * u * across
                decided_power += w * (d_re[n] * d_re[n] + d_im[n] * d_im[n])
            for n in range(width):
                turned[row, block, n] = complex(x_re[n], x_im[n])
                back = complex(d_re[n] * cos[n] - d_im[n] * sin[n], d_im[n] * cos[n] + d_re[n] * sin[n])
                expected[row, block, n] = back * (single(1) / gain)
            size, summed = np.hypot(np.float64(real), np.float64(imag)), total + _TINY
            explained = ((real - decided_power) ** 2 + imag**2) / (decided_power + _TINY)
            precision = summed / (variance * max((error - explained) / summed / usual, 1.0))
            centre = moment / summed
            spread = max(float(second / summed - centre * centre), 0.0)
            innovation = np.arctan2(imag, real) / kappa
            tilt = (leaning - centre * imag) / (size * spread * kappa + _TINY) if spread > 0 else 0.0
            measured[0, row, block], measured[1, row, block] = angle + innovation, precision
            measured[2, row, block], measured[3, row, block] = slope + tilt, precision * spread
            measured[4, row, block], measured[5, row, block] = size, decided_power
            weight = precision / (1 + precision * p00)
            phase, rate = phase + p00 * weight * innovation, rate + p01 * weight * innovation
            p00, p01, p11 = p00 - p00 * p00 * weight, p01 - p00 * p01 * weight, p11 - p01 * p01 * weight
            clock_variance /= 1 + clock_variance * precision * spread * t * t
            clock += clock_variance * precision * spread * t * tilt
    return turned, expected, errors, measured

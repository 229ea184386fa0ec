"""A single carrier that is sampled between its symbols. Pulses are taken to be sinc functions.

To first order a delay τ turns the symbols x into x − τ x′, where x′ is the slope of their waveform. So least
squares on x′ measures it: in the preamble for all users together, and in the decisions for each.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import fft

from ..frames import Array, phasors
from ..kernels import fourier
from ..kernels.phases import significant
from ..kernels.symbols import neighbour_sums
from .rows import Errors

FILTER_REACH = 16  # samples on each side of a frame that go into shifting it
_TURN_DEGREE = 2  # of the polynomial that follows the users' own carrier offsets through the preamble
_STANDARD_ERRORS = 4
_SUSPECT = 3  # standard errors in the nearest neighbours alone, which show 0.78 of them
_NEGLIGIBLE = 0.002  # samples; the interference between symbols is then 49 dB down


def advanced(samples: Array, delays: Array) -> Array:
    """(frames, samples, n_rx), each frame its own fraction of a sample earlier."""
    return _filtered(samples, lambda angles: phasors(np.outer(delays, angles)))


class PreambleDelay:
    """The delay τ that remains in a received preamble s, by linear regression at each antenna:

        y = h s − τ h s′ + (a polynomial in time) · s + noise

    With the fitted coefficients a of s and b of s′, both (n_rx,), τ = −Re aᴴb / ‖a‖².
    """

    def __init__(self, sequence: Array) -> None:
        preamble = np.tile(sequence, 2)[:, None]
        turning = preamble * legvander(np.linspace(-1, 1, len(preamble)), _TURN_DEGREE)
        self._regressors = np.column_stack([turning, derivative(preamble)])
        self._solver = np.linalg.pinv(self._regressors)

    def __call__(self, received: Array) -> tuple[float, float]:
        """From (samples, n_rx) in white noise: the delay, and the least that would not be chance."""
        fitted = self._solver @ received
        noise = np.mean(np.abs(received - self._regressors @ fitted) ** 2)
        power = max(np.linalg.norm(fitted[0]) ** 2, np.finfo(float).tiny)
        variance = noise * np.linalg.norm(self._solver[-1]) ** 2 / (2 * power)
        delay = -np.vdot(fitted[0], fitted[-1]).real / power
        return float(np.clip(delay, -0.5, 0.5)), max(_STANDARD_ERRORS * variance**0.5, _NEGLIGIBLE)


def may_be_late(rows: Array, decided: Array, found: Errors) -> Array:
    """For which rows `interference` is worth working out. The nearest neighbours make most of a slope."""
    variance = found.squared * found.decided_power * rows.shape[1]  # of the plain sum; the ramp's is a third
    plain, ramped = neighbour_sums(rows, decided)
    limit = _SUSPECT**2 * variance
    return (plain**2 > limit) | (3 * ramped**2 > limit)


def interference(symbols: Array, decided: Array) -> Array:
    """What each user's own delay, and its drift through the frame, have added to `symbols`, (count, n_tx).

    The errors from the `decided` points d are regressed on d′, and on d′ times a ramp.
    """
    errors, slopes = symbols - decided, derivative(np.nan_to_num(decided))
    ramps = legvander(np.linspace(-1, 1, len(symbols)), 1)  # a constant and a line
    energies = np.maximum(ramps.T**2 @ np.abs(slopes) ** 2, 1e-30)
    delays = ramps.T @ np.nan_to_num((errors * slopes.conj()).real) / energies
    variances = np.nan_to_num(np.mean(np.abs(errors) ** 2, 0)) / energies
    return (ramps @ significant(delays, 2 * variances)).astype(np.float32) * slopes


def derivative(symbols: Array) -> Array:
    """x′: the slope, at each sample, of the band-limited waveform through (…, samples, columns)."""
    return _filtered(symbols, lambda angles: 1j * angles)


def _filtered(samples: Array, response: Callable[[Array], Array]) -> Array:
    """Along the samples, by a frequency `response` that takes radians a sample. Zeros keep the ends apart."""
    size = fft.next_fast_len(samples.shape[-2] + 4 * FILTER_REACH)
    gains = response(2 * np.pi * fft.fftfreq(size))
    if samples.dtype == np.complex64:
        return fourier.filtered(samples.reshape(-1, *samples.shape[-2:]), gains).reshape(samples.shape)
    spectra = fft.fft(samples, size, -2) * gains[..., None]
    return fft.ifft(spectra, axis=-2, overwrite_x=True)[..., : samples.shape[-2], :]

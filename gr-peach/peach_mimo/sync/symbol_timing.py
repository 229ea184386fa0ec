"""A single carrier that is sampled between its symbols. Pulses are taken to be sinc functions.

To first order a delay τ turns the symbols x into x − τ x′, where x′ is the slope of their waveform. So least
squares on x′ measures it, in the preamble and for all users together.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import fft

from ..frames import Array, phasors
from ..kernels import fourier

FILTER_REACH = 16  # samples on each side of a frame that go into shifting it
_PHASE_DEGREE = 2  # of the polynomial that follows the users' own carrier offsets through the preamble
_RESOLUTION = 4e-4  # samples: no standard error is less. Five times that leaves interference 49 dB down.


def advanced(samples: Array, delay: float) -> Array:
    """(frames, samples, n_rx), a fraction of a sample earlier."""
    return _filtered(samples, lambda angles: phasors(delay * angles))


class PreambleDelay:
    """The delay τ that remains in a received preamble s, by linear regression at each antenna:

        y = h s − τ h s′ + (a polynomial in time) · s + noise

    With the fitted coefficients a of s and b of s′, both (n_rx,), τ = −Re aᴴb / ‖a‖².
    """

    def __init__(self, sequence: Array) -> None:
        preamble = np.tile(sequence, 2)[:, None]
        turning = preamble * legvander(np.linspace(-1, 1, len(preamble)), _PHASE_DEGREE)
        self._regressors = np.column_stack([turning, derivative(preamble)])
        self._solver = np.linalg.pinv(self._regressors)

    def __call__(self, received: Array) -> tuple[Array, Array]:
        """From (frames, samples, n_rx) in white noise: each frame's delay, and the variance of that."""
        fitted = self._solver @ received
        noise = np.mean(np.abs(received - self._regressors @ fitted) ** 2, (1, 2))
        powers = np.maximum(np.sum(np.abs(fitted[:, 0]) ** 2, 1), np.finfo(float).tiny)
        variances = noise * np.linalg.norm(self._solver[-1]) ** 2 / (2 * powers)
        delays = -np.sum(fitted[:, 0].conj() * fitted[:, -1], 1).real / powers
        return delays.clip(-0.5, 0.5), np.maximum(variances, _RESOLUTION**2)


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

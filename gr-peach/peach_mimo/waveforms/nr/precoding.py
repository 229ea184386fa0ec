"""Transform precoding (TS 38.211, 6.3.1.4): a unitary DFT over a user's carriers, in each OFDM symbol.

Arrays are (…, its carriers). π/2-BPSK (5.1.1) counts as part of it here, so that its symbols are plain ±1
everywhere else.
"""

import numpy as np
from scipy import fft

from ...frames import Array
from ...significance import TINY


def spread(symbols: Array, modulation: str) -> Array:
    """What the carriers send."""
    return fft.fft(symbols * _rotations(modulation, symbols.shape[-1]), norm="ortho")


def despread(equalized: Array, variances: Array, modulation: str) -> tuple[Array, Array]:
    """The symbols at unit gain and their variances, from carriers at unit gain and theirs.

    The inverse DFT would spread a faded carrier's noise over all symbols. So each carrier is first weighted
    by its Wiener gain g = 1 / (1 + variance). With the mean ḡ, every symbol then has the variance 1 / ḡ − 1.
    """
    variances = np.broadcast_to(variances, equalized.shape)
    gains = 1 / (1 + variances)
    mean = np.maximum(gains.mean(-1, keepdims=True), np.float32(TINY))
    symbols = fft.ifft(equalized * (gains / mean), norm="ortho")
    errors = 1 / (1 + 1 / np.maximum(variances, np.float32(TINY)))  # 1 − g, without its rounding
    rotations = _rotations(modulation, equalized.shape[-1])
    return symbols * rotations.conj(), np.broadcast_to(errors.mean(-1, keepdims=True) / mean, symbols.shape)


def _rotations(modulation: str, count: int) -> Array:
    """π/2-BPSK lies on a diagonal, and every other symbol is turned by a further quarter."""
    eighths = (1 + 2 * (np.arange(count) % 2)) * (modulation == "bpsk")
    return np.exp(0.25j * np.pi * eighths).astype(np.complex64)

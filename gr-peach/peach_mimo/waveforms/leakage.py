"""Inter-carrier interference from a carrier offset that is small beside the spacing.

To first order, an offset of ε spacings adds ε · D(x) to an OFDM symbol x, where D weighs the symbol's samples
by j 2π (n − centre) / fft_size.
"""

import numpy as np

from ..frames import Array
from ..kernels import fourier
from .ofdm import OFDMFrame

LEAKED_POWER = np.pi**2 / 3  # of D(x) over that of x
_DENSE = 128  # carriers, up to which a matrix is faster than two FFTs


def leaked(frame: OFDMFrame, values: Array) -> Array:
    """D on (symbols, carriers, n_rx)."""
    size = frame.fft_size
    # Weighing the samples is a convolution along the carriers, whose response is the weights mirrored.
    weights = 2j * np.pi * (-np.arange(size) % size - (size - 1) / 2) / size
    if frame.carriers <= _DENSE:
        return np.fft.ifft(weights).astype(np.complex64)[frame.active[:, None] - frame.active] @ values
    grid = np.zeros((len(values), size, values.shape[2]), np.complex64)
    grid[:, frame.active] = values
    return fourier.filtered(grid, weights).take(frame.active, 1)

"""From received symbols to the log-likelihood ratios of their bits."""

import numpy as np

from ..frames import Array
from ..kernels.soft_bits import gray_ratios
from .constellations import QAM_SIDES, bits_per_symbol, constellation, half_step

_LEAST_VARIANCE = 1e-12  # A symbol with no noise at all would give infinite ratios.


def soft_bits(symbols: Array, variances: Array, modulation: str) -> Array:
    """ln P(1) / P(0) for each bit of the index into `constellation`, highest bit first: (count, bits).

    For `symbols` y, (count,), in noise of the `variances` σ², the max-log approximation is

        (min |y − x|² over the points x with a 0, less the same over those with a 1) / σ².
    """
    bits, weights = bits_per_symbol(modulation), 1 / np.maximum(variances, _LEAST_VARIANCE)
    if modulation in QAM_SIDES:  # Q and I are apart, and Q has the higher bits.
        step = half_step(QAM_SIDES[modulation])
        values = np.concatenate([symbols.imag, symbols.real], dtype=np.float32) / np.float32(step)
        ratios = gray_ratios(
            values, np.tile((weights * step**2).astype(np.float32), 2), QAM_SIDES[modulation]
        )
        return ratios.reshape(bits // 2, 2, -1).swapaxes(0, 1).reshape(bits, -1).T
    distances = np.abs(symbols[:, None] - constellation(modulation)) ** 2
    ones = np.arange(2**bits) >> np.arange(bits)[::-1, None] & 1 > 0
    differences = np.stack([distances[:, ~one].min(1) - distances[:, one].min(1) for one in ones])
    return (differences * weights).astype(np.float32, copy=False).T

"""From received symbols to the log-likelihood ratios of their bits."""

import numpy as np

from ..frames import Array
from .constellations import QAM_SIDES, bits_per_symbol, constellation, half_step

_LEAST_VARIANCE = 1e-12  # A symbol with no noise at all would give infinite ratios.


def soft_bits(symbols: Array, variances: Array, modulation: str) -> Array:
    """ln P(1) / P(0) for each bit of the index into `constellation`, highest bit first: (count, bits).

    For `symbols` y, (count,), in noise of the `variances` σ², the max-log approximation is

        (min |y − x|² over the points x with a 0, less the same over those with a 1) / σ².
    """
    bits = bits_per_symbol(modulation)
    if modulation in QAM_SIDES:
        differences = _square_qam(symbols, QAM_SIDES[modulation])
    else:
        distances = np.abs(symbols[:, None] - constellation(modulation)) ** 2
        ones = np.arange(2**bits) >> np.arange(bits)[::-1, None] & 1 > 0
        differences = np.stack([distances[:, ~one].min(1) - distances[:, one].min(1) for one in ones], 1)
    return (differences / np.maximum(variances, _LEAST_VARIANCE)[:, None]).astype(np.float32, copy=False)


def _square_qam(symbols: Array, side: int) -> Array:
    """Q and I are apart, with their levels at the odd numbers of half steps.

    The first bit is the sign. Folding a Gray code about its middle leaves one of half the size for the rest.
    """
    step, differences = half_step(side), []
    values = np.stack([symbols.imag, symbols.real], 1) / step
    while side > 1:
        magnitudes = np.abs(values)
        level = np.minimum(2 * np.floor(magnitudes / 2) + 1, side - 1)
        # The nearest level of the other sign is ∓1, and (m + 1)² − (m − level)² is this product.
        differences.append(np.copysign((level + 1) * (2 * magnitudes + 1 - level), values))
        side //= 2
        values = side - magnitudes
    return np.stack(differences, 2).reshape(len(symbols), -1) * step**2

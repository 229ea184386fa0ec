"""Soft bits of square QAM."""

import numpy as np

from ..frames import Array
from .compiler import kernel


def _twin(values: Array, weights: Array, side: int) -> Array:
    """Max-log likelihood ratios for one axis of Gray-coded QAM, whose `side` levels lie at the odd numbers.

        ratio = weight · (squared distance to the nearest level with a 0, less that to the nearest with a 1)

    `values` and `weights` are (count,), and the result is (bits of one value, count). The first bit is the
    sign. Folding a Gray code about its middle leaves one of half the size for the other bits.
    """
    differences = []
    while side > 1:
        magnitudes = np.abs(values)
        level = np.minimum(2 * np.floor(magnitudes / 2) + 1, side - 1)
        # The nearest level of the other sign is ∓1, and (m + 1)² − (m − level)² is this product.
        differences.append(weights * np.copysign((level + 1) * (2 * magnitudes + 1 - level), values))
        side //= 2
        values = side - magnitudes
    return np.array(differences, np.float32)


@kernel(_twin, "const float32[:]", "const float32[:]", "int64")
def gray_ratios(values: Array, weights: Array, side: int) -> Array:
    one, two, folded = np.float32(1), np.float32(2), values.copy()
    ratios = np.empty((round(np.log2(side)), len(values)), np.float32)
    for bit in range(len(ratios)):
        width = np.float32(side >> bit)
        for n in range(len(values)):
            magnitude = abs(folded[n])
            level = two * np.floor(magnitude / two) + one
            level = width - one if level > width - one else level
            difference = (level + one) * (two * magnitude + one - level)
            ratios[bit, n] = weights[n] * np.copysign(difference, folded[n])
            folded[n] = width / two - magnitude
    return ratios

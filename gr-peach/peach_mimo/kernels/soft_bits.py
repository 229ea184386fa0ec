"""Soft bits of square QAM."""

import numpy as np

from ..frames import Array
from .compiler import kernel


def _twin(values: Array, weights: Array, side: int) -> Array:
    """For flat real `values`, whose `side` levels lie at the odd numbers: (bits of one value, values).

    The first bit is the sign. Folding a Gray code about its middle leaves one of half the size for the rest.
    Each result is `weights` times the difference of the squared distances to the nearest 0 and the nearest 1.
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
            ratios[bit, n] = weights[n] * np.copysign(
                (level + one) * (two * magnitude + one - level), folded[n]
            )
            folded[n] = width / two - magnitude
    return ratios

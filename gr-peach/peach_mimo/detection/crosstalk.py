"""Taking what is left of the other layers out of each one's symbols, by the decisions on them.

Phase noise during the training spoils the pilots' orthogonality. That mixes the layers' channel estimates,
and so their symbols, by one matrix for all carriers. The layers' data are uncorrelated, so with the symbols x
and the decisions d, the leak of layer l into layer k is

    Lₖₗ = Σ (xₖ − dₖ) dₗ* / Σ |dₗ|²,    and x − L d has it out.
"""

import numpy as np

from ..frames import Array
from ..kernels.products import inner_products
from ..kernels.samples import energies
from ..significance import BREAK_EVEN, TINY, significant

_WORTH = 0.05  # of some layer's error. A smaller leak costs 0.2 dB, and is not worth tracking again for.


def leaks(symbols: Array, expected: Array, weights: Array) -> Array:
    """L, (frames, layers, layers), or 0 for a frame where it is not worth it.

    All arguments are (frames, layers, count), and the `weights` are those of `tracker.Rows`.
    """
    shape, expected = symbols.shape[:2], expected * (weights > 0)
    misses = (symbols - expected) * weights
    missed, sent = (energies(each.reshape(-1, each.shape[2])).reshape(shape) for each in (misses, expected))
    sums = inner_products(misses, expected, 1.0).conj() * (1 - np.eye(shape[1]))
    counts = np.count_nonzero(weights, 2) + TINY
    variances = (missed / counts)[..., None] * sent[:, None]
    found = significant(sums, variances, BREAK_EVEN) / (sent[:, None] + TINY)
    worth = ((np.abs(found) ** 2 * sent[:, None]).sum(2) > _WORTH * missed).any(1)
    return (found * worth[:, None, None]).astype(np.complex64)

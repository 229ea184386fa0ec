"""Following each carrier through a frame that has no further training, for PSK.

The equalizer holds the channel of the training. As the channel moves, each carrier is left with a complex
gain g of its own, which the phase tracker does not model. An α-β filter on the decisions follows g and its
change v from symbol to symbol, from g = 1 and v = 0:

    d = the point nearest to x g*,    e = x d* − g,    v ← v + β e,    g ← g + α e + v.

A fast filter adds noise, and a slow one lags. So there are several, for a CRC to choose from.
"""

import numpy as np

from ..coding.constellations import nearest
from ..frames import Array

_ALPHAS, _BETAS = np.array([[0.3, 0.6, 0.9], [0.02, 0.2, 0.1]], np.float32)[..., None]


def follow_carriers(symbols: Array, modulation: str) -> Array:
    """Equalized `symbols`, (data symbols, carriers), turned back by g: (filters, data symbols, carriers)."""
    turned = np.empty((len(_ALPHAS), *symbols.shape), symbols.dtype)
    gains, changes = np.ones_like(turned[:, 0]), np.zeros_like(turned[:, 0])
    for index, received in enumerate(symbols):
        turned[:, index] = received * gains.conj()
        errors = received * nearest(turned[:, index], modulation).conj() - gains
        changes += _BETAS * errors
        gains += _ALPHAS * errors + changes
    return turned

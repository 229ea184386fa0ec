"""A phone's oscillator leaks onto one carrier, with up to a tenth of its whole power (TS 38.101-1, 6.4.2.2).

The leak takes the same channel as the data, so no null can remove it. Here it is kept out of the channel
estimate. `detection/variances.py` weights the data on that carrier down.
"""

import numpy as np

from ..frames import Array
from ..grid.modes import squared
from ..significance import power_limit

_NEARBY = 12  # periods of the cover codes to each side, in which the channel is about as rough
_ROUGHER = 3  # times: so much a channel's own roughness varies along the band


def leaks_onto_pilots(received: Array, carrier: int, period: int) -> bool:
    """For pilots without their sequence, (symbols, carriers, n_rx), whose cover codes have that `period`.

    Over such steps a channel is smooth once its mean delay is out. So its second difference shows a leak.
    """
    before = min(carrier // period, _NEARBY)
    steps = received[:, carrier - period * before :: period][:, : before + _NEARBY + 1].astype(complex)
    slope = np.angle(np.vdot(steps[:, :-1], steps[:, 1:]))
    level = steps * np.exp(-1j * slope * np.arange(steps.shape[1]))[:, None]
    roughness = squared(np.diff(level, 2, 1)).sum((0, 2))
    elsewhere = roughness[abs(np.arange(len(roughness)) + 1 - before) > 1]
    if not len(elsewhere):
        return False
    here = roughness[np.clip(before - 1, 0, len(roughness) - 1)]
    return bool(here > _ROUGHER * power_limit(steps[:, 0].size) * np.median(elsewhere))

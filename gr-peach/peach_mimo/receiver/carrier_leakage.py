"""A phone's oscillator leaks onto one carrier, often at −25 dB of its whole power, and more when that is low.

The leak takes the same channel as the data, so no null can remove it. Here it is kept out of the channel
estimate. `detection/variances.py` weights the data on that carrier down.
"""

import numpy as np

from ..frames import Array, matmul, vdot
from ..grid.modes import squared
from ..significance import power_limit

_NEARBY = 12  # periods of the cover codes to each side, in which the channel is about as rough
_ROUGHER = 3  # times: so much a channel's own roughness varies along the band
_NEIGHBOURS = 4  # pilots that a mended one is interpolated from, or half as many from one side


def mend_pilots(received: Array, pilots: Array, carrier: int, period: int) -> None:
    """Where a leak shows on that `carrier`, replace what was `received` there by what its neighbours say.

    `received`, (symbols, carriers, n_rx), and the `pilots`, (symbols, carriers, layers), are without their
    sequence. Over the `period` of the cover codes, a channel is smooth once its mean delay is out. So its
    second difference shows a leak.
    """
    places = carrier + period * np.arange(-min(carrier // period, _NEARBY), _NEARBY + 1)
    places = places[places < pilots.shape[1]]
    # Only carriers with the same users will do.
    others = np.flatnonzero(((pilots[:, places] != 0) != (pilots[:, carrier, None] != 0)).any((0, 2)))
    stretches = np.searchsorted(others, np.arange(len(places)), "right")
    is_own = (stretches == stretches[places == carrier]) & ~np.isin(np.arange(len(places)), others)
    symbols, steps = np.flatnonzero(pilots[:, carrier].any(1)), (places[is_own] - carrier) // period
    middles = steps[1:-1]  # of the second differences
    if not len(symbols) or not (abs(middles) > 1).any():
        return
    values = received[symbols][:, places[is_own]].astype(complex)
    values *= np.exp(-1j * np.angle(vdot(values[:, :-1], values[:, 1:])) * steps)[:, None]
    roughness = squared(np.diff(values, 2, 1)).sum((0, 2))
    usual = np.median(roughness[abs(middles) > 1])
    if roughness[abs(middles).argmin()] > _ROUGHER * power_limit(values[:, 0].size) * usual:
        count = _NEIGHBOURS if 0 in middles else _NEIGHBOURS // 2
        nearest = np.argsort(abs(steps), kind="stable")[1 : count + 1]
        # These weights give the value at step 0 of the polynomial through them.
        weights = np.linalg.inv(np.vander(steps[nearest], increasing=True))[0]
        received[symbols, carrier] = matmul(weights, values[:, nearest])

"""Decoded data as a pilot that nobody shares.

Where a neighbour sends a user's own pilots, the estimate ĥ is off by some of the neighbour's channel. Their
data differ. So the data's residual r = y − Σ ĥ x, despread with the user's own symbols x, shows that error:

    h ≈ ĥ + Σ x* r / Σ |x|²,    summed over the data around each block of pilots.

Those values stand in for the pilots as the user would have sent them alone. It is estimated from them, and
learns from them. The other users are then estimated from the real pilots, with that user taken out.
"""

import numpy as np

from ..frames import Array
from ..kernels.samples import energies
from .estimate import Channels
from .learner import GridLearner
from .pattern import Tile
from .pilots import Layout

_CAUTION = 2  # times its power: the residual holds the users' errors, which are not white across the antennas


def with_long_pilots(
    before: GridLearner,
    grid: Array,
    whitener: Array | None,
    first: Channels,
    users: list[int],
    sent: Array,
    residual: Array,
    times: Array,
) -> tuple[GridLearner, Channels]:
    """Estimate a grid again. Return the learner that has done so, and its channels.

    before    the learner as it was before this `grid`, (1, pilot symbols, carriers, n_rx)
    whitener  that the `grid`, the estimate and the `residual` are behind
    first     the estimate from the pilots alone
    users     those whose data are known
    sent      (n_tx, data symbols, carriers): all users' data, which is 0 where they have none
    residual  (data symbols, carriers, n_rx): what the estimate leaves of the data
    times     (data symbols,): their numbers in the grid
    """
    known, others = before.copy(users), before.copy(before.layout.tiles.keys() - set(users))
    others.draws_doubts = True
    if not users:
        return others, next(others.estimate(grid, None, whitener))
    alone, noise = _at_pilots(first, known.layout), before.noise
    for own in known.layout.by_tile:
        errors, energy = _despread(own.tile, sent[own.tile.user], residual, times)
        own.despread.adjoint()((errors * own.tile.weights[..., None])[None], out=alone)
        per_pilot = own.tile.weights.sum() / energy
        noise = max(noise, _CAUTION * per_pilot * energies(residual).sum() / residual.size)
    (channels,) = known.estimate(alone, noise, whitener)
    if not others.layout.tiles:
        return known, channels
    (rest,) = others.estimate(grid - _at_pilots(channels, known.layout), None, whitener)
    others.users |= known.users
    return others, rest.with_users(channels, users)


def _at_pilots(channels: Channels, layout: Layout) -> Array:
    """The pilots of the `layout`'s users through their `channels`: (1, pilot symbols, carriers, n_rx)."""
    sent = layout.values * np.isin(np.arange(layout.values.shape[2]), list(layout.tiles))
    return channels.at_symbols(layout.symbols).through(sent.transpose(2, 0, 1)[None].astype(np.complex64))


def _despread(tile: Tile, sent: Array, residual: Array, times: Array) -> tuple[Array, float]:
    """Σ x* r / Σ |x|² over the data nearest to each block, (rows, columns, n_rx); and the energy of all x."""
    served = slice(tile.served.start, tile.served.stop)
    nearest_row = np.abs(times - tile.symbols[tile.rows].mean(1)[:, None]).argmin(0)
    in_row = (nearest_row == np.arange(len(tile.rows))[:, None]).astype(np.float32)
    in_column = (tile.nearest == np.arange(len(tile.columns))[:, None]).astype(np.float32)
    by_carrier = (sent[:, served].T.conj()[:, None] * in_row) @ residual[:, served].swapaxes(0, 1)
    sums = (in_column @ by_carrier.reshape(len(by_carrier), -1).view(np.float32)).view(np.complex64)
    energy = in_row @ np.abs(sent[:, served]) ** 2 @ in_column.T
    sums = sums.reshape(len(in_column), len(in_row), -1).swapaxes(0, 1)
    return sums / np.where(energy > 0, energy, np.inf)[..., None], float(energy.sum())

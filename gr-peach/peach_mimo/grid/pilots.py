"""Pilots as sparse linear maps: despreading them, and sending them through a channel."""

import numpy as np

from ..frames import Array
from ..kernels.sparse import RowMap
from .modes import Modes
from .observation import Observation
from .pattern import Tile, find_tiles


class Pilots:
    """One `tile` with its `pilots`, (pilot symbols, carriers, n_tx), at the grid's `symbols`.

    despread  least squares for each block, Σ p* y / Σ |p|² over its pilots p. It takes grids,
              (grids, pilot symbols, carriers, n_rx), to (grids, rows, columns, n_rx).
    is_alone  whether each block is one pilot that no other user shares, all on one symbol. The user's
              coefficients can then be estimated one by one.
    """

    def __init__(self, tile: Tile, pilots: Array, symbols: Array) -> None:
        self.tile, self._grid = tile, pilots.shape[:2]
        own_symbols = np.searchsorted(symbols, tile.symbols)[:, None]
        # Each pilot's flat place in a grid, and its value: (pilot symbols, pilot carriers).
        self._places = own_symbols * self._grid[1] + tile.carriers
        self._values = pilots[own_symbols, tile.carriers, tile.user]
        in_blocks = tile.rows[:, None, :, None], tile.columns[:, None]  # (rows, columns, tall, wide)
        blocks = np.arange(tile.weights.size).reshape(*tile.weights.shape, 1, 1)
        gains = (
            self._values[in_blocks].conj() / np.where(tile.weights > 0, tile.weights, np.inf)[..., None, None]
        )
        self.despread = RowMap.of(self._grid, tile.weights.shape, self._places[in_blocks], blocks, gains)
        is_one_row = len(tile.symbols) == tile.columns.shape[1] == 1
        self.is_alone = is_one_row and np.count_nonzero(pilots[own_symbols, tile.carriers]) == len(
            tile.carriers
        )

    def sending(self, time: Modes) -> RowMap:
        """From a channel h, (grids, time modes, pilot carriers, n_rx), in these `time` modes T, to grids:

        y(t, f) = Σᵢ p(t, f) · T(t, i) · hᵢ(f).
        """
        channel = len(time.powers), len(self.tile.carriers)
        gains = self._values[..., None] * time.everywhere[self.tile.symbols, None]
        places = np.arange(channel[0] * channel[1]).reshape(channel).T
        return RowMap.of(channel, self._grid, places, self._places[..., None], gains)


class Layout:
    """The pilots of grids with `length` symbols: `values`, (pilot symbols, carriers, n_tx), at `symbols`.

    by_tile  the `Pilots` of each tile, in the order of the users
    tiles    for each user who sends any pilots, its tiles
    """

    def __init__(self, values: Array, symbols: Array, length: int) -> None:
        self.values, self.symbols, self.length = values.copy(), symbols, length
        self.by_tile = [Pilots(tile, values, symbols) for tile in find_tiles(values, symbols)]
        self.tiles: dict[int, list[Tile]] = {}
        for own in self.by_tile:
            self.tiles.setdefault(own.tile.user, []).append(own.tile)

    def despread(self, grids: Array, user: int) -> list[Observation]:
        """For each of its tiles. The other users still leak into it."""
        return [
            Observation.of(own.tile, own.despread(grids)) for own in self.by_tile if own.tile.user == user
        ]

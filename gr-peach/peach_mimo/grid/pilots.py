"""One user's pilots as sparse linear maps: despreading them, and sending them through a channel."""

from dataclasses import dataclass

import numpy as np

from ..frames import Array
from ..kernels.samples import energies
from ..kernels.sparse import RowMap
from .pattern import Tiles
from .spectrum import Modes


@dataclass(frozen=True)
class Coupling:
    """Maps between grids and a user's channel, (grids, tiles, time modes, pilot carriers, n_rx).

    send         from the channel to grids: what the user's pilots become through it
    matched      from grids to a channel: the adjoint of `send`
    block_means  from the channel to blocks: `send` and then despreading, in one map
    """

    send: RowMap
    matched: RowMap
    block_means: RowMap


class Pilots:
    """One set of `tiles` with its `pilots`, (pilot symbols, carriers, n_tx), at the grid's `symbols`.

    despread  least squares for each block, Σ p* y / Σ |p|² over its pilots p. It takes grids,
              (grids, pilot symbols, carriers, n_rx), to (grids, tiles, rows, columns, n_rx).
    is_alone  whether each block is one pilot that no other user shares, all on one symbol, and with the same
              powers in every tile. The user's coefficients can then be estimated one by one.
    """

    def __init__(self, tiles: Tiles, pilots: Array, symbols: Array) -> None:
        self.tiles, self._grid = tiles, pilots.shape[:2]
        self._symbols = np.searchsorted(symbols, tiles.symbols)[:, None]
        # Each pilot's flat place in a grid, and its value: (tiles, pilot symbols, pilot carriers).
        self._places = self._symbols * self._grid[1] + tiles.carriers[:, None]
        self._values = self.pick(pilots[..., tiles.user])

        in_blocks = self._in_blocks(self._values)
        used = (tiles.weights > 0)[..., None, None]
        block_energies = (np.abs(in_blocks) ** 2).sum((3, 4), keepdims=True) * used
        self._block_energies = block_energies.ravel()
        self._block_places = np.arange(block_energies.size).reshape(block_energies.shape)
        self._despreading = in_blocks.conj() / np.where(block_energies > 0, block_energies, np.inf)
        blocks = block_energies.shape[:3]
        self.despread = RowMap.of(
            self._grid, blocks, self._in_blocks(self._places), self._block_places, self._despreading
        )
        others = np.delete(self.pick(pilots), tiles.user, -1)
        self.is_alone = (
            len(tiles.symbols) == tiles.columns.shape[1] == 1
            and bool(np.allclose(block_energies[:, 0, :, 0, 0], tiles.weights[0]))
            and not others.any()
        )
        self._cached: tuple[Modes, Coupling] | None = None

    def pick(self, grid: Array) -> Array:
        """The values of one grid at the tiles' pilots: (tiles, pilot symbols, pilot carriers, …)."""
        return grid[self._symbols, self.tiles.carriers[:, None]]

    def _in_blocks(self, values: Array) -> Array:
        """From the form of `pick` to (tiles, rows, columns, symbols of a block, carriers of a block, …)."""
        return values[:, self.tiles.rows[:, None, :, None], self.tiles.columns[:, None]]

    def coupling(self, time: Modes) -> Coupling:
        """For a channel with these `time` modes T, which gives y(t, f) = Σᵢ p(t, f) · T(t, i) · hᵢ(f)."""
        if self._cached is None or self._cached[0] is not time:
            self._cached = time, self._new_coupling(time)
        return self._cached[1]

    def _new_coupling(self, time: Modes) -> Coupling:
        tiles, _, carriers = self._values.shape
        channel = tiles, len(time.powers), carriers
        # p · T, and the flat place of the hᵢ(f) that it multiplies: (tiles, symbols, carriers, time modes).
        gains = self._values[..., None] * time.everywhere[self.tiles.symbols, None]
        places = np.arange(np.prod(channel)).reshape(channel).swapaxes(1, 2)[:, None]
        places = np.broadcast_to(places, gains.shape)
        send = RowMap.of(channel, self._grid, places, self._places[..., None], gains)
        weights = self._despreading[..., None] * self._in_blocks(gains)
        block_means = RowMap.of(
            channel, self.despread.target, self._in_blocks(places), self._block_places[..., None], weights
        )
        return Coupling(send, send.adjoint(), block_means)

    def energy(self, despread: Array) -> Array:
        """Σ |z|² · Σ |p|² over the blocks z of each grid. Unit noise gives 1 for each block and antenna."""
        by_block = energies(despread.reshape(-1, despread.shape[-1])).reshape(len(despread), -1)
        return by_block @ self._block_energies

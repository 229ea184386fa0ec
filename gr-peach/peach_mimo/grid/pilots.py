"""Pilots as sparse linear maps: despreading them, and sending them through a channel."""

import copy
from collections.abc import Collection
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..frames import Array, adjoint
from ..kernels.sparse import RowMap
from .model import Model
from .modes import Modes, squared
from .observation import Observation
from .pattern import Tile, find_tiles
from .subbands import Subbands

# Pilots that correlate more are shared. Other sequences correlate by one over their length's root.
_SHARED = 0.5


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

    def received_modes(self, model: Model) -> Array:
        """What each pair of a time and a frequency mode gives at one antenna: (pairs, places in a grid)."""
        time = model.time.everywhere[self.tile.symbols]
        frequency = model.frequency.everywhere[self.tile.offsets]
        grids = np.zeros((time.shape[1], frequency.shape[1], self._grid[0] * self._grid[1]), np.complex64)
        grids[..., self._places] = time.T[:, None, :, None] * frequency.T[:, None] * self._values
        return grids.reshape(-1, grids.shape[2])


class Layout:
    """The pilots of grids with `length` symbols: `values`, (pilot symbols, carriers, n_tx), at `symbols`.

    origin     the place of their first carrier, where grids are different parts of a wider band
    by_tile    the `Pilots` of each tile, in the order of the users
    tiles      for each user who sends any pilots, its tiles
    has_pilot  (pilot symbols, carriers)
    """

    def __init__(self, values: Array, symbols: Array, length: int, origin: int = 0) -> None:
        self.values, self.symbols, self.length, self.origin = values.copy(), symbols, length, origin
        tiles, self._overlap = find_tiles(values, symbols)
        tiles = [replace(tile, origin=origin) for tile in tiles] if origin else tiles
        self.by_tile, self.has_pilot = [Pilots(tile, values, symbols) for tile in tiles], values.any(2)
        self.tiles: dict[int, list[Tile]] = {}
        for tile in tiles:
            self.tiles.setdefault(tile.user, []).append(tile)

    @property
    def overlaps(self) -> bool:
        """Whether some users are not orthogonal."""
        return bool(self._overlap.any())

    @cached_property
    def sharing(self) -> list[list[int]]:
        """Sets of tiles that share their pilots, as places in `by_tile`."""
        if not self.overlaps:
            return []
        tiles = [own.tile for own in self.by_tile]
        rows = np.zeros((len(tiles), *self.values.shape[:2]), np.complex64)
        for row, tile in zip(rows, tiles, strict=True):
            row[:, tile.carriers] = self.values[:, tile.carriers, tile.user]
        rows = rows.reshape(len(rows), -1)
        # Each pair is compared where both have pilots.
        energies = squared(rows) @ (rows != 0).T.astype(np.float32)
        shared = squared(rows @ adjoint(rows)) > _SHARED**2 * energies * energies.T
        labels = connected_components(shared, directed=False)[1]
        return [np.flatnonzero(labels == each).tolist() for each in np.flatnonzero(np.bincount(labels) > 1)]

    def of_users(self, users: Collection[int]) -> "Layout":
        """The same tiles, for some of the users alone."""
        other = copy.copy(self)
        vars(other).pop("sharing", None)
        other.by_tile = [own for own in self.by_tile if own.tile.user in users]
        other.tiles = {user: own for user, own in self.tiles.items() if user in users}
        kept = np.isin(np.arange(len(self._overlap)), list(users))
        other._overlap = self._overlap & np.outer(kept, kept)
        return other

    def residuals(self, misfit: Array, subbands: Subbands | None) -> list[Array]:
        """For each tile, the `misfit` despread. The interference of the `subbands` is nulled first.

        The nulls Ω leave noise with the covariance of their mean over the tile, which is then made white
        again.
        """
        if subbands is None:
            return [own.despread(misfit) for own in self.by_tile]
        weighted = subbands.weigh(misfit)
        return [subbands.rewhiten(own.despread(weighted), own.tile.served) for own in self.by_tile]

    def despread(self, grids: Array) -> dict[int, list[Observation]]:
        """For each user's tiles. The other users still leak into them."""
        seen: dict[int, list[Observation]] = {user: [] for user in self.tiles}
        for own, values in zip(self.by_tile, self.residuals(grids, None), strict=True):
            seen[own.tile.user].append(Observation.of(own.tile, values))
        return seen

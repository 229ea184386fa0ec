"""The pilot pattern that is in use, with what has been learned on it and on other recent patterns."""

import numpy as np

from ..frames import Array
from .memory import Memory
from .pattern import Tiles, find_tiles, still_orthogonal
from .pilots import Pilots

_PATTERNS = 4  # how many pilot patterns are remembered, for a system that takes turns between them
_SAME_MAGNITUDE = 1e-3  # the relative difference that rounding may leave between pilots of the same power


class Layout:
    """The pilots of the grids to come, split into sets of tiles. Most users have one set.

    shape     (symbols, carriers, n_tx) of a whole grid
    values    the pilots, (pilot symbols, carriers, n_tx)
    pilots    a `Pilots` for each set of tiles
    memories  a `Memory` for each set of tiles. It outlasts any change of the pilots' phases.
    """

    def __init__(self, n_rx: int) -> None:
        self.shape: tuple[int, ...] = ()
        self.values: Array = np.zeros(0)
        self.pilots: list[Pilots] = []
        self.memories: list[Memory] = []
        self._n_rx = n_rx
        self._symbols: Array = np.zeros(0, int)
        self._recent: dict[tuple[object, ...], Memory] = {}  # by shape and tiles, least recently used first

    def use(self, values: Array, symbols: Array, length: int) -> None:
        """Change to grids of `length` symbols, of which those numbered `symbols` have the pilots `values`."""
        shape = (length, *values.shape[1:])
        same_symbols = shape == self.shape and np.array_equal(symbols, self._symbols)
        if same_symbols and np.array_equal(values, self.values):
            return
        if same_symbols and self._tiles_suit(values):
            tiles = [own.tiles for own in self.pilots]
        else:
            tiles = find_tiles(values, symbols)
        self.shape, self.values, self._symbols = shape, values.copy(), symbols
        self.memories = self._memories_for(tiles)
        self.pilots = [Pilots(memory.tiles, values, symbols) for memory in self.memories]

    def replace(self, index: int, memory: Memory) -> None:
        """Put another memory of the same tiles in the place of `memories[index]`."""
        self.memories[index] = self._recent[self.shape, memory.tiles.key] = memory

    def forget(self) -> None:
        """Drop all that has been learned, on every pattern."""
        for memory in self._recent.values():
            memory.forget()

    def _tiles_suit(self, values: Array) -> bool:
        """Whether only the pilots' phases have changed, and left the users orthogonal on the same blocks."""
        if not np.allclose(np.abs(values), np.abs(self.values), rtol=_SAME_MAGNITUDE, atol=0):
            return False
        return all(still_orthogonal(own.tiles, own.pick(values)) for own in self.pilots)

    def _memories_for(self, tiles: list[Tiles]) -> list[Memory]:
        """Find or make their memories, and drop the least recently used of the others."""
        current: dict[tuple[object, ...], Memory] = {}
        for each in tiles:
            key = self.shape, each.key
            current[key] = self._recent.pop(key) if key in self._recent else Memory(each, self._n_rx)
        others_kept = (_PATTERNS - 1) * max(len(tiles), self.shape[2])
        self._recent = dict(list(self._recent.items())[-others_kept:]) | current
        return list(current.values())

"""What statistics are learned from: one tile's despread pilots."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..frames import Array
from .modes import mix_symbols
from .pattern import Tile


@dataclass(frozen=True, eq=False)
class Observation:
    """The despread pilots z are the `values`, (grids, rows, columns, n_rx)."""

    tile: Tile
    values: Array

    @classmethod
    def of(cls, tile: Tile, despread: Array) -> "Observation":
        """Scattered pilots have no block in some rows of a column. The column's mean then fills those in."""
        if not tile.is_scattered:
            return cls(tile, despread)
        density = tile.density[..., None]
        mean = (despread * density * tile.row_shares[:, None, None]).sum(1, keepdims=True)
        return cls(tile, (mean + density * (despread - mean)).astype(np.complex64))

    def weighted(self, noise: float) -> Array:
        """W^½ z / σ, for the columns' weights W and the `noise` variance σ²."""
        return self.values * np.sqrt(self.tile.column_weights / noise).astype(np.float32)[:, None]

    def snapshots(self, noise: float) -> tuple[Array, float]:
        """Rows of `weighted` in independent noise of the variance 1, (count, columns, n_rx).

        Also return the share of the tile's pilot energy that each has.
        """
        shares = self.tile.row_shares
        rows = shares[None] if self.tile.is_scattered else np.diag(np.sqrt(shares))
        values = mix_symbols(rows, self.weighted(noise))
        return values.reshape(-1, *values.shape[2:]), 1 / len(rows)


def largest(seen: Sequence[Observation]) -> Observation:
    return max(seen, key=lambda each: each.values.size)

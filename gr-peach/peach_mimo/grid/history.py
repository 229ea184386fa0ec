"""A user's recent pilots, kept for prediction. In its frequency modes they take little room."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..frames import Array, adjoint
from .interference import same_whitener
from .model import Model
from .modes import mix_symbols, squared
from .observation import Observation

MOST_ROWS = 72  # of pilots that a prediction uses. In NR that is about 18 ms.
_ROWS_OF_A_GRID = 4
_LARGE_BASIS = 2**15  # values. A wide band's basis takes more room than its pilots, so its grids share one.
# A user has not sent in a grid that has under the first share of its earlier power, which is what other users
# leak. Nor has it in one with under the second share and under so many times the noise.
_SILENT_SHARES, _SILENT_SNR = np.array([0.001, 0.05]), 4


@dataclass(frozen=True, eq=False)
class TileHistory:
    """H(f) = Σⱼ `basis`[f, j] · `values`[…, j, :] by least squares, on the carriers from `first` on.

    basis   (carriers, modes)
    powers  (modes,): those that the user's profile gives them
    values  (grids, rows, modes, n_rx)
    noise   its variance along any unit vector over the carriers
    """

    first: int
    basis: Array
    powers: Array
    values: Array
    noise: float

    @property
    def stop(self) -> int:
        return self.first + len(self.basis)

    def after(self, earlier: "TileHistory") -> "TileHistory":
        """With the grids of an `earlier` one on the same carriers, as far as this basis holds them."""
        gram, cross = (adjoint(self.basis) @ each.basis for each in (self, earlier))
        moved = np.linalg.lstsq(gram, cross, rcond=None)[0] @ earlier.values
        return replace(self, values=np.concatenate([moved, self.values]))

    def powers_heard(self) -> tuple[Array, float]:
        """On one carrier and antenna: the signal's power in each grid, and the noise's in these modes."""
        carriers, modes = self.basis.shape
        noise = self.noise * modes / carriers
        return squared(self.values).mean((1, 2, 3), float) * modes / carriers - noise, noise


@dataclass(frozen=True, eq=False)
class Run:
    """Grids with the same tiles, which have these `starts`. Their `rows` of pilots are so much later."""

    starts: Array
    length: int  # symbols in a grid
    rows: Array
    tiles: list[TileHistory]
    whitener: Array | None
    power: float  # of the signal, on one carrier and antenna

    def can_follow(self, earlier: "Run") -> bool:
        """Whether both have the same carriers, rows and whitener."""
        mine, theirs = ([(tile.first, tile.stop) for tile in run.tiles] for run in (self, earlier))
        is_alike = mine == theirs and np.array_equal(self.rows, earlier.rows)
        return is_alike and same_whitener(self.whitener, earlier.whitener)

    def after(self, earlier: "Run") -> "Run":
        """One run of both, without the grids that are then too old."""
        kept, pairs = slice(-MOST_ROWS // len(self.rows), None), zip(self.tiles, earlier.tiles, strict=True)
        tiles = [tile.after(old) for tile, old in pairs]
        tiles = [replace(tile, values=tile.values[kept]) for tile in tiles]
        return replace(self, starts=np.r_[earlier.starts, self.starts][kept], tiles=tiles)

    def covers(self, first: int, stop: int) -> int:
        """How many of the carriers between those two."""
        return sum(max(min(stop, tile.stop) - max(first, tile.first), 0) for tile in self.tiles)

    def at(self, carriers: Array) -> tuple[Array, Array, Array]:
        """The basis, powers and values of all tiles that reach these `carriers`. The outer ones are held."""
        owners = np.maximum(np.searchsorted([tile.first for tile in self.tiles], carriers, "right") - 1, 0)
        tiles = self.tiles[owners[0] : owners[-1] + 1]
        bases = [tile.basis.take(carriers - tile.first, 0, mode="clip") for tile in tiles]
        if len(tiles) == 1:
            return bases[0], tiles[0].powers, tiles[0].values
        basis = np.hstack([each * (owners == index)[:, None] for index, each in enumerate(bases, owners[0])])
        return (
            basis,
            np.hstack([tile.powers for tile in tiles]),
            np.concatenate([tile.values for tile in tiles], 2),
        )


History = tuple[Run, ...]  # the latest last


def extended(
    history: History,
    starts: Array,
    models: Sequence[Model],
    seen: Sequence[Observation],
    whitener: Array | None,
) -> History:
    """With the grids that were `seen` on the tiles of these `models`, and without what is then too old.

    A grid in which the user has not sent is a gap, and not a channel of zero.
    """
    first = models[0].tile
    rows = first.symbols[first.rows].mean(1)
    # Scattered pilots, and those in every symbol, count as fewer rows.
    merged = 1 if first.is_scattered else min(len(rows), _ROWS_OF_A_GRID)
    groups = np.array_split(np.arange(len(rows)), merged)
    mixing = np.array([np.isin(np.arange(len(rows)), group) / len(group) for group in groups], np.float32)
    tiles, kept = [], slice(-MOST_ROWS // merged, None)
    for model, each in zip(models, seen, strict=True):
        tile, modes = model.tile, model.frequency
        if tile.rows.shape != first.rows.shape or (tile.symbols != first.symbols).any():
            continue
        values = (adjoint(modes.vectors) * np.sqrt(tile.column_weights)).astype(np.complex64) @ each.values[
            kept
        ]
        values = values if merged == len(rows) else mix_symbols(mixing, values)
        noise = model.noise * len(tile.served) * merged / tile.weights.sum()
        tiles.append(
            TileHistory(tile.origin + tile.served.start, modes.everywhere, modes.powers, values, noise)
        )
    heard = [tile.powers_heard() for tile in tiles]
    powers, noise = (np.mean(each, 0) for each in zip(*heard, strict=True))
    starts = starts[kept]
    least = np.clip(_SILENT_SNR * noise, *_SILENT_SHARES * history[-1].power) if history else -np.inf
    if not (sent := powers > least).all():
        if not sent.any():
            return history
        starts, powers = starts[sent], powers[sent]
        tiles = [replace(tile, values=tile.values[sent]) for tile in tiles]
    length = len(models[0].time.everywhere)
    runs = [*history, Run(starts, length, mixing @ rows, tiles, whitener, float(powers.mean()))]
    if history and sum(tile.basis.size for tile in tiles) > _LARGE_BASIS and runs[-1].can_follow(runs[-2]):
        runs[-2:] = [runs[-1].after(runs[-2])]
    while sum(len(run.starts) * len(run.rows) for run in runs[1:]) >= MOST_ROWS:
        del runs[0]
    return tuple(runs)

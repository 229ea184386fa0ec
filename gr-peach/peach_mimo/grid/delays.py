"""The delays that a user's profile is kept on, and the transform from a tile's columns to them.

A path at the delay d / N, in cycles a carrier, has the phasors a_d(f) = exp(−j 2π d f / N).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from ..frames import Array
from .pattern import Tile

_OVERSAMPLING = 1.9  # delays at least, for each one that a tile resolves
_FEWEST_POINTS = 64
_EARLY = 4  # Blocks Δ carriers apart tell delays apart over 1 / Δ. One part in so many of that lies before 0.


@dataclass(frozen=True)
class Delays:
    """The delays d / `points`, for d from −`early` to 3 · `early` − 1."""

    points: int = _FEWEST_POINTS
    early: int = 0

    @cached_property
    def numbers(self) -> Array:
        return np.arange(_EARLY * self.early) - self.early

    def covering(self, tiles: Sequence[Tile]) -> "Delays":
        """These delays, made as fine and as wide as the `tiles` need."""
        finest = max(self.points, *(_OVERSAMPLING * len(tile.served) for tile in tiles))
        points = 2 ** math.ceil(math.log2(finest))
        widest = math.ceil(points / _EARLY / min(tile.spacing for tile in tiles))
        return Delays(points, max(widest, self.early * points // self.points))

    def resampled(self, powers: Array, before: "Delays") -> Array:
        """`powers`, (delays, …), on the delays `before`, which these cover."""
        factor = self.points // before.points
        result, first = np.zeros((len(self.numbers), *powers.shape[1:])), self.early - factor * before.early
        result[first : first + factor * len(powers)] = powers.repeat(factor, 0) / factor
        return result

    def window(self, tile: Tile) -> Array:
        """A mask of one period of delays, within which the tile's blocks do not alias."""
        period = self.points / tile.spacing
        return (self.numbers >= -period / _EARLY) & (self.numbers < period - period / _EARLY)

    def transform(self, tile: Tile, values: Array) -> Array:
        """a_dᴴ W^½ `values` for the columns' weights W: from (…, columns, n) to (…, delays, n).

        The phasors are those at the columns' centres, counted from the first.
        """
        places = np.rint(2 * (tile.centres - tile.centres[0])).astype(int)  # in half carriers
        step = math.gcd(2 * self.points, int(np.gcd.reduce(places)))
        padded = np.zeros((*values.shape[:-2], 2 * self.points // step, values.shape[-1]), values.dtype)
        roots = np.sqrt(tile.column_weights, dtype=values.real.dtype)
        padded[..., places // step, :] = values * roots[:, None]
        return fft.ifft(padded, axis=-2, norm="forward", overwrite_x=True).take(self.numbers, -2, mode="wrap")

    def periodogram(self, tile: Tile, snapshots: Array) -> tuple[Array, float]:
        """The power at each delay, over that of unit noise, in `snapshots`, (count, columns, n_rx).

        Also return the sum of that over the `window`, for a path of the power 1. The taper is Hann's, with
        its zeros one column outside the tile.
        """
        places, weights = tile.centres - tile.centres[0] + tile.spacing, tile.column_weights
        taper = np.sin(np.pi * places / (places[-1] + tile.spacing)) ** 2
        taper /= np.maximum(
            weights / np.median(weights[weights > 0]), 1
        )  # A few strong pilots would add sidelobes.
        spectra, noise = (
            self.transform(tile, snapshots * taper.astype(np.float32)[:, None]),
            weights @ taper**2,
        )
        path = self.window(tile).sum() * np.sum((weights * taper) ** 2) / noise
        return (np.abs(spectra) ** 2).mean((0, 2), float) / noise, path

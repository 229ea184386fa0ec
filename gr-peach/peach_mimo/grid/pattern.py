"""Reading a pilot pattern: where each user's pilots are, and over which neighbours they are orthogonal.

A *block* is the smallest patch of a user's pilots, some symbols by some carriers, on which they are
orthogonal to every other user's, as far as they are anywhere. It is one resource element for a
comb, and 2 x 2 for NR's double-symbol DM-RS. A wide band is split into *tiles*, so that the work grows only
in step with the carriers. A tile's blocks stand in *rows*, each at one time, and *columns*, each at one
frequency.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from ..frames import Array
from ..kernels.samples import energies

_TILE_BLOCKS = 144  # Wider tiles smooth a little better, but learning one costs the cube of this.
_WIDEST_BLOCK = 24  # pilots along the carriers, or as many as there are users
_WIDEST_GAP = 16  # carriers. A user's band is two bands at a gap that is wider than this,
_WIDEST_GAP_RATIO = 4  # and than this many times its median gap.
_ORTHOGONAL = 2e-3  # the correlation that rounding may leave between two users' pilots
_POWER_STEPS = 50  # Pilot powers are compared in so many steps for each factor e, which ignores rounding.
_SPACING_QUANTILE = 0.75  # of the gaps: the wide one where two alternate, but not a stray hole


@dataclass(frozen=True, eq=False)
class Tile:
    """One user's pilots on a stretch of the band.

    symbols   (pilot symbols,): their numbers in the grid
    carriers  (pilot carriers,): their numbers in the grid
    served    the carriers that the tile's estimate covers
    rows      (rows, symbols of a block): places in `symbols`
    columns   (columns, carriers of a block): places in `carriers`
    weights   (rows, columns): the pilot energy of each block, or 0 where there is none to use
    origin    the place of the grid's first carrier in the whole band
    """

    user: int
    symbols: Array
    carriers: Array
    served: range
    rows: Array
    columns: Array
    weights: Array
    origin: int = 0

    @cached_property
    def nearest(self) -> Array:
        """For each served carrier, the nearest column that has pilots."""
        used = np.flatnonzero(self.column_weights)
        halfway = (self.centres[used[:-1]] + self.centres[used[1:]]) / 2
        return used[np.searchsorted(halfway, np.arange(len(self.served)))]

    @cached_property
    def offsets(self) -> Array:
        """The pilot carriers, counted from the first served one."""
        return self.carriers - self.served.start

    @cached_property
    def centres(self) -> Array:
        """Of the columns, counted likewise."""
        return self.offsets[self.columns].mean(1)

    @cached_property
    def geometry(self) -> tuple[object, ...]:
        """Equal for tiles that differ only in their place in the band, and in their pilots' phases."""
        powers = np.round(_POWER_STEPS * np.log(self.weights[self.weights > 0])).astype(int)
        places = self.symbols[self.rows], self.offsets[self.columns], self.weights > 0, powers
        return len(self.served), *((each.shape, each.tobytes()) for each in places)

    @cached_property
    def key(self) -> tuple[object, ...]:
        """Equal for tiles that differ only in their pilots' phases."""
        return self.origin + self.served.start, self.geometry

    @cached_property
    def column_weights(self) -> Array:
        return self.weights.sum(0)

    @cached_property
    def row_shares(self) -> Array:
        return self.weights.sum(1) / self.weights.sum()

    @cached_property
    def density(self) -> Array:
        """Each block's weight, over the product of its row's share and its column's weight."""
        product = np.outer(self.row_shares, self.column_weights)
        return self.weights / np.where(product > 0, product, 1)

    @cached_property
    def is_scattered(self) -> bool:
        """Whether the rows have their blocks in different columns."""
        return bool(np.abs(self.density[:, self.column_weights > 0] - 1).max() > 1 / _POWER_STEPS)

    @cached_property
    def spacing(self) -> int:
        """The carriers between the blocks of the fullest row. Delays alias with the period 1 / spacing."""
        return pilot_spacing(self.offsets[self.columns[_fullest_row(self.weights), 0]])

    def energy(self, despread: Array) -> Array:
        """Σ weight · |z|² over each grid of (grids, rows, columns, n_rx). Unit noise gives 1 a value."""
        by_block = energies(despread.reshape(-1, despread.shape[-1])).reshape(len(despread), -1)
        return by_block @ self.weights.ravel()


def find_tiles(pilots: Array, symbols: Array) -> tuple[list[Tile], Array]:
    """The tiles of all users; and for each pair of users, (n_tx, n_tx), whether their pilots overlap.

    `pilots` is (pilot symbols, carriers, n_tx), for the grid's `symbols`. A block takes no notice of the
    users whose pilots overlap its own. The joint estimate separates those.
    """
    found: list[Tile] = []
    overlap, sends = np.zeros((pilots.shape[2],) * 2, bool), pilots != 0
    for user in range(pilots.shape[2]):
        for band in _bands(np.flatnonzero(sends[..., user].any(0))):
            own_symbols = np.flatnonzero(sends[:, band, user].any(1))
            values, others = pilots[own_symbols[:, None], band], np.arange(len(overlap)) != user
            if (blocks := _blocks(values, user, band)) is None:
                ignored = others & ~_are_orthogonal(values, user)
                if (blocks := _blocks(values * ~ignored, user, band)) is None:
                    # No one patch suits all the pairs.
                    ignored = others & values.any((0, 1))
                    blocks = _blocks(values * ~ignored, user, band)
                overlap[user] |= ignored
            assert blocks is not None
            found += _split(Tile(user, symbols[own_symbols], band, range(pilots.shape[1]), *blocks))
    return found, overlap | overlap.T


def _are_orthogonal(pilots: Array, user: int) -> Array:
    """To the `user`, each by itself: (n_tx,).

    Summed along the carriers, the products of two orthogonal users return to 0 with each block.
    """
    _, carriers, n_tx = pilots.shape
    sums = np.abs((pilots[..., user, None].conj() * pilots).sum(0).cumsum(0))
    sizes = np.linalg.norm(pilots, axis=0).max(0)
    is_zero = sums <= _ORTHOGONAL * sizes * sizes[user]
    widths = range(1, min(carriers, max(_WIDEST_BLOCK, n_tx)) + 1)
    return np.any([is_zero[width - 1 :: width].all(0) for width in widths], 0)


def _bands(carriers: Array) -> list[Array]:
    """A user's pilot carriers, split at the gaps that are too wide to interpolate across."""
    if len(carriers) < 2:
        return [carriers] if len(carriers) else []
    gaps = np.diff(carriers)
    if gaps.max() <= _WIDEST_GAP:
        return [carriers]
    widest = max(_WIDEST_GAP, _WIDEST_GAP_RATIO * np.median(gaps))
    return np.split(carriers, np.flatnonzero(gaps > widest) + 1)


def _fullest_row(weights: Array) -> Array:
    """A mask of the columns in which it has a block."""
    return weights[np.count_nonzero(weights, 1).argmax()] > 0


def _block_sums(values: Array, rows: Array, columns: Array) -> Array:
    """The sum over each block: from (..., pilot symbols, pilot carriers, n) to (..., rows, columns, n)."""
    if rows.shape[1] > 1:
        values = sum((values[..., each, :, :] for each in rows.T[1:]), values[..., rows[:, 0], :, :])
    if columns.shape[1] > 1:
        values = sum((values[..., each, :] for each in columns.T[1:]), values[..., columns[:, 0], :])
    return values


def _runs(count: int, size: int) -> Array:
    """Runs of `size` places that cover `count`. If they do not fit, the last overlaps the one before."""
    return np.minimum(np.arange(0, count, size), count - size)[:, None] + np.arange(size)


def _correlations(pilots: Array, user: int, rows: Array, columns: Array) -> Array:
    """Between the user's pilots and each other user's, in each block: (..., rows, columns, n_tx)."""
    products = np.abs(_block_sums(pilots[..., user, None].conj() * pilots, rows, columns))
    energies = _block_sums(np.abs(pilots) ** 2, rows, columns)
    products[..., user] = 0
    return products / np.sqrt(np.where(products > 0, energies * energies[..., user, None], 1))


def _blocks(pilots: Array, user: int, band: Array) -> tuple[Array, Array, Array] | None:
    """The rows, columns and weights of the user's blocks, if it has any. `pilots` are at its own places."""
    symbols, carriers, n_tx = pilots.shape
    widest = min(carriers, max(_WIDEST_BLOCK, n_tx))
    # Sums from the corner rule out most shapes at once, by their first block.
    corner = np.abs((pilots[:, :widest, user, None].conj() * pilots[:, :widest]).cumsum(0).cumsum(1))
    energies = (np.abs(pilots[:, :widest]) ** 2).cumsum(0).cumsum(1)
    corner[..., user] = 0
    possible = (corner <= _ORTHOGONAL * np.sqrt(energies * energies[..., user, None])).all(2)
    shapes = (np.argwhere(possible) + 1).tolist()
    for tall, wide in sorted(shapes, key=lambda shape: (shape[0] * shape[1], shape[1])):  # the smallest first
        rows, columns = _runs(symbols, tall), _runs(carriers, wide)
        failed = _correlations(pilots, user, rows, columns).max(2) > _ORTHOGONAL
        # An unused carrier, such as DC, may break the code in the block around it. That block is left out.
        spans = np.ptp(band[columns], axis=1)
        if not (failed.any() and (failed & (spans <= np.median(spans))).any()):
            own = pilots[..., [user]]  # a copy, so that results repeat: see docs/architecture.md
            weights = _block_sums(np.abs(own) ** 2, rows, columns)[..., 0]
            return rows, columns, np.where(failed, 0, weights)
    return None


def _split(whole: Tile) -> list[Tile]:
    """Split a band, given as one tile that serves the whole grid. Neighbours meet between their pilots."""
    blocks = whole.carriers[whole.columns]  # (columns, carriers of a block)
    pieces = np.array_split(np.arange(len(blocks)), math.ceil(len(blocks) / _TILE_BLOCKS))
    between = [(blocks[piece[0] - 1, -1] + blocks[piece[0], 0]) // 2 + 1 for piece in pieces[1:]]
    # The band's estimate reaches as far past its outer pilots as it does between two inner ones.
    reach = pilot_spacing(np.unique(blocks[_fullest_row(whole.weights)])) - 1
    edges = [max(blocks[0, 0] - reach, 0), *between, min(blocks[-1, -1] + reach + 1, whole.served.stop)]
    tiles = []
    for piece, served in zip(pieces, pairwise(edges), strict=True):
        columns, weights = whole.columns[piece], whole.weights[:, piece]
        first, last, used = columns[0, 0], columns[-1, -1], weights.any(1)
        carriers, rows = whole.carriers[first : last + 1], whole.rows[used]
        tile = Tile(whole.user, whole.symbols, carriers, range(*served), rows, columns - first, weights[used])
        tiles.append(tile)
    return tiles


def pilot_spacing(places: Array) -> int:
    """The gap between `places` that limits interpolation."""
    gaps = np.sort(np.diff(places))
    return int(gaps[math.ceil(_SPACING_QUANTILE * (len(gaps) - 1))]) if len(gaps) else 1

"""Reading a pilot pattern: where each user's pilots are, and over which neighbours they are orthogonal.

A *block* is the smallest patch of a user's pilots, some symbols by some carriers, on which they are
orthogonal to every other user's. It is one resource element for a comb, and 2 x 2 for NR's double-symbol
DM-RS. A wide band is cut into *tiles*, so that the work grows only in step with the carriers. A tile's
blocks stand in *rows*, each at one time, and *columns*, each at one frequency.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from ..frames import Array

_TILE_BLOCKS = 144  # Wider tiles smooth a little better, but learning one costs the cube of this.
_USUAL_PERIOD = 12  # Most patterns repeat after a divisor of this, so tiles of a multiple of it are alike.
_WIDEST_BLOCK = 24  # pilots along the carriers, or as many as there are users
_WIDEST_GAP = 16  # carriers. A user's band is two bands at a gap that is wider than this,
_WIDEST_GAP_RATIO = 4  # and than this many times its median gap.
_ORTHOGONAL = 2e-3  # the correlation that rounding may leave between two users' pilots
_POWER_OFFSET_DB = 0.3  # Pilot powers are compared in whole dB. This keeps usual ones away from the steps.
_SPACING_PERCENTILE = 75  # of the gaps: the wide one where two alternate, but not a stray hole


@dataclass(frozen=True)
class Tiles:
    """Those tiles of one user that have the same pilot positions, and so share their statistics.

    symbols   (pilot symbols,): their numbers in the grid
    carriers  (tiles, pilot carriers): their numbers in the grid
    served    (tiles, 2): the range of carriers that each tile's estimate covers
    rows      (rows, symbols of a block): places in `symbols`
    columns   (columns, carriers of a block): places in a tile's `carriers`
    weights   (rows, columns): the pilot energy of each block, or 0 where there is none to use
    """

    user: int
    symbols: Array
    carriers: Array
    served: Array
    rows: Array
    columns: Array
    weights: Array

    @cached_property
    def key(self) -> tuple[object, ...]:
        """Equal for patterns that differ only in the pilots' phases."""
        places = (self.symbols, self.carriers, self.rows, self.columns, self.weights > 0)
        power_db = round(10 * np.log10(self.weights.mean()) + _POWER_OFFSET_DB)
        return self.user, power_db, *((each.shape, each.tobytes()) for each in places)

    @cached_property
    def offsets(self) -> Array:
        """The pilot carriers, counted from a tile's first."""
        return self.carriers[0] - self.carriers[0, 0]

    @cached_property
    def served_offsets(self) -> Array:
        """The carriers that any of the tiles serves or has pilots on, counted from its first pilot."""
        ranges = self.served - self.carriers[:, :1]
        return np.arange(min(ranges[:, 0].min(), 0), max(ranges[:, 1].max(), self.offsets[-1] + 1))

    @cached_property
    def served_slices(self) -> list[tuple[slice, slice]]:
        """For each tile, the carriers that it serves: in the grid, and in `served_offsets`."""
        own = self.served - self.carriers[:, :1] - self.served_offsets[0]
        return [(slice(*a), slice(*b)) for a, b in zip(self.served.tolist(), own.tolist(), strict=True)]

    @cached_property
    def row_classes(self) -> list[tuple[Array, Array]]:
        """The rows that have their blocks in the same columns, and those columns."""
        masks, classes = np.unique(self.weights > 0, axis=0, return_inverse=True)
        return [(np.flatnonzero(classes == index), np.flatnonzero(mask)) for index, mask in enumerate(masks)]

    def weighted(self, despread: Array) -> Array:
        """(samples, rows, columns, n_rx) times the `weights`, by real products, which are much faster."""
        parts = np.ascontiguousarray(despread).view(despread.real.dtype)
        return np.multiply(parts, self.weights[..., None], dtype=float).view(complex)

    def blocks_of(self, despread: Array, rows: Array, columns: Array) -> Array:
        """One of the `row_classes` out of (samples, rows, columns, n_rx). It is not copied if it is all."""
        is_all = (len(rows), len(columns)) == self.weights.shape
        return despread if is_all else despread[:, rows[:, None], columns]


def find_tiles(pilots: Array, symbols: Array) -> list[Tiles]:
    """The tiles of all users. `pilots` is (pilot symbols, carriers, n_tx), for the grid's `symbols`."""
    found = []
    for user in range(pilots.shape[2]):
        own_symbols = np.flatnonzero(pilots[..., user].any(1))
        for band in _bands(np.flatnonzero(pilots[..., user].any(0))):
            own = pilots[own_symbols][:, band]
            used = own[..., user].any(1)
            rows, columns, weights = _blocks(own[used], user, band)
            whole = Tiles(user, symbols[own_symbols[used]], band[None], np.zeros(0), rows, columns, weights)
            found += _cut(whole, pilots.shape[1])
    return found


def _bands(carriers: Array) -> list[Array]:
    """A user's pilot carriers, split at the gaps that are too wide to interpolate across."""
    if len(carriers) < 2:
        return [carriers] if len(carriers) else []
    gaps = np.diff(carriers)
    widest = max(_WIDEST_GAP, _WIDEST_GAP_RATIO * np.median(gaps))
    return np.split(carriers, np.flatnonzero(gaps > widest) + 1)


def still_orthogonal(tiles: Tiles, pilots: Array) -> bool:
    """Whether the blocks also suit these `pilots`, (tiles, pilot symbols, pilot carriers, n_tx)."""
    correlations = _correlations(pilots, tiles.user, tiles.rows, tiles.columns)
    return bool((correlations.max(-1)[:, tiles.weights > 0] <= _ORTHOGONAL).all())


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


def _shapes(symbols: int, carriers: int) -> list[tuple[int, int]]:
    """All shapes of a block, the smallest first, and of those the narrowest."""
    shapes = ((tall, wide) for tall in range(1, symbols + 1) for wide in range(1, carriers + 1))
    return sorted(shapes, key=lambda shape: (shape[0] * shape[1], shape[1]))


def _blocks(pilots: Array, user: int, band: Array) -> tuple[Array, Array, Array]:
    """The rows, columns and weights of the user's blocks, from all `pilots` at the user's own places."""
    symbols, carriers, n_tx = pilots.shape
    widest = min(carriers, max(_WIDEST_BLOCK, n_tx))
    # Sums from the corner rule out most shapes at once, by their first block.
    corner = np.abs((pilots[:, :widest, user, None].conj() * pilots[:, :widest]).cumsum(0).cumsum(1))
    energies = (np.abs(pilots[:, :widest]) ** 2).cumsum(0).cumsum(1)
    corner[..., user] = 0
    possible = (corner <= _ORTHOGONAL * np.sqrt(energies * energies[..., user, None])).all(2)
    for tall, wide in _shapes(symbols, widest):
        if not possible[tall - 1, wide - 1]:
            continue
        rows, columns = _runs(symbols, tall), _runs(carriers, wide)
        failed = _correlations(pilots, user, rows, columns).max(2) > _ORTHOGONAL
        # An unused carrier, such as DC, may break the code in the block around it. That block is left out.
        spans = np.ptp(band[columns], axis=1)
        if not (failed & (spans <= np.median(spans))).any():
            weights = _block_sums(np.abs(pilots[..., user, None]) ** 2, rows, columns)[..., 0]
            return rows, columns, np.where(failed, 0, weights)
    raise _not_orthogonal(pilots, user, band, widest)


def _not_orthogonal(pilots: Array, user: int, band: Array, widest: int) -> ValueError:
    """The error that names the pair of users, and the carriers, with the highest correlation."""
    symbols, carriers, _ = pilots.shape
    worst = _correlations(pilots, user, _runs(symbols, symbols), _runs(carriers, widest))[0]
    column, other = np.unravel_index(worst.argmax(), worst.shape)
    first = min(int(column) * widest, carriers - widest)
    return ValueError(
        f"the pilots of users {min(user, other)} and {max(user, other)} (counted from 0) are not "
        f"orthogonal over any patch of neighbouring pilots, up to {symbols} symbols by {widest} "
        f"carriers. From carrier {band[first]} to {band[first + widest - 1]} their correlation is "
        f"{worst.max():.2g}. Give users different places, or codes that are orthogonal over a few "
        "neighbours; pilots must be 0 where there is none"
    )


def _cut(whole: Tiles, grid_carriers: int) -> list[Tiles]:
    """Cut a band, given as one tile, into tiles, and gather those that are alike."""
    band, size = whole.carriers[0], _tile_size(len(whole.columns))
    pieces = [slice(start, start + size) for start in range(0, len(whole.columns), size)]
    alike: dict[bytes, list[Tiles]] = {}
    for piece, served in zip(pieces, _served_ranges(whole, pieces, grid_carriers), strict=True):
        columns, weights = whole.columns[piece], whole.weights[:, piece]
        first, last = columns[0, 0], columns[-1, -1]
        carriers = band[None, first : last + 1]
        tile = replace(
            whole, carriers=carriers, served=np.array([served]), columns=columns - first, weights=weights
        )
        alike.setdefault(tile.offsets.tobytes() + (weights > 0).tobytes(), []).append(tile)
    return [_gathered(tiles) for tiles in alike.values()]


def _tile_size(columns: int) -> int:
    """Columns in a tile: an even split, rounded up to whole periods if the last tile stays half full."""
    even = math.ceil(columns / math.ceil(columns / _TILE_BLOCKS))
    rounded = math.ceil(even / _USUAL_PERIOD) * _USUAL_PERIOD
    return rounded if (columns - 1) % rounded >= rounded // 2 else even


def _served_ranges(whole: Tiles, pieces: list[slice], grid_carriers: int) -> list[tuple[int, int]]:
    """The carriers that each piece of the columns serves. Neighbours meet halfway between their pilots."""
    carriers = whole.carriers[0][whole.columns]  # (columns, carriers of a block)
    firsts = [carriers[piece][0, 0] for piece in pieces]
    lasts = [carriers[piece][-1, -1] for piece in pieces]
    between = [(last + first) // 2 + 1 for last, first in zip(lasts[:-1], firsts[1:], strict=True)]
    # The band's estimate reaches as far past its outer pilots as it does between two inner ones.
    in_fullest_row = whole.weights[np.count_nonzero(whole.weights, 1).argmax()] > 0
    reach = pilot_spacing(np.unique(carriers[in_fullest_row])) - 1
    return list(pairwise([max(firsts[0] - reach, 0), *between, min(lasts[-1] + reach + 1, grid_carriers)]))


def _gathered(tiles: list[Tiles]) -> Tiles:
    """Single tiles with the same pilot positions as one set, without the rows in which they have no block."""
    used = tiles[0].weights.any(1)
    return replace(
        tiles[0],
        carriers=np.concatenate([tile.carriers for tile in tiles]),
        served=np.concatenate([tile.served for tile in tiles]),
        rows=tiles[0].rows[used],
        weights=np.mean([tile.weights for tile in tiles], 0)[used],
    )


def pilot_spacing(places: Array) -> int:
    """The gap between `places` that limits interpolation."""
    return int(np.percentile(np.diff(places), _SPACING_PERCENTILE, method="higher")) if len(places) > 1 else 1

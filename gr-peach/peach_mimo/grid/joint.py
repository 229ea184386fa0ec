"""All users' coefficients at once: the paper's remedy, on an operator that is too large to invert.

Echoes and Doppler turn the channel within a cover code, so users leak into each other. With Φ the map from
all coefficients c to the received pilots y, and P their variances, the MMSE estimate solves

    (ΦᴴΦ + P⁻¹) c = Φᴴ y.

Scaled to a unit diagonal, that matrix is close to I, and a short polynomial stands in for its inverse. Degree
0 is a Wiener filter for each user alone. The best weights for each degree come from conjugate gradients.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..frames import Array
from ..kernels.samples import energies
from ..kernels.sparse import RowMap
from .model import Model
from .pattern import Tiles
from .spectrum import Modes

_MAX_DEGREE = 32
_ROUNDING = 1e-11  # of the received energy: what single precision leaves in any case


@dataclass(frozen=True)
class Degree:
    """A `fixed` degree, or else the lowest at which the polynomial misses just this `share` of any user's
    error.
    """

    fixed: int | None = None
    share: float = 0.02


class Coupling(NamedTuple):
    """Between grids and a user's channel as `Model.synthesize` gives it."""

    send: RowMap  # what its pilots become through that channel
    matched: RowMap  # the adjoint of that
    block_means: RowMap  # what despreading makes of that channel alone


class Pilots:
    """One set of tiles with its pilot values. Grids are (grids, pilot symbols, carriers, n_rx).

    `despread` takes grids to least squares for each block: (grids, tiles, rows, columns, n_rx).
    """

    def __init__(self, tiles: Tiles, pilots: Array, symbols: Array) -> None:
        self.tiles, self._grid = tiles, pilots.shape[:2]
        self._symbols = np.searchsorted(symbols, tiles.symbols)[:, None]
        # All of these are (tiles, pilot symbols, pilot carriers).
        self._places = self._symbols * self._grid[1] + tiles.carriers[:, None]
        self._values = self.pick(pilots[..., tiles.user])
        in_blocks = self._in_blocks(self._values)
        totals = (np.abs(in_blocks) ** 2).sum((3, 4), keepdims=True) * (tiles.weights > 0)[..., None, None]
        self._roots = np.sqrt(totals[..., 0]).astype(np.float32)
        self._blocks = np.arange(totals.size).reshape(totals.shape)
        self._despreading = in_blocks.conj() / np.where(totals > 0, totals, np.inf)
        self.despread = RowMap.of(
            self._grid, totals.shape[:3], self._in_blocks(self._places), self._blocks, self._despreading
        )
        others = np.delete(self.pick(pilots), tiles.user, -1)
        self.is_alone = (
            len(tiles.symbols) == tiles.columns.shape[1] == 1
            and bool(np.allclose(totals[:, 0, :, 0, 0], tiles.weights[0]))
            and not others.any()
        )
        self._coupling: tuple[Modes, Coupling] | None = None

    def pick(self, grid: Array) -> Array:
        """The values of one grid at the tiles' pilots: (tiles, pilot symbols, pilot carriers, …)."""
        return grid[self._symbols, self.tiles.carriers[:, None]]

    def _in_blocks(self, values: Array) -> Array:
        """From the form of `pick` to (tiles, rows, columns, symbols of a block, carriers of a block, …)."""
        return values[:, self.tiles.rows[:, None, :, None], self.tiles.columns[:, None]]

    def coupling(self, time: Modes) -> Coupling:
        """For a channel with these time modes."""
        if self._coupling is None or self._coupling[0] is not time:
            tiles, _, carriers = self._values.shape
            shape = tiles, len(time.powers), carriers
            sent = self._values[..., None] * time.everywhere[self.tiles.symbols, None]
            rows = np.arange(np.prod(shape)).reshape(shape).swapaxes(1, 2)[:, None]
            rows = np.broadcast_to(rows, sent.shape)
            send = RowMap.of(shape, self._grid, rows, self._places[..., None], sent)
            weights = self._despreading[..., None] * self._in_blocks(sent)
            means = RowMap.of(
                shape, self.despread.target, self._in_blocks(rows), self._blocks[..., None], weights
            )
            self._coupling = time, Coupling(send, send.adjoint(), means)
        return self._coupling[1]

    def energy(self, despread: Array) -> Array:
        """For each grid. Noise of the variance 1 gives 1 for each block and antenna."""
        return energies(despread * self._roots)


@dataclass(frozen=True)
class Solution:
    """For each model, with all values over σ."""

    coefficients: list[Array]
    residuals: list[Array]  # its despread pilots, less all users' estimates
    block_means: list[Array]  # its own estimate at those blocks


def solve(pilots: Sequence[Pilots], models: Sequence[Model], received: Array, degree: Degree) -> Solution:
    """For grids of received pilots over σ. Each grid has a polynomial of its own."""
    precisions, gains = [model.precisions for model in models], [model.preconditioner for model in models]
    couplings = [own.coupling(model.time) for own, model in zip(pilots, models, strict=True)]

    def synthesized(coefficients: Sequence[Array]) -> list[Array]:
        return [model.synthesize(each) for model, each in zip(models, coefficients, strict=True)]

    def through(channels: Sequence[Array]) -> Array:
        grids = np.zeros(received.shape, np.complex64)
        for coupling, channel in zip(couplings, channels, strict=True):
            coupling.send(channel, grids)
        return grids

    def back(grids: Array) -> list[Array]:
        """Φᴴ on grids."""
        return [model.analyse(each.matched(grids)) for model, each in zip(models, couplings, strict=True)]

    def norms(weights: Sequence[Array], parts: Sequence[Array]) -> Array:
        return np.array(
            [energies(np.sqrt(weight) * part) for weight, part in zip(weights, parts, strict=True)]
        )

    def per_grid(values: Array) -> Array:
        return values.astype(np.float32).reshape(-1, 1, 1, 1, 1)

    solution = [gain * each for gain, each in zip(gains, back(received), strict=True)]
    channels = synthesized(solution)
    # Degree 0 is exact for users that each have their pilots to themselves, on one symbol.
    if all(own.is_alone for own in pilots):
        means = [coupling.block_means(channel) for coupling, channel in zip(couplings, channels, strict=True)]
        return Solution(
            solution, [own.despread(received) - mean for own, mean in zip(pilots, means, strict=True)], means
        )
    unexplained, directions = received - through(channels), [np.zeros_like(each) for each in solution]
    errors = np.array([[model.errors.sum() * len(model.tiles.carriers)] for model in models])
    tolerance = (degree.share * errors if degree.fixed is None else 0) + _ROUNDING * energies(received)
    highest = _MAX_DEGREE if degree.fixed is None else degree.fixed
    previous, active = np.ones(len(received)), np.ones(len(received), bool)
    for step in range(highest + 1):
        analysed = back(unexplained)
        gradients: list[Array] = [a - p * c for a, p, c in zip(analysed, precisions, solution, strict=True)]
        missed = norms(gains, gradients)
        active &= (missed > tolerance).any(0)
        if not active.any() or step == highest:
            break
        power = missed.sum(0)
        turn = per_grid(np.where(active, power / previous, 0))
        directions = [g * r + turn * d for g, r, d in zip(gains, gradients, directions, strict=True)]
        heard = through(synthesized(directions))
        curvature = energies(heard) + norms(precisions, directions).sum(0)
        length = per_grid(power / np.where(active, curvature, np.inf))
        solution = [c + length * d for c, d in zip(solution, directions, strict=True)]
        unexplained -= length[:, 0] * heard
        previous = np.where(active, power, 1)
    channels = synthesized(solution) if step else channels
    means = [coupling.block_means(channel) for coupling, channel in zip(couplings, channels, strict=True)]
    return Solution(solution, [own.despread(unexplained) for own in pilots], means)

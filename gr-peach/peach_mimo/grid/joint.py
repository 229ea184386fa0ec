"""All users' coefficients at once: the paper's remedy, on an operator that is too large to invert.

Echoes and Doppler turn the channel within a cover code, so users leak into each other. With Φ the map from
all coefficients c to the received pilots y, and P their variances, the MMSE estimate solves

    (ΦᴴΦ + P⁻¹) c = Φᴴ y.

Scaled to a unit diagonal, that matrix is close to I, and a short polynomial stands in for its inverse. Degree
0 is a Wiener filter for each user alone. The best weights for each degree come from conjugate gradients.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..frames import Array, energy
from .model import Model
from .pattern import Tiles

_MAX_DEGREE = 32
_ROUNDING = 1e-11  # of the received energy: what single precision leaves in any case


@dataclass(frozen=True)
class Degree:
    """A `fixed` degree, or else the lowest at which the polynomial misses just this `share` of any user's
    error.
    """

    fixed: int | None = None
    share: float = 0.02


class Pilots:
    """One set of tiles with its pilot values. Grids are (grids, pilot symbols, carriers, n)."""

    def __init__(self, tiles: Tiles, pilots: Array, symbols: Array) -> None:
        self.tiles = tiles
        self._places = np.searchsorted(symbols, tiles.symbols)[:, None], tiles.carriers[:, None]
        self._values = self.pick(pilots[None, ..., tiles.user, None]).astype(np.complex64)
        energies = tiles.block_sums(np.abs(self._values) ** 2)
        self._energies = np.where(tiles.weights[..., None] > 0, energies, np.float32(np.inf))

    def pick(self, grids: Array) -> Array:
        """The values at the tiles' pilots: (grids, tiles, pilot symbols, pilot carriers, n)."""
        return grids[:, self._places[0], self._places[1]]

    def matched(self, grids: Array) -> Array:
        picked = self.pick(grids)
        picked *= self._values.conj()
        return picked

    def send(self, channels: Array, grids: Array) -> None:
        """Add what the pilots become through `channels`, which are in the form of `pick`, to `grids`."""
        grids[:, self._places[0], self._places[1]] += self._values * channels

    def despread(self, matched: Array) -> Array:
        """Least squares for each block: (grids, tiles, rows, columns, n_rx)."""
        return self.tiles.block_sums(matched) * (1 / self._energies)

    def block_means(self, channels: Array) -> Array:
        """What `despread` makes of these channels alone."""
        return self.despread(channels * np.abs(self._values) ** 2)

    def energy(self, despread: Array) -> Array:
        """For each grid. Noise of the variance 1 gives 1 for each block and antenna."""
        return energy(despread * np.sqrt(np.where(np.isfinite(self._energies), self._energies, 0)))


@dataclass(frozen=True)
class Solution:
    """For each model, its `coefficients`, and the `residuals`: its despread pilots less all estimates, over
    σ.
    """

    coefficients: list[Array]
    residuals: list[Array]


def solve(pilots: Sequence[Pilots], models: Sequence[Model], received: Array, degree: Degree) -> Solution:
    """For grids of received pilots over σ. Each grid has a polynomial of its own."""
    precisions = [(1 / model.snrs).astype(np.float32) for model in models]
    gains = [model.preconditioner for model in models]

    def through(coefficients: Sequence[Array]) -> Array:
        grids = np.zeros_like(received)
        for own, model, each in zip(pilots, models, coefficients, strict=True):
            own.send(model.synthesize(each), grids)
        return grids

    def back(grids: Array) -> tuple[list[Array], list[Array]]:
        """Φᴴ on grids, and their despread pilots."""
        matched = [own.matched(grids) for own in pilots]
        analysed = [model.analyse(each) for model, each in zip(models, matched, strict=True)]
        return analysed, [own.despread(each) for own, each in zip(pilots, matched, strict=True)]

    def norms(weights: Sequence[Array], parts: Sequence[Array]) -> Array:
        return np.array([energy(np.sqrt(weight) * part) for weight, part in zip(weights, parts, strict=True)])

    def per_grid(values: Array) -> Array:
        return values.astype(np.float32).reshape(-1, 1, 1, 1, 1)

    solution = [gain * each for gain, each in zip(gains, back(received)[0], strict=True)]
    unexplained, directions = received - through(solution), [np.zeros_like(each) for each in solution]
    errors = np.array([[model.errors.sum() * len(model.tiles.carriers)] for model in models])
    tolerance = (degree.share * errors if degree.fixed is None else 0) + _ROUNDING * energy(received)
    highest = _MAX_DEGREE if degree.fixed is None else degree.fixed
    previous, active = np.ones(len(received)), np.ones(len(received), bool)
    for step in range(highest + 1):
        analysed, residuals = back(unexplained)
        gradients = [a - p * c for a, p, c in zip(analysed, precisions, solution, strict=True)]
        missed = norms(gains, gradients)
        active &= (missed > tolerance).any(0)
        if not active.any() or step == highest:
            break
        power = missed.sum(0)
        turn = per_grid(np.where(active, power / previous, 0))
        directions = [g * r + turn * d for g, r, d in zip(gains, gradients, directions, strict=True)]
        heard = through(directions)
        curvature = energy(heard) + norms(precisions, directions).sum(0)
        length = per_grid(power / np.where(active, curvature, np.inf))
        solution = [c + length * d for c, d in zip(solution, directions, strict=True)]
        unexplained -= length[:, 0] * heard
        previous = np.where(active, power, 1)
    return Solution(solution, residuals)

"""One user's recent pilots on one set of tiles, and the test of its model against each new grid."""

import copy
from collections import deque
from concurrent.futures import Future
from enum import IntEnum

import numpy as np

from ..frames import Array
from .model import Model
from .pattern import Tiles

_GRIDS, _VALUES = 64, 2**20  # The most that a fit uses; but always the latest grid.
_MOST_LARGER = 4  # times those values, for more antennas than that many grids
# While a model is young, each grid adds much and is fitted. Then the period between fits grows, by this
# share.
_YOUNG, _GROWTH, _LONGEST_PERIOD = 12, 0.25, 128
_LATE = 0.4  # A fit that moves the estimate by this much of its error came late.
_NEEDLESS, _STEADY_PERIOD = 0.03, 2048  # After one that moves it by less than this, the period doubles.
# A relaxed model is fitted after so many times the grids that it had seen, or after this period.
_RELAXED_GROWTH, _RELAXED_PERIOD = 7, 512
_TOLERABLE = 0.2  # of the least-squares error: what a relaxed model may miss
_STANDARD_ERRORS = 5
_BADLY, _FEWEST = 0.2, 3  # After a miss of this share of the least-squares error, so many grids are kept.
_HARMLESS, _SLIGHT = 0.01, 0.02  # of the least-squares error: in one grid, and for grid after grid
# In a small grid, only a residual of less than this share of so many dimensions' noise is beyond chance.
_HUSHED, _FEW_DIMENSIONS = 0.01, 4
_CHANGED = 0.25  # A model that misses this much beside what it finds is of another channel.


class Verdict(IntEnum):
    HOLDS = 0
    STALE = 1  # It needs a new fit.
    CHANGED = 2  # What is remembered is of no more use.


class Memory:
    """Despread pilots come as (tiles, rows, columns, n_rx) for each grid. Energies are over the noise."""

    model: Model | None
    pending: "Future[tuple[Model, float]] | None"  # a fit in the background, and the change that it makes
    earlier: "Memory | None"

    def __init__(self, tiles: Tiles, n_rx: int) -> None:
        self.tiles = tiles
        self.size = np.count_nonzero(tiles.weights) * len(tiles.carriers) * n_rx  # despread values in a grid
        larger = max(n_rx / _GRIDS, 1)  # A larger array has more directions to learn.
        values = _VALUES * min(larger**2, _MOST_LARGER)
        capacity = np.clip(values // (tiles.weights.size * len(tiles.carriers) * n_rx), 1, _GRIDS * larger)
        self._grids: deque[Array] = deque(maxlen=int(capacity) - 1)
        self.forget()

    def forget(self) -> None:
        self._grids = deque(maxlen=self._grids.maxlen)
        self.model = self.pending = self.earlier = None
        self._age = self._fitted_at = self._failed_at = self._period = 0
        self._usual_miss, self._evidence, self._confirmed = 0.0, 0.0, False

    def restart(self) -> None:
        """Forget, but keep what was known as `earlier`, in case this grid turns out to be a glitch."""
        earlier = copy.copy(self) if self._confirmed else None
        self.forget()
        self.earlier = earlier

    @property
    def age(self) -> int:
        """How many grids have been seen since the last change."""
        return self._age

    def grids_to_next_fit(self, relaxed: bool) -> int:
        """0 if the next grid is to be fitted."""
        period = max(self._period, min(_RELAXED_GROWTH * self._fitted_at, _RELAXED_PERIOD) * relaxed)
        return max(self._fitted_at + period - self._age, 0)

    def with_grid(self, despread: Array) -> Array:
        """The remembered tiles and those of one more grid: (samples, rows, columns, n_rx)."""
        return np.concatenate([*self._grids, despread])

    def remember(self, grids: Array, unseen: bool) -> None:
        """With `unseen`, the model held for these grids without having been fitted to them."""
        self._grids.extend(each.copy() for each in grids[-(self._grids.maxlen or 1) :])
        self._age += len(grids)
        self._confirmed |= unseen

    def fitted(self, residual: Array) -> None:
        """Note a fit to the next grid.

        What even that misses is beyond any model, and no cause for a new one.
        """
        self._fitted_at, self._usual_miss = self._age + 1, max(float(self.missed(residual)[0]), 0)
        self._evidence = 0.0

    def pace(self, change: float) -> None:
        """Set the period between fits by the `change` that the latest made, from `Model.differs_from`.

        A slowly fading user looks steady for many grids, and then leaves what they have shown.
        """
        if change > _LATE:
            self._period //= 2
        elif self._age >= _YOUNG and change < _NEEDLESS:
            self._period = min(2 * self._period + 1, _STEADY_PERIOD)
        elif self._age >= _YOUNG:
            longest = max(_LONGEST_PERIOD, self._period // 2)
            self._period = min(int((1 + _GROWTH) * self._period) + 1, longest)

    def hurry(self, residual: Array) -> None:
        """The model has failed on a grid: fit often again.

        If it had held for long, the channel has changed, and the newer grids must count more. If it keeps
        failing, it has seen too few.
        """
        if self._age - self._failed_at > _YOUNG:
            badly = self.missed(residual)[0] > _BADLY * self.size
            kept = _FEWEST if badly else max(len(self._grids) // 2, _YOUNG)
            self._grids = deque(list(self._grids)[-kept:], self._grids.maxlen)
        self._period, self._failed_at = 0, self._age

    def missed(self, residual: Array) -> Array:
        """The channel's energy in the `residual` energy of each grid, where least squares has the error
        `size`.
        """
        return residual - self._noise_left

    @property
    def _noise_left(self) -> float:
        """A Wiener filter leaves one less its gain in each dimension."""
        assert self.model is not None
        return self.size - len(self.tiles.carriers) * float(self.model.gains.sum())

    def held(self, residual: Array, relaxed: bool) -> None:
        """Note the residual energies of grids that the model held for."""
        self._evidence = float(self._summed_miss(residual, relaxed)[-1])

    def _summed_miss(self, residual: Array, relaxed: bool) -> Array:
        """Page's cumulative sum of what is missed beyond the usual, which shows what no one grid does."""
        allowed = self.size**0.5 / 2 + (_TOLERABLE if relaxed else _SLIGHT) * self.size + 2 * self._usual_miss
        sums = self._evidence + np.cumsum(self.missed(residual) - allowed)
        return sums - np.minimum(np.minimum.accumulate(sums), 0)

    def judge(self, residual: Array, estimated: Array, relaxed: bool) -> Array:
        """A `Verdict` for each grid, from the energies of its `residual` and of its estimate."""
        missed = self.missed(residual)
        by_chance = _STANDARD_ERRORS * self.size**0.5 + _HARMLESS * self.size
        too_little = missed < -by_chance - self._noise_left / 2
        too_little |= (residual < _HUSHED * self._noise_left) & (self._noise_left > _FEW_DIMENSIONS)
        by_chance += _TOLERABLE * self.size * relaxed
        too_much = missed > by_chance + 2 * self._usual_miss
        # A young model has not seen all that a steady user does, so only one that has held can be
        # contradicted.
        changed = too_much & (missed > _CHANGED * estimated) & self._confirmed
        stale = too_much | too_little | (self._summed_miss(residual, relaxed) > by_chance)
        return np.where(changed, Verdict.CHANGED, np.where(stale, Verdict.STALE, Verdict.HOLDS))

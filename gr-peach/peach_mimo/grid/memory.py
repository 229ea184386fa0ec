"""One user's recent pilots on one set of tiles: when its model is due for a fit, and whether it still holds.

The test looks at the residual, the despread pilots less their estimate. Energies are over the noise, so each
of the n despread values in a grid has the noise energy 1, and least squares has the error n. A Wiener filter
with the gain g leaves 1 − g in each dimension. So if the model is right,

    E[residual energy] = n − Σ g,    with a standard deviation of at most √n.

What the residual has beyond that is channel that the model has *missed*.
"""

from __future__ import annotations

import copy
from collections import deque
from concurrent.futures import Future
from enum import IntEnum

import numpy as np

from ..frames import Array
from ..learning.changes import cusum
from .model import Model
from .pattern import Tiles

# What a fit may use, for up to _USUAL_ANTENNAS. A larger array has more directions to learn, and gets more.
_USUAL_ANTENNAS = 64
_MOST_GRIDS = 64
_MOST_VALUES = 2**20  # despread values, 8 MiB
_MOST_VALUES_GROWTH = 4  # times as many, however large the array is

# The period between fits, in grids. The change that a fit makes to the estimate is a share of its error.
_YOUNG = 12  # For this many grids each one adds much, and is fitted.
_PERIOD_GROWTH = 1.25  # After that, each fit lengthens the period by this factor,
_LONGEST_PERIOD = 128  # up to this.
_LATE_CHANGE = 0.4  # A fit that changes more came late, and the period halves.
_NEEDLESS_CHANGE = 0.03  # After one that changes less, the period doubles,
_LONGEST_STEADY_PERIOD = 2048  # up to this.
_RELAXED_PERIOD_RATIO = 7  # A relaxed model lasts for this many times the grids that it had seen,
_LONGEST_RELAXED_PERIOD = 512  # up to this.

# The test. Missed energies are shares of n, the error of least squares.
_STANDARD_ERRORS = 5  # False alarms cost a fit, and there is a test for every user in every grid.
_HARMLESS_MISS = 0.01  # in one grid, on top of what chance allows
_HARMLESS_STEADY_MISS = 0.02  # in grid after grid
_RELAXED_MISS = 0.2  # in either, for a relaxed model
_USUAL_MISS_MARGIN = 2  # A model may also miss this many times what it did on the grid that it was fitted to.
_BAD_MISS = 0.2  # After a larger one, the remembered grids say little of the channel,
_KEPT_AFTER_BAD_MISS = 3  # and only this many are kept.
_CHANGED_MISS = 0.25  # of the estimate's own energy. A model that misses more is of another channel.
# In a small grid, √n hides any fall of the noise. But chance hardly ever leaves a residual below this share
_VANISHED_RESIDUAL = 0.01
_FEWEST_DIMENSIONS = 4  # of an expected energy that is above this.


class Verdict(IntEnum):
    HOLDS = 0
    STALE = 1  # It needs a new fit.
    CHANGED = 2  # What is remembered is of no more use.


class Memory:
    """Each grid's despread pilots are (tiles, rows, columns, n_rx), and residual energies are (grids,).

    noise_energy    n, the number of despread values in a grid
    model           the latest fit, or None before the first
    background_fit  a fit in a thread, which gives a model and the change that this makes
    before_restart  what was known before the latest restart, in case that came from a glitch
    age             how many grids have been seen since the last restart
    """

    model: Model | None
    background_fit: Future[tuple[Model, float]] | None
    before_restart: Memory | None

    def __init__(self, tiles: Tiles, n_rx: int) -> None:
        self.tiles = tiles
        self.noise_energy = np.count_nonzero(tiles.weights) * len(tiles.carriers) * n_rx
        growth = max(n_rx / _USUAL_ANTENNAS, 1)
        most_values = _MOST_VALUES * min(growth**2, _MOST_VALUES_GROWTH)
        grid_values = tiles.weights.size * len(tiles.carriers) * n_rx
        grids_in_a_fit = int(np.clip(most_values // grid_values, 1, _MOST_GRIDS * growth))
        self._grids: deque[Array] = deque(maxlen=grids_in_a_fit - 1)  # The newest grid comes with the fit.
        self.forget()

    def forget(self) -> None:
        self._grids = deque(maxlen=self._grids.maxlen)
        self.model = self.background_fit = self.before_restart = None
        self.age = self._fitted_at = self._failed_at = 0  # in grids since the restart
        self._period = 0  # grids between two fits
        self._usual_miss = 0.0  # on the grid of the latest fit
        self._cusum = 0.0
        self._confirmed = False  # whether a model has held on a grid that it was not fitted to

    def restart(self) -> None:
        """Forget, but keep a model that has proved itself as `before_restart`."""
        known = copy.copy(self) if self._confirmed else None
        self.forget()
        self.before_restart = known

    def samples_with(self, despread: Array) -> Array:
        """The remembered tiles and those of one more grid: (samples, rows, columns, n_rx)."""
        return np.concatenate([*self._grids, despread])

    def remember(self, grids: Array, passed_test: bool) -> None:
        """With `passed_test`, the model held for these grids without having been fitted to them."""
        kept = grids[-(self._grids.maxlen or 1) :]
        self._grids.extend(kept.copy() if len(kept) < len(grids) else kept)  # A view would hold on to all.
        self.age += len(grids)
        self._confirmed |= passed_test

    def grids_to_next_fit(self, relaxed: bool) -> int:
        """0 if the next grid is to be fitted."""
        period = self._period
        if relaxed:
            period = max(period, min(_RELAXED_PERIOD_RATIO * self._fitted_at, _LONGEST_RELAXED_PERIOD))
        return max(self._fitted_at + period - self.age, 0)

    def collect_background_fit(self) -> None:
        """Take up its model, if it has finished."""
        if self.background_fit is not None and self.background_fit.done():
            self.model, change = self.background_fit.result()
            self.background_fit = None
            self.adapt_period(change)

    def adapt_period(self, change: float) -> None:
        """Set the period between fits by the `change` that the latest made, from `Model.differs_from`.

        The period must be able to shrink: a slowly fading user looks steady for many grids, and then leaves
        what they have shown.
        """
        if change > _LATE_CHANGE:
            self._period //= 2
        elif self.age >= _YOUNG and change < _NEEDLESS_CHANGE:
            self._period = min(2 * self._period + 1, _LONGEST_STEADY_PERIOD)
        elif self.age >= _YOUNG:
            longest = max(_LONGEST_PERIOD, self._period // 2)
            self._period = min(int(_PERIOD_GROWTH * self._period) + 1, longest)

    def note_fit(self, residual: Array) -> None:
        """The model was fitted to the grid that is remembered next.

        What even that fit misses is beyond any model, and no cause for a new one.
        """
        self._fitted_at = self.age + 1
        self._usual_miss = max(float(self.missed_energy(residual)[0]), 0)
        self._cusum = 0.0

    def note_held(self, residual: Array, relaxed: bool) -> None:
        """The model held for these grids."""
        self._cusum = float(self._cumulative_miss(residual, relaxed)[-1])

    def note_failure(self, residual: Array) -> None:
        """The model is stale on this grid: fit often again.

        If it had held for long, the channel has drifted, and the older grids are dropped. If it keeps
        failing, it has seen too few, and all are kept.
        """
        if self.age - self._failed_at > _YOUNG:
            badly = self.missed_energy(residual)[0] > _BAD_MISS * self.noise_energy
            kept = _KEPT_AFTER_BAD_MISS if badly else max(len(self._grids) // 2, _YOUNG)
            self._grids = deque(list(self._grids)[-kept:], self._grids.maxlen)
        self._period, self._failed_at = 0, self.age

    def judge(self, residual: Array, channel: Array, relaxed: bool) -> Array:
        """A `Verdict` for each grid, from the energies of its `residual` and of its estimated `channel`."""
        n, expected = self.noise_energy, self._expected_residual
        limit = _STANDARD_ERRORS * n**0.5 + _HARMLESS_MISS * n
        least = expected / 2 - limit  # Below that, the noise has fallen to less than half.
        if expected > _FEWEST_DIMENSIONS:
            least = max(least, _VANISHED_RESIDUAL * expected)
        if relaxed:
            limit += _RELAXED_MISS * n
        missed = residual - expected
        too_much = missed > limit + _USUAL_MISS_MARGIN * self._usual_miss
        stale = too_much | (residual < least) | (self._cumulative_miss(residual, relaxed) > limit)
        verdicts = np.where(stale, Verdict.STALE.value, Verdict.HOLDS.value)
        # A young model has not seen all that a steady user does. Only a confirmed one can be contradicted.
        if self._confirmed:
            verdicts[too_much & (missed > _CHANGED_MISS * channel)] = Verdict.CHANGED.value
        return verdicts

    def missed_energy(self, residual: Array) -> Array:
        """The part of each grid's `residual` energy that the model does not predict."""
        return residual - self._expected_residual

    @property
    def _expected_residual(self) -> float:
        """n − Σ g, over the coefficients of all tiles."""
        assert self.model is not None
        return self.noise_energy - len(self.tiles.carriers) * self.model.summed_gains

    def _cumulative_miss(self, residual: Array, relaxed: bool) -> Array:
        """The CUSUM of the missed energy, which shows a small but lasting miss that no one grid does."""
        n, harmless = self.noise_energy, _RELAXED_MISS if relaxed else _HARMLESS_STEADY_MISS
        allowed = n**0.5 / 2 + harmless * n + _USUAL_MISS_MARGIN * self._usual_miss
        return cusum(self._cusum, self.missed_energy(residual) - allowed)

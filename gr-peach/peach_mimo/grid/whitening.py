"""Estimating one grid in interference that nothing but its own pilots shows.

The learner needs white noise, and the interference shows only in what the estimate leaves of the pilots. What
is the same on all carriers, as a jammer's direction and each antenna's own noise are, goes into a whitening
filter ahead of the learner (`interference`). Where that filter changes, the grid is tried again. What differs
across the band is left to the learner (`subbands`).
"""

import copy
from dataclasses import replace

import numpy as np

from ..frames import Array
from ..kernels.samples import energies
from .estimate import Channels
from .interference import Interference, same_whitener
from .learner import GridLearner

_MOST_ROUNDS = 3  # An interferer can hide the users at first, and is measured well only once they show.
_HIDING = 4  # times all other received power: an interferer this strong hides the users from a first estimate
_ENOUGH_PILOTS = 2  # for each antenna
_MODEL_ERROR = 1e-4  # of the users' power: what a good estimate leaves of them is no interferer


class Whitening:
    """A `learner` behind the whitening filter. Each grid leaves it as it was, and puts a new one there."""

    def __init__(self, learner: GridLearner, n_rx: int) -> None:
        self.learner = learner
        self._interference = Interference.unknown(n_rx)

    def copy(self) -> "Whitening":
        other = copy.copy(self)
        other.learner = self.learner.copy()
        return other

    def __call__(self, grid: Array, spurs: Array) -> tuple[Channels, Interference]:
        """The channels behind the whitener, and the interference.

        grid   (1, pilot symbols, carriers, n_rx)
        spurs  (count, n_rx): from `interference.spurs`
        """
        before, used, is_flat = self.learner, self._interference, False
        for rounds_left in reversed(range(_MOST_ROUNDS)):
            channels = self._estimate(before, grid, used, finds_subbands=not is_flat)
            if (subbands := self.learner.subbands) and len(jammers := subbands.jammers()):
                # Without these nulls, the users would learn a jammer as their channel.
                used = used.with_nulls(jammers * subbands.noise**-0.5)
                channels = self._estimate(before, grid, used, finds_subbands=True)
            if not is_flat and self._needs_the_filter(grid, spurs, used):
                channels, is_flat = self._estimate(before, grid, used, finds_subbands=False), True
            self._interference = self._updated(grid, spurs, channels, used, is_flat)
            if same_whitener(self._interference.whitener, used.whitener) or not rounds_left:
                break
            used = replace(self._interference, residuals=0)
        # The estimate has fitted some of the noise, so the residual's own level is too low.
        level = channels.noise
        if np.isnan(level):
            level = np.nan_to_num(_MODEL_ERROR * energies(grid)[0] / grid.size, posinf=0)
        return channels, replace(used, level=level, subbands=self.learner.subbands)

    def _estimate(
        self, before: GridLearner, grid: Array, used: Interference, finds_subbands: bool
    ) -> Channels:
        self.learner = before.copy()
        self.learner.finds_subbands = finds_subbands
        (channels,) = self.learner.estimate(used.whiten(grid), None, used.whitener)
        self.learner.finds_subbands = True
        return channels

    def _needs_the_filter(self, grid: Array, spurs: Array, used: Interference) -> bool:
        """Whether the subbands of the latest estimate hold a spur or a jammer, or have misled the users."""
        learner, has_pilot = self.learner, self.learner.layout.has_pilot
        if learner.subbands is None:
            return False
        if len(spurs) or len(learner.subbands.jammers()):
            return True
        is_misled = learner.echoes_are_short and any(
            user.has_taken_in_others for user in learner.users.values()
        )
        return is_misled or _hides_the_users(learner.misfit[has_pilot], used.whiten(grid[0, has_pilot]))

    def _updated(
        self, grid: Array, spurs: Array, channels: Channels, used: Interference, is_flat: bool
    ) -> Interference:
        """Spurs count at their peak power, not their mean over the band, so that the nulls are deep."""
        learner, has_pilot = self.learner, self.learner.layout.has_pilot
        # A long echo can stay in the residual, and pass for a weak interferer. So can a path that few pilots
        # have not shown before. Then only a clear one counts.
        has_enough = np.count_nonzero(has_pilot) >= _ENOUGH_PILOTS * grid.shape[-1] or len(spurs) > 0
        is_trusted = learner.echoes_are_short and has_enough
        is_quiet = not (is_trusted or is_flat or learner.subbands) and used.whitener is None
        if is_quiet or (np.isnan(channels.noise) and not len(spurs)):
            return used
        residual = used.colour(learner.misfit[has_pilot])
        floor = _MODEL_ERROR * energies(grid[0, has_pilot] - residual).sum() / residual.size
        with_spurs = np.vstack([residual, spurs * len(residual) ** 0.5])
        return used.updated(with_spurs, len(residual), floor, is_flat=learner.subbands is None)


def _hides_the_users(residual: Array, received: Array) -> bool:
    """Whether a few directions of the `residual` tower over all else `received`, both (count, n_rx)."""
    residual = residual.astype(complex)
    powers = np.linalg.eigvalsh(residual.T @ residual.conj())[::-1][: (residual.shape[1] + 3) // 4]
    return bool((powers > _HIDING * (energies(received).sum() - powers.cumsum())).any())

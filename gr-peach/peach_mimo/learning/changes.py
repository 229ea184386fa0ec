"""Noticing that a user's statistics have changed."""

import numpy as np

from ..estimators.base import Estimator
from ..estimators.preconditioned import PreconditionedPEACH
from ..frames import Array, user_energy
from ..model.link import Link

_RISE = 2.0  # At twice the usual residual, an estimate has become as poor as least squares.
_THRESHOLD = 16.0  # A steady user's false alarms are at least exp(this) frames apart.
_MAX_LOSS_DB = 0.2  # The estimator only has to show what the statistics filter out.


class ChangeDetector:
    """Page's CUSUM test (1954), for each user, on what the statistics filter out of its pilots.

    `estimators.check` defines that residual. Over its usual power it is a gamma variable x of shape ν and
    mean 1. The log-likelihood ratio for a rise of its mean to a is ν (x (1 − 1/a) − ln a). These are summed
    from the last time that the sum was 0. A large change passes the threshold in its first frame.

    Under slow fading the statistics lag behind, and the residual creeps up with no change at all. Forgetting
    would only make that worse. So x counts only as far as it differs from the residual of the frame before.
    """

    def __init__(self, n_tx: int) -> None:
        self._sums, self._watched = np.zeros(n_tx), np.zeros(n_tx, bool)
        self._link: Link | None = None
        self._estimator: Estimator | None = None
        self._previous: Array | None = None  # the last frame, as a stack of one

    def watch(self, link: Link, users: Array, estimator: Estimator | None = None) -> None:
        """From now on, test the `users`, a mask, against `link`. Its `estimator` spares building one."""
        self._link, self._estimator, self._watched = link, estimator, users.copy()
        self._sums[~users] = 0

    @property
    def estimator(self) -> Estimator:
        """The one for the link that is watched."""
        assert self._link is not None
        self._estimator = self._estimator or PreconditionedPEACH(self._link, _MAX_LOSS_DB)
        return self._estimator

    def scan(self, frames: Array) -> tuple[int, Array]:
        """Test a stack of good frames up to the next change. Return how many that was, and who changed.

        A frame in which a user changes is only ever taken as the first, and then alone.
        """
        changed = np.zeros_like(self._watched)
        if self._link is None or not (self._watched.any() and len(frames)):
            self._previous = frames[-1:].copy() if len(frames) else self._previous
            return len(frames), changed
        assert self._previous is not None
        estimator = self.estimator
        check, centred = estimator._check, estimator._centred(np.concatenate([self._previous, frames]))
        removed = check.removed(centred, estimator._filter(centred))
        news = user_energy(removed[1:] - removed[:-1]) - check.usual  # less the noise of the frame before
        residuals = np.minimum(user_energy(removed[1:]), news) / check.usual
        ratios = np.where(self._watched, check.degrees * (residuals * (1 - 1 / _RISE) - np.log(_RISE)), 0)
        totals = self._sums + ratios.cumsum(0)
        sums = totals - np.minimum(np.minimum.accumulate(totals), 0)
        alarms = np.flatnonzero((sums > _THRESHOLD).any(1))
        count = max(int(alarms[0]), 1) if len(alarms) else len(frames)
        changed, self._previous = sums[count - 1] > _THRESHOLD, frames[count - 1 : count].copy()
        self._sums, self._watched = np.where(changed, 0, sums[count - 1]), self._watched & ~changed
        return count, changed

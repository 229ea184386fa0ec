"""Noticing that a user's statistics have changed."""

import numpy as np

from ..estimators.base import Estimator
from ..estimators.preconditioned import PreconditionedPEACH
from ..frames import Array, user_energy
from ..model.link import Link

_RISE = 2.0  # At twice the usual residual, an estimate has become as poor as least squares.
_THRESHOLD = 16.0  # A steady user's false alarms are at least exp(this) frames apart.
_MAX_LOSS_DB = 0.2  # The estimator only has to show what the statistics filter out.


def cusum(start: Array | float, increments: Array) -> Array:
    """Page's cumulative sum Sₙ = max(Sₙ₋₁ + xₙ, 0) along the first axis of the `increments` x, from `start`.

    That is the plain running sum less its lowest negative value so far. (Page, "Continuous Inspection
    Schemes", 1954.)
    """
    sums = start + increments.cumsum(0)
    return sums - np.minimum(np.minimum.accumulate(sums), 0)


class ChangeDetector:
    """A CUSUM test, for each user, on the residual r = z − ĥ that an estimator filters out of its pilots.

    `estimators.check` calibrates that residual. x = ‖r‖² / E‖r‖² is a gamma variable of shape ν and mean 1,
    and the log-likelihood ratio for a rise of its mean to a is ν (x (1 − 1/a) − ln a). A user has changed
    when the `cusum` of these passes a threshold. A large change does so in its first frame.

    Under slow fading the statistics lag behind, and the residual creeps up with no change at all. Forgetting
    would only make that worse. So r counts only as far as it differs from that of the frame before.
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
            if len(frames):
                self._previous = frames[-1:].copy()
            return len(frames), changed
        sums = cusum(self._sums, self._log_likelihood_ratios(frames))
        alarms = np.flatnonzero((sums > _THRESHOLD).any(1))
        count = max(int(alarms[0]), 1) if len(alarms) else len(frames)
        changed = sums[count - 1] > _THRESHOLD
        self._previous = frames[count - 1 : count].copy()
        self._sums = np.where(changed, 0, sums[count - 1])
        self._watched = self._watched & ~changed
        return count, changed

    def _log_likelihood_ratios(self, frames: Array) -> Array:
        """(frames, n_tx), and 0 for users that are not watched."""
        assert self._previous is not None
        estimator = self.estimator
        check, centred = estimator._check, estimator._centred(np.concatenate([self._previous, frames]))
        residuals = check.removed(centred, estimator._filter(centred))
        # The difference of two residuals has the noise of both, so one frame's is taken off.
        innovations = user_energy(residuals[1:] - residuals[:-1]) - check.usual
        x = np.minimum(user_energy(residuals[1:]), innovations) / check.usual
        return np.where(self._watched, check.degrees * (x * (1 - 1 / _RISE) - np.log(_RISE)), 0)

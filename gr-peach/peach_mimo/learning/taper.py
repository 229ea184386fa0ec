"""Which pairs of antennas are correlated at all, as the other users show it.

Users come from different angles, but they share the array: antennas that are far apart are weakly correlated
for all of them. So strong users show which entries of a weak user's sample covariance are mostly noise, with
no knowledge of the array's shape or order. This is covariance tapering with a measured taper (Furrer and
Bengtsson, "Estimation of High-Dimensional Prior and Posterior Covariance Matrices", 2007).
"""

import numpy as np

from ..frames import Array
from .folds import weighted_sum
from .observations import Observations

_ROUNDING = 1e-9  # A smaller share of a sum is lost when the rest is subtracted from it.


class Tapers:
    """The mean of |ρₐᵦ|² over the users, for the correlation coefficient ρₐᵦ of antennas a and b.

    From N frames, a user's sample ρ has the variance v = (total power / signal power)² / N. So |ρ|² − v is
    unbiased, and has a variance of about v². The mean weights each user by 1 / v².
    """

    def __init__(self, observations: Observations) -> None:
        self._observations, n_rx = observations, observations.shape[1]
        self._sum, self._weight = np.zeros((n_rx, n_rx)), 0.0
        for user in range(observations.shape[0]):
            weighted, variance = self._measure(user)
            self._sum += weighted
            self._weight += variance**-2

    def _measure(self, user: int) -> tuple[Array, float]:
        """One user's (|ρ|² − v) / v², (n_rx, n_rx), and its v."""
        own = self._observations.user(user)
        observed, disturbance = (weighted_sum(own.frames.shares, each) for each in own.covariances())
        total = observed.trace().real / len(observed)
        signal = total - disturbance.trace().real / len(observed)
        if not signal > 0:
            return np.zeros(observed.shape), np.inf
        variance = (total / signal) ** 2 / own.frames.count
        return (np.abs((observed - disturbance) / signal) ** 2 - variance) / variance**2, variance

    def for_user(self, user: int) -> Array:
        """The Wiener gain |ρ|² / (|ρ|² + v) for each entry of its sample covariance; |ρ|² is the others'."""
        weighted, variance = self._measure(user)
        others_weight = self._weight - variance**-2
        if not others_weight > _ROUNDING * self._weight:
            return np.ones(weighted.shape)
        correlation = np.maximum(self._sum - weighted, 0) / others_weight
        return correlation / (correlation + variance)

"""Which pairs of antennas are correlated at all, as the other users show it.

Users come from different angles, but they share the array: antennas that are far apart are weakly correlated
for all of them. So strong users show which entries of a weak user's sample covariance are mostly noise, with
no knowledge of the array's shape or order. This is covariance tapering with a measured taper (Furrer and
Bengtsson, "Estimation of High-Dimensional Prior and Posterior Covariance Matrices", 2007).
"""

import numpy as np

from ..frames import Array
from .evidence import Evidence
from .window import weighted_sum


class Tapers:
    """The mean of |ρₐᵦ|² over the users, for the correlation coefficient ρₐᵦ of antennas a and b."""

    def __init__(self, evidence: Evidence) -> None:
        self._evidence, n_rx = evidence, evidence.shape[1]
        self._sum, self._weight = np.zeros((n_rx, n_rx)), 0.0
        for user in range(evidence.shape[0]):
            weighted, variance = self._measure(user)
            self._sum += weighted
            self._weight += variance**-2

    def _measure(self, user: int) -> tuple[Array, float]:
        """One user's unbiased |ρ|² over its variance v², and the variance v of its ρ."""
        own = self._evidence.user(user)
        observed, disturbance = (weighted_sum(own.frames.shares, each) for each in own.covariances())
        total = observed.trace().real / len(observed)
        signal = total - disturbance.trace().real / len(observed)
        if not signal > 0:
            return np.zeros(observed.shape), np.inf
        variance = (total / signal) ** 2 / own.frames.count
        return (np.abs((observed - disturbance) / signal) ** 2 - variance) / variance**2, variance

    def for_user(self, user: int) -> Array:
        """The Wiener gain for each entry of that user's sample covariance, from the other users alone."""
        weighted, variance = self._measure(user)
        others = self._weight - variance**-2
        if not others > 1e-9 * self._weight:  # Below that, their share is lost in the rounding of the sum.
            return np.ones(weighted.shape)
        correlation = np.maximum(self._sum - weighted, 0) / others
        return correlation / (correlation + variance)

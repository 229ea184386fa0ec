"""Checking statistics against each frame, for each user.

Let z = h + n be a user's least-squares estimate, ĥ the estimator's, and r = z − ĥ what it filtered out.
Whatever h is, Stein's unbiased risk estimate says that ĥ has more error than z by

    ‖r‖² − 2t,    t = E Re nᴴr.

A frame contradicts the statistics if that is positive and ‖r‖² is also beyond what they would give by chance.
It then gets z − (t / ‖r‖²) r, the James-Stein estimate, which is better than least squares for any h.
(Stein, "Estimation of the Mean of a Multivariate Normal Distribution", 1981.)
"""

import numpy as np
from scipy.special import gammainccinv

from ..frames import Array, Filter, Operand, user_energy
from ..model.link import Link
from ..model.pilots import despreader
from .trial import gamma_shape, simulate

_FALSE_ALARM = 1e-5  # for each user and frame
# An excess below this share of the least-squares error, 0.2 dB, is not worth acting on.
_HARMLESS = 0.05
# Frames to calibrate on: enough for the mean of ‖r‖² to a few percent, and few enough to compare in pairs.
_CALIBRATION_VALUES, _FEWEST_FRAMES, _MOST_FRAMES = 4096, 32, 256


class FrameCheck:
    """The check for the filter `apply` of `link`, calibrated on simulated frames. All arrays are per user.

    usual    E‖r‖² under the statistics, with the harmless excess added
    degrees  the shape of the gamma distribution that has the same mean and variance as ‖r‖²
    """

    def __init__(self, link: Link, apply: Filter) -> None:
        self._despread = Operand(despreader(link.pilots))
        count = int(np.clip(_CALIBRATION_VALUES // link.n_rx, _FEWEST_FRAMES, _MOST_FRAMES))
        channels, received = simulate(link, count, seed=0)
        removed = self.removed(received, apply(received)).astype(complex)
        disturbance: Array = self._despread.values @ received - channels
        harmless = _HARMLESS * user_energy(disturbance).mean(0)
        expected = user_energy(removed).mean(0)
        self._noise_removed = np.maximum((disturbance.conj() * removed).real.sum(2).mean(0), 0)  # t
        self.degrees = np.array([gamma_shape(user) for user in removed.swapaxes(0, 1)])
        self.usual = np.maximum(expected + harmless, np.finfo(float).tiny)
        by_chance = expected * gammainccinv(self.degrees, _FALSE_ALARM) / self.degrees
        self._limit: Array = np.maximum(2 * self._noise_removed, by_chance) + harmless

    def removed(self, centred: Array, estimates: Array) -> Array:
        """r, for stacks of received pilots and of estimates, both less their means."""
        return self._despread.like(centred) @ centred - estimates

    def correct(self, centred: Array, estimates: Array) -> Array:
        """Mend `estimates` in place. Return where the frames contradicted the statistics: (frames, n_tx)."""
        removed = self.removed(centred, estimates)
        power = user_energy(removed)
        contradicted = (power > self._limit) & np.isfinite(power)
        if contradicted.any():
            kept = self._noise_removed[np.nonzero(contradicted)[1]] / power[contradicted]
            estimates[contradicted] += (1 - kept)[:, None] * removed[contradicted]
        return contradicted

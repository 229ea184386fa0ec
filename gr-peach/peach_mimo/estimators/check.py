"""Checking statistics against each frame, for each user.

Let z = h + n be a user's least-squares estimate, ĥ the estimator's, and r = z − ĥ what it filtered out.
Whatever h is, Stein's unbiased risk estimate says that ĥ has more error than z by

    ‖r‖² − 2t,    t = E Re nᴴr.

A frame contradicts the statistics if that is positive and ‖r‖² is also beyond what they would give by chance.
It then gets z − (t / ‖r‖²) r, the James-Stein estimate, which is better than least squares for any h.
(Stein, "Estimation of the Mean of a Multivariate Normal Distribution", 1981.)

With few antennas, chance reaches far. So short of that, ‖r‖² above a limit τ gets z − (τ / ‖r‖²) r, with τ as
low as it can be at next to no cost to a steady user.
"""

import numpy as np
from scipy.special import gammaincc, gammainccinv

from ..frames import Array, Filter, Operand, user_energy
from ..model.link import Link
from ..model.pilots import despreader
from .trial import gamma_shape, simulate

_FALSE_ALARM = 1e-5  # for each user and frame
# An excess below this share of the least-squares error, 0.2 dB, is not worth acting on.
_HARMLESS = 0.05
_STEADY_COST = 0.003  # of a steady user's error, 0.013 dB
_LIMITS = np.geomspace(1, 20, 60)[:, None]  # the candidates for τ, over the mean of ‖r‖²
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
        estimates = apply(received)
        removed = self.removed(received, estimates).astype(complex)
        disturbance: Array = self._despread.values @ received - channels
        harmless = _HARMLESS * user_energy(disturbance).mean(0)
        expected = user_energy(removed).mean(0)
        self._noise_removed = np.maximum((disturbance.conj() * removed).real.sum(2).mean(0), 0)  # t
        self.degrees = np.array([gamma_shape(user) for user in removed.swapaxes(0, 1)])
        self.usual = np.maximum(expected + harmless, np.finfo(float).tiny)
        by_chance = expected * gammainccinv(self.degrees, _FALSE_ALARM) / self.degrees
        self._limit: Array = np.maximum(2 * self._noise_removed, by_chance) + harmless
        affordable = expected * _tail_cost(self.degrees) <= _STEADY_COST * user_energy(
            estimates - channels
        ).mean(0)
        lowest = expected * np.where(affordable, _LIMITS, _LIMITS[-1]).min(0)
        self._soft_limit: Array = np.minimum(
            np.maximum(2 * self._noise_removed, lowest) + harmless, self._limit
        )

    def removed(self, centred: Array, estimates: Array) -> Array:
        """r, for stacks of received pilots and of estimates, both less their means."""
        return self._despread.like(centred) @ centred - estimates

    def correct(self, centred: Array, estimates: Array) -> Array:
        """Mend `estimates` in place. Return where the frames contradicted the statistics: (frames, n_tx)."""
        removed = self.removed(centred, estimates)
        power = user_energy(removed)
        power[~np.isfinite(power)] = 0
        contradicted, mended = power > self._limit, power > self._soft_limit
        if mended.any():
            kept = np.where(contradicted, self._noise_removed, self._soft_limit)[mended] / power[mended]
            estimates[mended] += (1 - kept)[:, None] * removed[mended]
        return contradicted


def _tail_cost(shape: Array) -> Array:
    """For each of the limits τ, E[(x − τ)² / τ; x > τ] for a gamma variable x of this shape and the mean 1.

    That bounds the error which mending adds to frames that follow the statistics.
    """
    above, first, second = (gammaincc(shape + order, shape * _LIMITS) for order in range(3))
    return ((1 + 1 / shape) * second - 2 * _LIMITS * first + _LIMITS**2 * above) / _LIMITS

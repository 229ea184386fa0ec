"""Checking statistics against each frame, for each user.

Let z = h + n be a user's least-squares estimate, ĥ the estimator's, and r = z − ĥ what it filtered out.
Whatever h is, Stein's unbiased risk estimate says that ĥ has more error than z by

    ‖r‖² − 2t,    t = E Re nᴴr.

A frame contradicts the statistics if that is positive and ‖r‖² is also beyond what they would give by chance.
It then gets z − (t / ‖r‖²) r, the James-Stein estimate, which is better than least squares for any h.
(Stein, "Estimation of the Mean of a Multivariate Normal Distribution", 1981.)

With few antennas ‖r‖² varies widely by chance, so that threshold is high. Below it, a frame with ‖r‖² above a
soft limit τ gets z − (τ / ‖r‖²) r. τ is as low as it can be at next to no cost while the statistics hold.
"""

from weakref import WeakKeyDictionary

import numpy as np
from scipy.special import gammaincc, gammainccinv, gammaln

from ..frames import Array, Filter, Operand, user_energy
from ..model.link import Link
from ..model.pilots import despreader
from .probes import gamma_shape
from .trial import simulate

_FALSE_ALARM = 1e-5  # for each user and frame
# An excess below this share of the least-squares error, 0.2 dB, is not worth acting on.
_HARMLESS = 0.05
_STEADY_COST = 0.003  # what the soft limit may add to the MSE while the statistics hold: 0.013 dB
_LIMITS = np.geomspace(1, 20, 60)[:, None]  # the candidates for τ, over the mean of ‖r‖²
# Frames to calibrate on: enough for the mean of ‖r‖² to a few percent, and few enough to compare in pairs.
_CALIBRATION_VALUES = 4096  # of each user, in all frames together
_FEWEST_FRAMES = 32
_MOST_FRAMES = 256


class _Calibration:
    """Simulated frames, which all estimators of a link share for as long as it lives."""

    def __init__(self, link: Link) -> None:
        count = min(max(_CALIBRATION_VALUES // link.n_rx, _FEWEST_FRAMES), _MOST_FRAMES)
        self.channels, self.received = simulate(link, count, seed=0)
        self.despread = Operand(despreader(link.pilots))
        self.disturbance: Array = self.despread.values @ self.received - self.channels
        self.harmless = _HARMLESS * _mean_inner(self.disturbance, self.disturbance)


_calibrations: "WeakKeyDictionary[Link, _Calibration]" = WeakKeyDictionary()


class FrameCheck:
    """The check for the filter `apply` of `link`, calibrated on simulated frames. All arrays are per user.

    usual    E‖r‖² under the statistics, with the harmless excess added
    error    the MSE under the statistics, or the harmless excess if that is more
    degrees  the shape of the gamma distribution that has the same mean and variance as ‖r‖²
    """

    def __init__(self, link: Link, apply: Filter) -> None:
        if link not in _calibrations:
            _calibrations[link] = _Calibration(link)
        frames = _calibrations[link]
        self._despread, harmless = frames.despread, frames.harmless
        estimates = apply(frames.received)
        removed = self.removed(frames.received, estimates).astype(complex)
        mean_power = _mean_inner(removed, removed)  # E‖r‖²
        self._noise_removed = np.maximum(_mean_inner(frames.disturbance, removed), 0)  # t
        self.degrees = gamma_shape(removed.swapaxes(0, 1))
        self.usual = np.maximum(mean_power + harmless, np.finfo(float).tiny)
        errors = np.subtract(estimates, frames.channels, dtype=complex)
        mse = _mean_inner(errors, errors)
        self.error: Array = np.maximum(mse, harmless)

        # Neither limit acts before Stein's estimate says that least squares would be better.
        break_even = 2 * self._noise_removed
        by_chance = mean_power * gammainccinv(self.degrees, _FALSE_ALARM) / self.degrees
        self._limit: Array = np.maximum(break_even, by_chance) + harmless
        affordable = mean_power * _tail_cost(self.degrees) <= _STEADY_COST * mse
        lowest_affordable = mean_power * np.where(affordable, _LIMITS, _LIMITS[-1]).min(0)
        self._soft_limit: Array = np.minimum(
            np.maximum(break_even, lowest_affordable) + harmless, self._limit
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


def _mean_inner(left: Array, right: Array) -> Array:
    """Each user's mean of Re leftᴴ right, over two stacks in double precision."""
    left, right = (np.ascontiguousarray(each).view(float) for each in (left, right))
    return np.einsum("fua,fua->u", left, right) / len(left)


def _tail_cost(shape: Array) -> Array:
    """For each of the limits τ, E[(x − τ)² / τ; x > τ] for a gamma variable x of this shape and the mean 1.

    That bounds the error which mending adds to frames that follow the statistics.
    """
    # Q(a + 1, x) = Q(a, x) + xᵃ e⁻ˣ / Γ(a + 1), for the regularized upper incomplete gamma function Q.
    x = shape * _LIMITS
    q0 = gammaincc(shape, x)  # Q(a, aτ), the probability of passing τ
    step = np.exp(shape * np.log(x) - x - gammaln(shape + 1))
    q1 = q0 + step  # Q(a + 1, aτ), the first moment of the tail
    q2 = q0 + step * (1 + x / (shape + 1))  # Q(a + 2, aτ); the second moment is (1 + 1/a) times this
    return ((1 + 1 / shape) * q2 - 2 * _LIMITS * q1 + _LIMITS**2 * q0) / _LIMITS

"""Paths drawn from each user's angle, spreads, power and speed."""

import math

import numpy as np

from .. import checks
from ..frames import Array
from .signals import phasors, steering_turns

_PATHS = 24  # about as many clusters as the cells of 3GPP TR 38.901 have
_RAYS = 20  # in each path, as in TR 38.901; their sum is close to Rayleigh
_DELAY_SCALING = 2.3  # r_τ of TR 38.901, for an urban macro cell without line of sight
_SPEED_OF_LIGHT_KMH = 299_792_458 * 3.6
# A chord across this many radians is within 0.05² / 8, or −70 dB, of its arc.
_LINEAR_TURN = 0.05


class ScatteredPaths:
    """A sum of sinusoids on a half-wavelength linear array. At antenna m, a path of power P has the gain

        g(t) = √(P / rays) Σ_rays exp(j (φ + 2π s(t) cos α − π m sin θ)).

    s(t) is the distance that the user has moved, in wavelengths. φ and α are uniform, which gives Clarke's
    Doppler spectrum. θ is Gaussian, which gives `local_scattering_correlation`. Arguments that describe
    users are (users,), with angles in radians and linear powers.
    """

    last_time = math.inf

    def __init__(
        self,
        n_rx: int,
        carrier_frequency: float,
        angles: Array,
        spreads: Array,
        delay_spreads: Array,
        powers: Array,
        generator: np.random.Generator,
    ) -> None:
        shape = (len(angles), _PATHS, _RAYS)
        checks.fits("the rays of all users at all antennas", math.prod(shape) * n_rx, 16)
        delays, shares = _delay_profiles(len(angles), generator)
        self.n_rx, self.delays = n_rx, delays * delay_spreads[:, None]

        self._arrivals = angles[:, None, None] + spreads[:, None, None] * generator.standard_normal(shape)
        self._phases = generator.random((*shape, 1))  # φ, in cycles
        self._amplitudes = np.sqrt(powers[:, None] * shares / _RAYS).astype(np.float32)
        self.set_angle_offset(0.0)
        self._cosines = np.cos(generator.uniform(0, 2 * np.pi, shape))

        self._carrier_frequency = carrier_frequency
        self._dopplers = np.zeros(len(angles))  # the largest shift in Hz, which is wavelengths a second
        self._distances = np.zeros(len(angles))  # s(first_time)
        self.first_time = 0.0

    @property
    def linear_time(self) -> float:
        """The seconds over which the gains may be taken for straight lines."""
        fastest = float(self._dopplers.max())
        return _LINEAR_TURN / (2 * np.pi * fastest) if fastest else math.inf

    def set_angle_offset(self, offset: float) -> None:
        """Have all rays arrive so many radians from where they were drawn. They keep their φ and α."""
        turns = self._phases + steering_turns(self._arrivals + offset, self.n_rx)
        self._rays = self._amplitudes[..., None, None] * phasors(turns)  # (users, paths, rays, n_rx)

    def set_speeds(self, speeds_kmh: Array, time: float) -> None:
        """Move on from where the users are at `time`. What came before is forgotten."""
        dopplers = speeds_kmh / _SPEED_OF_LIGHT_KMH * self._carrier_frequency
        if not np.array_equal(dopplers, self._dopplers):
            # Not in place, since a copy of these paths for the downlink shares the arrays.
            self._distances = self._distances + self._dopplers * (time - self.first_time)
            self._dopplers, self.first_time = dopplers, time

    def gains(self, times: Array) -> Array:
        """(times, users, paths, n_rx), for `times` in seconds."""
        distances = self._distances[:, None] + np.outer(self._dopplers, times - self.first_time)
        turned = phasors(distances[:, None, :, None] * self._cosines[:, :, None, :])
        return np.moveaxis(turned @ self._rays, 2, 0)


def _delay_profiles(users: int, generator: np.random.Generator) -> tuple[Array, Array]:
    """Delays from 0 with an rms spread of exactly 1, and powers with a sum of 1, both (users, paths).

    These are the exponential delays and powers of TR 38.901, 7.5, steps 5 and 6, without shadowing.
    """
    delays = generator.exponential(_DELAY_SCALING, (users, _PATHS))
    delays -= delays.min(1, keepdims=True)
    powers = np.exp(-delays * (_DELAY_SCALING - 1) / _DELAY_SCALING)
    powers /= powers.sum(1, keepdims=True)
    mean = np.sum(powers * delays, 1, keepdims=True)
    return delays / np.sqrt(np.sum(powers * (delays - mean) ** 2, 1, keepdims=True)), powers

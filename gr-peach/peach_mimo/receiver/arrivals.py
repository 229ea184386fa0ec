"""What synchronization knows of one frame. `meter.py` measures it, and `steady.py` confirms it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..frames import Array
from .disturbance import Disturbance

_JOINING = 3.5  # standard errors by which a new user must top the noise,
_STAYING = 2  # and one that was there before, so that a weak user does not flicker
_NOISE_ERROR = 0.05  # the share by which the measured noise level may be off


@dataclass(frozen=True, eq=False)
class Impairments:
    """What the radios do to the signal, which lasts from frame to frame. Offsets are in cycles a sample."""

    offset: float  # the common carrier offset, which is taken out of the samples
    user_offsets: Array  # (n_tx,): what then remains of each user's
    present: Array  # (n_tx,): whose pilots stand above the noise
    disturbance: Disturbance
    delay: float = 0.0  # the fraction of a sample that is taken out of a single carrier

    @cached_property
    def all_present(self) -> bool:
        return bool(self.present.all())

    @cached_property
    def has_user_offsets(self) -> bool:
        return bool(self.user_offsets.any())

    @cached_property
    def frequency_offsets(self) -> Array:
        """Each user's whole offset, or NaN."""
        return np.where(self.present, self.offset + self.user_offsets, np.nan)

    @cached_property
    def noise(self) -> Array:
        """The power of the disturbance at each antenna."""
        return self.disturbance.measured.diagonal().real.copy()


@dataclass(frozen=True, eq=False, slots=True)
class Arrival:
    """One frame, with what `result.Measured` asks for. Frames of a steady run share their `impairments`."""

    start: int  # in the stream; with echoes allowed, a few samples before the first path
    delays: Array  # (n_tx,): each user's mean delay after the start, in samples
    impairments: Impairments

    @property
    def offset(self) -> float:
        return self.impairments.offset

    @property
    def frequency_offsets(self) -> Array:
        return self.impairments.frequency_offsets

    @property
    def timing(self) -> Array:
        return self.delays if self.impairments.all_present else np.where(self.present, self.delays, np.nan)

    @property
    def present(self) -> Array:
        return self.impairments.present

    @property
    def noise(self) -> Array:
        return self.impairments.noise


def is_present(powers: Array, errors: Array, count: int, was_present: Array) -> Array:
    """Energy detection with hysteresis: whether users' least-squares channels stand above their error.

    `powers` are means of |ĥ|² over `count` values, and `errors` is what noise alone would give. The cube root
    of their ratio is then nearly Gaussian, with the standard deviation 1 / (3 √count) (Wilson and Hilferty,
    1931).
    """
    standard_errors = np.where(was_present, _STAYING, _JOINING)
    return powers > ((1 + standard_errors / (3 * count**0.5)) ** 3 + _NOISE_ERROR) * errors

"""Whether a frame's symbols are as good as the receiver's own figures say. Arrays have an entry a user."""

import numpy as np

from ..frames import Array
from .decisions import FITS
from .rows import Errors

_STANDARD_ERRORS = 3
_RELIABLE = FITS / 2  # With less misfit, under 1% of the decisions are wrong.
_POWER_FACTOR = 2  # by which the power of right symbols, or of their tones, may be off
_GAIN_ERROR = 4  # times the noise variance: a noisy estimate has a gain error of its own


def unexplained(stated: Array, measured: Array, count: int) -> Array:
    """What to add to the noise variances, where `count` symbols have clearly more error than is `stated`.

    That is what no model here covers: a transmitter's distortion, or a channel that moved untrained.
    """
    clearly = measured > stated * (1 + _STANDARD_ERRORS / count**0.5) ** 2
    return np.where(clearly, measured - stated, 0)


def lowering(stated: Array, measured: Array, sizes: Array, count: int) -> Array:
    """The factor that takes the variances down to the error that reliable decisions show, if it is less.

    Decisions take out much of the channel estimate's error, which the variances include. `sizes` are those
    of the constellations.
    """
    ratios = measured / stated
    clearly = (ratios > 0) & (ratios * (1 + _STANDARD_ERRORS / count**0.5) < 1)
    return np.where(clearly & (measured * sizes < _RELIABLE), ratios, 1)


def decoded(found: Errors, noise: Array, tone_gains: Array, sizes: Array) -> Array:
    """Whether the symbols are above their `noise` and look right. An unknown constellation has the size 0.

    Pilots that do not match give a mixture of the users, which seldom has the power 1, and fits no
    constellation.
    """
    known = sizes > 0
    # Symbols that fit a known constellation are right, even if the pilots had another power than is stated.
    levels = np.array([found.power / (1 + noise), np.where(known, 1, tone_gains**2)])
    factor = _POWER_FACTOR * (1 + _GAIN_ERROR * noise)
    good = (noise < 1) & ((levels < factor) & (levels > 1 / factor)).all(0)
    return good & (~known | (found.squared * sizes < FITS))

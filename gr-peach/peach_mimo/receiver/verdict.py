"""Whether a frame's symbols are as good as the receiver's own figures say."""

import numpy as np

from ..coding.constellations import constellation
from ..frames import Array
from .decisions import FITS, misfit

_STANDARD_ERRORS = 3
_RELIABLE = FITS / 2  # With less misfit, under 1% of the decisions are wrong.
_POWER_FACTOR = 2  # by which the power of right symbols, or of their tones, may be off


def checked_variances(variances: Array, stated: Array, measured: Array, count: int) -> Array:
    """`variances`, (..., n_tx), raised where `count` symbols have clearly more error than is `stated`.

    That is what no model here covers: a transmitter's distortion, or a channel that moved untrained.
    """
    clearly = measured > stated * (1 + _STANDARD_ERRORS / count**0.5) ** 2
    return variances + np.where(clearly, measured - stated, 0).astype(np.float32)


def lowered_variances(variances: Array, measured: Array, modulations: list[str | None]) -> Array:
    """`variances`, (count, n_tx), scaled down to the error that reliable decisions show, if it is less.

    Decisions take out much of the channel estimate's error, which the variances include.
    """
    sizes = np.array([0 if name is None else len(constellation(name)) for name in modulations])
    ratios = measured / variances.mean(0)
    clearly = (ratios > 0) & (ratios * (1 + _STANDARD_ERRORS / len(variances) ** 0.5) < 1)
    return variances * np.where(clearly & (measured * sizes < _RELIABLE), ratios, 1).astype(np.float32)


def decoded(symbols: Array, variances: Array, tone_gains: Array, modulations: list[str | None]) -> Array:
    """For each user: whether its `symbols`, (count, n_tx), are above their noise and look right.

    Pilots that do not match give a mixture of the users, which seldom has the power 1, and fits no
    constellation.
    """
    noise = variances.mean(0)
    known = np.array([name is not None for name in modulations])
    # Symbols that fit a known constellation are right, even if the pilots had another power than is stated.
    levels = np.array([np.mean(np.abs(symbols) ** 2, 0) / (1 + noise), np.where(known, 1, tone_gains**2)])
    factor = _POWER_FACTOR * (1 + 4 * noise)  # A noisy estimate has a gain error of its own.
    good = (noise < 1) & ((levels < factor) & (levels > 1 / factor)).all(0)
    fits = [
        name is None or misfit(each, name) < FITS for each, name in zip(symbols.T, modulations, strict=True)
    ]
    return good & fits

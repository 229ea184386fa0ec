"""Error measures: of a batch, and over a stream."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from . import checks
from .frames import Array


def decibels(ratio: Array | float) -> Array:
    """10 log₁₀, with zero at −300 dB so that plots and JSON stay finite."""
    return 10 * np.log10(np.maximum(ratio, 1e-30))


def nmse_db(estimate: ArrayLike, truth: ArrayLike, per_user: bool = False) -> float | Array:
    """The measured normalized mean square error, 10 log₁₀(Σ |estimate − truth|² / Σ |truth|²).

    For symbols in place of channels this is the EVM in dB. It is NaN where the truth is all zero, and −300
    for an estimate with no error at all.

    estimate  channels, (…, n_rx, n_tx), or symbols, (…, n_tx)
    truth     of the same shape
    per_user  give (n_tx,) values, each over its own user's power. The users are the last axis
    """
    estimate, truth = checks.numeric("estimate", estimate), checks.numeric("truth", truth)
    if estimate.shape != truth.shape or not truth.ndim or not truth.size:
        raise ValueError(
            f"estimate and truth must be arrays of one shape, and not empty; "
            f"they have {estimate.shape} and {truth.shape}"
        )
    axes = tuple(range(truth.ndim - 1)) if per_user else None
    error = np.sum(abs(np.subtract(estimate, truth, dtype=complex)) ** 2, axes)
    power = np.sum(abs(truth.astype(complex)) ** 2, axes)
    ratio_db = decibels(error / np.where(power > 0, power, np.nan))
    return ratio_db if per_user else float(ratio_db)


class SlidingSum:
    """The sum of the last `window` entries, or of all with `window` 0.

    It only ever adds, so it cannot drift, and a huge entry leaves nothing behind once it has passed.
    """

    def __init__(self, window: int) -> None:
        self.window = checks.integer("window", window, 0, checks.MAX_WINDOW)
        self._kept: Array | None = None  # The window's entries, or one entry that is their sum.

    def update(self, entries: Array) -> Array:
        """Take entries in, along the first axis, and return the sum as it stood after each."""
        history = entries if self._kept is None else np.concatenate([self._kept, entries])
        if not self.window or len(history) <= self.window:
            sums = history.cumsum(0)
        else:
            padding = np.zeros((-len(history) % self.window, *history.shape[1:]), history.dtype)
            blocks = np.concatenate([history, padding]).reshape(-1, self.window, *history.shape[1:])
            sums = blocks.cumsum(1)
            sums[1:, :-1] += blocks[:-1, :0:-1].cumsum(1)[:, ::-1]
            sums = sums.reshape(-1, *history.shape[1:])
        self._kept = (history[-self.window :] if self.window else sums[-1:]).copy()
        return sums[len(history) - len(entries) : len(history)]


class RunningRatio:
    """Σ numerator / Σ denominator over a `SlidingSum`, for each of `width` columns and for their total.

    An entry that is not finite is only counted. `values` has the columns' ratios, and then the total's.
    """

    def __init__(self, width: int, window: int = 0) -> None:
        self._sums = SlidingSum(window)
        self.window = self._sums.window
        checks.fits(f"a window of {window} frames", 8 * self.window * width)
        self.values = np.full(width + 1, np.nan)
        self.count = self.skipped = 0

    def update(self, numerators: Array, denominators: Array) -> Array:
        """Take (count, width) entries in, and return `values` as it stood after each."""
        entries = np.stack([numerators, denominators], 1).astype(float)
        good = np.isfinite(entries).all((1, 2))
        sums = self._sums.update(entries[good])
        sums = np.concatenate([sums, sums.sum(2, keepdims=True)], 2)
        ratios = np.vstack([self.values, sums[:, 0] / np.where(sums[:, 1] > 0, sums[:, 1], np.nan)])
        self.values = ratios[-1].copy()
        self.count += int(good.sum())
        self.skipped += int((~good).sum())
        return ratios[good.cumsum()]

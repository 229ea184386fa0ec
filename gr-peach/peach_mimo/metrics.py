"""Error measures that accumulate over a stream."""

import numpy as np

from . import checks
from .frames import Array


def decibels(ratio: Array | float) -> Array:
    """10 log₁₀, with zero at −300 dB so that plots and JSON stay finite."""
    return 10 * np.log10(np.maximum(ratio, 1e-30))


class RunningRatio:
    """Σ numerator / Σ denominator over the last `window` entries, or over all with `window` 0.

    An entry that is not finite is counted in `skipped` and changes nothing.
    """

    def __init__(self, window: int = 0) -> None:
        self.window = checks.integer("window", window, 0, checks.MAX_WINDOW)
        self.value = float("nan")
        self.count = self.skipped = 0
        self._kept = np.zeros((0, 2))  # The window's entries, or the one row of their sums.

    def update(self, numerators: Array, denominators: Array) -> Array:
        """Take entries in, and return the ratio as it stood after each."""
        entries = np.stack([numerators, denominators], 1).astype(float)
        good = np.isfinite(entries).all(1)
        history = np.concatenate([self._kept, entries[good]])
        sums = _trailing_sums(history, self.window) if self.window else history.cumsum(0)
        with np.errstate(invalid="ignore", divide="ignore"):
            ratios = np.append(self.value, sums[len(self._kept) :, 0] / sums[len(self._kept) :, 1])
        self._kept = history[-self.window :] if self.window else sums[-1:]
        self.value = float(ratios[-1])
        self.count += int(good.sum())
        self.skipped += int((~good).sum())
        return ratios[good.cumsum()]


def _trailing_sums(rows: Array, window: int) -> Array:
    """The sum of the `window` rows up to each row. It only adds, so a huge entry leaves no residue."""
    window = max(min(window, len(rows)), 1)
    blocks = np.pad(rows, ((0, -len(rows) % window), (0, 0))).reshape(-1, window, 2)
    sums = blocks.cumsum(1)
    sums[1:, :-1] += blocks[:-1, :0:-1].cumsum(1)[:, ::-1]
    return sums.reshape(-1, 2)[: len(rows)]

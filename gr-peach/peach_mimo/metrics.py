"""Error measures: of a batch, and over a stream."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from . import checks
from .frames import Array

# The search for a frame's timing tries this many delays to the width of the correlation's peak. The best is
# then near enough for Newton's method, which reaches single precision in so many steps.
_TIMING_OVERSAMPLING, _NEWTON_STEPS = 8, 3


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


def aligned(estimates: Array, truth: Array, carriers: Array) -> Array:
    """The `estimates` without the timing and the phase that a synchronizer has given each frame.

    Carrier k is multiplied by exp(−j (φ + θ k)), with the φ and θ that leave the frame the least squared
    error. These maximize Re Σ_k c(k) exp(−j (φ + θ k)) for c(k) = H(k)ᴴ Ĥ(k), and are the same for all users
    and antennas. No gain is fitted. Carriers with NaN or Inf have no say.

    estimates, truth  (frames, carriers, n_rx · n_tx)
    carriers          (carriers,): each one's k, as ascending whole numbers
    """
    products = np.einsum("fkv,fkv->fk", estimates, truth.conj(), dtype=complex)
    products[~np.isfinite(products)] = 0
    places = carriers - carriers[0]
    spectrum = np.zeros((len(products), _TIMING_OVERSAMPLING * (places[-1] + 1)), complex)
    spectrum[:, places] = products
    step = 2 * np.pi / spectrum.shape[1]
    slopes = step * abs(np.fft.fft(spectrum)).argmax(1)  # θ
    for _ in range(_NEWTON_STEPS):  # towards the peak of |Σ_k c(k) exp(−j θ k)|²
        terms = products * np.exp(-1j * np.outer(slopes, places))
        total, first, second = (terms @ places**power for power in range(3))
        curvature = (total.conj() * second).real - abs(first) ** 2
        change = (total.conj() * first).imag / np.where(curvature > 0, curvature, np.inf)
        slopes += np.clip(change, -step, step)
    ramps = np.exp(-1j * np.outer(slopes, places))
    rotations = ramps * np.exp(-1j * np.angle(np.sum(products * ramps, 1, keepdims=True)))
    return estimates * rotations[..., None].astype(estimates.dtype)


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

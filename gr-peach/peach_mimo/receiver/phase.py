"""Smoothing a phase that is measured in noise, symbol by symbol. Phases are (times, count), in radians."""

import numpy as np
from scipy import fft

from ..frames import Array

_STANDARD_ERRORS = 2
_STEP_VARIANCES = np.append(0, np.geomspace(1e-7, 1e2, 19))  # that are tried, over one measurement's noise
_EVIDENCE = 3  # the log-likelihood by which phase noise must beat having none
_TINY = 1e-30  # keeps a divisor above 0
_LEAST_NOISE = 1e-20  # likewise, with room for the sum of the quotients


def significant(values: Array, variances: Array) -> Array:
    """Each value x, shrunk to 0 unless it stands above its own error. Correcting by noise would add noise.

    This is the non-negative garrote (Breiman, 1995): x · max(1 − (2σ / x)², 0).
    """
    return values * np.maximum(1 - _STANDARD_ERRORS**2 * variances / np.maximum(values**2, _TINY), 0)


def unwrapped(phases: Array) -> Array:
    """Along the first axis, as `np.unwrap` does it in several times as long."""
    cycles = np.round(np.diff(phases, axis=0, prepend=phases[:1]) / (2 * np.pi))
    return phases - 2 * np.pi * cycles.cumsum(0)


def random_walk(phases: Array, noise: Array) -> Array:
    """The Wiener smoother for phase noise, less its mean, from `phases` in white `noise`, (count,).

    Phase noise is a random walk with the step variance q. The DCT of its n values has uncorrelated
    coefficients, with the variances q / (2 sin(π k / 2n))². So coefficient k is weighted by
    SNRₖ / (1 + SNRₖ). For each column, q is chosen from a grid by maximum likelihood.
    """
    length = len(phases)
    if length < 2:
        return np.zeros(phases.shape)
    coefficients = fft.dct(phases, axis=0, norm="ortho")
    snrs = _STEP_VARIANCES[:, None] / (2 * np.sin(np.pi * np.arange(1, length) / (2 * length))) ** 2
    normalized = coefficients[1:] ** 2 / np.maximum(noise, _LEAST_NOISE)
    costs = (np.log1p(snrs).sum(1, keepdims=True) + 1 / (1 + snrs) @ normalized) / 2  # −log-likelihood
    costs[0] -= _EVIDENCE
    best = snrs[costs.argmin(0)].T
    coefficients[0] = 0
    coefficients[1:] *= best / (1 + best)
    return fft.idct(coefficients, axis=0, norm="ortho")


def smoothed(phases: Array, times: Array, noise: Array, mean_variance: Array) -> Array:
    """The fit of intercept + slope · time + random walk to the `phases`, each part only as far as it shows.

    times          (times,), from where the channel was estimated, so that a leftover offset has no intercept
    noise          (count,): the variance of one phase
    mean_variance  (count,): that of their mean
    """
    centred = times - times.mean()
    spread = max(centred @ centred, _TINY)
    slope = significant(centred @ phases / spread, noise / spread)
    line, at_centre = np.outer(centred, slope), slope * times.mean()
    intercept = significant(phases.mean(0) - at_centre, mean_variance)
    return intercept + at_centre + line + random_walk(phases - line, noise)

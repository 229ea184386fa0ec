"""Smoothing a phase that is measured in noise, symbol by symbol."""

import numpy as np
from scipy import fft

from ..frames import Array

_STANDARD_ERRORS = 2
# The variances of a random walk's step that are tried, over the noise of one measurement.
_WALKS = np.append(0, np.geomspace(1e-7, 1e2, 19))[:, None, None]
_TINY = 1e-30
_EVIDENCE = 3  # the log-likelihood by which phase noise must beat having none


def significant(values: Array, variances: Array) -> Array:
    """Each value, shrunk to 0 unless it stands above its own error. Correcting by noise would add noise."""
    return values * np.maximum(1 - _STANDARD_ERRORS**2 * variances / np.maximum(values**2, _TINY), 0)


def unwrapped(phases: Array) -> Array:
    """Along the first axis, as `np.unwrap` does it in several times as long."""
    cycles = np.round(np.diff(phases, axis=0, prepend=phases[:1]) / (2 * np.pi))
    return phases - 2 * np.pi * cycles.cumsum(0)


def wander(phases: Array, noise: Array) -> Array:
    """The Wiener estimate of a random walk, less its mean, from `phases`, (times, count), in `noise`,
    (count,).

    The DCT makes a random walk's coefficients uncorrelated, with the variances q / (2 sin(π k / 2n))². The
    step variance q is the most likely of a few.
    """
    length = len(phases)
    if length < 2:
        return np.zeros(phases.shape)
    coefficients = fft.dct(phases, axis=0, norm="ortho")
    snrs = _WALKS / (2 * np.sin(np.pi * np.arange(1, length) / (2 * length))[:, None]) ** 2
    normalized = coefficients[1:] ** 2 / np.maximum(noise, 1e-20)
    costs = (np.log1p(snrs[..., 0]).sum(1, keepdims=True) + 1 / (1 + snrs[..., 0]) @ normalized) / 2
    costs[0] -= _EVIDENCE
    best = snrs[costs.argmin(0), :, 0].T
    coefficients[0] = 0
    coefficients[1:] *= best / (1 + best)
    return fft.idct(coefficients, axis=0, norm="ortho")


def smoothed(phases: Array, times: Array, noise: Array, mean_variance: Array) -> Array:
    """A line and a random walk through `phases`, (times, count), each part only as far as it shows.

    `times` count from where the channel was estimated, so that a leftover offset is a line through 0.
    `mean_variance` is the error of the phases' mean.
    """
    centred = times - times.mean()
    mean, spread = phases.mean(0), max(centred @ centred, 1e-30)
    slope = significant(centred @ phases / spread, noise / spread)
    line = np.outer(centred, slope)
    return (
        significant(mean - slope * times.mean(), mean_variance)
        + slope * times.mean()
        + line
        + wander(phases - line, noise)
    )

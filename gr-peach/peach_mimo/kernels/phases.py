"""Smoothing a phase that is measured in noise, symbol by symbol. Phases are (times, count), in radians."""

import numpy as np
from scipy import fft

from ..frames import Array
from .compiler import kernel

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


def _random_walk(phases: Array, noise: Array) -> Array:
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


def _smoothed_twin(phases: Array, times: Array, noise: Array, mean_variance: Array) -> Array:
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
    return intercept + at_centre + line + _random_walk(phases - line, noise)


@kernel(_smoothed_twin, "const float64[:,:]", "const float64[:]", "const float64[:]", "const float64[:]")
def smooth_columns(phases: Array, times: Array, noise: Array, mean_variance: Array) -> Array:
    # A Kalman filter's innovations give the same likelihoods as the DCT, and the backward pass of Rauch, Tung
    # and Striebel (1965) the same smoother. Variances are over the noise, so the gains depend only on q.
    (length, count), tried = phases.shape, len(_STEP_VARIANCES)
    gains = np.ones((length, tried))  # which are also the variances of the filtered phases
    log_determinants = np.zeros(tried)
    log_determinants[0] = -2 * _EVIDENCE
    for t in range(1, length):
        for q in range(tried):
            innovation_variance = gains[t - 1, q] + _STEP_VARIANCES[q] + 1
            gains[t, q] = 1 - 1 / innovation_variance
            log_determinants[q] += np.log(innovation_variance)
    mean_time, spread = times.mean(), max(times.var() * length, _TINY)
    result, walk = np.empty((length, count)), np.empty(length)
    states, costs = np.empty(tried), np.empty(tried)  # of the filter for each q

    def shrunk(value: float, variance: float) -> float:
        share = _STANDARD_ERRORS**2 * variance / max(value * value, _TINY)
        return value * (0.0 if share > 1 else 1 - share)

    for column in range(count):
        mean = moment = 0.0
        for t in range(length):
            mean += phases[t, column] / length
            moment += (times[t] - mean_time) * phases[t, column]
        slope = shrunk(moment / spread, noise[column] / spread)
        intercept = shrunk(mean - slope * mean_time, mean_variance[column])
        for t in range(length):
            walk[t] = phases[t, column] - mean - slope * (times[t] - mean_time)

        for q in range(tried):
            states[q], costs[q] = walk[0], log_determinants[q]
        precision = 1 / max(noise[column], _LEAST_NOISE)
        for t in range(1, length):
            for q in range(tried):
                innovation = walk[t] - states[q]
                costs[q] += innovation * innovation * (1 - gains[t, q]) * precision
                states[q] += gains[t, q] * innovation
        best = costs.argmin()

        if best:
            for t in range(1, length):
                walk[t] = walk[t - 1] + gains[t, best] * (walk[t] - walk[t - 1])
            for t in range(length - 2, -1, -1):
                walk[t] += gains[t, best] / (gains[t, best] + _STEP_VARIANCES[best]) * (walk[t + 1] - walk[t])
        for t in range(length):
            result[t, column] = intercept + slope * times[t] + (walk[t] if best else 0.0)
    return result


def smoothed(phases: Array, times: Array, noise: Array, mean_variance: Array) -> Array:
    """`smooth_columns`, for arrays of any precision and layout."""
    return smooth_columns(
        *(np.ascontiguousarray(each, float) for each in (phases, times, noise, mean_variance))
    )

"""The noise variance, from despread pilots: (samples, rows, columns, n_rx).

Noise is white over delay and over time. It shows at delays where a user has no echo, or else in what differs
between pilot symbols of a user that stands still. A channel that is white in both cannot be told from noise.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import gammaincinv

from ..frames import Array
from .delays import PROFILE_STEPS, allowed_delays, samples_along_carriers
from .pattern import Tiles
from .spectrum import LOADING, Samples, Spectrum, fit_spectrum, periodogram, sample_covariance, z_score

_USERS = 3  # The median of this many outvotes one that is misled, and more would only cost time.
_FEWEST_BLOCKS = 3  # in a row, to tell the noise from the echoes
_QUANTILE = 0.2  # of the periodogram, which echoes seldom reach. The search for the noise starts there.
_EMPTY = 0.5  # The noise shows only if a stretch of delays has less echo than this share of it,
_STANDARD_ERRORS = 5  # and either one delay stands out from the mean by this many standard errors,
_LOUD = 3  # or all together are this much stronger than the noise.
_NOTCHED = 0.5  # Some carriers are notched if the median one has less than this share of the mean noise.
_STILL = 2  # Rows show the noise if their largest eigenvalue is this many times what noise could give.


def measure_noise(tiles: Sequence[Tiles], despread: Sequence[Array]) -> float | None:
    """The median over the few sets of `tiles` with the most `despread` pilots. None if it shows in none."""
    levels: list[float] = []
    for index in np.argsort([-each.size for each in despread], kind="stable"):
        level = _noise_between_echoes(tiles[index], despread[index])
        if level is None:
            level = _noise_between_rows(tiles[index], despread[index])
        if level:
            levels.append(level)
        if len(levels) == _USERS:
            break
    return float(np.median(levels)) if levels else None


def _noise_between_echoes(tiles: Tiles, despread: Array) -> float | None:
    """The noise as fitted with the power-delay profile, if that has both echoes and empty delays."""
    sets = samples_along_carriers(tiles, despread)
    allowed, count = allowed_delays(tiles, sets), sum(each.count for each in sets)
    powers, noise_gain = periodogram(sets, len(allowed))
    powers = powers[allowed]
    # Under noise alone a cell is a gamma variable of the shape `count`, whose quantile gives its mean.
    start = np.quantile(powers, _QUANTILE) / noise_gain * count / gammaincinv(count, _QUANTILE)
    if not (start > 0 and max(len(each.places) for each in sets) >= _FEWEST_BLOCKS):
        return None
    profile = fit_spectrum(sets, allowed, start, PROFILE_STEPS, learn_noise=True)
    has_peak = z_score(powers.max() / powers.mean(), count) > _STANDARD_ERRORS
    is_loud = powers.mean() > _LOUD * profile.noise * noise_gain
    block_noise = profile.noise * np.mean([np.mean(1 / each.weights) for each in sets])
    if not ((has_peak or is_loud) and profile.quietest(allowed) < _EMPTY * block_noise):
        return None
    return _without_notches(max(sets, key=lambda each: each.count * len(each.places)), profile)


def _without_notches(samples: Samples, profile: Spectrum) -> float:
    """The noise of the median carrier. A notch on a few carriers is white over delay too, but is no noise.

    Each block gets a level of its own, by the update of `fit_spectrum`, which keeps a notch from leaking.
    """
    levels = np.full(len(samples.places), profile.noise)
    signal = profile.autocorrelation(samples.lags) + LOADING * profile.powers.sum() * np.eye(len(levels))
    for _ in range(PROFILE_STEPS):
        inverse = np.linalg.inv(signal + np.diag(levels / samples.weights))
        observed = ((inverse @ samples.covariance) * inverse.T).sum(1).real  # the diagonal of Z⁻¹ S Z⁻¹
        levels = levels * observed / inverse.diagonal().real
        levels = np.maximum(levels, np.median(levels))
    median = float(np.median(levels))
    return median if 0 < median < _NOTCHED * profile.noise else profile.noise


def _noise_between_rows(tiles: Tiles, despread: Array) -> float | None:
    """The smallest eigenvalues of the covariance between the rows, if the largest stands out from them.

    For N vectors of m entries, those of noise lie within σ² (1 ± √(m / N))² (Marchenko and Pastur, 1967).
    """
    rows, columns = max(tiles.row_classes, key=lambda pair: len(pair[0]))
    weighted = tiles.blocks_of(despread * np.sqrt(tiles.weights)[..., None], rows, columns)
    eigenvalues = np.linalg.eigvalsh(sample_covariance(weighted.reshape(len(despread), len(rows), -1)))
    root = len(rows) / weighted.size**0.5  # √(m / N)
    if root >= 1 or eigenvalues[0] <= 0:
        return None
    spread = ((1 + root) / (1 - root)) ** 2
    noise = float(eigenvalues[eigenvalues <= spread * eigenvalues[0]].mean())
    return noise if eigenvalues[-1] > _STILL * spread * noise else None

"""A user's power-delay profile, and the noise, from its despread pilots: (samples, rows, columns, n_rx)."""

import numpy as np
from scipy import fft
from scipy.special import gammaincinv

from ..frames import Array, adjoint
from .pattern import Tiles, pilot_spacing
from .spectrum import Modes, Samples, Spectrum, fit_spectrum, karhunen_loeve, periodogram, sample_covariance

_OVERSAMPLING = 3  # delays on the profile for each one that the tile resolves
_EARLY = 0.25  # Blocks Δ carriers apart tell delays apart over 1 / Δ. This share of that lies before 0.
_STEPS = 5
_WEAKEST = 0.02  # A mode with less power than this, over the noise's, is left out.
_FEWEST_SAMPLES = 4  # to judge the sample covariance's own error by
_MOST_TRUST = 0.95  # in the sample covariance, so that no echo of the profile is ruled out
_FEWEST_BLOCKS = 3  # in a row, to tell the noise from the echoes
_ODD = 0.5  # Some carriers are odd if the usual one has less than this share of the mean noise.
_LOADING = 1e-10
_STILL = 2  # Rows show the noise if what they share is this much stronger than what they do not.
_QUANTILE = 0.2  # of the periodogram, from which the search for the noise starts
_EMPTY = 0.5  # The noise shows only if a stretch of delays has less echo than this beside it,
_STANDARD_ERRORS = 5  # and either one delay stands out from the mean by this many standard errors,
_LOUD = 3  # or all together are this much stronger than the noise.


def frequency_modes(tiles: Tiles, despread: Array) -> Modes:
    """The user's basis across the carriers, for a noise variance of 1."""
    sets = _sets(tiles, despread)
    allowed = _allowed(tiles, sets)
    profile = fit_spectrum(sets, allowed, 1.0, _STEPS)
    blocks, weights = tiles.offsets[tiles.columns], tiles.weights.sum(0)
    return karhunen_loeve(profile, allowed, blocks, weights, tiles.served_offsets, _WEAKEST)


def noise_level(tiles: Tiles, despread: Array) -> float | None:
    """The noise variance: the power at delays where the user has no echo, or else what differs between rows.

    It is None if there is neither. A channel that is white in time and frequency cannot be told from noise.
    """
    sets = _sets(tiles, despread)
    allowed, count = _allowed(tiles, sets), sum(each.count for each in sets)
    measured, per_noise = periodogram(sets, len(allowed))
    start = np.quantile(measured[allowed], _QUANTILE) / per_noise * count / gammaincinv(count, _QUANTILE)
    if start > 0 and max(len(each.places) for each in sets) >= _FEWEST_BLOCKS:
        profile = fit_spectrum(sets, allowed, start, _STEPS, learn_noise=True)
        per_block = profile.noise * np.mean([np.mean(1 / each.weights) for each in sets])
        usual = measured[allowed].mean()
        heard = (
            _stands_out(measured[allowed].max() / usual, count) or usual > _LOUD * profile.noise * per_noise
        )
        if heard and profile.quietest(allowed) < _EMPTY * per_block:
            return _without_odd_carriers(max(sets, key=lambda each: each.count * len(each.places)), profile)
    return _noise_between_rows(tiles, despread)


def _without_odd_carriers(samples: Samples, profile: Spectrum) -> float:
    """The noise of the usual carrier. A notch on a few is not smooth either, but is no noise.

    Each block gets a level of its own, by the update of `fit_spectrum`, which keeps an odd one from leaking.
    """
    signal, levels = profile.autocorrelation(samples.lags), np.full(len(samples.places), profile.noise)
    signal = signal + _LOADING * profile.powers.sum() * np.eye(len(levels))
    for _ in range(_STEPS):
        inverse = np.linalg.inv(signal + np.diag(levels / samples.weights))
        levels = levels * ((inverse @ samples.covariance) * inverse.T).sum(1).real / inverse.diagonal().real
        levels = np.maximum(levels, np.median(levels))
    usual = float(np.median(levels))
    return usual if 0 < usual < _ODD * profile.noise else profile.noise


def _stands_out(ratio: float, count: float) -> bool:
    """The cube root of a mean of `count` powers is nearly Gaussian (Wilson and Hilferty, 1931)."""
    return bool(3 * (np.cbrt(ratio) - 1) * count**0.5 > _STANDARD_ERRORS)


def _noise_between_rows(tiles: Tiles, despread: Array) -> float | None:
    """The smallest eigenvalues of the covariance between the rows, if the largest stands out from them."""
    rows, columns = max(tiles.row_classes(), key=lambda pair: len(pair[0]))
    weighted = (despread * np.sqrt(tiles.weights)[..., None])[:, rows][:, :, columns]
    powers = np.linalg.eigvalsh(sample_covariance(weighted.reshape(len(despread), len(rows), -1)))
    root = len(rows) / weighted.size**0.5
    if root >= 1 or powers[0] <= 0:
        return None
    spread = ((1 + root) / (1 - root)) ** 2  # of the eigenvalues of noise alone (Marchenko and Pastur, 1967)
    noise = float(powers[powers <= spread * powers[0]].mean())
    return noise if powers[-1] > _STILL * spread * noise else None


def _sets(tiles: Tiles, despread: Array) -> list[Samples]:
    """The rows, by their kind. Much sparser ones, such as tones after a preamble, would only add aliases."""
    sets, fullest = [], np.count_nonzero(tiles.weights, 1).max()
    for rows, columns in tiles.row_classes():
        if 2 * len(columns) <= fullest:
            continue
        values, places = despread[:, rows][:, :, columns], tiles.offsets[tiles.columns[columns, 0]]
        weights = 1 / (1 / tiles.weights[np.ix_(rows, columns)]).mean(0)
        sets.append(Samples(places, sample_covariance(values), weights, values.size / len(columns)))
    return sets


def _allowed(tiles: Tiles, sets: list[Samples]) -> Array:
    """Which of the profile's delays the blocks can tell apart."""
    spacing = pilot_spacing(max(sets, key=lambda each: len(each.places)).places)
    points = spacing * fft.next_fast_len(-(-_OVERSAMPLING * len(tiles.served_offsets) // spacing))
    delays = (-np.arange(points) + round(_EARLY * points / spacing)) % points  # A delay turns the phase back.
    return delays < points // spacing


def decorrelated(frequency: Modes, time_powers: Array, coefficients: Array) -> Modes:
    """The modes, turned so that their `coefficients`, (samples, time modes, modes, n_rx), are uncorrelated.

    A delay profile takes the echoes to fade independently. Those that a radio's filters or cyclic delays make
    do not, nor do the paths of a user that stands still. So the profile's covariance is blended with the
    sample covariance, as far as that differs from it by more than its own error (Ledoit and Wolf, 2004).
    """
    samples, _, count, n_rx = coefficients.shape
    if samples < _FEWEST_SAMPLES:
        return frequency
    # Each time mode is weighed by its power. The scale gives the signal its own power, and the noise this
    # one.
    weights = time_powers / (time_powers @ time_powers)
    expected = frequency.powers + weights.sum()
    whitened = coefficients * np.sqrt(weights[:, None] / expected / n_rx)[..., None]
    vectors = whitened.swapaxes(1, 2).reshape(samples, count, -1)
    measured = sample_covariance(vectors) * vectors.shape[2]
    grams = adjoint(vectors) @ vectors if vectors.shape[2] < count else vectors @ adjoint(vectors)
    error = (np.linalg.norm(grams) ** 2 / samples - np.linalg.norm(measured) ** 2) / (samples - 1)
    trust = np.clip(1 - error / np.linalg.norm(measured - np.eye(count)) ** 2, 0, _MOST_TRUST)
    signal = measured * np.sqrt(np.outer(expected, expected)) - weights.sum() * np.eye(count)
    powers, turn = np.linalg.eigh(trust * signal + (1 - trust) * np.diag(frequency.powers))
    powers = np.maximum(powers, (1 - trust) * frequency.powers @ np.abs(turn) ** 2)
    everywhere = (frequency.everywhere @ turn).astype(np.complex64)
    return Modes(powers, frequency.at_blocks @ turn, everywhere, frequency.unexplained)

"""A user's power-delay profile, from its despread pilots: (samples, rows, columns, n_rx)."""

import math

import numpy as np
from scipy import fft

from ..frames import Array, adjoint
from .pattern import Tiles, pilot_spacing
from .spectrum import Modes, Samples, fit_spectrum, karhunen_loeve, sample_covariance

PROFILE_STEPS = 5  # of `fit_spectrum`, each of which inverts a matrix of a tile's blocks
_OVERSAMPLING = 3  # delays on the profile for each one that the tile resolves
_EARLY = 0.25  # Blocks Δ carriers apart tell delays apart over 1 / Δ. This share of that lies before 0.
_WEAKEST = 0.02  # A mode with less power than this, over the noise's, is left out.
_FEWEST_SAMPLES = 4  # to judge the sample covariance's own error by
_MOST_SAMPLE_WEIGHT = 0.95  # The profile keeps the rest, so that none of its echoes is ruled out.


def frequency_modes(tiles: Tiles, despread: Array) -> Modes:
    """The user's basis across the carriers, for a noise variance of 1."""
    sets = samples_along_carriers(tiles, despread)
    allowed = allowed_delays(tiles, sets)
    profile = fit_spectrum(sets, allowed, noise=1.0, steps=PROFILE_STEPS)
    blocks, weights = tiles.offsets[tiles.columns], tiles.weights.sum(0)
    return karhunen_loeve(profile, allowed, blocks, weights, tiles.served_offsets, _WEAKEST)


def samples_along_carriers(tiles: Tiles, despread: Array) -> list[Samples]:
    """The covariance between the columns, for each class of rows that have their blocks in the same ones.

    Rows with at most half the blocks of the fullest, such as tones after a preamble, would only add aliases.
    """
    sets, fullest = [], np.count_nonzero(tiles.weights, 1).max()
    for rows, columns in tiles.row_classes:
        if 2 * len(columns) <= fullest:
            continue
        values, places = tiles.blocks_of(despread, rows, columns), tiles.offsets[tiles.columns[columns, 0]]
        weights = 1 / (1 / tiles.weights[np.ix_(rows, columns)]).mean(0)
        sets.append(Samples(places, sample_covariance(values), weights, values.size / len(columns)))
    return sets


def allowed_delays(tiles: Tiles, sets: list[Samples]) -> Array:
    """A mask over the profile's frequencies: one period of delays, within which the blocks do not alias."""
    spacing = pilot_spacing(max(sets, key=lambda each: len(each.places)).places)
    period = fft.next_fast_len(math.ceil(_OVERSAMPLING * len(tiles.served_offsets) / spacing))
    points = spacing * period
    delays = -np.arange(points)  # A delay turns the phase back from carrier to carrier.
    return (delays + round(_EARLY * period)) % points < period


def decorrelated(frequency: Modes, time_powers: Array, coefficients: Array) -> Modes:
    """The modes, turned so that their `coefficients`, (samples, time modes, modes, n_rx), are uncorrelated.

    A delay profile takes the echoes to fade independently. Those that a radio's filters or cyclic delays make
    do not, nor do the paths of a user that stands still. So the profile's covariance is blended with the
    sample covariance S, as far as S differs from it by more than its own sampling error:

        the weight of S = 1 − E‖S − E S‖² / ‖S − I‖²,    with all whitened so that the profile predicts I.

    (Ledoit and Wolf, "A Well-Conditioned Estimator for Large-Dimensional Covariance Matrices", 2004.)
    """
    samples, _, modes, n_rx = coefficients.shape
    if samples < _FEWEST_SAMPLES:
        return frequency
    # Each time mode is weighted by its power, on a scale that leaves the signal's power as it is.
    weights = time_powers / (time_powers @ time_powers)
    noise = weights.sum()
    expected = frequency.powers + noise
    whitened = coefficients * np.sqrt(weights[:, None] / expected / n_rx)[..., None]
    vectors = whitened.swapaxes(1, 2).reshape(samples, modes, -1)  # Each sample X has the covariance X Xᴴ.
    measured = sample_covariance(vectors) * vectors.shape[2]
    # The error follows from the scatter of X Xᴴ. That has the norm of Xᴴ X, so the smaller one is formed.
    grams = adjoint(vectors) @ vectors if vectors.shape[2] < modes else vectors @ adjoint(vectors)
    error = (np.linalg.norm(grams) ** 2 / samples - np.linalg.norm(measured) ** 2) / (samples - 1)
    distance = np.linalg.norm(measured - np.eye(modes)) ** 2
    sample_weight = np.clip(1 - error / distance, 0, _MOST_SAMPLE_WEIGHT)

    signal = measured * np.sqrt(np.outer(expected, expected)) - noise * np.eye(modes)
    from_profile = (1 - sample_weight) * frequency.powers
    powers, rotation = np.linalg.eigh(sample_weight * signal + np.diag(from_profile))
    powers = np.maximum(powers, from_profile @ np.abs(rotation) ** 2)  # `signal` may be negative.
    everywhere = (frequency.everywhere @ rotation).astype(np.complex64)
    return Modes(powers, frequency.at_blocks @ rotation, everywhere, frequency.unexplained)

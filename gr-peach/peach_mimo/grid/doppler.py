"""How a user's channel moves within a grid, from its despread pilots: (samples, rows, columns, n_rx)."""

import numpy as np
from scipy import fft

from ..frames import Array, adjoint
from .pattern import Tiles, pilot_spacing
from .spectrum import Modes, Samples, Spectrum, fit_spectrum, karhunen_loeve, sample_covariance, z_score

_OVERSAMPLING = 64  # A slow user's whole spectrum is a small part of what the rows resolve.
_STEPS_TIMES_ROWS = 32  # Few rows have a wide periodogram, which `fit_spectrum` needs more steps to narrow.
_FEWEST_STEPS = 5
_STANDARD_ERRORS = 3  # by which the rows must differ for the channel to count as moving
_WEAKEST = 0.02  # A mode with less power than this, over the noise's, is left out.


def time_modes(tiles: Tiles, despread: Array, frequency: Modes, symbols: int) -> Modes:
    """The user's basis across the `symbols` of the grid, for a noise variance of 1.

    Its powers are shares of the channel's. Further than one row's spacing before the first pilots or after
    the last, the channel is held.
    """
    blocks, weights = tiles.symbols[tiles.rows], tiles.weights.sum(1) / tiles.weights.sum()
    samples = _across_rows(tiles, despread, frequency) if len(blocks) > 1 else None
    if samples is None:  # The channel stands still.
        return Modes(
            powers=np.ones(1),
            at_blocks=np.ones((len(blocks), 1)),
            everywhere=np.ones((symbols, 1), np.complex64),
            unexplained=np.zeros(symbols),
        )
    spacing = pilot_spacing(samples.places)
    places = np.arange(symbols).clip(blocks.min() - spacing, blocks.max() + spacing)
    # Doppler shifts alias with the period 1 / spacing. The one period around 0 is allowed.
    period = fft.next_fast_len(_OVERSAMPLING * (np.ptp(places) // spacing + 1))
    points = spacing * period
    allowed = (np.arange(points) + period // 2) % points < period
    steps = max(_STEPS_TIMES_ROWS // len(blocks), _FEWEST_STEPS)
    fitted = fit_spectrum([samples], allowed, noise=1.0, steps=steps)
    doppler = Spectrum(fitted.powers / fitted.powers.sum(), 0)
    return karhunen_loeve(doppler, allowed, blocks, weights, places, _WEAKEST / frequency.powers.max())


def _across_rows(tiles: Tiles, despread: Array, frequency: Modes) -> Samples | None:
    """The covariance between the rows' frequency coefficients, or None if they differ only by noise.

    Rows may have their pilots on different carriers. So each row's coefficients are those of all rows
    together, c, plus the Wiener estimate of what that row adds. For its despread pilots z, with F the modes
    at its blocks, W their weights and Λ the modes' powers, that is

        K (z − F c),    K = (Fᴴ W F + Λ⁻¹)⁻¹ Fᴴ W,    and its noise has the covariance K W⁻¹ Kᴴ.
    """
    basis, n_rows, modes = frequency.at_blocks, len(tiles.rows), len(frequency.powers)
    common = adjoint(basis) @ tiles.weighted(despread).sum(1)  # c, (samples, modes, n_rx)
    changes = np.empty((len(despread), n_rows, *common.shape[1:]), complex)
    noises = np.empty(n_rows)  # the noise energy in each row's change
    dimensions = 0.0  # the effective number of dimensions of that noise, over all rows
    mean_gain = np.zeros((modes, modes), complex)  # K F, which c must pass too, to be on the changes' scale
    for rows, columns in tiles.row_classes:
        weights, own_basis = tiles.weights[np.ix_(rows, columns)].mean(0), basis[columns]
        matched = adjoint(own_basis) * weights
        wiener = np.linalg.solve(matched @ own_basis + np.diag(1 / frequency.powers), matched)
        gain = wiener @ own_basis
        changes[:, rows] = wiener @ tiles.blocks_of(despread, rows, columns) - (gain @ common)[:, None]
        noise = (wiener / weights) @ adjoint(wiener)
        noises[rows] = noise.trace().real
        dimensions += len(rows) * noise.trace().real ** 2 / np.linalg.norm(noise) ** 2
        mean_gain += gain * len(rows) / n_rows

    # Taking out c has removed each row's share of the noise, and one row's worth of degrees of freedom.
    vectors = len(despread) * despread.shape[-1]
    expected = vectors * noises @ (1 - tiles.weights.sum(1) / tiles.weights.sum())
    degrees = vectors * dimensions * (1 - 1 / n_rows)
    if z_score(np.linalg.norm(changes) ** 2 / expected, degrees) < _STANDARD_ERRORS:
        return None
    coefficients = (changes + (mean_gain @ common)[:, None]).reshape(*changes.shape[:2], -1)
    places = tiles.symbols[tiles.rows[:, 0]]
    return Samples(places, sample_covariance(coefficients), weights=modes / noises, count=degrees)

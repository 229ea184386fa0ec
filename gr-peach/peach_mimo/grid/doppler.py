"""How a user's channel moves within a grid, from its despread pilots: (samples, rows, columns, n_rx)."""

import numpy as np
from scipy import fft

from ..frames import Array, adjoint
from .pattern import Tiles, pilot_spacing
from .spectrum import Modes, Samples, Spectrum, fit_spectrum, karhunen_loeve, sample_covariance

_OVERSAMPLING = 64  # A slow user's whole spectrum is a small part of what the rows resolve.
_STEPS, _FEWEST_STEPS = 16, 5  # for two rows, and for many
_STANDARD_ERRORS = 3  # by which the rows must differ for the channel to count as moving
_WEAKEST = 0.02  # A mode with less power than this, over the noise's, is left out.


def time_modes(tiles: Tiles, despread: Array, frequency: Modes, symbols: int) -> Modes:
    """The user's basis across the `symbols` of the grid, for a noise variance of 1.

    Its powers are shares of the channel's. Further than one row's spacing before the first pilots or after
    the last, the channel is held.
    """
    blocks, weights = tiles.symbols[tiles.rows], tiles.weights.sum(1) / tiles.weights.sum()
    samples = _across_rows(tiles, despread, frequency) if len(blocks) > 1 else None
    if samples is None:
        return Modes(
            np.ones(1), np.ones((len(blocks), 1)), np.ones((symbols, 1), np.complex64), np.zeros(symbols)
        )
    spacing = pilot_spacing(samples.places)
    places = np.arange(symbols).clip(blocks.min() - spacing, blocks.max() + spacing)
    points = spacing * fft.next_fast_len(_OVERSAMPLING * (np.ptp(places) // spacing + 1))
    allowed = (np.arange(points) + points // spacing // 2) % points < points // spacing
    fitted = fit_spectrum([samples], allowed, 1.0, max(2 * _STEPS // len(blocks), _FEWEST_STEPS))
    doppler = Spectrum(fitted.powers / fitted.powers.sum(), 0)
    return karhunen_loeve(doppler, allowed, blocks, weights, places, _WEAKEST / frequency.powers.max())


def _across_rows(tiles: Tiles, despread: Array, frequency: Modes) -> Samples | None:
    """The covariance between the rows' frequency coefficients, or None if they differ only by noise.

    Rows may have their pilots on different carriers. So each row's coefficients are those of all rows
    together, plus the Wiener estimate of what that row adds.
    """
    basis = frequency.at_blocks
    still = adjoint(basis) @ (despread * tiles.weights[..., None]).sum(1)  # (samples, modes, n_rx)
    changes = np.empty((len(despread), len(tiles.rows), *still.shape[1:]), complex)
    noises, passed, dimensions = np.empty(len(tiles.rows)), np.zeros((len(basis.T),) * 2, complex), 0.0
    for rows, columns in tiles.row_classes():
        weights, seen = tiles.weights[np.ix_(rows, columns)].mean(0), basis[columns]
        matched = adjoint(seen) * weights
        wiener = np.linalg.solve(matched @ seen + np.diag(1 / frequency.powers), matched)
        changes[:, rows] = wiener @ (despread[:, rows][:, :, columns] - (seen @ still)[:, None])
        leak = (wiener / weights) @ adjoint(wiener)
        noises[rows] = leak.trace().real
        dimensions += len(rows) * leak.trace().real ** 2 / np.linalg.norm(leak) ** 2
        passed += wiener @ seen * len(rows) / len(tiles.rows)

    vectors = len(despread) * despread.shape[-1]
    expected = vectors * noises @ (1 - tiles.weights.sum(1) / tiles.weights.sum())
    degrees = vectors * dimensions * (1 - 1 / len(tiles.rows))
    if 3 * (np.cbrt(np.linalg.norm(changes) ** 2 / expected) - 1) * degrees**0.5 < _STANDARD_ERRORS:
        return None
    coefficients = (changes + (passed @ still)[:, None]).reshape(*changes.shape[:2], -1)
    places = tiles.symbols[tiles.rows[:, 0]]
    return Samples(places, sample_covariance(coefficients), len(passed) / noises, degrees)

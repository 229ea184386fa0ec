"""Least squares with linear interpolation: the textbook channel estimate, as a baseline for ours."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..frames import Array
from .estimate import Channels
from .pilots import Layout


class LeastSquares:
    """Despreads each block of pilots, and interpolates linearly between the blocks' centres.

    A block is the smallest patch on which a user's pilots p are orthogonal to all others (see `pattern`).
    With received pilots y in white noise of the variance σ², the estimate at its centre is

        ĥ = Σ p* y / Σ |p|²,   with the error variance σ² / Σ |p|².

    Beyond the outer blocks the estimate is held. Each row of blocks is one time mode of the result.
    """

    def __init__(self, layout: Layout) -> None:
        self._pilots, length, (carriers, n_tx) = layout.by_tile, layout.length, layout.values.shape[1:]
        rows = max(len(each.tile.rows) for each in self._pilots)
        self._basis = np.zeros((length, n_tx, rows), np.complex64)
        self._unit_errors = np.zeros((length, carriers, n_tx), np.float32)  # for a noise variance of 1
        self._along_carriers = []
        for tile in (each.tile for each in self._pilots):
            time = linear_interpolation(tile.symbols[tile.rows].mean(1), np.arange(length))
            frequency = linear_interpolation(tile.centres, np.arange(len(tile.served)))
            self._basis[:, tile.user, : time.shape[1]] = time
            self._along_carriers.append(frequency)
            block_errors = 1 / np.where(tile.weights > 0, tile.weights, np.inf)
            self._unit_errors[:, tile.served, tile.user] = time**2 @ block_errors @ frequency.T**2

    def __call__(self, received: Array, noise: float) -> Channels:
        """For (grids, pilot symbols, carriers, n_rx). The stated error is that of the `noise` alone."""
        return self.interpolate([own.despread(received) for own in self._pilots], noise)

    def interpolate(self, despread: Sequence[Array], noise: float) -> Channels:
        """From each tile's values at its blocks, (grids, rows, columns, n_rx)."""
        (_, carriers, n_tx), n_rx = self._unit_errors.shape, despread[0].shape[3]
        modes = np.zeros((len(despread[0]), carriers, n_tx, self._basis.shape[2], n_rx), np.complex64)
        for own, frequency, at_blocks in zip(self._pilots, self._along_carriers, despread, strict=True):
            values = (frequency @ at_blocks).swapaxes(1, 2)
            modes[:, own.tile.served, own.tile.user, : values.shape[2]] = values
        errors = np.float32(noise) * self._unit_errors
        covariance = errors.sum(2).mean() * np.eye(n_rx)
        return Channels(self._basis, modes, errors, covariance, noise, np.zeros(n_tx, bool))


def linear_interpolation(known: Array, wanted: Array) -> Array:
    """The matrix, (wanted, known), that interpolates between values at the places `known`."""
    return np.transpose([np.interp(wanted, known, row) for row in np.eye(len(known))]).astype(np.float32)


def for_combining(channels: Channels) -> Channels:
    """One grid's least-squares estimate, scaled so that a combiner's symbols come out at unit gain.

    A combiner takes the estimate's error to be uncorrelated with the estimate. That of least squares is part
    of it: ĥ = h + e, so the symbols would shrink by

        g = ĥᴴh / ĥᴴĥ ≈ 1 − E|e|² / mean |ĥ|²,

    which no stated variance would show. The error of g ĥ is uncorrelated with it, and has the variance
    g E|e|². There is one real g for each user and symbol, so nothing is smoothed. The noise must be white.
    """
    basis, modes, errors = channels.basis, channels.modes[0].astype(complex), channels.error_variance
    n_rx = modes.shape[-1]
    grams = (modes @ modes.conj().swapaxes(2, 3)).sum(0)
    energy = np.einsum("tki,kij,tkj->tk", basis, grams, basis.conj()).real
    error_energy = n_rx * errors.sum(1)
    gains = 1 - error_energy / np.where(energy > 0, energy, np.inf)
    # A silent user's gain is 0 to within this standard error, and its symbols must stay finite.
    standard_error = 1 / (1 + np.sqrt(n_rx * np.count_nonzero(errors, 1)))
    gains = np.fmax(gains, standard_error).astype(np.float32)
    errors = errors * gains[:, None]
    covariance = errors.sum(2).mean() * np.eye(n_rx)
    return replace(
        channels, basis=basis * gains[..., None], error_variance=errors, error_covariance=covariance
    )

"""The estimate that most receivers use, as a baseline: despread each patch, and interpolate linearly."""

import numpy as np

from ..frames import Array
from .estimate import Channels
from .joint import Pilots
from .pattern import find_tiles


class LeastSquares:
    """For `pilots`, (pilot symbols, carriers, n_tx), in the `symbols` of a grid that has `length` of them.

    Beyond the outer patches the channel is held. Each row of patches is one time mode of the result.
    """

    def __init__(self, pilots: Array, symbols: Array, length: int) -> None:
        self._pilots = [Pilots(tiles, pilots, symbols) for tiles in find_tiles(pilots, symbols)]
        carriers, n_tx = pilots.shape[1:]
        rows = max(len(each.tiles.rows) for each in self._pilots)
        self._basis = np.zeros((length, n_tx, rows), np.complex64)
        self._unit_errors = np.zeros((length, carriers, n_tx), np.float32)  # for a noise variance of 1
        self._along_carriers = []
        for tiles in (each.tiles for each in self._pilots):
            time = _linear(tiles.symbols[tiles.rows].mean(1), np.arange(length))
            frequency = _linear(tiles.offsets[tiles.columns].mean(1), tiles.served_offsets)
            self._basis[:, tiles.user, : time.shape[1]] = time
            self._along_carriers.append(frequency)
            errors = time**2 @ (1 / np.where(tiles.weights > 0, tiles.weights, np.inf)) @ frequency.T**2
            for served, own in tiles.served_slices:
                self._unit_errors[:, served, tiles.user] = errors[:, own]

    def __call__(self, received: Array, noise: float) -> Channels:
        """For (grids, pilot symbols, carriers, n_rx). The stated error is that of the `noise` alone."""
        (grids, _, carriers, n_rx), (n_tx, rows) = received.shape, self._basis.shape[1:]
        modes = np.zeros((grids, carriers, n_tx, rows, n_rx), np.complex64)
        for own, frequency in zip(self._pilots, self._along_carriers, strict=True):
            values = (frequency @ own.despread(received)).swapaxes(2, 3)
            for tile, (served, place) in enumerate(own.tiles.served_slices):
                modes[:, served, own.tiles.user, : values.shape[3]] = values[:, tile, place]
        errors = np.float32(noise) * self._unit_errors
        covariance = errors.sum(2).mean() * np.eye(n_rx)
        return Channels(self._basis, modes, errors, covariance, noise, np.zeros(n_tx, bool))


def _linear(known: Array, wanted: Array) -> Array:
    """The matrix that interpolates: (wanted, known)."""
    return np.transpose([np.interp(wanted, known, row) for row in np.eye(len(known))]).astype(np.float32)

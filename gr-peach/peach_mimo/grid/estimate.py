"""Channel estimates on a resource grid, in their compact form."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .. import checks
from ..frames import Array
from ..kernels import parallel
from .model import Model

_RANK_CUTOFF = 1e-5  # Time modes of a user's tiles that differ by less than this are the same.


class Places(NamedTuple):
    """Some of a grid's symbols and carriers, by their numbers in ascending order."""

    symbols: Array
    carriers: Array


@dataclass(frozen=True, eq=False)
class Channels:
    """The estimates of consecutive grids that had the same statistics.

    Within a grid a channel has few ways to move. So it is held as
    H[g, t, f, :, k] = Σᵢ basis[t, k, i] · modes[g, f, k, i, :], which takes far less memory than H.
    """

    basis: Array  # (symbols, n_tx, time modes)
    modes: Array  # (grids, carriers, n_tx, time modes, n_rx)
    error_variance: Array  # (symbols, carriers, n_tx)
    error_covariance: Array  # (n_rx, n_rx): the mean over the grid, summed over the users
    noise: float
    changed: Array  # (n_tx,): who contradicted their statistics in the first of these grids

    @cached_property
    def at_first_symbol(self) -> Array:
        """H of all grids there, user by user: (grids, carriers, n_tx, n_rx)."""
        weights = self.basis[0]
        if weights.shape[1] == 1 and (weights == 1).all():
            return self.modes[:, :, :, 0]
        return (weights[:, None] @ self.modes)[:, :, :, 0]

    def expanded(self, grid: int, symbols: Array | slice = slice(None)) -> Array:
        """H of one grid at some of its symbols: (symbols, carriers, n_rx, n_tx)."""
        basis, (carriers, n_tx, modes, n_rx) = self.basis[symbols], self.modes.shape[1:]
        checks.fits(f"H on {len(basis)} symbols", len(basis) * carriers * n_rx * n_tx)
        if modes == 1:
            return (basis[:, None] * self.modes[grid, :, :, 0]).swapaxes(2, 3)
        flat = self.modes[grid].transpose(1, 2, 0, 3).reshape(n_tx, modes, -1)
        return (basis.swapaxes(0, 1) @ flat).reshape(n_tx, -1, carriers, n_rx).transpose(1, 2, 3, 0)


class Assembly:
    """Puts the estimates of all users' tiles together. It lasts as long as their `models` do."""

    def __init__(
        self, models: Sequence[Model], shape: tuple[int, ...], powers: Array, wanted: Places
    ) -> None:
        """`shape` is the grid's (symbols, carriers, n_tx), and the estimates cover its `wanted` places.

        Where a user has no pilots, its error is its entry of `powers`.
        """
        self.models, (symbols, carriers, n_tx) = list(models), shape
        bases = {
            user: _common_basis([model.time.everywhere for model in models if model.tiles.user == user])
            for user in {model.tiles.user for model in models}
        }
        self._basis = np.zeros((symbols, n_tx, max(basis.shape[1] for basis in bases.values())), np.complex64)
        for user, basis in bases.items():
            self._basis[:, user, : basis.shape[1]] = basis
        # Each model's time modes in its user's basis, whose columns have the energy `symbols`.
        self._in_basis = [
            self._basis[:, model.tiles.user].conj().T @ model.time.everywhere / np.float32(symbols)
            for model in models
        ]
        error_variance = np.broadcast_to(powers, shape).astype(np.float32)
        self._error_covariance: Array = np.zeros(())
        is_served = np.zeros((carriers, n_tx), bool)
        for model in models:
            for served, own in model.tiles.served_slices:
                error_variance[:, served, model.tiles.user] = model.error_variance[:, own]
                is_served[served, model.tiles.user] = True
            share_of_band = np.diff(model.tiles.served).sum() / carriers
            self._error_covariance = self._error_covariance + model.error_covariance * share_of_band

        self._basis, self._error_variance = self._basis[wanted.symbols], error_variance[np.ix_(*wanted)]
        self._error_variance.flags.writeable = False
        self._unserved = np.nonzero(~is_served[wanted.carriers])
        self._interpolators = [model.interpolators(wanted.carriers) for model in models]

    def channels(self, coefficients: Sequence[Array], noise: float, changed: Array) -> Channels:
        """The estimates that each model's `coefficients` give.

        With a `noise` that is NaN, any of what was received may be noise, and so be error.
        """
        _, carriers, n_tx = self._error_variance.shape
        grids, n_rx = len(coefficients[0]), len(self._error_covariance)
        modes = np.empty((grids, carriers, n_tx, self._basis.shape[2], n_rx), np.complex64)
        modes[(slice(None), *self._unserved)] = 0

        def fill(index: int) -> None:
            model = self.models[index]
            by_tile = model.at_antennas(coefficients[index], self._in_basis[index])
            own = modes[:, :, model.tiles.user].swapaxes(1, 2)
            for tile, (served, interpolator) in enumerate(self._interpolators[index]):
                np.matmul(interpolator, by_tile[:, tile], out=own[:, :, served])

        parallel.each(fill, range(len(self.models)), modes.size)
        error_variance = self._error_variance
        if np.isnan(noise):
            error_variance = np.maximum(error_variance, (np.abs(modes) ** 2).sum(3).mean((0, 1, 3)))
        return Channels(self._basis, modes, error_variance, self._error_covariance, noise, changed)


def _common_basis(bases: Sequence[Array]) -> Array:
    """Orthogonal columns of mean power 1 that span those of all `bases`."""
    joined = np.hstack(bases).astype(complex)
    if (joined == 1).all():  # Exact ones show the combiner that the channel stands still.
        return joined[:, :1]
    vectors, values, _ = np.linalg.svd(joined / np.linalg.norm(joined, axis=0), full_matrices=False)
    return vectors[:, values > _RANK_CUTOFF * values[0]] * len(joined) ** 0.5


def without_signal(value: complex, shape: tuple[int, ...], n_rx: int) -> Channels:
    """The `value` everywhere, for a grid that is all 0 or holds NaN. `shape` is (symbols, carriers, n_tx)."""
    symbols, carriers, n_tx = shape
    return Channels(
        basis=np.ones((symbols, n_tx, 1), np.complex64),
        modes=np.full((1, carriers, n_tx, 1, n_rx), value, np.complex64),
        error_variance=np.full(shape, abs(value), np.float32),
        error_covariance=np.zeros((n_rx, n_rx)),
        noise=np.nan,
        changed=np.zeros(n_tx, bool),
    )


class GridEstimate:
    """What `GridEstimator` found on one grid.

    H               (symbols, carriers, n_rx, n_tx), complex64, built when it is first asked for
    error_variance  (symbols, carriers, 1, n_tx): the expected |Ĥ − H|², as a mean over the antennas
    noise           the noise variance that was given or found, or NaN if it does not show
    changed         (n_tx,), true for a user that contradicted its statistics, and is learned afresh from here
    """

    def __init__(self, channels: Channels) -> None:
        self._channels, self.noise, self.changed = channels, channels.noise, channels.changed
        self.error_variance = channels.error_variance[:, :, None]

    @cached_property
    def H(self) -> Array:
        """The channel estimate, (symbols, carriers, n_rx, n_tx). It is kept once it has been built."""
        return self._channels.expanded(0)

    def __repr__(self) -> str:
        symbols, carriers, _, n_tx = self.error_variance.shape
        n_rx = self._channels.modes.shape[-1]
        return f"GridEstimate({symbols} symbols, {carriers} carriers, {n_rx} x {n_tx})"

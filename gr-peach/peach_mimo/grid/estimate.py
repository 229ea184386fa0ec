"""Channel estimates on a resource grid, in their compact form."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .. import checks
from ..frames import Array, adjoint
from ..kernels import parallel
from .batch import TileEstimate

_RANK_CUTOFF = 1e-5  # Time modes of a user's tiles that differ by less than this are the same.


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

    def at(self, carriers: Array) -> Channels:
        """On some of the carriers."""
        errors = self.error_variance[:, carriers]
        return replace(self, modes=self.modes.take(carriers, 1), error_variance=errors)

    def at_symbols(self, symbols: Array) -> Channels:
        return replace(self, basis=self.basis[symbols], error_variance=self.error_variance[symbols])

    def of_users(self, users: Sequence[int]) -> Channels:
        basis = self.basis[:, users]
        modes = self.modes.take(users, 2)
        errors = self.error_variance[..., users]
        return replace(self, basis=basis, modes=modes, error_variance=errors, changed=self.changed[users])

    def with_users(self, other: Channels, users: Sequence[int]) -> Channels:
        """With these `users` from an `other` estimate of the same grids."""
        count, wider = other.basis.shape[2], max(other.basis.shape[2] - self.basis.shape[2], 0)
        basis = np.pad(self.basis, ((0, 0), (0, 0), (0, wider)))
        modes, errors = np.pad(self.modes, (*[(0, 0)] * 3, (0, wider), (0, 0))), self.error_variance.copy()
        basis[:, users] = modes[:, :, users] = 0
        basis[:, users, :count], modes[:, :, users, :count] = other.basis[:, users], other.modes[:, :, users]
        errors[..., users] = other.error_variance[..., users]
        covariance = self.error_covariance + other.error_covariance
        return Channels(basis, modes, errors, covariance, self.noise, self.changed | other.changed)

    def through(self, sent: Array) -> Array:
        """H x for `sent` x, (grids, n_tx, symbols, carriers): (grids, symbols, carriers, n_rx)."""
        basis, (grids, carriers, *_, n_rx) = self.basis.astype(np.complex64), self.modes.shape
        weights = (sent.transpose(0, 3, 2, 1)[..., None] * basis).reshape(grids, carriers, len(basis), -1)
        received = np.empty((grids, len(basis), carriers, n_rx), np.complex64)
        np.matmul(weights, self.modes.reshape(grids, carriers, -1, n_rx), out=received.swapaxes(1, 2))
        return received

    def expanded(self, grid: int, symbols: Array | slice = slice(None)) -> Array:
        """H of one grid at some of its symbols: (symbols, carriers, n_rx, n_tx)."""
        basis, (carriers, n_tx, modes, n_rx) = self.basis[symbols], self.modes.shape[1:]
        checks.fits(f"H on {len(basis)} symbols", len(basis) * carriers * n_rx * n_tx)
        flat = self.modes[grid].transpose(1, 2, 0, 3).reshape(n_tx, modes, -1)
        by_user = basis.swapaxes(0, 1) * flat if modes == 1 else basis.swapaxes(0, 1) @ flat
        return by_user.reshape(n_tx, -1, carriers, n_rx).transpose(1, 2, 3, 0)


def assemble(
    found: Mapping[int, Sequence[TileEstimate]], shape: tuple[int, ...], powers: Array, changed: Array
) -> Channels:
    """Interpolate the estimates of each user's tiles over grids of a `shape`, (symbols, carriers, n_tx).

    Where a user has no pilots, H is 0, and its error is its entry of `powers`.
    """
    (symbols, carriers, n_tx), tiles = shape, [each for own in found.values() for each in own]
    bases = {user: _common_basis([each.model.time.everywhere for each in own]) for user, own in found.items()}
    basis = np.zeros((symbols, n_tx, max(each.shape[1] for each in bases.values())), np.complex64)
    for user, own_basis in bases.items():
        basis[:, user, : own_basis.shape[1]] = own_basis
    n_rx = len(tiles[0].model.antennas)
    modes = np.zeros((len(tiles[0]), carriers, n_tx, basis.shape[2], n_rx), np.complex64)
    error_variance = np.broadcast_to(powers, shape).astype(np.float32)

    def fill(estimate: TileEstimate) -> None:
        model, tile = estimate.model, estimate.model.tile
        served = slice(tile.served.start, tile.served.stop)
        in_basis = adjoint(basis[:, tile.user]) @ model.time.everywhere / np.float32(symbols)
        by_mode = model.at_antennas(estimate.coefficients, in_basis)
        np.matmul(model.frequency.everywhere, by_mode, out=modes[:, served, tile.user].swapaxes(1, 2))
        error_variance[:, served, tile.user] = model.error_variance

    parallel.each(fill, tiles, modes.size)
    covariance = np.sum([each.model.error_covariance * len(each.model.tile.served) for each in tiles], 0)
    return Channels(basis, modes, error_variance, covariance / carriers, tiles[0].model.noise, changed)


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

"""Despread pilots, z = h + disturbance, and what they say about a covariance that was fitted to them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..frames import Array, user_energy
from .factor import Factor, fit_factor
from .targets import Targets
from .window import Folds, weighted_sum

InFold = Callable[[int, Array], Array]  # a map of frames that may differ from fold to fold


@dataclass(frozen=True)
class Risk:
    """For each user, the error of the Wiener filter W that a covariance gives, with N the disturbance's."""

    held_out: Array  # ‖(I − W) z‖² + 2 tr(W N): Stein's unbiased estimate of the MSE, plus tr(N)
    predicted: Array  # tr(W N), which is the MSE if the covariance is right


@dataclass(frozen=True)
class Evidence:
    """Despread frames, and what disturbs them: `silent` frames if there are any, or else `noise` ⊗ I.

    Each antenna has been divided by its entry of `amplitudes`, which makes the noise alike at all.
    """

    frames: Folds
    noise: Array
    amplitudes: Array
    silent: Folds | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """(n_tx, n_rx)."""
        return self.frames.frames[0].shape[1:]

    def user(self, index: int) -> "Evidence":
        own = slice(index, index + 1)
        frames, silent = self.frames.users(own), self.silent and self.silent.users(own)
        return replace(self, frames=frames, noise=self.noise[own, own], silent=silent)

    def halves(self, basis: Array) -> "Evidence":
        """The same in two folds, and in a unitary `basis` of the antennas."""
        silent = self.silent and self.silent.halves(basis)
        return replace(self, frames=self.frames.halves(basis), silent=silent)

    def restored(self, matrix: Array) -> Array:
        """A covariance across the antennas, or of vec(H), with the division by `amplitudes` undone."""
        amplitudes = self.amplitudes[np.arange(len(matrix)) % len(self.amplitudes)]
        return matrix * (amplitudes[:, None] * amplitudes)

    def moments(self, moment: InFold, of_noise: Array) -> tuple[Array, Array]:
        """A second moment of each fold: of the frames, and of their disturbance."""
        observed = np.array([moment(*fold) for fold in enumerate(self.frames.frames)])
        if self.silent is None:
            return observed, np.broadcast_to(of_noise, observed.shape)
        return observed, np.array([moment(*fold) for fold in enumerate(self.silent.frames)])

    def covariances(self) -> tuple[Array, Array]:
        """`moments` for a single user: its sample covariances across the antennas, (folds, n_rx, n_rx)."""
        return self.moments(lambda _, z: z[:, 0].T @ z[:, 0].conj(), self.noise * np.eye(self.shape[1]))

    def factor(
        self, vectors: Callable[[Array], Array], of_noise: Array, targets: Targets, amplitudes: Array
    ) -> Factor:
        """Fit the covariance of the vectors, (frames, per frame, size), that are cut from each fold."""

        def moment(_: int, frames: Array) -> Array:
            cut = vectors(frames)
            rows = cut.reshape(-1, cut.shape[-1])
            return rows.T @ rows.conj() / cut.shape[1]

        count = self.frames.count * math.prod(self.shape) / len(of_noise)
        return fit_factor(*self.moments(moment, of_noise), self.frames.shares, count, targets, amplitudes)

    def risk(self, eigenvalues: Array, project: InFold, restore: InFold, noise_shares: Array) -> Risk:
        """The risk of a covariance that has `eigenvalues`, (folds, rows, columns), in each fold's basis V.

        `project` takes frames to that basis, and `restore` takes them back. `noise_shares` is
        (folds, n_tx, rows): each row's noise, vᴴ N v, split into the parts from each user's entries of v.
        """
        shares, disturbance = self.frames.shares, noise_shares.sum(1)[..., None]
        if self.silent is not None:
            disturbance = np.array([power(project(*fold)) for fold in enumerate(self.silent.frames)])
        expected = eigenvalues + weighted_sum(shares, disturbance)
        gains = eigenvalues / np.where(expected > 0, expected, 1)

        def filtered(fold: int, frames: Array) -> Array:
            return restore(fold, gains[fold] * project(fold, frames))

        removed = [user_energy(z - filtered(fold, z)).sum(0) for fold, z in enumerate(self.frames.frames)]
        if self.silent is None:
            passed = np.einsum("fur,frc->fu", noise_shares, gains)
        else:
            folds = enumerate(self.silent.frames)
            passed = np.array([(n.conj() * filtered(fold, n)).real.sum((0, 2)) for fold, n in folds])
        return Risk(shares @ (removed + 2 * passed), shares @ passed)


def power(frames: Array) -> Array:
    """The power of each entry in a fold, whose frames are scaled so that their sum is their mean."""
    return (frames.real**2 + frames.imag**2).sum(0)

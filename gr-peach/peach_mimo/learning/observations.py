"""Despread pilots, z = h + disturbance, and what they say about a covariance that was fitted to them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..frames import Array, user_energy
from .factor import Factor, fit_factor
from .folds import Folds, weighted_sum
from .targets import Targets

FoldMap = Callable[[int, Array], Array]  # from a fold's number and its frames


@dataclass(frozen=True)
class Risk:
    """For each user, (n_tx,), the error of the Wiener filter ĥ = W z that a covariance gives.

    held_out   ‖(I − W) z‖² + 2 tr(W N) on frames that W was not fitted to, with N the disturbance's
               covariance. That is Stein's unbiased risk estimate of the MSE, plus tr(N), which no W changes.
    predicted  tr(W N), which is the MSE if the covariance is right
    """

    held_out: Array
    predicted: Array


@dataclass(frozen=True)
class Observations:
    """Despread frames, and what disturbs them.

    frames      the frames z
    noise       (n_tx, n_tx): the despread noise has the covariance `noise` ⊗ I
    amplitudes  (n_rx,): each antenna has been divided by its entry, which makes the noise alike at all
    silent      frames without our own pilots. If given, they measure the disturbance in place of `noise`.
    """

    frames: Folds
    noise: Array
    amplitudes: Array
    silent: Folds | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """(n_tx, n_rx)."""
        return self.frames.frames[0].shape[1:]

    def user(self, index: int) -> "Observations":
        own = slice(index, index + 1)
        silent = None if self.silent is None else self.silent.users(own)
        return replace(self, frames=self.frames.users(own), noise=self.noise[own, own], silent=silent)

    def halves(self, basis: Array) -> "Observations":
        """The same in two folds, and in a unitary `basis` of the antennas."""
        silent = None if self.silent is None else self.silent.halves(basis)
        return replace(self, frames=self.frames.halves(basis), silent=silent)

    def restored(self, matrix: Array) -> Array:
        """A covariance across the antennas, or of vec(H), with the division by `amplitudes` undone."""
        amplitudes = self.amplitudes[np.arange(len(matrix)) % len(self.amplitudes)]
        return matrix * (amplitudes[:, None] * amplitudes)

    def moments(self, moment: FoldMap, of_noise: Array) -> tuple[Array, Array]:
        """A second `moment` of each fold, (folds, ...): of the frames, and of their disturbance.

        Without silent frames, the latter is `of_noise` in every fold.
        """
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
        """Fit the covariance of some vectors, such as the rows or the columns of the frames.

        `vectors` cuts them from a fold's frames, as (frames, vectors in a frame, size). `of_noise`,
        (size, size), is their covariance under noise alone. The rest goes to `fit_factor`.
        """

        def moment(_: int, frames: Array) -> Array:
            cut = vectors(frames)
            rows = cut.reshape(-1, cut.shape[-1])
            return rows.T @ rows.conj() / cut.shape[1]

        count = self.frames.count * math.prod(self.shape) / len(of_noise)
        return fit_factor(*self.moments(moment, of_noise), self.frames.shares, count, targets, amplitudes)

    def risk(self, eigenvalues: Array, project: FoldMap, restore: FoldMap, noise_by_user: Array) -> Risk:
        """The risk of the covariance V diag(λ) Vᴴ, whose V and λ for each fold were found without that fold.

        The filter is W = V diag(λ / (λ + d)) Vᴴ, with d the disturbance's power along each column of V.

        eigenvalues    λ, (folds, rows, columns), in the layout that `project` gives
        project        Vᴴ: from frames to (frames, rows, columns)
        restore        V: back to frames
        noise_by_user  (folds, n_tx, rows): each row's noise vᴴ N v, split by the users' entries of v
        """
        shares = self.frames.shares
        if self.silent is None:
            disturbance = noise_by_user.sum(1)[..., None]
        else:
            disturbance = np.array([entry_powers(project(*fold)) for fold in enumerate(self.silent.frames)])
        total = eigenvalues + weighted_sum(shares, disturbance)
        gains = eigenvalues / np.where(total > 0, total, 1)

        def filtered(fold: int, frames: Array) -> Array:
            return restore(fold, gains[fold] * project(fold, frames))

        # ‖(I − W) z‖² and tr(W N), both (folds, n_tx).
        residual = [user_energy(z - filtered(fold, z)).sum(0) for fold, z in enumerate(self.frames.frames)]
        if self.silent is None:
            noise_passed = np.einsum("fur,frc->fu", noise_by_user, gains)
        else:
            silent = enumerate(self.silent.frames)
            noise_passed = np.array([(n.conj() * filtered(fold, n)).real.sum((0, 2)) for fold, n in silent])
        return Risk(held_out=shares @ (residual + 2 * noise_passed), predicted=shares @ noise_passed)


def entry_powers(frames: Array) -> Array:
    """The power of each entry in a fold, whose frames are scaled so that their sum is their mean."""
    return (frames.real**2 + frames.imag**2).sum(0)

"""The covariance structures that can be learned from despread pilots, z = h + disturbance."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import toeplitz

from ..frames import Array, adjoint, along_antennas
from ..model.covariance import Covariance
from ..model.dense import Dense
from ..model.diagonal import Diagonal
from ..model.hermitian import Hermitian, loaded
from ..model.kronecker import Kronecker
from .factor import (
    Factor,
    Views,
    all_views,
    along,
    fit_factor,
    lag_means,
    plain_views,
    positive,
    toeplitz_views,
)
from .shrinkage import shrinkage_covariance
from .window import Folds, leave_one_out

_LARGEST_FULL = 160  # "auto" tries a full covariance up to this size


@dataclass(frozen=True)
class Evidence:
    """Despread frames, and what disturbs them: `silent` frames if there are any, or else `noise` ⊗ I."""

    frames: Folds
    noise: Array
    silent: Folds | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.frames.frames[0].shape[1:]

    def moments(self, moment: Callable[[int, Array], Array], of_noise: Array) -> tuple[Array, Array]:
        """A second moment of each fold: of the frames, and of their disturbance."""
        observed = np.array([moment(*fold) for fold in enumerate(self.frames.frames)])
        if self.silent is None:
            return observed, np.broadcast_to(of_noise, observed.shape)
        return observed, np.array([moment(*fold) for fold in enumerate(self.silent.frames)])

    def factor(self, vectors: Callable[[Array], Array], of_noise: Array, views: Views) -> Factor:
        """Fit the covariance of the vectors, (frames, per frame, size), that are cut from each fold."""

        def moment(_: int, frames: Array) -> Array:
            cut = vectors(frames)
            rows = cut.reshape(-1, cut.shape[-1])
            return rows.T @ rows.conj() / cut.shape[1]

        count = self.frames.count * math.prod(self.shape) / len(of_noise)
        return fit_factor(*self.moments(moment, of_noise), self.frames.shares, count, views)

    def risk(self, levels: Array, project: Callable[[int, Array], Array], of_noise: Array) -> float:
        """An unbiased estimate of the held-out MSE of the Wiener filter for `levels` in each fold's basis."""
        power, disturbance = self.moments(lambda fold, frames: _power(project(fold, frames)), of_noise)
        expected = levels + np.tensordot(self.frames.shares, disturbance, 1)
        gains = levels / np.where(expected > 0, expected, 1)
        errors = (1 - gains) ** 2 * (power - disturbance) + gains**2 * disturbance
        return float(self.frames.shares @ errors.reshape(len(errors), -1).sum(1))


@dataclass(frozen=True)
class Fit:
    covariance: Covariance
    risk: Callable[[], float]


def diagonal(evidence: Evidence) -> Fit:
    noise, folds = evidence.noise.diagonal().real[:, None], evidence.frames
    power, disturbance = evidence.moments(lambda _, frames: _power(frames), noise)
    floor = np.tensordot(folds.shares, disturbance, 1)
    levels, trained = (
        positive(each, floor, folds.count) for each in leave_one_out(power - disturbance, folds.shares)
    )
    return Fit(Diagonal(levels.T), lambda: evidence.risk(trained, lambda _, frames: frames, noise))


def shrinkage(evidence: Evidence) -> Covariance:
    """The paper's estimate of the covariance of z, less that of the disturbance."""
    observed, *silent = (
        shrinkage_covariance(folds.pooled().swapaxes(1, 2))
        for folds in (evidence.frames, evidence.silent)
        if folds
    )
    disturbance = silent[0] if silent else np.kron(evidence.noise, np.eye(evidence.shape[1]))
    levels, vectors = np.linalg.eigh(observed - disturbance)
    levels = positive(levels, along(vectors, disturbance), evidence.frames.count)
    return Dense(Hermitian((vectors * levels) @ adjoint(vectors)))


def kronecker(evidence: Evidence, rx_views: Views = plain_views, tx_views: Views = plain_views) -> Fit:
    """tx ⊗ rx, from the two partial traces. Users are whitened first, so that each counts alike in rx."""
    n_tx, n_rx = evidence.shape
    tx = evidence.factor(lambda frames: frames.swapaxes(1, 2), evidence.noise, tx_views)
    whiten = np.linalg.inv(np.linalg.cholesky(loaded(tx.matrix() + evidence.noise, 1e-12)))

    def whitened_level(matrix: Array) -> float:
        return float(np.trace(whiten @ matrix @ adjoint(whiten)).real) / n_tx

    rx = evidence.factor(
        lambda frames: whiten @ frames, whitened_level(evidence.noise) * np.eye(n_rx), rx_views
    )
    scale = 1 / whitened_level(tx.matrix())

    def risk() -> float:
        def project(fold: int, frames: Array) -> Array:
            return along_antennas(adjoint(tx.fold_vectors[fold]) @ frames, rx.fold_vectors[fold].conj())

        noise = along(tx.fold_vectors, evidence.noise)[..., None]
        return evidence.risk(scale * tx.fold_levels[..., None] * rx.fold_levels[:, None], project, noise)

    matrix = _nearest_toeplitz(rx) if rx_views is toeplitz_views else rx.matrix()
    return Fit(Kronecker(Hermitian(tx.matrix()), Hermitian(scale * matrix)), risk)


def full(evidence: Evidence) -> Fit:
    """An unstructured covariance. One of its views keeps each user's own block, as for separate users."""
    n_tx, n_rx = evidence.shape
    own_blocks = np.kron(np.eye(n_tx), np.ones((n_rx, n_rx)))
    noise = np.kron(evidence.noise, np.eye(n_rx))
    factor = evidence.factor(
        lambda frames: frames.reshape(len(frames), 1, -1), noise, lambda c: [*plain_views(c), c * own_blocks]
    )

    def project(fold: int, frames: Array) -> Array:
        return frames.reshape(len(frames), -1) @ factor.fold_vectors[fold].conj()

    risk = partial(evidence.risk, factor.fold_levels, project, along(factor.fold_vectors, noise))
    return Fit(Dense(Hermitian(factor.matrix())), risk)


def auto(evidence: Evidence) -> Covariance:
    """The structure of least held-out error."""
    fits = [diagonal(evidence), kronecker(evidence, all_views, all_views)]
    if min(evidence.shape) > 1 and math.prod(evidence.shape) <= _LARGEST_FULL:
        fits.append(full(evidence))
    return min(fits, key=lambda fit: fit.risk()).covariance


STRUCTURES: dict[str, Callable[[Evidence], Covariance]] = {
    "auto": auto,
    "diagonal": lambda evidence: diagonal(evidence).covariance,
    "shrinkage": shrinkage,
    "kronecker": lambda evidence: kronecker(evidence).covariance,
    "toeplitz": lambda evidence: kronecker(evidence, toeplitz_views).covariance,
}


def _nearest_toeplitz(factor: Factor) -> Array:
    row = lag_means(factor.matrix())
    row[0] = row[0].real + max(factor.levels[0] - np.linalg.eigvalsh(toeplitz(row.conj(), row))[0], 0)
    return toeplitz(row.conj(), row)


def _power(frames: Array) -> Array:
    return (frames.real**2 + frames.imag**2).sum(0)

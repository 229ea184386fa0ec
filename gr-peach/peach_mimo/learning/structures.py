"""The covariance structures that can be learned from despread pilots."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from .. import checks
from ..frames import Array, adjoint, along_antennas
from ..model.covariance import Covariance
from ..model.dense import Dense
from ..model.diagonal import Diagonal
from ..model.hermitian import Hermitian, loaded
from ..model.kronecker import Kronecker
from ..model.per_user import PerUser
from ..model.rounding import toeplitz_view
from .evidence import Evidence, Risk, power
from .factor import along, positive
from .homogeneity import users_differ
from .shrinkage import shrinkage_covariance
from .taper import Tapers
from .targets import Sample, Targets, all_targets, lag_sums, plain_targets, toeplitz_targets
from .window import FOLDS, leave_one_out, weighted_sum

_LARGEST_FULL = 160  # "auto" tries every structure up to this size, a full covariance too
_NEGLIGIBLE = 0.1  # of the least-squares error. An idle user has less, and must not decide for the others.
_LOADING = 1e-12  # Lets silent users be whitened where there is no noise.


@dataclass(frozen=True)
class Fit:
    covariance: Covariance
    risk: Callable[[], Risk]


def diagonal(evidence: Evidence) -> Fit:
    noise, folds = evidence.noise.diagonal().real, evidence.frames
    observed, disturbance = evidence.moments(lambda _, frames: power(frames), noise[:, None])
    floor = weighted_sum(folds.shares, disturbance)
    variances, fold_variances = (
        positive(each, floor, folds.count) for each in leave_one_out(observed - disturbance, folds.shares)
    )

    def unchanged(_: int, frames: Array) -> Array:
        return frames

    risk = partial(evidence.risk, fold_variances, unchanged, unchanged, np.array(FOLDS * [np.diag(noise)]))
    return Fit(Diagonal((variances * evidence.amplitudes**2).T), risk)


def shrinkage(evidence: Evidence) -> Covariance:
    """The paper's estimate of the covariance of z, less that of the disturbance."""
    observed, *silent = (
        shrinkage_covariance(folds.pooled().swapaxes(1, 2))
        for folds in (evidence.frames, evidence.silent)
        if folds
    )
    disturbance = silent[0] if silent else np.kron(evidence.noise, np.eye(evidence.shape[1]))
    eigenvalues, vectors = np.linalg.eigh(observed - disturbance)
    eigenvalues = positive(eigenvalues, along(vectors, disturbance), evidence.frames.count)
    return Dense(Hermitian(evidence.restored((vectors * eigenvalues) @ adjoint(vectors))))


def kronecker(
    evidence: Evidence, rx_targets: Targets = plain_targets, tx_targets: Targets = plain_targets
) -> Fit:
    """tx ⊗ rx, from the two partial traces. Users are whitened first, so that each counts alike in rx."""
    n_tx, n_rx = evidence.shape
    tx = evidence.factor(lambda frames: frames.swapaxes(1, 2), evidence.noise, tx_targets, np.ones(n_tx))
    whiten = np.linalg.inv(np.linalg.cholesky(loaded(tx.matrix() + evidence.noise, _LOADING)))

    def whitened_level(matrix: Array) -> float:
        return float(np.trace(whiten @ matrix @ adjoint(whiten)).real) / n_tx

    rx = evidence.factor(
        lambda frames: whiten @ frames,
        whitened_level(evidence.noise) * np.eye(n_rx),
        rx_targets,
        evidence.amplitudes,
    )
    scale = 1 / whitened_level(tx.matrix())

    def risk() -> Risk:
        left, right = tx.fold_vectors, rx.fold_vectors
        return evidence.risk(
            scale * tx.fold_eigenvalues[..., None] * rx.fold_eigenvalues[:, None],
            lambda fold, frames: along_antennas(adjoint(left[fold]) @ frames, right[fold].conj()),
            lambda fold, frames: along_antennas(left[fold] @ frames, right[fold].T),
            (left.conj() * (evidence.noise @ left)).real,
        )

    matrix = evidence.restored(rx.matrix())
    if rx_targets is toeplitz_targets:
        matrix = _nearest_toeplitz(matrix, rx.eigenvalues[0] * evidence.amplitudes.min() ** 2)
    return Fit(Kronecker(Hermitian(tx.matrix()), Hermitian(scale * matrix)), risk)


def full(evidence: Evidence) -> Fit:
    """An unstructured covariance. One of its targets keeps each user's own block, as for separate users."""
    n_tx, n_rx = evidence.shape
    own_blocks = np.kron(np.eye(n_tx), np.ones((n_rx, n_rx)))
    matrix, risk = _unstructured(
        evidence, lambda sample: [*plain_targets(sample), sample.matrix * own_blocks]
    )
    return Fit(Dense(matrix), risk)


def per_user(evidence: Evidence, scored: bool = True) -> Fit:
    """Each user's covariance across the antennas, from its own despread pilots and the array's taper."""
    matrices, risks, tapers = [], [], Tapers(evidence)
    for user in range(evidence.shape[0]):
        matrix, risk = _unstructured(evidence.user(user), partial(_own_targets, tapers.for_user(user)))
        matrices.append(matrix)
        if scored:  # Now, so that only one user's folds are held at a time.
            risks.append(risk())

    def joined() -> Risk:
        return Risk(np.concatenate([r.held_out for r in risks]), np.concatenate([r.predicted for r in risks]))

    return Fit(PerUser(matrices), joined)


def _own_targets(taper: Array, sample: Sample) -> list[Array]:
    return [*all_targets(sample), taper * sample.matrix]


def _unstructured(evidence: Evidence, targets: Targets) -> tuple[Hermitian, Callable[[], Risk]]:
    n_tx, n_rx = evidence.shape
    noise = (evidence.noise[:, None, :, None] * np.eye(n_rx)[:, None]).reshape(n_tx * n_rx, -1)  # N ⊗ I
    factor = evidence.factor(
        lambda frames: frames.reshape(len(frames), 1, -1), noise, targets, evidence.amplitudes
    )

    def risk() -> Risk:
        vectors = factor.fold_vectors
        by_user = vectors.reshape(FOLDS, n_tx, -1)
        return evidence.risk(
            factor.fold_eigenvalues[..., None],
            lambda fold, frames: (frames.reshape(len(frames), -1) @ vectors[fold].conj())[..., None],
            lambda fold, values: (values[..., 0] @ vectors[fold].T).reshape(-1, n_tx, n_rx),
            (by_user.conj() * (evidence.noise @ by_user)).real.reshape(FOLDS, n_tx, n_rx, -1).sum(2),
        )

    return Hermitian(evidence.restored(factor.matrix())), risk


def auto(evidence: Evidence) -> Covariance:
    """The structure that costs the worst user least, in held-out error over that user's own best."""
    n_tx, n_rx = evidence.shape
    shared = kronecker(evidence, all_targets, all_targets)
    assert isinstance(shared.covariance, Kronecker)
    fits, affordable = [diagonal(evidence), shared], 16 * n_tx * n_rx**2 <= checks.MAX_ARRAY_BYTES
    small = n_tx * n_rx <= _LARGEST_FULL
    if min(n_tx, n_rx) > 1 and (small or (affordable and users_differ(evidence, shared.covariance))):
        fits.append(per_user(evidence))
    if min(n_tx, n_rx) > 1 and small:
        fits.append(full(evidence))
    risks = [fit.risk() for fit in fits]
    held_out = np.array([risk.held_out for risk in risks])
    least = np.min([risk.predicted for risk in risks], 0)
    unit = np.maximum(least, _NEGLIGIBLE * n_rx * evidence.noise.diagonal().real)
    regrets = (held_out - held_out.min(0)) / np.where(unit > 0, unit, 1)
    return fits[int(regrets.max(1).argmin())].covariance


STRUCTURES: dict[str, Callable[[Evidence], Covariance]] = {
    "auto": auto,
    "diagonal": lambda evidence: diagonal(evidence).covariance,
    "shrinkage": shrinkage,
    "kronecker": lambda evidence: kronecker(evidence).covariance,
    "toeplitz": lambda evidence: kronecker(evidence, toeplitz_targets).covariance,
    "per_user": lambda evidence: per_user(evidence, scored=False).covariance,
}


def _nearest_toeplitz(matrix: Array, floor: float) -> Array:
    """The means along the diagonals, lifted until no eigenvalue is below `floor`."""
    column = lag_sums(matrix).conj() / np.arange(len(matrix), 0, -1)
    column[0] = column[0].real
    column[0] += max(floor - np.linalg.eigvalsh(toeplitz_view(column))[0], 0)
    return toeplitz_view(column).copy()

"""The covariance structures that can be learned from despread pilots."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from .. import checks
from ..frames import Array, adjoint, along_antennas, matmul
from ..model.covariance import Covariance
from ..model.dense import Dense
from ..model.diagonal import Diagonal
from ..model.hermitian import Hermitian, loaded
from ..model.kronecker import Kronecker
from ..model.per_user import PerUser
from ..model.rounding import toeplitz_view
from .factor import made_positive, powers_along
from .folds import FOLDS, leave_one_out, weighted_sum
from .homogeneity import users_differ
from .observations import Observations, Risk, entry_powers
from .shrinkage import shrinkage_covariance
from .taper import Tapers
from .targets import SampleCovariances, Targets, all_targets, lag_sums, plain_targets, toeplitz_targets

_LARGEST_FULL = 160  # n_rx · n_tx up to which a full covariance is cheap, and "auto" tries every structure
_NEGLIGIBLE = 0.1  # of the least-squares error. An idle user has less, and must not decide for the others.
_LOADING = 1e-12  # Lets silent users be whitened where there is no noise.


@dataclass(frozen=True)
class Fit:
    """A fitted covariance, and a function that computes its cross-validated risk if that is wanted."""

    covariance: Covariance
    risk: Callable[[], Risk]


def diagonal(observations: Observations) -> Fit:
    """A variance for each entry of H, and no correlation."""
    noise, folds = observations.noise.diagonal().real, observations.frames
    observed, disturbance = observations.moments(lambda _, frames: entry_powers(frames), noise[:, None])
    floor = weighted_sum(folds.shares, disturbance)
    variances, fold_variances = leave_one_out(observed - disturbance, folds.shares)
    variances = made_positive(variances, floor, folds.count)
    fold_variances = made_positive(fold_variances, floor, folds.count)

    def unchanged(_: int, frames: Array) -> Array:
        return frames

    risk = partial(
        observations.risk, fold_variances, unchanged, unchanged, np.array(FOLDS * [np.diag(noise)])
    )
    return Fit(Diagonal((variances * observations.amplitudes**2).T), risk)


def shrinkage(observations: Observations) -> Covariance:
    """The paper's estimate of the covariance of z, less that of the disturbance."""
    observed = shrinkage_covariance(observations.frames.pooled().swapaxes(1, 2))
    if observations.silent is None:
        disturbance = np.kron(observations.noise, np.eye(observations.shape[1]))
    else:
        disturbance = shrinkage_covariance(observations.silent.pooled().swapaxes(1, 2))
    eigenvalues, vectors = np.linalg.eigh(observed - disturbance)
    eigenvalues = made_positive(eigenvalues, powers_along(vectors, disturbance), observations.frames.count)
    return Dense(Hermitian(observations.restored((vectors * eigenvalues) @ adjoint(vectors))))


def kronecker(
    observations: Observations, rx_targets: Targets = plain_targets, tx_targets: Targets = plain_targets
) -> Fit:
    """R = tx ⊗ rx, from its two partial traces.

    tx is the covariance between the users, as a mean over the antennas. rx is that between the antennas, as a
    mean over the users. These are whitened first, so that a weak one counts as much as a strong one.
    """
    n_tx, n_rx = observations.shape
    tx = observations.factor(
        lambda frames: frames.swapaxes(1, 2), observations.noise, tx_targets, np.ones(n_tx)
    )
    whiten = np.linalg.inv(np.linalg.cholesky(loaded(tx.matrix() + observations.noise, _LOADING)))

    def whitened_level(matrix: Array) -> float:
        return float(np.trace(whiten @ matrix @ adjoint(whiten)).real) / n_tx

    rx = observations.factor(
        lambda frames: whiten @ frames,
        whitened_level(observations.noise) * np.eye(n_rx),
        rx_targets,
        observations.amplitudes,
    )
    scale = 1 / whitened_level(tx.matrix())  # Both factors hold the channel's power. This takes it from rx.

    def risk() -> Risk:
        left, right = tx.fold_vectors, rx.fold_vectors
        return observations.risk(
            scale * tx.fold_eigenvalues[..., None] * rx.fold_eigenvalues[:, None],
            lambda fold, frames: along_antennas(matmul(adjoint(left[fold]), frames), right[fold].conj()),
            lambda fold, frames: along_antennas(matmul(left[fold], frames), right[fold].T),
            noise_by_user=(left.conj() * (observations.noise @ left)).real,
        )

    matrix = observations.restored(rx.matrix())
    if rx_targets is toeplitz_targets:
        matrix = _nearest_toeplitz(matrix, rx.eigenvalues.min() * observations.amplitudes.min() ** 2)
    return Fit(Kronecker(Hermitian(tx.matrix()), Hermitian(scale * matrix)), risk)


def full(observations: Observations) -> Fit:
    """An unstructured covariance. One of its targets keeps each user's own block, as for separate users."""
    n_tx, n_rx = observations.shape
    own_blocks = np.kron(np.eye(n_tx), np.ones((n_rx, n_rx)))
    matrix, risk = _unstructured(
        observations, lambda sample: [*plain_targets(sample), sample.matrix * own_blocks]
    )
    return Fit(Dense(matrix), risk)


def per_user(observations: Observations, scored: bool = True) -> Fit:
    """Each user's covariance across the antennas, from its own despread pilots and the array's taper.

    Only a `scored` fit has a risk.
    """
    matrices, risks, tapers = [], [], Tapers(observations)
    for user in range(observations.shape[0]):
        matrix, risk = _unstructured(observations.user(user), partial(_own_targets, tapers.for_user(user)))
        matrices.append(matrix)
        if scored:  # At once, so that only one user's folds are held at a time.
            risks.append(risk())

    def joined() -> Risk:
        return Risk(np.concatenate([r.held_out for r in risks]), np.concatenate([r.predicted for r in risks]))

    return Fit(PerUser(matrices), joined)


def _own_targets(taper: Array, sample: SampleCovariances) -> list[Array]:
    return [*all_targets(sample), taper * sample.matrix]


def _unstructured(observations: Observations, targets: Targets) -> tuple[Hermitian, Callable[[], Risk]]:
    """The covariance of vec(H) as one factor, and the function for its risk."""
    n_tx, n_rx = observations.shape
    noise = (observations.noise[:, None, :, None] * np.eye(n_rx)[:, None]).reshape(n_tx * n_rx, -1)  # N ⊗ I
    factor = observations.factor(
        lambda frames: frames.reshape(len(frames), 1, -1), noise, targets, observations.amplitudes
    )

    def risk() -> Risk:
        vectors = factor.fold_vectors
        by_user = vectors.reshape(FOLDS, n_tx, -1)
        return observations.risk(
            factor.fold_eigenvalues[..., None],
            lambda fold, frames: (frames.reshape(len(frames), -1) @ vectors[fold].conj())[..., None],
            lambda fold, values: (values[..., 0] @ vectors[fold].T).reshape(-1, n_tx, n_rx),
            noise_by_user=(by_user.conj() * (observations.noise @ by_user))
            .real.reshape(FOLDS, n_tx, n_rx, -1)
            .sum(2),
        )

    return Hermitian(observations.restored(factor.matrix())), risk


def auto(observations: Observations) -> Covariance:
    """The structure of least regret for the worst user, by cross-validation.

    A user's regret is its held-out error less that under its own best structure, over its MSE.
    """
    n_rx = observations.shape[1]
    fits = _candidates(observations)
    risks = [fit.risk() for fit in fits]
    held_out = np.array([risk.held_out for risk in risks])  # (structures, n_tx)
    least_squares_error = observations.noise.diagonal().real  # at one antenna
    mse = np.min([risk.predicted for risk in risks], 0)
    mse = np.maximum(mse, _NEGLIGIBLE * n_rx * least_squares_error)
    regrets = (held_out - held_out.min(0)) / np.where(mse > 0, mse, 1)
    return fits[int(regrets.max(1).argmin())].covariance


def _candidates(observations: Observations) -> list[Fit]:
    """The structures that are worth their time at this size."""
    n_tx, n_rx = observations.shape
    shared = kronecker(observations, all_targets, all_targets)
    assert isinstance(shared.covariance, Kronecker)
    fits = [diagonal(observations), shared]
    if min(n_tx, n_rx) == 1:  # One Kronecker factor is then the whole covariance.
        return fits
    if n_tx * n_rx <= _LARGEST_FULL:
        return [*fits, per_user(observations), full(observations)]
    per_user_bytes = n_tx * n_rx**2 * np.dtype(complex).itemsize
    if per_user_bytes <= checks.MAX_ARRAY_BYTES and users_differ(observations, shared.covariance):
        fits.append(per_user(observations))
    return fits


STRUCTURES: dict[str, Callable[[Observations], Covariance]] = {
    "auto": auto,
    "diagonal": lambda observations: diagonal(observations).covariance,
    "shrinkage": shrinkage,
    "kronecker": lambda observations: kronecker(observations).covariance,
    "toeplitz": lambda observations: kronecker(observations, toeplitz_targets).covariance,
    "per_user": lambda observations: per_user(observations, scored=False).covariance,
}


def _nearest_toeplitz(matrix: Array, floor: float) -> Array:
    """The means along the diagonals, lifted until no eigenvalue is below `floor`."""
    column = lag_sums(matrix).conj() / np.arange(len(matrix), 0, -1)
    column[0] = column[0].real
    column[0] += max(floor - np.linalg.eigvalsh(toeplitz_view(column))[0], 0)
    return toeplitz_view(column).copy()

"""From what a learner remembers to a `Link`."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..frames import Array, adjoint, user_energy
from ..model.covariance import Covariance
from ..model.hermitian import Hermitian
from ..model.kronecker import Kronecker
from ..model.link import Link
from ..model.per_user import from_users, own_covariance
from ..model.pilots import despreader, spare_dimensions
from .evidence import Evidence
from .structures import STRUCTURES
from .window import MIN_FRAMES, Folds, History

_VAGUE = 1e7  # How far the variance of an unknown channel lies above the noise.
_HEADROOM = 2  # A user that has just changed is taken to be this much stronger than it was seen to be.
_STANDARD_ERRORS = 4  # by which silent frames must pass the noise to show an interferer


@dataclass(frozen=True)
class _Group:
    """The statistics of users that have been learned from the same frames. Means are (users, n_rx)."""

    channel: Covariance
    interferer: Covariance | None = None
    channel_mean: Array | None = None
    interferer_mean: Array | None = None


def fit_link(
    pilots: Array, structure: str, frames: History, silent: History, noise: Array, check: bool
) -> Link:
    """The link for despread `frames` and `silent` frames, with the variance `noise` at each antenna."""
    n_tx, level = len(pilots), float(noise.mean())
    if not level and (frames.frames == frames.frames[0]).all():
        return least_squares_link(pilots, len(noise), 1.0)
    despread = despreader(pilots)
    despread_noise = level * despread @ adjoint(despread)
    amplitudes = np.sqrt(noise / level) if level else np.ones(len(noise))

    groups = {}
    for count in np.unique(frames.counts):
        users = np.flatnonzero(frames.counts == count)
        own_noise = despread_noise[np.ix_(users, users)]
        groups[tuple(users)] = _fit_group(
            structure, frames.of(users), silent.of(users), own_noise, amplitudes
        )
    whole = groups[tuple(range(n_tx))] if len(groups) == 1 else _joined(groups, n_tx, len(noise))
    return Link(
        pilots,
        whole.channel,
        [] if whole.interferer is None else [whole.interferer],
        noise if np.ptp(noise) else float(noise[0]),
        None if whole.channel_mean is None else whole.channel_mean.T,
        None if whole.interferer_mean is None else whole.interferer_mean.T @ pilots,
        check,
    )


def _fit_group(structure: str, frames: History, silent: History, noise: Array, amplitudes: Array) -> _Group:
    if len(frames.frames) < MIN_FRAMES:
        return _Group(_white(frames.frames))
    fit = STRUCTURES[structure]
    folds, mean = Folds.centred(frames, amplitudes)
    if len(silent.frames) < MIN_FRAMES:
        return _Group(fit(Evidence(folds, noise, amplitudes)), channel_mean=mean)
    quiet, offset = Folds.centred(silent, amplitudes)
    if offset is not None:
        mean = -offset if mean is None else mean - offset
    # Power within the sampling error of the noise is no interferer, and the noise is known better.
    powers = quiet.shares @ [user_energy(fold).sum(0) for fold in quiet.frames] / len(amplitudes)
    margin = _STANDARD_ERRORS / np.sqrt(quiet.count * len(amplitudes))
    one_heard = (powers > (1 + margin) * noise.diagonal().real).any()
    if not (one_heard or powers.sum() > (1 + margin / np.sqrt(len(noise))) * noise.trace().real):
        return _Group(fit(Evidence(folds, noise, amplitudes)), None, mean, offset)
    return _Group(
        fit(Evidence(folds, noise, amplitudes, quiet)), fit(Evidence(quiet, noise, amplitudes)), mean, offset
    )


def _white(frames: Array) -> Covariance:
    """For users with too few frames to learn from. It gives least squares or better, at any degree."""
    n_rx = frames.shape[2]
    powers = _HEADROOM * user_energy(frames).mean(0) / n_rx
    return Kronecker(Hermitian(np.diag(powers)), Hermitian(np.eye(n_rx)))


def _joined(groups: dict[tuple[int, ...], _Group], n_tx: int, n_rx: int) -> _Group:
    """All users as one group. Those of different groups have no frames in common, so none are correlated."""

    def covariance(name: str) -> Covariance | None:
        own: dict[int, Covariance] = {}
        for users, group in groups.items():
            if (part := getattr(group, name)) is not None:
                own |= {user: own_covariance(part, index, len(users)) for index, user in enumerate(users)}
        return from_users(own, n_tx) if own else None

    def mean(name: str) -> Array | None:
        result = np.zeros((n_tx, n_rx), complex)
        for users, group in groups.items():
            if (part := getattr(group, name)) is not None:
                result[list(users)] = part
        return result if result.any() else None

    channel = covariance("channel")
    assert channel is not None
    return _Group(channel, covariance("interferer"), mean("channel_mean"), mean("interferer_mean"))


def forgetting(link: Link, changed: Array, frame: Array) -> Link:
    """`link`, knowing no more of the `changed` users, a mask, than their power in a despread frame."""
    kept, white = np.flatnonzero(~changed).tolist(), _white(frame[None])

    def own(covariance: Covariance, users: Sequence[int]) -> dict[int, Covariance]:
        return {user: own_covariance(covariance, user, link.n_tx) for user in users}

    disturbance_mean = link.disturbance_mean
    if disturbance_mean is not None:
        disturbance_mean = (disturbance_mean @ despreader(link.pilots).T * ~changed) @ link.pilots
    return link.replace(
        channel=from_users(own(link.channel, kept) | own(white, np.flatnonzero(changed).tolist()), link.n_tx),
        interferers=[from_users(own(cell, kept), link.n_tx) for cell in link.interferers if kept],
        channel_mean=None if link.channel_mean is None else link.channel_mean * ~changed,
        disturbance_mean=disturbance_mean,
    )


def least_squares_link(pilots: Array, n_rx: int, noise: float) -> Link:
    """A prior so vague that every estimator is least squares. Z is white, so polynomials are exact."""
    despread, spare, antennas = despreader(pilots), spare_dimensions(pilots), Hermitian(np.eye(n_rx))
    channel = Kronecker(Hermitian(_VAGUE * noise * despread @ adjoint(despread)), antennas)
    if not len(spare):
        return Link(pilots, channel, noise=noise)
    between_symbols = _VAGUE * adjoint(spare) @ spare + np.eye(pilots.shape[1])
    return Link(pilots, channel, noise=Kronecker(Hermitian(noise * between_symbols), antennas))

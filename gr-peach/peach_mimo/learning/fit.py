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
from .folds import Folds
from .observations import Observations
from .structures import STRUCTURES
from .window import MIN_FRAMES, History

_VAGUE = 1e7  # An unknown channel's variance over the noise: the Wiener gain is then 1 in single precision.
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
    """The link for despread `frames` and `silent` frames, with the variance `noise` at each antenna.

    A user that has changed has fewer valid frames. Users with equally many are fitted together.
    """
    n_tx, level = len(pilots), float(noise.mean())
    if not level and (frames.frames == frames.frames[0]).all():  # Nothing varies, so no covariance shows.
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
        interferers=[] if whole.interferer is None else [whole.interferer],
        noise=noise if np.ptp(noise) else float(noise[0]),
        channel_mean=None if whole.channel_mean is None else whole.channel_mean.T,
        disturbance_mean=None if whole.interferer_mean is None else whole.interferer_mean.T @ pilots,
        check=check,
    )


def _fit_group(structure: str, frames: History, silent: History, noise: Array, amplitudes: Array) -> _Group:
    """`noise` and `amplitudes` are those of `Observations`."""
    if len(frames.frames) < MIN_FRAMES:
        return _Group(_white(frames.frames))
    fit = STRUCTURES[structure]
    folds, mean = Folds.centred(frames.frames, frames.weights, amplitudes)
    if len(silent.frames) < MIN_FRAMES:
        return _Group(fit(Observations(folds, noise, amplitudes)), channel_mean=mean)
    silent_folds, silent_mean = Folds.centred(silent.frames, silent.weights, amplitudes)
    if silent_mean is not None:
        mean = -silent_mean if mean is None else mean - silent_mean
    if not _shows_interference(silent_folds, noise):  # The given noise is then the better measure.
        return _Group(fit(Observations(folds, noise, amplitudes)), None, mean, silent_mean)
    channel = fit(Observations(folds, noise, amplitudes, silent_folds))
    interferer = fit(Observations(silent_folds, noise, amplitudes))
    return _Group(channel, interferer, mean, silent_mean)


def _shows_interference(silent: Folds, noise: Array) -> bool:
    """Whether silent frames exceed the `noise` by more than chance, on one user's pilots or on all."""
    n_tx, n_rx = silent.frames[0].shape[1:]
    powers = silent.shares @ [user_energy(fold).sum(0) for fold in silent.frames] / n_rx
    margin = _STANDARD_ERRORS / np.sqrt(silent.count * n_rx)
    on_one = (powers > (1 + margin) * noise.diagonal().real).any()
    on_all = powers.sum() > (1 + margin / np.sqrt(n_tx)) * noise.trace().real
    return bool(on_one or on_all)


def _white(frames: Array) -> Covariance:
    """For users with too few frames to learn from. It gives least squares or better, at any degree."""
    n_rx = frames.shape[2]
    powers = _HEADROOM * user_energy(frames).mean(0) / n_rx
    return Kronecker(Hermitian(np.diag(powers)), Hermitian(np.eye(n_rx)))


def _joined(groups: dict[tuple[int, ...], _Group], n_tx: int, n_rx: int) -> _Group:
    """All users as one group. Those of different groups have no frames in common, so none are correlated."""

    def covariance(parts: list[Covariance | None]) -> Covariance | None:
        own: dict[int, Covariance] = {}
        for users, part in zip(groups, parts, strict=True):
            if part is not None:
                own |= {user: own_covariance(part, index, len(users)) for index, user in enumerate(users)}
        return from_users(own, n_tx) if own else None

    def mean(parts: list[Array | None]) -> Array | None:
        result = np.zeros((n_tx, n_rx), complex)
        for users, part in zip(groups, parts, strict=True):
            if part is not None:
                result[list(users)] = part
        return result if result.any() else None

    channel = covariance([group.channel for group in groups.values()])
    assert channel is not None
    return _Group(
        channel,
        covariance([group.interferer for group in groups.values()]),
        mean([group.channel_mean for group in groups.values()]),
        mean([group.interferer_mean for group in groups.values()]),
    )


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
    """A prior so vague that every estimator is least squares.

    The dimensions that the pilots leave spare get as much noise as the others get signal. The received pilots
    then have a white covariance, which a polynomial of any degree inverts exactly.
    """
    despread, spare, antennas = despreader(pilots), spare_dimensions(pilots), Hermitian(np.eye(n_rx))
    channel = Kronecker(Hermitian(_VAGUE * noise * despread @ adjoint(despread)), antennas)
    if not len(spare):
        return Link(pilots, channel, noise=noise)
    between_symbols = _VAGUE * adjoint(spare) @ spare + np.eye(pilots.shape[1])
    return Link(pilots, channel, noise=Kronecker(Hermitian(noise * between_symbols), antennas))

"""Splitting a link into one small link for each user.

Despreading by D = (Pᵀ)⁺ leaves user k with zₖ = hₖ + nₖ. The disturbance nₖ holds the noise, the interferers
on that pilot, and any of our own users that share it.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ..frames import Array, adjoint, energy, is_diagonal
from .covariance import Covariance
from .diagonal import Diagonal
from .kronecker import Kronecker
from .link import Link
from .per_user import own_covariance
from .pilots import despreader
from .rounding import PRINTED, SINGLE, looks_printed

_NEGLIGIBLE_GAIN = SINGLE**2  # Below this, an entry of (Pᵀ)⁺ Pᵀ is the pseudo-inverse's rounding.


class UserLinks:
    """Iterating gives each user's link for zₖ = hₖ + nₖ, or None for a user that is silent or has no pilot.

    despread  (n_tx, n_pilots), with a gain of 1 for each user's own channel
    leakage   (n_tx, n_tx): how much of each other user's channel is in zₖ
    """

    def __init__(self, link: Link) -> None:
        self._link, despread = link, despreader(link.pilots)
        through = despread @ link.pilots.T
        own = through.diagonal().real
        self._heard = own > _NEGLIGIBLE_GAIN
        scale = (1 / np.where(self._heard, own, np.inf))[:, None]
        self.despread, self.leakage = scale * despread, scale * through
        self.leakage[np.eye(link.n_tx, dtype=bool) | (np.abs(through) < _NEGLIGIBLE_GAIN)] = 0

    def __iter__(self) -> Iterator[Link | None]:
        return map(self._alone, range(self._link.n_tx))

    @cached_property
    def white_noise(self) -> Array | None:
        """The variance of each user's nₖ, if white noise is all that disturbs any of them."""
        link = self._link
        if link.interferers or isinstance(link.noise, Covariance) or self.leakage.any():
            return None
        return link.noise * energy(self.despread)

    def covariances(self) -> Iterator[tuple[Array, Array | None]]:
        """For each user, the (n_rx, n_rx) covariances of hₖ and of nₖ. The second is None with no link."""
        link = self._link
        for user, (alone, leakage) in enumerate(zip(np.eye(link.n_tx), self.leakage, strict=True)):
            own = link.channel._of_mixture(alone)
            if not (self._heard[user] and own.trace()):
                yield own, None
                continue
            disturbance = link.noise_covariance._of_mixture(self.despread[user])
            for cell in link.interferers:
                disturbance += cell._of_mixture(leakage + alone)
            if leakage.any():
                disturbance += link.channel._of_mixture(leakage)
            yield own, disturbance

    def _alone(self, user: int) -> Link | None:
        link, leakage = self._link, self.leakage[user : user + 1]
        own = own_covariance(link.channel, user, link.n_tx)
        if not (self._heard[user] and own.trace()):
            return None
        interferers = [cell.mixed(leakage + np.eye(1, link.n_tx, user)) for cell in link.interferers]
        if leakage.any():
            interferers.append(link.channel.mixed(leakage))
        despread = self.despread[user : user + 1]
        if isinstance(link.noise, Covariance):
            return Link([[1]], own, interferers, link.noise.mixed(despread))
        return Link([[1]], own, interferers, link.noise * np.linalg.norm(despread) ** 2)


def users_decouple(link: Link) -> bool:
    """Whether zₖ holds all that the received pilots say about user k, so that splitting loses nothing.

    It does if the users are uncorrelated, any two pilots are orthogonal or the same, and the noise is
    uncorrelated between pilot symbols and alike in all.
    """
    if any(cell._couples_columns(link.n_tx) for cell in (link.channel, *link.interferers)):
        return False
    if isinstance(link.noise, Covariance):
        if link.noise._couples_columns(link.n_pilots):
            return False
        alike = all(_is_stationary(term, link.n_pilots) for term in link.noise.terms)
        if not (alike or is_diagonal(link.pilots)):
            return False
    return _orthogonal_or_shared(link.pilots)


def _is_stationary(noise: Covariance, n_pilots: int) -> bool:
    """Whether a term of the noise has the same covariance across the antennas in every pilot symbol."""
    variances = noise.diagonal().reshape(n_pilots, -1)
    return isinstance(noise, Diagonal | Kronecker) and bool((variances == variances[0]).all())


def _orthogonal_or_shared(pilots: Array) -> bool:
    """Whether any two users' pilots are either orthogonal or multiples of each other, up to rounding.

    Despreading is exact, so a correlation ρ between pilots only tints the noise, and costs ρ² of the MSE.
    Pilots are therefore allowed single precision's rounding even if they have since been scaled in double.
    """
    norms = np.linalg.norm(pilots, axis=1, keepdims=True)
    unit = pilots / np.where(norms > 0, norms, 1)
    correlations = np.abs(unit @ adjoint(unit))
    shared = correlations >= 1 - SINGLE**2
    largest = correlations[~shared].max(initial=0)
    return bool(largest <= SINGLE or (largest <= PRINTED and looks_printed(pilots)))


def antenna_noise(link: Link) -> Array | None:
    """The noise variance at each antenna, if that is all there is to the link's noise."""
    noise = link.noise_covariance
    stationary = isinstance(noise, Diagonal) and _is_stationary(noise, link.n_pilots)
    return noise.diagonal()[: link.n_rx] if stationary else None

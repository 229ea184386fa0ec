"""The signal model of the pilots, and the moments that follow from it.

In vector form, with P̃ = Pᵀ ⊗ I, h = vec(H) of covariance R, and the interferers' covariances Rᵢ:

    y = P̃ h + n,    S = Cov(n) = Σᵢ P̃ Rᵢ P̃ᴴ + Cov(vec N),    Z = Cov(y) = P̃ R P̃ᴴ + S.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..frames import Array
from .covariance import Covariance, total
from .diagonal import Diagonal


class SignalModel:
    """The terms of Y = H P + Σᵢ Hᵢ P + N: all that a simulator needs. `Link` checks and sets them."""

    pilots: Array
    channel: Covariance
    interferers: tuple[Covariance, ...]
    noise: float | Covariance
    channel_mean: Array | None
    disturbance_mean: Array | None
    n_rx: int
    n_tx: int
    n_pilots: int

    @property
    def shape(self) -> tuple[int, int, int]:
        """(n_rx, n_tx, n_pilots)."""
        return self.n_rx, self.n_tx, self.n_pilots

    @cached_property
    def noise_covariance(self) -> Covariance:
        """The covariance of vec(N), also where `noise` is a plain variance."""
        if isinstance(self.noise, Covariance):
            return self.noise
        return Diagonal(np.full(self.n_rx * self.n_pilots, self.noise))

    @cached_property
    def disturbance_covariance(self) -> Covariance:
        """S, the covariance of vec(Y − H P)."""
        return self._through_pilots(self.interferers)

    @cached_property
    def received_covariance(self) -> Covariance:
        """Z, the covariance of vec(Y)."""
        return self._through_pilots((self.channel, *self.interferers))

    def _through_pilots(self, channels: tuple[Covariance, ...]) -> Covariance:
        if not channels:
            return self.noise_covariance
        return total([total(channels).mixed(self.pilots.T), self.noise_covariance])

    @cached_property
    def received_mean(self) -> Array | None:
        """E[Y], (n_rx, n_pilots), or None if the link has neither mean."""
        if self.channel_mean is None:
            return self.disturbance_mean
        mean = self.channel_mean @ self.pilots
        return mean if self.disturbance_mean is None else mean + self.disturbance_mean

"""An estimation problem, scaled so that single precision serves whatever its units are.

The MMSE estimate is G Z⁻¹ d, where d = y − E[y] is the centred received pilots, Z is their covariance,
G = R P̃ᴴ is their cross-covariance with the channel, and P̃ = Pᵀ ⊗ I.
"""

import math
from functools import cached_property

import numpy as np

from ..frames import Filter
from ..model.diagonal import Diagonal
from ..model.kronecker import Kronecker
from ..model.link import Link
from .spaces import best_space

# Up to this condition number, a solve in single precision keeps three digits.
SINGLE_CONDITION = 1e4


class Normalized:
    """A link's Z and G at unit level. The scaled matrices are written z and g, and G Z⁻¹ = gain · g z⁻¹.

    level          the mean of Z's diagonal
    covariance     z = Z / level
    channel        R, scaled to a mean variance of 1
    pilots         P, scaled to a largest magnitude of 1; with `channel` it makes g
    gain           what undoes all three scalings in an estimate
    mse_unit       level · gain², the true value of a unit of g z⁻¹ gᴴ
    channel_level  R is channel_level · `channel` in that unit
    space          real or complex arithmetic; see `spaces`
    """

    def __init__(self, link: Link) -> None:
        received, channel = link.received_covariance, link.channel
        power, amplitude = channel.trace() / channel.size, float(np.abs(link.pilots).max())
        self.link = link
        self.level = received.trace() / received.size or 1.0
        self.covariance = received._scaled(1 / self.level)
        self.channel = channel._scaled(1 / power)
        self.pilots = link.pilots / amplitude
        self.gain = power * amplitude / self.level
        self.channel_level = 1 / (self.gain * amplitude)
        self.space = best_space(channel, received)

    @property
    def mse_unit(self) -> float:
        return self.level * self.gain**2

    @cached_property
    def noise_floor(self) -> float:
        """A lower bound on the eigenvalues of z: the noise's least ones, where they are cheap to find."""
        floor = 0.0
        for term in self.link.noise_covariance.terms:
            if isinstance(term, Diagonal):
                floor += float(term.diagonal().min())
            elif isinstance(term, Kronecker):
                floor += math.prod(max(np.linalg.eigvalsh(factor)[0], 0) for factor in (term.tx, term.rx))
        return floor / self.level

    @cached_property
    def suits_single_precision(self) -> bool:
        """Whether z is surely well conditioned, by Gershgorin's bound on λmax and the noise floor."""
        return bool(self.covariance.row_sums().max() < SINGLE_CONDITION * self.noise_floor)

    @cached_property
    def z(self) -> Filter:
        """The product with z, on stacks of `space`."""
        return self.space.affine(self.covariance)

    @cached_property
    def g(self) -> Filter:
        """The product with g: from (frames, n_pilots, n_rx) to (frames, n_tx, n_rx), in `space`."""
        return self.space.operator(self.channel, before=self.pilots.conj())

    @cached_property
    def g_adjoint(self) -> Filter:
        return self.space.operator(self.channel, after=self.pilots.T)

"""Estimators that weigh each coefficient of the least-squares estimate on its own."""

import numpy as np

from ..frames import Array, Operand, energy, is_diagonal
from ..model.bases import ANTENNAS, Basis
from ..model.link import Link
from ..model.pilots import despreader
from .base import Estimator


class Diagonalized(Estimator):
    """The paper's MMSE estimator with all correlation ignored, at O(M) a frame.

    The paper defines it for P = √p·I. Other pilots are despread first.
    """

    def __init__(self, link: Link) -> None:
        super().__init__(link)
        despread = despreader(link.pilots)
        gains, self._error = coefficient_gains(link, np.eye(link.n_tx), despread, ANTENNAS)
        if is_diagonal(despread):
            self._despread, self._gains = None, Operand(gains * despread.diagonal()[:, None])
        else:
            self._despread, self._gains = Operand(despread), Operand(gains)

    def _filter(self, centred: Array) -> Array:
        if self._despread is not None:
            centred = self._despread.like(centred) @ centred
        return centred * self._gains.like(centred)


def coefficient_gains(link: Link, wanted: Array, despread: Array, basis: Basis) -> tuple[Array, float]:
    """The MMSE gain from each entry of (despread ⊗ Uᴴ) y to the same entry of (wanted ⊗ Uᴴ) h.

    The second result is the MSE that these gains leave, summed over the users, for a unitary `wanted`.
    """
    through = despread @ link.pilots.T
    cross = link.channel.variances(wanted, through, basis)
    if isinstance(link.noise, float):
        power = link.noise * energy(despread)[:, None]
    else:
        power = link.noise.variances(despread, despread, basis).real
    for cell in (link.channel, *link.interferers):
        power = power + cell.variances(through, through, basis).real
    gains = cross / np.where(power > 1e-30 * power.max(), power, np.inf)
    return gains, link.channel.trace() - float(np.vdot(gains, cross).real)

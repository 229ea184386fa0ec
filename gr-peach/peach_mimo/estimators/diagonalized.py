"""Estimators that weigh each coefficient of the least-squares estimate on its own."""

from __future__ import annotations

import numpy as np

from ..frames import Array, Operand, energy, is_diagonal, vdot
from ..model.bases import ANTENNAS, Basis
from ..model.link import Link
from ..model.pilots import despreader
from .base import Estimator

_NO_POWER = 1e-30  # of the strongest coefficient. Below it a coefficient is a rounded zero, and gets no gain.


class Diagonalized(Estimator):
    """The paper's MMSE estimator with all correlation ignored, at O(M) a frame.

    Each coefficient of the least-squares estimate gets its own Wiener gain. The paper defines it for
    P = √p·I. Other pilots are despread first.

    link  the pilots and statistics

    Its `basis` is "antenna", and its `degree` 0. `loss_db` is NaN unless `choose_estimator` has measured it.
    """

    basis, degree, loss_db = "antenna", 0, np.nan

    def __init__(self, link: Link) -> None:
        super().__init__(link)
        despread = despreader(link.pilots)
        gains, self._summed_mse = coefficient_gains(link, np.eye(link.n_tx), despread, ANTENNAS)
        if is_diagonal(despread):
            self._despread, self._gains = None, Operand(gains * despread.diagonal()[:, None])
        else:
            self._despread, self._gains = Operand(despread), Operand(gains)

    def _filter(self, centred: Array) -> Array:
        if self._despread is not None:
            centred = self._despread.like(centred) @ centred
        return centred * self._gains.like(centred)


def coefficient_gains(link: Link, wanted: Array, despread: Array, basis: Basis) -> tuple[Array, float]:
    """The Wiener gain from each entry z of (despread ⊗ Uᴴ) y to the same entry x of (wanted ⊗ Uᴴ) h.

    wanted    a unitary transform across the users, (n_tx, n_tx)
    despread  (n_tx, n_pilots)
    basis     U, across the antennas

    The gains are E[x z*] / E|z|², as (n_tx, n_rx). The second result is the MSE that they leave, summed over
    the users: tr(R) − Σ |E[x z*]|² / E|z|².
    """
    through = despread @ link.pilots.T
    cross = link.channel._variances(wanted, through, basis)
    if isinstance(link.noise, float):
        power = link.noise * energy(despread)[:, None]
    else:
        power = link.noise._variances(despread, despread, basis).real
    for cell in (link.channel, *link.interferers):
        power = power + cell._variances(through, through, basis).real
    gains = cross / np.where(power > _NO_POWER * power.max(), power, np.inf)
    return gains, link.channel.trace() - float(vdot(gains, cross).real)

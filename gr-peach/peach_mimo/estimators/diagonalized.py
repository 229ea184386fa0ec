"""Estimators that weigh each coefficient of the least-squares estimate on its own."""

import numpy as np

from ..frames import Array, Operand, is_diagonal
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
        cross = link.channel.blocks(link.n_tx) @ (despread @ link.pilots.T).conj().T
        power = link.received_covariance.mixed(despread).diagonal().reshape(link.n_tx, -1)
        gains = np.einsum("kii->ik", cross) / np.where(power > 0, power, np.inf)
        if is_diagonal(despread):
            self._despread, self._gains = None, Operand(gains * despread.diagonal()[:, None])
        else:
            self._despread, self._gains = Operand(despread), Operand(gains)

    def _filter(self, centred: Array) -> Array:
        if self._despread is not None:
            centred = self._despread.like(centred) @ centred
        return centred * self._gains.like(centred)

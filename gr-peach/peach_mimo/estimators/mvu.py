"""The minimum-variance unbiased estimator."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..frames import Array, Filter, Operand, left_product, per_antenna
from ..model.diagonal import Diagonal
from ..model.hermitian import wiener
from ..model.kronecker import Kronecker
from ..model.link import Link
from ..model.pilots import despreader, require_separable, spare_dimensions
from .base import Estimator
from .mmse import matrix_filter, require_dense


class MVU(Estimator):
    """ĥ = (P̃ᴴ S⁻¹ P̃)⁻¹ P̃ᴴ S⁻¹ (y − n̄), which uses no channel statistics. In white noise: least squares.

    It is computed as least squares minus the noise that the spare pilot dimensions predict. That form needs
    no inverse of S, and interferers drop out of it because they share the pilots.

    link  the pilots, which must have rank n_tx, and the noise
    """

    def __init__(self, link: Link) -> None:
        super().__init__(link)
        require_separable(link.pilots, "MVU", "Send more pilots, or use MMSE or WPEACH")
        despread = Operand(despreader(link.pilots))
        self._apply: Filter = partial(left_product, despread)
        if link.n_pilots > link.n_tx and not isinstance(link.noise, float):
            self._apply = _coloured_filter(link, despread.values)

    def _filter(self, centred: Array) -> Array:
        return self._apply(centred)


def _coloured_filter(link: Link, despread: Array) -> Filter:
    """MVU where the noise in the spare pilot dimensions says something about that in the estimates.

    The pilots are split into the least-squares estimate z and the rest w, which is only noise. Then
    ĥ = z − C_zw C_ww⁻¹ w, with the blocks of the noise covariance after that split.
    """
    split = np.vstack([despread, spare_dimensions(link.pilots)])
    noise = link.noise_covariance.mixed(split)

    def cancelling(covariance: Array, kept: int) -> Array:
        """[I, −C_zw C_ww⁻¹], where z is the first `kept` entries."""
        predicted = wiener(covariance[..., :kept, kept:], covariance[..., kept:, kept:])
        identity = np.broadcast_to(np.eye(kept), (*predicted.shape[:-1], kept))
        return np.concatenate([identity, -predicted], -1)

    if isinstance(link.noise, Kronecker | Diagonal):
        gains = Operand(cancelling(noise._antenna_blocks(link.n_pilots), link.n_tx) @ split)
        return partial(per_antenna, gains)
    require_dense(link, "MVU", "Give the noise as a variance, a Diagonal or a Kronecker")
    rows = cancelling(noise.dense(), link.n_rx * link.n_tx).reshape(-1, link.n_pilots, link.n_rx)
    return matrix_filter((split.T @ rows).reshape(len(rows), -1))

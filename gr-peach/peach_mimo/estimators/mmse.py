"""The Bayesian MMSE estimator."""

import numpy as np

from .. import checks
from ..frames import Array, Filter, Operand, is_diagonal, per_antenna
from ..model.bases import ANTENNAS, Basis, Eigenvectors
from ..model.diagonal import Diagonal
from ..model.hermitian import wiener
from ..model.kronecker import Kronecker
from ..model.link import Link
from .base import Estimator


class MMSE(Estimator):
    """ĥ = h̄ + R P̃ᴴ Z⁻¹ d, the best linear estimate, as a filter that is computed once.

    Where one basis of the antenna space decouples all covariances, the filter is a small matrix for each
    basis vector. Otherwise it is dense, and n_rx · n_pilots may not pass 4096.
    """

    def __init__(self, link: Link) -> None:
        super().__init__(link)
        basis = decoupling_basis(link)
        if basis is None:
            self._apply, self._batch = _dense_filter(link), max(self._batch, 256)
        else:
            self._apply = _decoupled_filter(link, basis)

    def _filter(self, centred: Array) -> Array:
        return self._apply(centred)


def coupling_factors(link: Link) -> list[Array] | None:
    """The receive factors that one eigenbasis must diagonalize: none or one. None if that cannot be done."""
    terms = [term for each in (link.channel, *link.interferers, link.noise_covariance) for term in each.terms]
    factors: list[Array] = []
    uneven = False
    for term in terms:
        if isinstance(term, Diagonal):
            uneven |= not term.is_white
        elif not isinstance(term, Kronecker):
            return None
        elif is_diagonal(term.rx):
            uneven |= bool((term.rx.diagonal() != term.rx[0, 0]).any())
        elif term.trace():
            factors.append(term.rx / term.rx.trace().real)
            if np.abs(factors[-1] - factors[0]).max() > 1e-14:
                return None
    return None if factors and uneven else factors[:1]


def decoupling_basis(link: Link) -> Basis | None:
    factors = coupling_factors(link)
    if factors is None:
        return None
    return Eigenvectors(factors[0]) if factors else ANTENNAS


def _decoupled_filter(link: Link, basis: Basis) -> Filter:
    cross = link.channel.blocks(link.n_tx, basis) @ link.pilots.conj()
    gains = Operand(wiener(cross, link.received_covariance.blocks(link.n_pilots, basis)))
    return lambda centred: basis.inverse(per_antenna(gains.like(centred), basis.forward(centred)))


def _dense_filter(link: Link) -> Filter:
    require_dense(link, "MMSE", "Use WPEACH, which never forms the matrix")
    cross = link.pilots.conj().T @ link.channel.dense().reshape(-1, link.n_tx, link.n_rx)
    return matrix_filter(wiener(cross.reshape(len(cross), -1), link.received_covariance.dense()))


def matrix_filter(matrix: Array) -> Filter:
    transposed = Operand(np.ascontiguousarray(matrix.T))

    def apply(centred: Array) -> Array:
        frames, _, n_rx = centred.shape
        return (centred.reshape(frames, -1) @ transposed.like(centred)).reshape(frames, -1, n_rx)

    return apply


def require_dense(link: Link, who: str, advice: str) -> None:
    if (size := link.n_rx * max(link.n_tx, link.n_pilots)) > checks.MAX_DENSE:
        raise ValueError(
            f"{who} needs a dense {size} x {size} matrix for {link}, past the limit of "
            f"{checks.MAX_DENSE}. {advice}"
        )

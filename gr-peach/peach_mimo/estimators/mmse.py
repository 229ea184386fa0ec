"""The Bayesian MMSE estimator."""

import numpy as np

from .. import checks
from ..frames import Array, Filter, Operand, adjoint, energy, is_diagonal, per_antenna
from ..model.bases import ANTENNAS, Unitary
from ..model.diagonal import Diagonal
from ..model.hermitian import wiener
from ..model.kronecker import Kronecker
from ..model.link import Link
from ..model.pilots import despreader
from .base import Estimator
from .spaces import white_level


class MMSE(Estimator):
    """ĥ = h̄ + R P̃ᴴ Z⁻¹ d, the best linear estimate, as a filter that is computed once.

    Where one basis of the antenna space decouples all covariances, the filter is a small matrix for each
    basis vector. Where users are uncorrelated and have orthogonal pilots, it is one matrix for each user.
    Otherwise it is dense, and n_rx · n_pilots may not pass 4096.
    """

    def __init__(self, link: Link) -> None:
        super().__init__(link)
        if (factors := coupling_factors(link)) is not None:
            self._apply = _decoupled_filter(link, factors)
        else:
            self._apply = _per_user_filter(link) if users_decouple(link) else _dense_filter(link)
            self._batch = max(self._batch, 256)

    def _filter(self, centred: Array) -> Array:
        return self._apply(centred)


def coupling_factors(link: Link) -> list[Array] | None:
    """The receive factors that one eigenbasis must diagonalize: none or one. None if that cannot be done."""
    terms = [term for each in (link.channel, *link.interferers, link.noise_covariance) for term in each.terms]
    if not all(isinstance(term, Diagonal | Kronecker) for term in terms):
        return None
    coupling = [term.right for term in terms if isinstance(term, Kronecker) and term.trace()]
    # One row usually tells two factors apart, and spares a look at all of them.
    for rows in (slice(1), slice(None)):
        parts = [factor.matrix[rows] / factor.level for factor in coupling if not factor.is_diagonal]
        if any(np.abs(part - parts[0]).max() > 1e-12 for part in parts[1:]):
            return None
    uneven = any(isinstance(term, Diagonal) and not term.is_white for term in terms) or any(
        factor.is_diagonal and np.ptp(factor.matrix.diagonal().real) for factor in coupling
    )
    return None if parts and uneven else parts[:1]


def _decoupled_filter(link: Link, factors: list[Array]) -> Filter:
    basis = Unitary(np.linalg.eigh(factors[0])[1]) if factors else ANTENNAS
    cross = link.channel.blocks(link.n_tx, basis) @ link.pilots.conj()
    gains = Operand(wiener(cross, link.received_covariance.blocks(link.n_pilots, basis)))
    return lambda centred: basis.inverse(per_antenna(gains.like(centred), basis.forward(centred)))


def users_decouple(link: Link) -> bool:
    """Whether despreading leaves each user with a problem of its own."""
    terms = [term for cell in (link.channel, *link.interferers) for term in cell.terms]
    if not isinstance(link.noise, float) or not all(
        isinstance(term, Diagonal) or (isinstance(term, Kronecker) and is_diagonal(term.tx)) for term in terms
    ):
        return False
    gram = link.pilots @ adjoint(link.pilots)
    power = gram.diagonal().real
    return bool(np.abs(gram - np.diag(power)).max() < 1e-12 * power.min())


def _per_user_filter(link: Link) -> Filter:
    checks.fits("MMSE's matrix for each user (use PreconditionedPEACH)", link.n_tx * link.n_rx**2, 16)
    despread, transposed = Operand(despreader(link.pilots)), []
    for user, row in enumerate(np.eye(link.n_tx)):
        own, *others = (cell.mixed(row[None]).dense() for cell in (link.channel, *link.interferers))
        noise = white_level(link.noise_covariance) * energy(despread.values)[user] * np.eye(link.n_rx)
        transposed.append(wiener(own, own + sum(others) + noise).T)
    gains = Operand(np.array(transposed), unit_level=True)
    return lambda centred: ((despread.like(centred) @ centred).swapaxes(0, 1) @ gains.like(centred)).swapaxes(
        0, 1
    )


def _dense_filter(link: Link) -> Filter:
    require_dense(link, "MMSE", "Use PreconditionedPEACH, which is as accurate and never forms the matrix")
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

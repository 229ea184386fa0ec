"""The Bayesian MMSE estimator."""

from __future__ import annotations

from functools import partial

import numpy as np

from .. import checks
from ..frames import Array, Chain, Filter, Operand, adjoint, left_product, per_antenna, per_column
from ..model.bases import ANTENNAS, Unitary
from ..model.diagonal import Diagonal
from ..model.hermitian import wiener
from ..model.kronecker import Kronecker
from ..model.link import Link
from ..model.rounding import DOUBLE
from ..model.users import UserLinks, users_decouple
from .base import Estimator

DENSE_BATCH = 256  # A large matrix is read from memory once a batch, so it needs this many frames to pay.


class MMSE(Estimator):
    """ĥ = h̄ + R P̃ᴴ Z⁻¹ d, the best linear estimate, as a filter that is computed once.

    Where one basis of the antenna space decouples all covariances, the filter is a small matrix for each
    basis vector. Where users are uncorrelated and their pilots are orthogonal or shared, it is one matrix
    for each user. Otherwise it is dense, and n_rx · n_pilots may not pass 4096.

    link  the pilots and statistics

    `basis`, `degree` and `loss_db` are as in `PreconditionedPEACH`; the last two are 0.
    """

    degree, loss_db = 0, 0.0

    def __init__(self, link: Link) -> None:
        super().__init__(link)
        if (factors := coupling_factors(link)) is not None:
            self.basis, self._apply = "eigen" if factors else "antenna", _decoupled_filter(link, factors)
        else:
            self.basis = "direct"
            self._apply = _per_user_filter(link) if users_decouple(link) else _dense_filter(link)
            self._batch = max(self._batch, DENSE_BATCH)

    def _filter(self, centred: Array) -> Array:
        return self._apply(centred)


def coupling_factors(link: Link) -> list[Array] | None:
    """What one basis of the antennas must diagonalize to decouple all the link's covariances.

    The list is empty if the antennas are uncorrelated. It has one matrix if all correlated receive factors
    are multiples of that one, and all else is white across the antennas. Otherwise there is no such basis
    that is cheap to find, and the result is None.
    """
    noise = [] if isinstance(link.noise, float) else [link.noise]  # White noise is white in any basis.
    terms = [term for each in (link.channel, *link.interferers, *noise) for term in each.terms]
    if not all(isinstance(term, Diagonal | Kronecker) for term in terms):
        return None
    coupling = [term._rx for term in terms if isinstance(term, Kronecker) and term.trace()]
    tolerance = max((factor.rounding for factor in coupling), default=0)
    correlated = [factor for factor in coupling if not factor.is_diagonal]
    # The correlation of the first two antennas usually tells factors apart, and spares a look at all of them.
    neighbours = [factor.first_column.item(1) / factor.level for factor in correlated]
    if any(abs(each - neighbours[0]) > tolerance for each in neighbours):
        return None
    parts = [factor.matrix / factor.level for factor in correlated]
    if any(np.abs(part - parts[0]).max() > tolerance for part in parts[1:]):
        return None
    if not parts:
        return []
    # Variances that differ between the antennas would not stay diagonal in the factor's eigenbasis.
    if any(isinstance(term, Diagonal) and not term._is_white for term in terms):
        return None
    if any(factor.is_diagonal and np.ptp(factor.matrix.diagonal().real) for factor in coupling):
        return None
    return parts[:1]


def _decoupled_filter(link: Link, factors: list[Array]) -> Filter:
    """An (n_tx, n_pilots) Wiener filter for each eigenvector of the `coupling_factors`."""
    # The solve holds four arrays of the filter's size.
    values = 4 * link.n_rx * link.n_pilots * max(link.n_tx, link.n_pilots)
    checks.fits(f"the exact filter for {link} (use Diagonalized, Angular or WPEACH)", values, 16)
    basis = Unitary(np.linalg.eigh(factors[0])[1]) if factors else ANTENNAS
    cross = link.channel._antenna_blocks(link.n_tx, basis) @ link.pilots.conj()
    gains = Operand(wiener(cross, link.received_covariance._antenna_blocks(link.n_pilots, basis)))
    return Chain(basis.forward, partial(per_antenna, gains), basis.inverse)


def _per_user_filter(link: Link) -> Filter:
    """Despreading, and then Rₖ (Rₖ + Sₖ)⁻¹ for each user's channel Rₖ and disturbance Sₖ."""
    checks.fits("MMSE's matrix for each user (use PreconditionedPEACH)", link.n_tx * link.n_rx**2, 16)
    users, transposed = UserLinks(link), np.zeros((link.n_tx, link.n_rx, link.n_rx), complex)
    for user, (channel, disturbance) in enumerate(users.covariances()):
        if disturbance is not None:
            transposed[user] = wiener(channel, channel + disturbance).T
    despread, gains = Operand(users.despread), Operand(transposed, unit_level=True)
    return Chain(partial(left_product, despread), partial(per_column, gains))


def summed_error_covariance(link: Link) -> Array:
    """Σₖ Cₖ, (n_rx, n_rx), with Cₖ = Sₖ (Rₖ + Sₖ)⁻¹ Rₖ for each channel and disturbance of `UserLinks`."""
    users = UserLinks(link)
    if isinstance(link.channel, Kronecker) and (noise := users.white_noise) is not None and noise.all():
        eigenvalues, vectors = np.linalg.eigh(link.channel.rx)  # which all Rₖ and Sₖ share
        variances = np.outer(np.maximum(eigenvalues, 0), link.channel.tx.diagonal().real)
        total = vectors * (variances * noise / (variances + noise)).sum(1) @ adjoint(vectors)
        return (total + adjoint(total)) / 2
    total, last_solved = np.zeros((link.n_rx, link.n_rx), complex), np.zeros(())
    for channel, disturbance in users.covariances():
        if disturbance is None:  # Nothing is known of it, so all of its channel is error.
            total += channel
            continue
        problem = np.array([channel, disturbance]).view(float)
        if np.abs(problem - last_solved).max() > DOUBLE * np.abs(problem).max():  # Users are often all alike.
            error, last_solved = wiener(disturbance, channel + disturbance) @ channel, problem
        total += error
    return (total + adjoint(total)) / 2


def _dense_filter(link: Link) -> Filter:
    require_dense(link, "MMSE", "Use PreconditionedPEACH, which is as accurate and never forms the matrix")
    cross = link.pilots.conj().T @ link.channel.dense().reshape(-1, link.n_tx, link.n_rx)
    return matrix_filter(wiener(cross.reshape(len(cross), -1), link.received_covariance.dense()))


def matrix_filter(matrix: Array) -> Filter:
    """The product of stacks with a full matrix, (n_rx · n_tx, n_rx · n_pilots)."""
    return partial(_matrix_product, Operand(np.ascontiguousarray(matrix.T)))


def _matrix_product(transposed: Operand, centred: Array) -> Array:
    frames, _, n_rx = centred.shape
    return (centred.reshape(frames, -1) @ transposed.like(centred)).reshape(frames, -1, n_rx)


def require_dense(link: Link, who: str, advice: str) -> None:
    """Refuse a link whose full matrices would pass the size limit."""
    if (size := link.n_rx * max(link.n_tx, link.n_pilots)) > checks.MAX_DENSE:
        raise ValueError(
            f"{who} needs a dense {size} x {size} matrix for {link}, past the limit of "
            f"{checks.MAX_DENSE}. {advice}"
        )

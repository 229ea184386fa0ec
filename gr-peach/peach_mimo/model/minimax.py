"""The minimax-regret estimator, as the MMSE estimator of another link."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..frames import Array, adjoint
from .covariance import Covariance
from .dense import Dense
from .diagonal import Diagonal
from .hermitian import Hermitian, loaded, wiener
from .link import Link, checked_channel, checked_link
from .per_user import PerUser, own_covariance
from .pilots import despreader, require_separable, spare_dimensions
from .users import users_decouple

_LOADING = 1e-13  # Makes the upper bound definite where it is singular and there is no noise.
_ORDER_TOLERANCE = 1e-3  # By how much rounding may let the lower bound pass the upper one.


def minimax_regret_link(link: Link, lower: Covariance | ArrayLike, upper: Covariance | ArrayLike) -> Link:
    """`link` with the channel covariance to assume when only bounds on its eigenvalues are known.

    link          the pilots and the disturbance; its channel covariance is replaced
    lower, upper  L and U: numbers that bound every eigenvalue, or covariances of vec(H) that bound each on
                  its own, such as `0.5 * link.channel` and `2 * link.channel`

    `MMSE` on the result has the least worst-case regret, which is the MSE beyond that of an estimator that
    knows the covariance. Any other estimator approximates it, as the paper remarks of PEACH.

    In a direction with the pilot SNR λ and the bounds l and u, the eigenvalue γ to assume has

        1 + γλ = √((1 + lλ)(1 + uλ))

    (Eldar and Merhav, "A Competitive Minimax Approach to Robust Estimation of Random Parameters", 2004).
    With N the error covariance of `MVU`, whose eigenvalues are 1/λ, that makes Γ + N the geometric mean of
    L + N and U + N, which is how it is computed. The proof needs L, U and N to share their eigenvectors.
    Where they do not, Γ still lies between the bounds.
    """
    link = checked_link(link)
    require_separable(link.pilots, "The minimax-regret estimator", "Send more pilots")
    low, high = _bound(link, "lower", lower), _bound(link, "upper", upper)
    if not users_decouple(link.replace(channel=high)) or low._couples_columns(link.n_tx):
        size = link.n_rx * link.n_pilots
        checks.integer(
            "n_rx · n_pilots, for bounds or pilots that couple the users,", size, 1, checks.MAX_DENSE
        )
        return link.replace(channel=Dense(_between(low.dense(), high.dense(), _mvu_error(link))))
    checks.fits("a covariance for each user", link.n_tx * link.n_rx**2, 16)
    despread, users = despreader(link.pilots), []
    for user in range(link.n_tx):
        error = link.disturbance_covariance.mixed(despread[user : user + 1]).dense()
        own_low, own_high = (own_covariance(each, user, link.n_tx).dense() for each in (low, high))
        users.append(_between(own_low, own_high, error))
    return link.replace(channel=PerUser(users))


def _bound(link: Link, name: str, value: Covariance | ArrayLike) -> Covariance:
    if not isinstance(value, Covariance) and not np.ndim(value):
        value = Diagonal(np.full((link.n_rx, link.n_tx), checks.number(name, np.asarray(value).item(), 0)))
    return checked_channel(link, name, value)


def _mvu_error(link: Link) -> Array:
    """(P̃ᴴ S⁻¹ P̃)⁻¹: the despread disturbance, less the part that the spare pilot dimensions predict."""
    split = np.vstack([despreader(link.pilots), spare_dimensions(link.pilots)])
    both, kept = link.disturbance_covariance.mixed(split).dense(), link.n_rx * link.n_tx
    if kept == len(both):
        return both
    return both[:kept, :kept] - wiener(both[:kept, kept:], both[kept:, kept:]) @ both[kept:, :kept]


def _between(lower: Array, upper: Array, error: Array) -> Hermitian:
    """The covariance Γ to assume, from the matrices L, U and N.

    With F Fᴴ = U + N, the geometric mean Γ + N is F (F⁻¹ (L + N) F⁻ᴴ)^½ Fᴴ.
    """
    if not (upper.any() or lower.any()):
        return Hermitian(upper)
    root = np.linalg.cholesky(loaded(upper + error, _LOADING))
    ratios, vectors = np.linalg.eigh(np.linalg.solve(root, adjoint(np.linalg.solve(root, lower + error))))
    if ratios[-1] > 1 + _ORDER_TOLERANCE:
        raise ValueError("lower passes upper in some direction; are the two swapped?")
    # √r = r + (√r − r), and the first part gives L + N. So N is never subtracted, and Γ stays semi-definite.
    ratios, columns = ratios.clip(0, 1), root @ vectors
    middle = lower + (columns * (np.sqrt(ratios) - ratios)) @ adjoint(columns)
    return Hermitian((middle + adjoint(middle)) / 2)

"""The MMSE estimate by a Cholesky solve for each batch: cheap to set up, for short-lived statistics."""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy.linalg import cho_factor, cho_solve, get_blas_funcs, get_lapack_funcs

from ..frames import Array, Operand
from ..model.hermitian import loaded
from ..model.link import Link
from ..model.per_user import PerUser
from ..model.users import UserLinks
from .normalized import Normalized
from .spaces import ComplexSpace, RealSpace

# The range of tr(Rₖ) / σₖ² for `UserSolves`. Rounding by ε adds about (ε tr(Rₖ) / σₖ²)² to a strong user's
# MSE, and ε² n_rx σₖ² / tr(Rₖ) to a weak one's, as shares. In this range, single precision adds under 1e-4.
_LEAST_SNR = 1e-4
_MOST_SNR = 1e5
_LOADING = 1e-13  # of the diagonal: just enough to factor a singular Z in double precision
# Far below the rounding of 1. Added to every entry, it keeps out subnormal numbers, which slow BLAS down.
AGAINST_UNDERFLOW = 1e-17
# Codes of BLAS's triangular solve, which from the right takes half the time of `cho_solve`.
FROM_THE_RIGHT = 1
ADJOINT = 2


class CholeskySolve:
    """G Z⁻¹ on stacks. It works in single precision, unless `double` is set or Z may be ill-conditioned."""

    def __init__(self, problem: Normalized, double: bool) -> None:
        z, single = problem.covariance, not double and problem.suits_single_precision
        matrix = z.dense().astype(np.complex64) if single else loaded(z.dense(), _LOADING)
        # The transpose is conj(Z) in the order that LAPACK wants. NumPy would factor in double precision.
        self._factor = cho_factor(matrix.T, lower=True, overwrite_a=True, check_finite=False)
        self._dtype = np.complex64 if single else np.complex128
        self._channel, self._despread = problem.channel, Operand(problem.gain * problem.pilots.conj())

    def __call__(self, centred: Array) -> Array:
        columns = centred.reshape(len(centred), -1).conj().astype(self._dtype, copy=False).T
        solved = cho_solve(self._factor, columns, overwrite_b=True, check_finite=False).T.conj()
        estimates = self._channel.apply(self._despread.like(solved) @ solved.reshape(centred.shape))
        return estimates.astype(centred.dtype, copy=False)


def suits_user_solves(link: Link, users: UserLinks) -> bool:
    """Whether users that decouple each have their own covariance, in white noise of a comparable level."""
    if not isinstance(link.channel, PerUser):
        return False
    noise = users.white_noise
    if noise is None or not noise.all():
        return False
    snrs = link.n_rx * np.array([power for power, _ in link.channel._user_factors]) / noise
    return bool(((snrs == 0) | ((snrs >= _LEAST_SNR) & (snrs <= _MOST_SNR))).all())


class UserSolves:
    """ĥₖ = zₖ − (Rₖ / σₖ² + I)⁻¹ zₖ for the despread pilots zₖ = hₖ + nₖ, by a Cholesky factor for each user.

    It works in the frames' precision, or always in `double`. The statistics are expected to last `frames`.
    """

    def __init__(self, link: Link, users: UserLinks, double: bool, frames: int) -> None:
        assert isinstance(link.channel, PerUser)
        self._users, self._double = link.channel._user_factors, double
        self._snrs = (np.array([power for power, _ in self._users]) / users.white_noise).tolist()
        self._despread = Operand(users.despread)
        self._real = all(user.is_centro_hermitian for _, user in self._users)
        self._space = RealSpace() if self._real else ComplexSpace()
        self._period, self._used = frames, False
        self._factors: dict[np.dtype[np.generic], list[Array]] = {}

    def _factorized(self, like: Array) -> Iterator[Array]:
        """L with L Lᴴ = (Rₖ / σₖ² + I)ᵀ for each user, since frames are rows."""
        factorize = get_lapack_funcs("potrf", (like,))
        for snr, (_, user) in zip(self._snrs, self._users, strict=True):
            if self._real:
                values, gain = self._space.factor(user).values, snr
            else:
                values, gain = user.matrix, snr / user.level
            values = np.ascontiguousarray(values).view(float)  # Real arithmetic is faster.
            parts = np.multiply(values, gain, out=np.empty(values.shape, like.real.dtype))
            parts += AGAINST_UNDERFLOW
            matrix = parts.view(like.dtype)
            matrix.ravel()[:: len(matrix) + 1] += 1
            yield factorize(matrix.T, lower=True, clean=False, overwrite_a=True)[0]

    def _factors_for(self, like: Array, frames: int) -> Iterable[Array]:
        """They are kept, unless a first batch is the whole period. Each is then used while it is in cache."""
        first, self._used = not self._used, True
        if first and frames >= self._period:
            return self._factorized(like)
        if like.dtype not in self._factors:
            self._factors[like.dtype] = list(self._factorized(like))
        return self._factors[like.dtype]

    def __call__(self, centred: Array) -> Array:
        frames = centred.astype(complex, copy=False) if self._double else centred
        # With the users as the first axis, each one's frames are the rows of one matrix.
        rows = self._space.enter((self._despread.like(frames) @ frames).swapaxes(0, 1))
        solve = get_blas_funcs("trsm", (rows,))
        for factor, own in zip(self._factors_for(rows, len(frames)), rows, strict=True):
            half = solve(1, factor, own, side=FROM_THE_RIGHT, lower=True, trans_a=ADJOINT)
            own -= solve(1, factor, half, side=FROM_THE_RIGHT, lower=True, overwrite_b=True)
        return self._space.leave(rows).swapaxes(0, 1).astype(centred.dtype, copy=False)

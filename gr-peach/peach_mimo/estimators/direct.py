"""The MMSE estimate by a Cholesky solve for each batch: cheap to set up, for short-lived statistics."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ..frames import Array, Filter, Operand
from ..model.hermitian import loaded
from .spectrum import Normalized


def cholesky_filter(problem: Normalized, exact: bool) -> Filter:
    """Single precision serves unless the result must be `exact`, or Z may be ill-conditioned."""
    z = problem.covariance
    single = not exact and problem.suits_single_precision
    dtype = np.complex64 if single else np.complex128
    matrix = z.dense().astype(dtype) if single else loaded(z.dense(), 1e-13)
    # The transpose is conj(Z) in the order that LAPACK wants. NumPy would factor in double precision.
    factor = cho_factor(matrix.T, lower=True, overwrite_a=True, check_finite=False)
    despread = Operand(problem.gain * problem.pilots.conj())

    def apply(centred: Array) -> Array:
        columns = centred.reshape(len(centred), -1).conj().astype(dtype, copy=False).T
        solved = cho_solve(factor, columns, overwrite_b=True, check_finite=False).T.conj()
        estimates = problem.channel.apply(despread.like(solved) @ solved.reshape(centred.shape))
        return estimates.astype(centred.dtype, copy=False)

    return apply

"""The MMSE combiner's many small systems. Their number runs along the last axis, so the loops vectorize."""

import numpy as np

from ..frames import Array
from .compiler import kernel

RIDGE = 1e-12  # of the Gram matrix, for users that cannot be told apart
_LANES = 64  # systems at a time


def grams(products: Array, basis: Array) -> Array:
    """Products of the modes, (places, n_tx · modes, n_tx · modes), to those of the channels at each symbol.

    The result is (places, symbols, n_tx, n_tx), in double precision.
    """
    _, n_tx, count = basis.shape
    pairs = np.einsum("ski,slj->klsij", basis.conj(), basis).reshape(n_tx, n_tx, -1, count**2).astype(complex)
    by_users = products.reshape(-1, n_tx, count, n_tx, count).transpose(1, 3, 2, 4, 0)
    return (pairs @ by_users.reshape(n_tx, n_tx, count**2, -1).astype(complex)).transpose(3, 2, 0, 1)


def _solvers_twin(products: Array, basis: Array, levels: Array) -> tuple[Array, Array]:
    """(G + σ² I)⁻¹ for the `grams` G and the `levels` σ², (places, symbols), with each row scaled so that
    its user has the gain 1; and each user's noise variance then, (places, symbols, n_tx).

    A user with no channel gets zeros, and an infinite variance.
    """
    gram = grams(products, basis)
    powers = np.einsum("...kk->...k", gram).real
    ridge = RIDGE * powers + (powers == 0) + levels[..., None]
    inverse = np.linalg.inv(gram + ridge[..., None] * np.eye(gram.shape[-1]))
    diagonal = np.einsum("...kk->...k", inverse).real
    gains = 1 - ridge * diagonal
    heard = (powers > 0) & (gains > 0)
    scale = heard / np.where(heard, gains, 1)
    variances = np.where(heard, levels[..., None] * diagonal * scale, np.inf)
    return (inverse * scale[..., None]).astype(products.dtype), variances.astype(np.float32)


@kernel(_solvers_twin, "const complex64[:,:,:]", "const complex64[:,:,:]", "const float64[:,:]")
def solvers(products: Array, basis: Array, levels: Array) -> tuple[Array, Array]:
    places, (symbols, n_tx, modes) = len(products), basis.shape
    result = np.empty((places, symbols, n_tx, n_tx), np.complex64)
    variances = np.empty((places, symbols, n_tx), np.float32)
    # Axis 0 has the real and the imaginary parts.
    given, matrix = np.zeros((2, n_tx * modes, n_tx * modes, _LANES)), np.empty((2, n_tx, n_tx, _LANES))
    powers, ridge, factor = np.empty((n_tx, _LANES)), np.ones((n_tx, _LANES)), np.empty((2, _LANES))

    def build(symbol: int) -> None:
        matrix[:] = 0
        for k, l in np.ndindex(n_tx, n_tx):  # noqa: E741
            for i, j in np.ndindex(modes, modes):
                weight = np.complex128(basis[symbol, k, i]).conjugate() * basis[symbol, l, j]
                row, column = k * modes + i, l * modes + j
                for lane in range(_LANES):
                    value = weight * complex(given[0, row, column, lane], given[1, row, column, lane])
                    matrix[0, k, l, lane] += value.real
                    matrix[1, k, l, lane] += value.imag

    def invert() -> None:
        """Gauss-Jordan in place. A definite matrix needs no pivoting."""
        for pivot in range(n_tx):
            for lane in range(_LANES):
                factor[0, lane] = 1 / matrix[0, pivot, pivot, lane]
                matrix[0, pivot, pivot, lane], matrix[1, pivot, pivot, lane] = 1, 0
            for part, column in np.ndindex(2, n_tx):
                for lane in range(_LANES):
                    matrix[part, pivot, column, lane] *= factor[0, lane]
            for row in range(n_tx):
                if row == pivot:
                    continue
                for part, lane in np.ndindex(2, _LANES):
                    factor[part, lane], matrix[part, row, pivot, lane] = matrix[part, row, pivot, lane], 0
                for column in range(n_tx):
                    for lane in range(_LANES):
                        above = complex(matrix[0, pivot, column, lane], matrix[1, pivot, column, lane])
                        value = complex(factor[0, lane], factor[1, lane]) * above
                        matrix[0, row, column, lane] -= value.real
                        matrix[1, row, column, lane] -= value.imag

    for first in range(0, places, _LANES):
        lanes = min(_LANES, places - first)
        for lane, row, column in np.ndindex(lanes, n_tx * modes, n_tx * modes):
            value = products[first + lane, row, column]
            given[0, row, column, lane], given[1, row, column, lane] = value.real, value.imag
        for symbol in range(symbols):
            build(symbol)
            for k, lane in np.ndindex(n_tx, lanes):
                power = powers[k, lane] = matrix[0, k, k, lane]
                ridge[k, lane] = RIDGE * power + (power == 0) + levels[first + lane, symbol]
            for k, lane in np.ndindex(n_tx, _LANES):
                matrix[0, k, k, lane] += ridge[k, lane]
            invert()
            for lane, k in np.ndindex(lanes, n_tx):
                place, diagonal = first + lane, matrix[0, k, k, lane]
                gain = 1 - ridge[k, lane] * diagonal
                scale = 1 / gain if powers[k, lane] > 0 and gain > 0 else 0.0
                variances[place, symbol, k] = levels[place, symbol] * diagonal * scale if scale else np.inf
                for column in range(n_tx):
                    value = complex(matrix[0, k, column, lane], matrix[1, k, column, lane])
                    result[place, symbol, k, column] = scale * value
    return result, variances


def _solve_twin(solvers: Array, basis: Array, matched: Array) -> Array:
    """The symbols, (places, symbols, n_tx), from the data `matched` to each mode, (…, n_tx · modes)."""
    by_user = (matched.reshape(*matched.shape[:2], *basis.shape[1:]) * basis.conj()).sum(3)
    return np.einsum("pskl,psl->psk", solvers, by_user)


@kernel(_solve_twin, "const complex64[:,:,:,:]", "const complex64[:,:,:]", "const complex64[:,:,:]")
def solve(solvers: Array, basis: Array, matched: Array) -> Array:
    (places, symbols, n_tx, _), modes = solvers.shape, basis.shape[2]
    result, by_user = np.empty((places, symbols, n_tx), np.complex64), np.empty(n_tx, np.complex64)
    for place, symbol in np.ndindex(places, symbols):
        for k in range(n_tx):
            total = np.complex64(0)
            for mode in range(modes):
                total += (
                    matched[place, symbol, np.uint64(k * modes + mode)] * basis[symbol, k, mode].conjugate()
                )
            by_user[k] = total
        for k in range(n_tx):
            total = np.complex64(0)
            for other in range(n_tx):
                total += solvers[place, symbol, k, other] * by_user[other]
            result[place, symbol, k] = total
    return result

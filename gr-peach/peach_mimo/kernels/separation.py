"""The MMSE combiner's many small systems. Their number runs along the last axis, so the loops vectorize."""

import numpy as np

from ..frames import Array
from .compiler import kernel

RIDGE = 1e-12  # of the Gram matrix, for users that cannot be told apart
_LANES = 32  # systems at a time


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
    places, (symbols, n_tx, modes), single = len(products), basis.shape, np.float32
    result = np.empty((places, symbols, n_tx, n_tx), np.complex64)
    variances = np.empty((places, symbols, n_tx), single)
    # Axis 0 has the real and the imaginary parts.
    given, matrix = (
        np.zeros((2, n_tx * modes, n_tx * modes, _LANES), single),
        np.empty((2, n_tx, n_tx, _LANES)),
    )
    powers, ridge, factor = np.empty((n_tx, _LANES)), np.ones((n_tx, _LANES)), np.empty((2, _LANES))
    pivots, reciprocal = np.empty((2, n_tx, _LANES)), np.empty(_LANES)  # the pivot's column, and one over it

    def build(symbol: int) -> None:
        """The upper triangle, which is all that the later steps use."""
        for row in range(n_tx):
            for column in range(row, n_tx):
                for lane in range(_LANES):
                    matrix[0, row, column, lane] = matrix[1, row, column, lane] = 0
                for i, j in np.ndindex(modes, modes):
                    weight = np.complex128(basis[symbol, row, i]).conjugate() * basis[symbol, column, j]
                    left, right = np.uint64(row * modes + i), np.uint64(column * modes + j)
                    for lane in range(_LANES if weight else 0):
                        value = weight * complex(given[0, left, right, lane], given[1, left, right, lane])
                        matrix[0, row, column, lane] += value.real
                        matrix[1, row, column, lane] += value.imag

    def sweep(pivot: int) -> None:
        """Sweeping all pivots leaves minus the inverse (Goodnight, 1979). The matrix is definite."""
        for k in range(n_tx):
            sign, above, right = 1 if k < pivot else -1, np.uint64(min(k, pivot)), np.uint64(max(k, pivot))
            for lane in range(_LANES):
                pivots[0, k, lane], pivots[1, k, lane] = (
                    matrix[0, above, right, lane],
                    sign * matrix[1, above, right, lane],
                )
        for lane in range(_LANES):
            reciprocal[lane] = 1 / pivots[0, pivot, lane]
        for row in range(n_tx):
            for lane in range(_LANES):
                factor[0, lane] = pivots[0, row, lane] * reciprocal[lane]
                factor[1, lane] = pivots[1, row, lane] * reciprocal[lane]
            for column in range(np.uint64(row), np.uint64(n_tx if row != pivot else 0)):
                for lane in range(_LANES):
                    other = complex(pivots[0, column, lane], -pivots[1, column, lane])
                    value = complex(factor[0, lane], factor[1, lane]) * other
                    matrix[0, row, column, lane] -= value.real
                    matrix[1, row, column, lane] -= value.imag
            sign, above, right = (
                1 if row < pivot else -1,
                np.uint64(min(row, pivot)),
                np.uint64(max(row, pivot)),
            )
            for lane in range(_LANES):
                matrix[0, above, right, lane], matrix[1, above, right, lane] = (
                    factor[0, lane],
                    sign * factor[1, lane],
                )
        for lane in range(_LANES):
            matrix[0, pivot, pivot, lane], matrix[1, pivot, pivot, lane] = -reciprocal[lane], 0

    for first in range(0, places, _LANES):
        lanes = min(_LANES, places - first)
        for row in range(n_tx * modes):
            for column in range(np.uint64(row // modes * modes), np.uint64(n_tx * modes)):
                for lane in range(lanes):
                    value = products[np.uint64(first + lane), row, column]
                    given[0, row, column, lane], given[1, row, column, lane] = value.real, value.imag
        for symbol in range(symbols):
            build(symbol)
            for k in range(n_tx):
                for lane in range(lanes):
                    power = powers[k, lane] = matrix[0, k, k, lane]
                    ridge[k, lane] = RIDGE * power + (power == 0) + levels[np.uint64(first + lane), symbol]
                for lane in range(_LANES):
                    matrix[0, k, k, lane] += ridge[k, lane]
            for pivot in range(n_tx):
                sweep(pivot)
            for k in range(n_tx):
                for lane in range(lanes):
                    place, diagonal = np.uint64(first + lane), -matrix[0, k, k, lane]
                    gain = 1 - ridge[k, lane] * diagonal
                    scale = factor[0, lane] = 1 / gain if powers[k, lane] > 0 and gain > 0 else 0.0
                    variances[place, symbol, k] = (
                        levels[place, symbol] * diagonal * scale if scale else np.inf
                    )
                for column in range(n_tx):
                    sign, above, right = (
                        1 if k < column else -1,
                        np.uint64(min(k, column)),
                        np.uint64(max(k, column)),
                    )
                    for lane in range(lanes):
                        real, imag = matrix[0, above, right, lane], sign * matrix[1, above, right, lane]
                        result[np.uint64(first + lane), symbol, k, column] = complex(
                            -factor[0, lane] * real, -factor[0, lane] * imag
                        )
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


def _filter_twin(filters: Array, data: Array) -> Array:
    """out[f, k, s, c] = Σₐ filters[f, c, k, a] · data[f, s, c, a], by frame, user, symbol and carrier."""
    return (filters @ data.transpose(0, 2, 3, 1)).transpose(0, 2, 3, 1)


@kernel(_filter_twin, "const complex64[:,:,:,:]", "const complex64[:,:,:,:]")
def apply_filters(filters: Array, data: Array) -> Array:
    # BLAS would take a carrier at a time, and so jump through the data.
    frames, symbols, carriers, n_rx = data.shape
    out = np.empty((frames, filters.shape[2], symbols, carriers), np.complex64)
    for frame, symbol in np.ndindex(frames, symbols):
        for carrier in range(carriers):
            for user in range(filters.shape[2]):
                real = imag = np.float32(0)
                for antenna in range(n_rx):
                    weight, value = (
                        filters[frame, carrier, user, antenna],
                        data[frame, symbol, carrier, antenna],
                    )
                    real += weight.real * value.real - weight.imag * value.imag
                    imag += weight.real * value.imag + weight.imag * value.real
                out[frame, user, symbol, carrier] = complex(real, imag)
    return out

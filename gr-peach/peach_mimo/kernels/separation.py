"""The MMSE combiner's many small systems.

At one place in the band, user k's channel in the symbol s is hₖ = Σᵢ basis[s, k, i] · mₖᵢ, for a few time
modes m, each a vector across the antennas. With the Gram matrix G = Hᴴ H, the MMSE estimate of the users'
symbols is (G + σ² I)⁻¹ Hᴴ y. G and Hᴴ y follow from products with the modes, so H is never formed.
"""

import numpy as np

from ..frames import Array
from .compiler import kernel

RIDGE = 1e-12  # of the Gram matrix, for users that cannot be told apart
_LANES = 64  # systems that are solved side by side, along the last axis, so that the loops vectorize


def grams(products: Array, basis: Array) -> Array:
    """G, (places, symbols, n_tx, n_tx), in double precision.

    `products` has mₖᵢᴴ mₗⱼ, (places, n_tx · modes, n_tx · modes), and `basis` is (symbols, n_tx, modes).
    """
    _, n_tx, count = basis.shape
    pairs = np.einsum("ski,slj->klsij", basis.conj(), basis).reshape(n_tx, n_tx, -1, count**2).astype(complex)
    by_users = products.reshape(-1, n_tx, count, n_tx, count).transpose(1, 3, 2, 4, 0)
    return (pairs @ by_users.reshape(n_tx, n_tx, count**2, -1).astype(complex)).transpose(3, 2, 0, 1)


def _solvers_twin(products: Array, basis: Array, levels: Array) -> tuple[Array, Array]:
    """The unbiased MMSE solvers, (symbols, n_tx, n_tx, places), and the variances, (symbols, n_tx, places).

    With B = (G + σ² I)⁻¹ for the `grams` G and the `levels` σ², (places, symbols), user k has the gain
    gₖ = 1 − σ² Bₖₖ. Its row of B is divided by that, which leaves noise and interference of σ² Bₖₖ / gₖ.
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
    solver = np.moveaxis(inverse * scale[..., None], 0, -1).astype(products.dtype)
    return solver, np.moveaxis(variances, 0, -1).astype(np.float32)


@kernel(_solvers_twin, "const complex64[:,:,:]", "const complex64[:,:,:]", "const float64[:,:]")
def solvers(products: Array, basis: Array, levels: Array) -> tuple[Array, Array]:
    places, (symbols, n_tx, modes) = len(products), basis.shape
    result = np.empty((symbols, n_tx, n_tx, places), np.complex64)
    variances = np.empty((symbols, n_tx, places), np.float32)
    # Each lane is one place. A first axis of 2 has the real and the imaginary parts.
    given = np.zeros((2, n_tx * modes, n_tx * modes, _LANES), np.float32)  # the products
    matrix = np.empty((2, n_tx, n_tx, _LANES))  # G, and in the end −B; only the upper triangle is kept
    powers = np.empty((n_tx, _LANES))  # the diagonal of G
    ridge = np.ones((n_tx, _LANES))  # what is added to that
    pivots = np.empty((2, n_tx, _LANES))  # the pivot's column
    reciprocal = np.empty(_LANES)  # one over the pivot
    factor = np.empty((2, _LANES))  # what a row is multiplied by

    def stored(row: int, column: int) -> tuple[np.uint64, np.uint64, int]:
        """Where an entry stands in the upper triangle, and the sign that its imaginary part has there."""
        return np.uint64(min(row, column)), np.uint64(max(row, column)), 1 if row < column else -1

    def build(symbol: int) -> None:
        """Gₖₗ = Σᵢⱼ basis[s, k, i]* · basis[s, l, j] · mₖᵢᴴ mₗⱼ."""
        for row in range(n_tx):
            for column in range(row, n_tx):
                for lane in range(_LANES):
                    matrix[0, row, column, lane] = matrix[1, row, column, lane] = 0
                for i, j in np.ndindex(modes, modes):
                    weight = np.complex128(basis[symbol, row, i]).conjugate() * basis[symbol, column, j]
                    if not weight:  # A user with fewer modes than the others.
                        continue
                    left, right = np.uint64(row * modes + i), np.uint64(column * modes + j)
                    for lane in range(_LANES):
                        value = weight * complex(given[0, left, right, lane], given[1, left, right, lane])
                        matrix[0, row, column, lane] += value.real
                        matrix[1, row, column, lane] += value.imag

    def sweep(pivot: int) -> None:
        """One step of Gauss-Jordan elimination that keeps the matrix A Hermitian. For the pivot p:

            Aᵢⱼ ← Aᵢⱼ − Aᵢₚ Aₚⱼ / Aₚₚ,    Aᵢₚ ← Aᵢₚ / Aₚₚ,    Aₚₚ ← −1 / Aₚₚ.

        Sweeping all pivots leaves −A⁻¹ (Goodnight, "A Tutorial on the SWEEP Operator", 1979). A is positive
        definite, so they can be taken in order.
        """
        for k in range(n_tx):
            above, right, sign = stored(k, pivot)
            for lane in range(_LANES):
                pivots[0, k, lane] = matrix[0, above, right, lane]
                pivots[1, k, lane] = sign * matrix[1, above, right, lane]
        for lane in range(_LANES):
            reciprocal[lane] = 1 / pivots[0, pivot, lane]
        for row in range(n_tx):
            for lane in range(_LANES):
                factor[0, lane] = pivots[0, row, lane] * reciprocal[lane]
                factor[1, lane] = pivots[1, row, lane] * reciprocal[lane]
            if row != pivot:
                for column in range(np.uint64(row), np.uint64(n_tx)):
                    for lane in range(_LANES):
                        other = complex(pivots[0, column, lane], -pivots[1, column, lane])
                        value = complex(factor[0, lane], factor[1, lane]) * other
                        matrix[0, row, column, lane] -= value.real
                        matrix[1, row, column, lane] -= value.imag
            above, right, sign = stored(row, pivot)
            for lane in range(_LANES):
                matrix[0, above, right, lane] = factor[0, lane]
                matrix[1, above, right, lane] = sign * factor[1, lane]
        for lane in range(_LANES):
            matrix[0, pivot, pivot, lane], matrix[1, pivot, pivot, lane] = -reciprocal[lane], 0

    def write_row(first: int, lanes: int, symbol: int, k: int) -> None:
        """User k's row of B over its gain, and its variance, for the places from `first` on."""
        for lane in range(lanes):
            place, diagonal = np.uint64(first + lane), -matrix[0, k, k, lane]
            gain = 1 - ridge[k, lane] * diagonal
            scale = factor[0, lane] = 1 / gain if powers[k, lane] > 0 and gain > 0 else 0.0
            variances[symbol, k, place] = levels[place, symbol] * diagonal * scale if scale else np.inf
        for column in range(n_tx):
            above, right, sign = stored(k, column)
            for lane in range(lanes):
                real, imag = matrix[0, above, right, lane], sign * matrix[1, above, right, lane]
                entry = complex(-factor[0, lane] * real, -factor[0, lane] * imag)
                result[symbol, k, column, np.uint64(first) + np.uint64(lane)] = entry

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
                write_row(first, lanes, symbol, k)
    return result, variances


def _solve_twin(solvers: Array, basis: Array, matched: Array) -> Array:
    """The `solvers` times Hᴴ y: (frames, n_tx, symbols, carriers). Their places are all frames' carriers.

    `matched` has mₖᵢᴴ y, (frames, n_tx · modes, symbols, carriers).
    """
    frames, _, symbols, carriers = matched.shape
    by_mode = matched.reshape(frames, *basis.shape[1:], symbols, carriers)
    by_user = np.einsum("fkisc,ski->fksc", by_mode, basis.conj())
    return np.einsum("sklfc,flsc->fksc", solvers.reshape(*solvers.shape[:3], frames, carriers), by_user)


@kernel(_solve_twin, "const complex64[:,:,:,:]", "const complex64[:,:,:]", "const complex64[:,:,:,:]")
def solve(solvers: Array, basis: Array, matched: Array) -> Array:
    (frames, _, symbols, carriers), (_, n_tx, modes) = matched.shape, basis.shape
    result = np.zeros((frames, n_tx, symbols, carriers), np.complex64)
    by_user = np.empty(carriers, np.complex64)
    for frame, symbol, user in np.ndindex(frames, symbols, n_tx):
        by_user[:], first = 0, np.uint64(frame * carriers)
        for mode in range(modes):
            weight, row = basis[symbol, user, mode].conjugate(), np.uint64(user * modes + mode)
            for carrier in range(carriers):
                by_user[carrier] += weight * matched[frame, row, symbol, carrier]
        for k in range(n_tx):
            for place in range(np.uint64(carriers)):
                result[frame, k, symbol, place] += solvers[symbol, k, user, first + place] * by_user[place]
    return result

"""The MMSE combiner's many small systems.

At one place in the band, user k's channel in the symbol s is hₖ = Σᵢ basis[s, k, i] · mₖᵢ, for a few time
modes m, each a vector across the antennas. With the Gram matrix G = Hᴴ H, the MMSE estimate of the users'
symbols is (G + σ² I)⁻¹ Hᴴ y. G and Hᴴ y follow from products with the modes, so H is never formed.
"""

import numpy as np

from ..frames import Array
from .compiler import kernel

RIDGE = 1e-12  # of the Gram matrix, for users that cannot be told apart
_LANES = 32  # systems that are solved side by side, along the last axis, so that the loops vectorize


def grams(products: Array, basis: Array) -> Array:
    """G, (places, symbols, n_tx, n_tx), in double precision.

    `products` has mₖᵢᴴ mₗⱼ, (places, n_tx · modes, n_tx · modes), and `basis` is (symbols, n_tx, modes).
    """
    _, n_tx, count = basis.shape
    pairs = np.einsum("ski,slj->klsij", basis.conj(), basis).reshape(n_tx, n_tx, -1, count**2).astype(complex)
    by_users = products.reshape(-1, n_tx, count, n_tx, count).transpose(1, 3, 2, 4, 0)
    return (pairs @ by_users.reshape(n_tx, n_tx, count**2, -1).astype(complex)).transpose(3, 2, 0, 1)


def _solvers_twin(products: Array, basis: Array, levels: Array) -> tuple[Array, Array]:
    """The unbiased MMSE solvers, (places, symbols, n_tx, n_tx), and the noise variances that they leave.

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
    return (inverse * scale[..., None]).astype(products.dtype), variances.astype(np.float32)


@kernel(_solvers_twin, "const complex64[:,:,:]", "const complex64[:,:,:]", "const float64[:,:]")
def solvers(products: Array, basis: Array, levels: Array) -> tuple[Array, Array]:
    places, (symbols, n_tx, modes) = len(products), basis.shape
    result = np.empty((places, symbols, n_tx, n_tx), np.complex64)
    variances = np.empty((places, symbols, n_tx), np.float32)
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
            variances[place, symbol, k] = levels[place, symbol] * diagonal * scale if scale else np.inf
        for column in range(n_tx):
            above, right, sign = stored(k, column)
            for lane in range(lanes):
                real, imag = matrix[0, above, right, lane], sign * matrix[1, above, right, lane]
                entry = complex(-factor[0, lane] * real, -factor[0, lane] * imag)
                result[np.uint64(first + lane), symbol, k, column] = entry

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
    """The `solvers` times Hᴴ y: (places, symbols, n_tx). `matched` has mₖᵢᴴ y, (…, n_tx · modes)."""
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
                value = matched[place, symbol, np.uint64(k * modes + mode)]
                total += value * basis[symbol, k, mode].conjugate()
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
    # In real arithmetic, on the parts as they lie in memory. Two users and two symbols are taken at a time,
    # so that each value that is loaded serves several of the eight sums.
    (frames, symbols, carriers, n_rx), n_tx, index = data.shape, filters.shape[2], np.uint64
    out = np.empty((frames, n_tx, symbols, carriers), np.complex64)
    parts = data.view(np.float32)
    # A user's weights on those parts, for the real and for the imaginary part of its symbol.
    to_real, to_imag = np.empty((n_tx, 2 * n_rx), np.float32), np.empty((n_tx, 2 * n_rx), np.float32)

    def two_by_two(frame: int, carrier: int, s: np.uint64, t: np.uint64, j: np.uint64, k: np.uint64) -> None:
        """The symbols s and t of the users j and k."""
        js_real = js_imag = ks_real = ks_imag = jt_real = jt_imag = kt_real = kt_imag = np.float32(0)
        for n in range(2 * n_rx):
            at_s, at_t = parts[frame, s, carrier, n], parts[frame, t, carrier, n]
            js_real, js_imag = js_real + to_real[j, n] * at_s, js_imag + to_imag[j, n] * at_s
            ks_real, ks_imag = ks_real + to_real[k, n] * at_s, ks_imag + to_imag[k, n] * at_s
            jt_real, jt_imag = jt_real + to_real[j, n] * at_t, jt_imag + to_imag[j, n] * at_t
            kt_real, kt_imag = kt_real + to_real[k, n] * at_t, kt_imag + to_imag[k, n] * at_t
        out[frame, j, s, carrier] = complex(js_real, js_imag)
        out[frame, k, s, carrier] = complex(ks_real, ks_imag)
        out[frame, j, t, carrier] = complex(jt_real, jt_imag)
        out[frame, k, t, carrier] = complex(kt_real, kt_imag)

    for frame, carrier in np.ndindex(frames, carriers):
        for user in range(n_tx):
            for antenna in range(n_rx):
                weight = filters[frame, carrier, user, antenna]
                to_real[user, 2 * antenna], to_real[user, 2 * antenna + 1] = weight.real, -weight.imag
                to_imag[user, 2 * antenna], to_imag[user, 2 * antenna + 1] = weight.imag, weight.real
        for symbol in range(0, symbols, 2):
            next_symbol = index(min(symbol + 1, symbols - 1))  # An odd one out is done twice.
            for user in range(0, n_tx, 2):
                next_user = index(min(user + 1, n_tx - 1))
                two_by_two(frame, carrier, index(symbol), next_symbol, index(user), next_user)
    return out

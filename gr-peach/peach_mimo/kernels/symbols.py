"""The loops that touch every data symbol. A row holds the symbols of one user in one frame."""

from math import factorial

import numpy as np

from ..frames import Array, phasors
from .compiler import kernel

_ROWS = "const complex64[:,:]"
_REALS = "const float32[:]"
_EDGES = "const int64[:]"
# sin x / x and cos x for |x| ≤ π/2, as polynomials in x², highest power first: Taylor's, good to 10⁻⁷.
_SINE = tuple(np.float32((-1) ** k / factorial(2 * k + 1)) for k in reversed(range(6)))
_COSINE = tuple(np.float32((-1) ** k / factorial(2 * k)) for k in reversed(range(7)))


def _turn_twin(symbols: Array, sign: int, phases: Array, clocks: Array, levers: Array, gains: Array) -> Array:
    """symbols[r, n] · gains[r] · exp(j sign (phases[r, t] + clocks[r] · levers[n])).

    A row's symbols fall into equal parts t, one for each of its `phases`. `clocks` has each row's sample
    clock error, and `levers` the phase that a unit of that gives each symbol.
    """
    angles = np.repeat(phases, symbols.shape[1] // phases.shape[1], 1) + np.outer(clocks, levers)
    return symbols * gains[:, None] * phasors(sign * angles)


@kernel(_turn_twin, _ROWS, "int64", "const float32[:,:]", _REALS, _REALS, _REALS)
def turn(symbols: Array, sign: int, phases: Array, clocks: Array, levers: Array, gains: Array) -> Array:
    single = np.float32
    (rows, length), parts = symbols.shape, phases.shape[1]
    width = length // parts
    turned = np.empty((rows, length), np.complex64)
    repeated = np.empty(length, single)  # a row's phases, with one for each symbol
    for row in range(rows):
        if width > 1:
            for part in range(parts):
                for n in range(np.uint64(part * width), np.uint64((part + 1) * width)):
                    repeated[n] = phases[row, part]
        angles = repeated if width > 1 else phases[row]
        clock, gain = clocks[row], gains[row]
        for n in range(length):
            # The library's sine does not vectorize. Half the wrapped angle is in the polynomials' range,
            # and the double-angle formulas give the whole.
            cycles = (angles[n] + clock * levers[n]) * single(sign * 0.5 / np.pi)
            half = (cycles - np.rint(cycles)) * single(np.pi)
            sine = cosine = single(0)
            for coefficient in _SINE:
                sine = sine * (half * half) + coefficient
            for coefficient in _COSINE:
                cosine = cosine * (half * half) + coefficient
            sine *= half
            rotation = complex(gain * (cosine * cosine - sine * sine), gain * single(2) * sine * cosine)
            turned[row, n] = symbols[row, n] * rotation
    return turned


def _slice_twin(values: Array, step: float, highest: float) -> Array:
    """The nearest odd multiple of step / 2 to each of the flat real `values`, up to `highest` steps."""
    return np.clip(np.floor(values / step) + 0.5, -highest, highest) * step


@kernel(_slice_twin, _REALS, "float32", "float32")
def slice_levels(values: Array, step: float, highest: float) -> Array:
    levels = np.empty(len(values), np.float32)
    for n in range(len(values)):
        rank = np.floor(values[n] / step) + np.float32(0.5)
        rank = highest if rank > highest else rank
        rank = -highest if rank < -highest else rank
        levels[n] = rank * step
    return levels


def _errors_twin(symbols: Array, decided: Array) -> Array:
    """Means over each row, (5, rows), for the symbols x and the decisions d on them.

    They are of |x|², |x − d|², |d|², Re x d*, and the radial error (Re x d* − |d|²)² / |d|².
    """
    product, decided_power = (symbols * decided.conj()).real, np.abs(decided) ** 2
    radial = (product - decided_power) ** 2 / decided_power
    terms = np.abs(symbols) ** 2, np.abs(symbols - decided) ** 2, decided_power, product, radial
    return np.array([each.mean(1, dtype=float) for each in terms])


@kernel(_errors_twin, _ROWS, _ROWS)
def errors(symbols: Array, decided: Array) -> Array:
    rows, length = symbols.shape
    means = np.empty((5, rows))
    for row in range(rows):
        power = error = decided_powers = products = radial = np.float32(0)
        for n in range(length):
            x, d = symbols[row, n], decided[row, n]
            product = x.real * d.real + x.imag * d.imag
            decided_power = d.real * d.real + d.imag * d.imag
            power += x.real * x.real + x.imag * x.imag
            error += (x.real - d.real) * (x.real - d.real) + (x.imag - d.imag) * (x.imag - d.imag)
            decided_powers += decided_power
            products += product
            radial += (product - decided_power) * (product - decided_power) / decided_power
        for index, total in enumerate((power, error, decided_powers, products, radial)):
            means[index, row] = total / length
    return means


def _products_twin(symbols: Array, decided: Array, edges: Array) -> Array:
    """Σ x d* over the blocks that begin at the `edges`: (rows, blocks)."""
    return np.add.reduceat(symbols * decided.conj(), edges, 1)


@kernel(_products_twin, _ROWS, _ROWS, _EDGES)
def block_products(symbols: Array, decided: Array, edges: Array) -> Array:
    rows, length = symbols.shape
    sums = np.empty((rows, len(edges)), np.complex64)
    for row, block in np.ndindex(sums.shape):
        real = imag = np.float32(0)
        stop = edges[block + 1] if block + 1 < len(edges) else length
        for n in range(np.uint64(edges[block]), np.uint64(stop)):
            x, d = symbols[row, n], decided[row, n]
            real += x.real * d.real + x.imag * d.imag
            imag += x.imag * d.real - x.real * d.imag
        sums[row, block] = complex(real, imag)
    return sums


def _neighbours_twin(symbols: Array, decided: Array) -> Array:
    """Σ Re (x − d)(n) · (d(n + 1) − d(n − 1))*, a decision-directed measure of the timing error.

    The result is (2, rows): each row's plain sum, and that weighted by a ramp from −1 to 1.
    """
    products = ((symbols - decided)[:, 1:-1] * (decided[:, 2:] - decided[:, :-2]).conj()).real
    return np.array([products.sum(1), products @ np.linspace(-1, 1, symbols.shape[1])[1:-1]])


@kernel(_neighbours_twin, _ROWS, _ROWS)
def neighbour_sums(symbols: Array, decided: Array) -> Array:
    (rows, length), single, one = symbols.shape, np.float32, np.uint64(1)
    sums, step = np.empty((2, rows)), single(2 / max(length - 1, 1))
    for row in range(rows):
        plain = ramped = single(0)
        for n in range(one, np.uint64(length - 1)):
            error, slope = symbols[row, n] - decided[row, n], decided[row, n + one] - decided[row, n - one]
            product = error.real * slope.real + error.imag * slope.imag
            plain += product
            ramped += (single(np.int32(n)) * step - single(1)) * product
        sums[0, row], sums[1, row] = plain, ramped
    return sums


def _powers_twin(symbols: Array, squarings: int, edges: Array) -> tuple[Array, Array]:
    """The M-th powers of the symbols, by one to three `squarings`, which remove the modulation.

    The results are their sums over the blocks that begin at the `edges`, (rows, blocks), and their energies.
    """
    powers = symbols ** (2**squarings)
    return np.add.reduceat(powers, edges, 1), (np.abs(powers) ** 2).sum(1)


@kernel(_powers_twin, _ROWS, "int64", _EDGES)
def power_sums(symbols: Array, squarings: int, edges: Array) -> tuple[Array, Array]:
    (rows, length), single = symbols.shape, np.float32
    sums = np.empty((rows, len(edges)), np.complex64)
    energies = np.empty(rows, single)
    parts = np.empty((2, length), single)  # the real and the imaginary parts of a row's powers
    for row in range(rows):
        energy = single(0)
        for n in range(length):
            power = symbols[row, n] * symbols[row, n]
            power = power * power if squarings > 1 else power
            power = power * power if squarings > 2 else power
            parts[0, n], parts[1, n] = power.real, power.imag
            energy += power.real * power.real + power.imag * power.imag
        for block in range(len(edges)):
            real = imag = single(0)
            stop = edges[block + 1] if block + 1 < len(edges) else length
            for n in range(np.uint64(edges[block]), np.uint64(stop)):
                real += parts[0, n]
                imag += parts[1, n]
            sums[row, block] = complex(real, imag)
        energies[row] = energy
    return sums, energies


def _interpolate_twin(values: Array, before: Array, fractions: Array) -> Array:
    """Each row of `values` at the places that lie `fractions` of the way from `before` to the next."""
    return values[:, before] * (1 - fractions) + values[:, before + 1] * fractions


@kernel(_interpolate_twin, "const float32[:,:]", _EDGES, _REALS)
def interpolate(values: Array, before: Array, fractions: Array) -> Array:
    result = np.empty((len(values), len(before)), np.float32)
    for row in range(len(values)):
        for n in range(len(before)):
            first, second = values[row, np.uint64(before[n])], values[row, np.uint64(before[n] + 1)]
            result[row, n] = first + (second - first) * fractions[n]
    return result

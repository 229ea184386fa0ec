"""Layered min-sum decoding of a quasi-cyclic LDPC code in 16-bit integers.

Edge e of the base graph joins check i of its row to bit (i + shifts[e]) mod Z of the column columns[e]. The
edges of row r are those from row_starts[r] to row_starts[r + 1]. A check sends each bit the product of the
other bits' signs, times the least of their magnitudes. That overstates belief propagation's message, and is
therefore scaled and offset (Chen and others, "Reduced-Complexity Decoding of LDPC Codes", 2005). *Layered*
means that the bits are updated after each row (Hocevar, "A Reduced Complexity Decoder Architecture via
Layered Decoding of LDPC Codes", 2004).
"""

from itertools import pairwise

import numpy as np

from ..frames import Array
from .compiler import kernel

LLR_UNIT = 16  # the integer that stands for a log-likelihood ratio of 1
LARGEST = 1000  # of a message or an input. A bit has at most 30 checks, and so no sum overflows.
CORE_ROWS = 4  # Every later row only adds a parity bit of its own, so these tell whether the rest is right.
_SCALE_BITS = 4
_SCALE = 15  # over 2 ** _SCALE_BITS: a message is 15/16 of the smallest magnitude,
_OFFSET = 5  # less this many sixteenths of a log-likelihood ratio of 1
_SIGN_SHIFT = 15  # spreads a sign bit over the whole integer
_VECTOR = 64  # Copies are rounded up to so many values, which leaves no slow remainder.
_NUMBERS = "const int64[:]"


def _twin(
    row_starts: Array, columns: Array, shifts: Array, order: Array, most_iterations: int, llrs: Array
) -> Array:
    """Decode `llrs`, (blocks, columns, Z), in place, with the rows in that `order`. Positive is 0.

    A later row's own parity bits, on its last edge, hear from no other row. So they are left as they came.
    The result has the iterations after which each block met its core checks, or 0 where it never did.
    """
    size = llrs.shape[2]
    places = columns[:, None] * size + (np.arange(size) + shifts[:, None]) % size
    rows = [slice(start, stop) for start, stop in pairwise(row_starts)]
    iterations = np.zeros(len(llrs), np.int64)
    for block, bits in enumerate(llrs.reshape(len(llrs), -1)):
        messages = np.zeros(places.shape, np.int16)
        for iteration in range(1, most_iterations + 1):
            for row in order:
                edges = rows[row]
                incoming = bits[places[edges]] - messages[edges]
                magnitudes = np.minimum(np.abs(incoming), LARGEST)
                least, second = np.sort(magnitudes, 0)[:2]
                of_others = np.where(magnitudes == least, second, least)
                outgoing = np.maximum((of_others * _SCALE >> _SCALE_BITS) - _OFFSET, 0)
                negative = (np.bitwise_xor.reduce(incoming) ^ incoming) < 0  # XOR multiplies the sign bits.
                messages[edges] = np.where(negative, -outgoing, outgoing)
                if row >= CORE_ROWS:
                    messages[edges.stop - 1] = 0
                bits[places[edges]] = incoming + messages[edges]
            if all(np.bitwise_xor.reduce(bits[places[edges]]).min() >= 0 for edges in rows[:CORE_ROWS]):
                iterations[block] = iteration
                break
    return iterations


@kernel(_twin, _NUMBERS, _NUMBERS, _NUMBERS, _NUMBERS, "int64", "int16[:,:,:]")
def decode(
    row_starts: Array, columns: Array, shifts: Array, order: Array, most_iterations: int, llrs: Array
) -> Array:
    # A column has room for its bits twice in a row. They are valid in one window of that, which slides to
    # each edge's shift, and so a rotation is one slice. Stores limit the speed, and the loops make few.
    short, index = np.int16, np.uint64
    blocks, width, size = llrs.shape
    checks = index(size)
    bits = np.zeros((width, 2 * (size + _VECTOR)), short)
    windows = np.zeros(width, np.int64)  # where each column's window begins
    messages = np.empty((row_starts[-1], size), short)
    # For each check of the present row: its two smallest magnitudes, and the XOR of all its inputs.
    least, second, signs = np.empty(size, short), np.empty(size, short), np.empty(size, short)
    usual = np.empty(size, short)  # what it sends a positive input, unless that is its smallest
    iterations = np.zeros(blocks, np.int64)

    def slide(column: np.uint64, shift: int) -> np.uint64:
        """Move the column's window, by copying the bits that leave it to its other end. Return its start."""
        old, new = windows[column], _VECTOR + shift
        count = -(-abs(new - old) // _VECTOR) * _VECTOR
        source, target = (old, old + size) if new > old else (old + size - count, old - count)
        for i in range(index(count)):
            bits[column, index(target) + i] = bits[column, index(source) + i]
        windows[column] = new
        return index(new)

    def find_least(first: np.uint64, stop: np.uint64) -> None:
        """Fill `least`, `second` and `signs` from these edges: in pairs, after one alone if they are odd."""
        odd = (stop - first) % index(2)
        for i in range(checks):
            least[i], second[i], signs[i] = LARGEST, LARGEST, 0
        if odd:
            column = index(columns[first])
            start = slide(column, shifts[first])
            for i in range(checks):
                incoming = short(bits[column, start + i] - messages[first, i])
                least[i], signs[i] = min(max(incoming, short(-incoming)), short(LARGEST)), incoming
        for edge in range(first + odd, stop, index(2)):
            other = edge + index(1)
            column, other_column = index(columns[edge]), index(columns[other])
            start, other_start = slide(column, shifts[edge]), slide(other_column, shifts[other])
            for i in range(checks):
                a = short(bits[column, start + i] - messages[edge, i])
                b = short(bits[other_column, other_start + i] - messages[other, i])
                abs_a, abs_b, lowest = max(a, short(-a)), max(b, short(-b)), least[i]
                lower, higher = min(abs_a, abs_b), max(abs_a, abs_b)
                second[i] = min(min(second[i], higher), max(lowest, lower))
                least[i] = min(lowest, lower)
                signs[i] ^= a ^ b

    def make_messages() -> None:
        """Fill `usual`, and turn `second` into what the smallest input is sent if it is positive."""
        for i in range(checks):
            low = max(short(short(short(least[i] * _SCALE) >> _SCALE_BITS) - _OFFSET), short(0))
            high = max(short(short(short(second[i] * _SCALE) >> _SCALE_BITS) - _OFFSET), short(0))
            flip = short(signs[i] >> _SIGN_SHIFT)  # All ones negates, by the two's complement.
            usual[i], second[i] = (low ^ flip) - flip, (high ^ flip) - flip

    def send(edge: np.uint64) -> None:
        """Replace the edge's messages, and update its bits."""
        column = index(columns[edge])
        start = index(windows[column])
        for i in range(checks):
            incoming = short(bits[column, start + i] - messages[edge, i])
            to_others = usual[i]
            to_least = second[i]
            if_positive = to_least if max(incoming, short(-incoming)) == least[i] else to_others
            flip = short(incoming >> _SIGN_SHIFT)
            message = short((if_positive ^ flip) - flip)
            messages[edge, i], bits[column, start + i] = message, incoming + message

    def core_holds() -> bool:
        """Whether the signs of the bits meet all checks of the core rows."""
        for row in range(CORE_ROWS):
            signs[:] = 0
            for edge in range(row_starts[row], row_starts[row + 1]):
                column = index(columns[edge])
                start = slide(column, shifts[edge])
                for i in range(checks):
                    signs[i] ^= bits[column, start + i]
            failed = short(0)
            for i in range(checks):
                failed = short(failed | signs[i])
            if failed < 0:
                return False
        return True

    for block in range(blocks):
        messages[:], windows[:] = 0, _VECTOR
        for column in range(width):
            for i in range(checks):
                bits[column, index(_VECTOR) + i] = llrs[block, column, i]
        for iteration in range(1, most_iterations + 1):
            for row in order:
                first, stop = index(row_starts[row]), index(row_starts[row + 1])
                find_least(first, stop)
                make_messages()
                for edge in range(first, stop - index(row >= CORE_ROWS)):
                    send(index(edge))
            if core_holds():
                iterations[block] = iteration
                break
        for column in range(width):
            start = slide(index(column), 0)
            for i in range(checks):
                llrs[block, column, i] = bits[column, start + i]
    return iterations


def _quantize_twin(soft_bits: Array) -> Array:
    """Flat ln P(1) / P(0) to the decoder's integers."""
    return np.rint(np.clip(soft_bits * np.float32(-LLR_UNIT), -LARGEST, LARGEST)).astype(np.int16)


@kernel(_quantize_twin, "const float32[:]")
def quantize(soft_bits: Array) -> Array:
    llrs, largest = np.empty(len(soft_bits), np.int16), np.float32(LARGEST)
    for n in range(len(soft_bits)):
        scaled = soft_bits[n] * np.float32(-LLR_UNIT)
        scaled = largest if scaled > largest else scaled
        scaled = -largest if scaled < -largest else scaled
        llrs[n] = np.int32(np.rint(scaled))
    return llrs

"""Layered min-sum decoding of a quasi-cyclic LDPC code (Hocevar, 2004), in 16-bit integers.

Edge e of the base graph joins check i of its row to bit (i + shifts[e]) mod Z of the column columns[e]. The
edges of row r are those from row_starts[r] to row_starts[r + 1]. A check sends each bit the product of the
other bits' signs, times the least of their magnitudes. That overstates belief propagation's message, and is
therefore scaled and offset (Chen and others, 2005).
"""

from itertools import pairwise

import numpy as np

from ..frames import Array
from .compiler import kernel

LLR_UNIT = 16  # the integer that stands for a log-likelihood ratio of 1
LARGEST = 1000  # of a message or an input. A bit has at most 30 checks, and so no sum overflows.
CORE_ROWS = 4  # Every later row only adds a parity bit of its own, so these tell whether the rest is right.
_SCALE, _SCALE_BITS, _OFFSET = 15, 4, 5  # a message is 15/16 of the least magnitude, less 5/16


def _twin(row_starts: Array, columns: Array, shifts: Array, most_iterations: int, llrs: Array) -> Array:
    """Decode `llrs`, (blocks, columns, Z), in place. Positive is 0.

    The result has the iterations after which each block met its core checks, or 0 where it never did.
    """
    size = llrs.shape[2]
    places = columns[:, None] * size + (np.arange(size) + shifts[:, None]) % size
    rows = [slice(start, stop) for start, stop in pairwise(row_starts)]
    iterations = np.zeros(len(llrs), np.int64)
    for block, bits in enumerate(llrs.reshape(len(llrs), -1)):
        messages = np.zeros(places.shape, np.int16)
        for iteration in range(1, most_iterations + 1):
            for edges in rows:
                incoming = bits[places[edges]] - messages[edges]
                magnitudes = np.minimum(np.abs(incoming), LARGEST)
                least, second = np.sort(magnitudes, 0)[:2]
                of_others = np.where(magnitudes == least, second, least)
                outgoing = np.maximum((of_others * _SCALE >> _SCALE_BITS) - _OFFSET, 0)
                negative = np.bitwise_xor.reduce(incoming) ^ incoming < 0
                messages[edges] = np.where(negative, -outgoing, outgoing)
                bits[places[edges]] = incoming + messages[edges]
            if all(np.bitwise_xor.reduce(bits[places[edges]]).min() >= 0 for edges in rows[:CORE_ROWS]):
                iterations[block] = iteration
                break
    return iterations


@kernel(_twin, "const int64[:]", "const int64[:]", "const int64[:]", "int64", "int16[:,:,:]")
def decode(row_starts: Array, columns: Array, shifts: Array, most_iterations: int, llrs: Array) -> Array:
    # Each column is held twice in a row, turned as its latest edge left it, so any rotation is one slice.
    # The casts keep the loops in 16 bits, and unsigned indices spare them the test for negative ones.
    short, index = np.int16, np.uint64
    blocks, width, size = llrs.shape
    checks = index(size)
    bits, turns = np.empty((width, 2 * size), short), np.zeros(width, np.int64)
    messages = np.empty((row_starts[-1], size), short)
    least, second, signs = np.empty(size, short), np.empty(size, short), np.empty(size, short)
    iterations = np.zeros(blocks, np.int64)

    def start_of(edge: int) -> np.uint64:
        turn = shifts[edge] - turns[columns[edge]]
        return index(turn + size if turn < 0 else turn)

    def update(row: int) -> None:
        for i in range(checks):
            least[i], second[i], signs[i] = LARGEST, LARGEST, 0
        for edge in range(index(row_starts[row]), index(row_starts[row + 1])):
            column, start = index(columns[edge]), start_of(edge)
            for i in range(checks):
                incoming = short(bits[column, start + i] - messages[edge, i])
                magnitude = max(incoming, short(-incoming))
                second[i] = min(second[i], max(least[i], magnitude))
                least[i] = min(least[i], magnitude)
                signs[i] ^= incoming
                messages[edge, i] = incoming
        for edge in range(index(row_starts[row]), index(row_starts[row + 1])):
            column = index(columns[edge])
            for i in range(checks):
                incoming, lowest, next_lowest = messages[edge, i], least[i], second[i]
                of_others = next_lowest if max(incoming, short(-incoming)) == lowest else lowest
                outgoing = max(short(short(short(of_others * _SCALE) >> _SCALE_BITS) - _OFFSET), short(0))
                message = short(-outgoing) if short(signs[i] ^ incoming) < 0 else outgoing
                messages[edge, i] = message
                bits[column, i] = incoming + message
            for i in range(checks):
                bits[column, checks + i] = bits[column, i]
            turns[column] = shifts[edge]

    def core_holds() -> bool:
        for row in range(CORE_ROWS):
            signs[:] = 0
            for edge in range(row_starts[row], row_starts[row + 1]):
                column, start = index(columns[edge]), start_of(edge)
                for i in range(checks):
                    signs[i] ^= bits[column, start + i]
            failed = short(0)
            for i in range(checks):
                failed = short(failed | signs[i])
            if failed < 0:
                return False
        return True

    for block in range(blocks):
        messages[:], turns[:] = 0, 0
        for column in range(width):
            for i in range(checks):
                bits[column, i] = bits[column, checks + i] = llrs[block, column, i]
        for iteration in range(1, most_iterations + 1):
            for row in range(len(row_starts) - 1):
                update(row)
            if core_holds():
                iterations[block] = iteration
                break
        for column in range(width):
            start = index(size - turns[column])
            for i in range(checks):
                llrs[block, column, i] = bits[column, start + i]
    return iterations

"""NR's LDPC code (TS 38.212, 5.3.2).

A code word c meets H c = 0 over GF(2). H is a base graph "lifted" by Z: each edge of the graph becomes a
Z × Z identity matrix, rotated by that edge's shift, and all else is zero. So a column of the graph stands for
Z bits, and a row for Z checks. The columns are

    information (22 or 10) | core parity (4) | one more of parity for each row after the 4 core rows

The first two columns are punctured: they are never sent, and neither are filler bits. All others are the
*coded bits*, from which `rate_matching` chooses.
"""

from functools import cache, cached_property, lru_cache
from pathlib import Path

import numpy as np

from ..frames import Array
from ..kernels import min_sum
from ..kernels.min_sum import CORE_ROWS, LARGEST

INFORMATION_COLUMNS = {1: 22, 2: 10}  # by base graph
LARGEST_LIFTING = 384
# Each lifting size Z, and the set that it belongs to (Table 5.3.2-1).
LIFTING_SETS = {
    base << power: index
    for index, base in enumerate((2, 3, 5, 7, 9, 11, 13, 15))
    for power in range(8)
    if base << power <= LARGEST_LIFTING
}
PUNCTURED_COLUMNS = 2
_MOST_ITERATIONS = 25  # Twice as many gain under 0.1 dB.
_MOST_UNDECIDED = 0.01  # the share of a decoded block's bits that may have a ratio of exactly 0


@cache
def edge_table(number: int) -> Array:
    """Table 5.3.2-2 or 5.3.2-3, as (edges, 10): row, column, and the shift in each lifting set."""
    return np.loadtxt(
        Path(__file__).with_name("tables") / f"base_graph_{number}.csv", np.int64, delimiter=","
    )


class LDPC:
    """The code for blocks of one size.

    base_graph   1 or 2
    lifting      Z, a key of `LIFTING_SETS`
    information  bits in a block, K′. Filler bits, which are zero and are not sent, complete the information
                 columns
    length       how many of a block's coded bits are in use, from the first on

    Rows whose parity is not sent tell the decoder nothing, and are left out.
    """

    def __init__(self, base_graph: int, lifting: int, information: int, length: int) -> None:
        self._lifting, self._information = lifting, information
        self._first_parity = INFORMATION_COLUMNS[base_graph]  # a column
        edges = edge_table(base_graph)
        # The places of the coded bits in the code word.
        places = np.arange(PUNCTURED_COLUMNS * lifting, (edges[-1, 1] + 1) * lifting)
        not_filler = (places < information) | (places >= self._first_parity * lifting)
        self._sent = places[not_filler][:length]

        last_column = self._sent[-1] // lifting
        rows = max(last_column + 1 - self._first_parity, CORE_ROWS)
        edges = edges[edges[:, 0] < rows]
        self._width = self._first_parity + rows  # columns
        self._row_starts = np.searchsorted(edges[:, 0], np.arange(rows + 1))  # each row's first edge
        self._columns = edges[:, 1].copy()
        self._shifts = edges[:, 2 + LIFTING_SETS[lifting]] % lifting
        # The decoder's order of rows. One with both punctured columns has nothing to say until one of them is
        # known, and one with few edges says the most. This saves a fifth of the iterations at rate 1/2.
        punctured = np.add.reduceat(self._columns < PUNCTURED_COLUMNS, self._row_starts[:-1], dtype=int)
        self._order = np.lexsort((np.diff(self._row_starts), punctured))

    @cached_property
    def _edge_bits(self) -> Array:
        """(edges, Z): the bit of the code word that each edge joins to each of its row's Z checks."""
        size = self._lifting
        return self._columns[:, None] * size + (np.arange(size) + self._shifts[:, None]) % size

    def encode(self, bits: Array) -> Array:
        """(blocks, information) to (blocks, length).

        The parity is found by back substitution, one column at a time: a row with a single unknown column
        sets that to the sum of its known ones.
        """
        size, starts = self._lifting, self._row_starts
        word = np.zeros((len(bits), self._width * size), np.uint8)
        word[:, : self._information] = bits
        columns = word.reshape(len(bits), self._width, size)  # a view

        def syndrome(first_row: int, stop_row: int) -> Array:
            """The sum of these rows' checks, (blocks, Z), with the unknown parity still at 0."""
            checked_bits = self._edge_bits[starts[first_row] : starts[stop_row]]
            return np.bitwise_xor.reduce(word.take(checked_bits, 1), 1)

        # In the sum of the core rows, the core parity cancels in pairs, but for one of the three edges of its
        # first column. The other two have equal shifts, so the XOR of all three is the shift that is left.
        core_edges = slice(starts[CORE_ROWS])
        shifts = self._shifts[core_edges][self._columns[core_edges] == self._first_parity]
        columns[:, self._first_parity] = np.roll(syndrome(0, CORE_ROWS), np.bitwise_xor.reduce(shifts), 1)
        # The first three core rows then each have one unknown column, unrotated, and so has every later row.
        for row in range(CORE_ROWS - 1):
            columns[:, self._first_parity + row + 1] = syndrome(row, row + 1)
        for row in range(CORE_ROWS, len(starts) - 1):
            columns[:, self._first_parity + row] = syndrome(row, row + 1)
        return word.take(self._sent, 1)

    def decode(self, soft_bits: Array) -> tuple[Array, Array]:
        """ln P(1) / P(0), (blocks, length), to the bits, (blocks, information), and who has converged."""
        blocks = len(soft_bits)
        llrs = self._code_word_llrs(soft_bits)
        by_column = llrs.reshape(blocks, -1, self._lifting)  # a view, which the decoder updates
        # Later redundancy versions leave gaps in the parity.
        is_heard = by_column[:, self._first_parity :].any((0, 2))
        order = self._order[is_heard[self._order] | (self._order < CORE_ROWS)]
        iterations = min_sum.decode(
            self._row_starts, self._columns, self._shifts, order, _MOST_ITERATIONS, by_column
        )
        # A bit of which nothing is known would be read as 0, and all zeros pass every check and every CRC.
        # A few come out at 0 by chance, since decoding stops as soon as the checks hold.
        information = llrs[:, : self._information]
        undecided = np.array([np.count_nonzero(each) for each in information == 0])
        converged = (iterations > 0) & (undecided <= 1 + _MOST_UNDECIDED * self._information)
        return (information < 0).view(np.uint8), converged

    def _code_word_llrs(self, soft_bits: Array) -> Array:
        """(blocks, bits of a code word), as the decoder's integers. Positive is 0.

        Filler bits are certain, and bits that were not sent are 0: unknown.
        """
        blocks = len(soft_bits)
        rounded = min_sum.quantize(np.ascontiguousarray(soft_bits, np.float32).ravel()).reshape(blocks, -1)
        punctured, parity_start = PUNCTURED_COLUMNS * self._lifting, self._first_parity * self._lifting
        systematic = rounded[:, : self._information - punctured]
        parity = rounded[:, systematic.shape[1] :]
        llrs = np.zeros((blocks, self._width * self._lifting), np.int16)
        llrs[:, punctured : punctured + systematic.shape[1]] = systematic
        llrs[:, self._information : parity_start] = LARGEST
        llrs[:, parity_start : parity_start + parity.shape[1]] = parity
        return llrs


shared_code = lru_cache(64)(LDPC)  # Grants change from slot to slot, and many have the same sizes.

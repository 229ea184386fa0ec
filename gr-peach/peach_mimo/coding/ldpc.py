"""NR's LDPC code (TS 38.212, 5.3.2), and which of its bits are sent (5.4.2.1, redundancy version 0).

A base graph has a column for each Z bits and a row for each Z checks. Its columns are the information, four
of core parity, and one more of parity for each later row. The first two columns are never sent.
"""

from functools import cache, cached_property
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
_PUNCTURED_COLUMNS = 2
_MOST_ITERATIONS = 25  # Twice as many gain under 0.1 dB.
_BY_CHANCE = 0.01  # of the bits


@cache
def _base_graph(number: int) -> Array:
    return np.loadtxt(
        Path(__file__).with_name("tables") / f"base_graph_{number}.csv", np.int64, delimiter=","
    )


class LDPC:
    """Code blocks of `information` bits, of which at most `longest` coded bits are sent.

    The information columns are filled up with zeros, which are not sent either. Rows whose parity is not sent
    tell the decoder nothing, and are left out.
    """

    def __init__(self, base_graph: int, lifting: int, information: int, longest: int) -> None:
        self._lifting, self._information = lifting, information
        self._core = INFORMATION_COLUMNS[base_graph]  # the first column of core parity
        table = _base_graph(base_graph)
        places = np.arange(_PUNCTURED_COLUMNS * lifting, (table[-1, 1] + 1) * lifting)
        self._sent = places[(places < information) | (places >= self._core * lifting)][:longest]
        rows = max(self._sent[-1] // lifting + 1 - self._core, CORE_ROWS)
        table = table[table[:, 0] < rows]
        self._width = self._core + rows
        self._row_starts = np.searchsorted(table[:, 0], np.arange(rows + 1))
        self._columns, self._shifts = table[:, 1].copy(), table[:, 2 + LIFTING_SETS[lifting]] % lifting

    @cached_property
    def _places(self) -> Array:
        """For each edge, the bits of its Z checks."""
        size = self._lifting
        return self._columns[:, None] * size + (np.arange(size) + self._shifts[:, None]) % size

    def encode(self, bits: Array, count: int) -> Array:
        """(blocks, information) to (blocks, count). Past the code's lowest rate, the bits repeat."""
        size, starts = self._lifting, self._row_starts
        word = np.zeros((len(bits), self._width * size), np.uint8)
        word[:, : self._information] = bits

        def unmet(first_row: int, stop_row: int) -> Array:
            """The checks that fail so far: (blocks, Z)."""
            return np.bitwise_xor.reduce(word.take(self._places[starts[first_row] : starts[stop_row]], 1), 1)

        # In the sum of the core rows all parity cancels, but for one rotation of its first column.
        in_core = self._shifts[: starts[CORE_ROWS]][self._columns[: starts[CORE_ROWS]] == self._core]
        first_parity = np.roll(unmet(0, CORE_ROWS), np.bitwise_xor.reduce(in_core), 1)
        word[:, self._core * size :][:, :size] = first_parity
        # Every other row then has one new column, unrotated. The last core row has none.
        for row in range(len(starts) - 1):
            if row != CORE_ROWS - 1:
                word[:, (self._core + row + (row < CORE_ROWS)) * size :][:, :size] = unmet(row, row + 1)
        return word.take(np.resize(self._sent, count), 1)

    def decode(self, soft_bits: Array) -> tuple[Array, Array]:
        """ln P(1) / P(0), (blocks, count), to the bits, (blocks, information), and which blocks converged."""
        blocks, size, period = len(soft_bits), self._lifting, len(self._sent)
        if soft_bits.shape[1] > period:
            padded = np.pad(soft_bits, ((0, 0), (0, -soft_bits.shape[1] % period)))
            soft_bits = padded.reshape(blocks, -1, period).sum(1)
        rounded = min_sum.quantize(np.ascontiguousarray(soft_bits, np.float32).ravel()).reshape(blocks, -1)
        llrs = np.zeros((blocks, self._width * size), np.int16)
        systematic = rounded[:, : self._information - _PUNCTURED_COLUMNS * size]
        parity = rounded[:, systematic.shape[1] :]
        llrs[:, _PUNCTURED_COLUMNS * size :][:, : systematic.shape[1]] = systematic
        llrs[:, self._information : self._core * size] = LARGEST
        llrs[:, self._core * size :][:, : parity.shape[1]] = parity
        iterations = min_sum.decode(
            self._row_starts, self._columns, self._shifts, _MOST_ITERATIONS, llrs.reshape(blocks, -1, size)
        )
        # A bit of which nothing is known would be read as 0, and all zeros pass every check and every CRC.
        # A few come out at 0 by chance, since decoding stops as soon as the checks hold.
        information = llrs[:, : self._information]
        unknown = np.array([np.count_nonzero(each) for each in information == 0])
        return (information < 0).view(np.uint8), (iterations > 0) & (
            unknown <= 1 + _BY_CHANCE * self._information
        )

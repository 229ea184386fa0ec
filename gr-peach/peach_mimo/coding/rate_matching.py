"""Which coded bits one transmission sends, and in what order (TS 38.212, 5.4.2)."""

from collections.abc import Iterator
from fractions import Fraction
from itertools import pairwise

import numpy as np

from ..frames import Array
from .ldpc import PUNCTURED_COLUMNS
from .segmentation import Segmentation

# By base graph: the columns that can be sent, N / Z, and the one at which each redundancy version starts in
# a full buffer (Table 5.4.2.1-2).
_COLUMNS = {1: 66, 2: 50}
_FIRST_COLUMNS = {1: (0, 17, 33, 56), 2: (0, 13, 25, 43)}
_LIMITED_RATE = Fraction(2, 3)  # R_LBRM: the lowest code rate of the largest block, in a limited buffer


class RateMatching:
    """A code block's coded bits lie in a circular buffer, which each redundancy version enters elsewhere.

    length, layers  the symbols in each layer, and how many layers there are
    bits            in a symbol, Q_m
    rv              the redundancy version, from 0 to 3
    tbs_lbrm_bits   TBS_LBRM, which limits the buffer; or None for a full one

    `reach` is how far into the buffer this transmission goes. Filler bits are not counted.
    """

    def __init__(
        self,
        segmentation: Segmentation,
        length: int,
        layers: int,
        bits: int,
        rv: int = 0,
        tbs_lbrm_bits: int | None = None,
    ) -> None:
        graph, lifting, blocks = segmentation.base_graph, segmentation.lifting, segmentation.blocks
        size = full_size = _COLUMNS[graph] * lifting  # N_cb and N
        if tbs_lbrm_bits is not None:
            if tbs_lbrm_bits < 8 * segmentation.size:
                raise ValueError(
                    f"tbs_lbrm_bits is the largest block that the user may send, in bits, and "
                    f"{tbs_lbrm_bits} is less than this block's {8 * segmentation.size}"
                )
            size = min(size, tbs_lbrm_bits // (blocks * _LIMITED_RATE))
        start = _FIRST_COLUMNS[graph][rv] * size // full_size * lifting  # k₀
        first_filler = segmentation.information - PUNCTURED_COLUMNS * lifting
        fillers = segmentation.with_filler - segmentation.information
        self._start, self._size = (at - min(max(at - first_filler, 0), fillers) for at in (start, size))
        # The code blocks share the symbols as evenly as they can, and the longer ones come last.
        shortest, longer_blocks = divmod(length, blocks)
        symbols = layers * (shortest + (np.arange(blocks) >= blocks - longer_blocks))  # E_r / Q_m
        self._bits, self._edges = bits, [0, *symbols.cumsum().tolist()]
        self.reach = min(self._start + int(symbols[-1]) * bits, self._size)

    def select(self, coded: Array) -> Array:
        """From the coded bits, (blocks, reach), to those of each symbol, (symbols, bits).

        The interleaver writes a block into Q_m rows, and reads a symbol's bits from each column.
        """
        parts = []
        for block, (first, stop) in zip(coded, pairwise(self._edges), strict=True):
            sent = [block[in_buffer] for _, in_buffer in self._laps((stop - first) * self._bits)]
            parts.append(np.concatenate([block[:0], *sent]).reshape(self._bits, -1).T)
        return np.concatenate(parts)

    def recover(self, soft: Array) -> Array:
        """The inverse of `select`, for soft bits. Repeated ones add up, and those not sent are 0."""
        coded = np.zeros((len(self._edges) - 1, self.reach), np.float32)
        for block, (first, stop) in zip(coded, pairwise(self._edges), strict=True):
            sent = soft[first:stop].T.ravel()
            for in_sent, in_buffer in self._laps(len(sent)):
                block[in_buffer] += sent[in_sent]
        return coded

    def _laps(self, count: int) -> Iterator[tuple[slice, slice]]:
        """For each lap of `count` bits around the buffer: its place among those bits, and in the buffer."""
        done, at = 0, self._start % self._size
        while done < count:
            step = min(count - done, self._size - at)
            yield slice(done, done + step), slice(at, at + step)
            done, at = done + step, 0

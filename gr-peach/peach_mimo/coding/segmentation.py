"""A transport block's size, its CRC and its code blocks (TS 38.214, 5.1.3.2; TS 38.212, 6.2.1 to 6.2.3)."""

import math
from bisect import bisect_left
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..frames import Array
from .ldpc import INFORMATION_COLUMNS, LARGEST_LIFTING, LIFTING_SETS
from .sequences import CRC16, CRC24A, CRC24B, remainder, with_crc

# TS 38.214, Table 5.1.3.2-1, in bytes.
_SMALL_SIZES = (
    *range(3, 25), *range(26, 50, 2), 51, 54, 57, 60, 63, 66, 69, 72, 76, 80, 84, 88, 92, 96, 101, 106, 111,
    116, 123, 129, 133, 141, 145, 149, 153, 157, 161, 165, 169, 177, 185, 193, 201, 209, 217, 225, 233, 241,
    253, 261, 269, 277, 285, 301, 309, 317, 325, 333, 341, 349, 357, 372, 388, 405, 421, 437, 453, 469, 478,
)  # fmt: skip
_SMALL_BLOCK = 3824  # bits; up to here the size comes from the table, and the CRC is the short one
_LEAST_LARGE_BLOCK = 3840  # bits; the least that the formula for larger blocks starts from
_LONG_CRC = 24  # bits, on a large transport block and on each of several code blocks
# Base graph 2 serves tiny blocks, small ones up to the middle rate, and all at low rates (TS 38.212, 6.2.2).
_TINY_BLOCK = 292  # bits
_MIDDLE_RATE = 0.67
_LOW_RATE = 0.25
# K_b, the information columns of base graph 2 that count for blocks of up to so many bits (TS 38.212, 5.2.2).
_SHORT_BLOCK_COLUMNS = {192: 6, 560: 8, 640: 9}


def payload_bytes(information: float, rate: float) -> int:
    """The transport block size in bytes, by steps 3 and 4 of TS 38.214, 5.1.3.2.

    information  N_info: resource elements × code rate × bits in a symbol × layers
    rate         the code rate R

    N_info is quantized. A small size then comes from a table, and a large one is rounded up until its code
    blocks are equal, and whole bytes.
    """
    if information <= _SMALL_BLOCK:
        step = 2 ** max(3, math.floor(math.log2(information)) - 6)
        quantized_bytes = information // step * step / 8
        return _SMALL_SIZES[bisect_left(_SMALL_SIZES, quantized_bytes)]
    step = 2 ** (math.floor(math.log2(information - _LONG_CRC)) - 5)
    quantized = max(_LEAST_LARGE_BLOCK, step * math.floor((information - _LONG_CRC) / step + 0.5))
    with_its_crc = quantized + _LONG_CRC
    blocks = _code_blocks(with_its_crc, base_graph=2 if rate <= _LOW_RATE else 1)
    return blocks * math.ceil(with_its_crc / (8 * blocks)) - _LONG_CRC // 8


def _code_blocks(bits: int, base_graph: int) -> int:
    """C: into how many code blocks so many `bits` are cut, with room for a CRC on each (TS 38.212, 5.2.2)."""
    largest = INFORMATION_COLUMNS[base_graph] * LARGEST_LIFTING  # K_cb: 8448 or 3840
    return 1 if bits <= largest else math.ceil(bits / (largest - _LONG_CRC))


def base_graph_for(payload_bits: int, rate: float) -> int:
    """TS 38.212, 6.2.2."""
    if payload_bits <= _TINY_BLOCK or rate <= _LOW_RATE:
        return 2
    return 2 if payload_bits <= _SMALL_BLOCK and rate <= _MIDDLE_RATE else 1


@dataclass(frozen=True)
class Segmentation:
    """How payloads of `size` bytes are cut up. It is the same for all transmissions of a block.

    A payload gets a CRC (6.2.1), and is cut into code blocks that each get another (5.2.2). The docstrings'
    letters are those of TS 38.212.
    """

    size: int
    base_graph: int

    def __post_init__(self) -> None:
        if self._bits_with_crc % self.blocks:
            raise ValueError(
                f"{self.size} bytes are no transport block size of NR: with their CRC they do not split into "
                f"{self.blocks} equal code blocks. Check the size, and the code rate, which sets their number"
            )

    @property
    def _crc(self) -> tuple[int, ...]:
        return CRC24A if 8 * self.size > _SMALL_BLOCK else CRC16

    @property
    def _bits_with_crc(self) -> int:
        """B."""
        return 8 * self.size + self._crc[0]

    @cached_property
    def blocks(self) -> int:
        """C."""
        return _code_blocks(self._bits_with_crc, self.base_graph)

    @cached_property
    def information(self) -> int:
        """K′: the bits in a code block, with its CRC."""
        return self._bits_with_crc // self.blocks + (_LONG_CRC if self.blocks > 1 else 0)

    @cached_property
    def lifting(self) -> int:
        """Z."""
        columns = INFORMATION_COLUMNS[self.base_graph]
        if self.base_graph == 2:  # Short blocks fill fewer columns, at a larger lifting.
            fitting = [each for most, each in _SHORT_BLOCK_COLUMNS.items() if self._bits_with_crc <= most]
            columns = min(fitting, default=columns)
        return min(size for size in LIFTING_SETS if columns * size >= self.information)

    @property
    def with_filler(self) -> int:
        """K: the bits in a code block, with the filler bits that complete its columns."""
        return INFORMATION_COLUMNS[self.base_graph] * self.lifting

    def split(self, payload: bytes) -> Array:
        """The code blocks' bits, (blocks, information)."""
        bits = np.unpackbits(np.frombuffer(payload, np.uint8))
        blocks = with_crc(bits, self._crc).reshape(self.blocks, -1)
        return with_crc(blocks, CRC24B) if self.blocks > 1 else blocks

    def join(self, blocks: Array) -> bytes | None:
        """The inverse of `split`, or None if a CRC fails."""
        if self.blocks > 1 and remainder(blocks, CRC24B).any():
            return None
        bits = blocks[:, : self._bits_with_crc // self.blocks].ravel()
        return None if remainder(bits, self._crc) else np.packbits(bits[: 8 * self.size]).tobytes()

"""NR's transport block: from a payload to symbols, and back (TS 38.212, 6.2, and TS 38.211, 6.3.1)."""

import math
from bisect import bisect_left
from functools import cached_property

import numpy as np

from ..frames import Array
from .constellations import QAM_SIDES, bits_per_symbol, constellation
from .ldpc import INFORMATION_COLUMNS, LARGEST_LIFTING, LDPC, LIFTING_SETS
from .sequences import CRC16, CRC24A, CRC24B, gold, remainder, with_crc
from .soft_bits import soft_bits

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


def _base_graph(payload_bits: int, rate: float) -> int:
    """TS 38.212, 6.2.2."""
    if payload_bits <= _TINY_BLOCK or rate <= _LOW_RATE:
        return 2
    return 2 if payload_bits <= _SMALL_BLOCK and rate <= _MIDDLE_RATE else 1


class TransportCode:
    """The coding of one user's payloads. The comments' letters are those of TS 38.212.

    size        bytes in a payload
    rate        the nominal code rate, which chooses the base graph
    modulation  the name of the constellation
    length      symbols in each layer
    layers      how many layers share the symbols, in turn (TS 38.211, 6.3.1.3)
    c_init      starts the scrambling sequence

    A payload gets a CRC (6.2.1), and is cut into code blocks that each get another (5.2.2). They are
    LDPC-coded (5.3.2), cut to length (5.4.2.1), interleaved (5.4.2.2), joined (5.5), scrambled (TS 38.211,
    6.3.1.1) and mapped to the constellation (TS 38.211, 5.1).
    """

    def __init__(
        self, size: int, rate: float, modulation: str, length: int, layers: int, c_init: int
    ) -> None:
        self.size, self.modulation, self.length, self.layers = size, modulation, length, layers
        self._bits = bits_per_symbol(modulation)  # Q_m
        self._c_init = c_init
        payload_bits = 8 * size  # A
        self._crc = CRC24A if payload_bits > _SMALL_BLOCK else CRC16
        self._base_graph = _base_graph(payload_bits, rate)
        self._bits_with_crc = payload_bits + self._crc[0]  # B
        self._blocks = _code_blocks(self._bits_with_crc, self._base_graph)  # C
        block_crc = _LONG_CRC if self._blocks > 1 else 0
        self._information = self._bits_with_crc // self._blocks + block_crc  # K′
        # The code blocks share the symbols as evenly as they can, and the longer ones come last.
        shortest, longer_blocks = divmod(length, self._blocks)
        is_longer = np.arange(self._blocks) >= self._blocks - longer_blocks
        self._symbols = layers * (shortest + is_longer)  # of each code block: E_r / Q_m

    @property
    def rate(self) -> float:
        """The share of the sent bits that is information, CRCs included."""
        return self._blocks * self._information / (self.length * self.layers * self._bits)

    @property
    def shannon_limit_db(self) -> float:
        """The least SINR at which any code could carry the payload: 2^(its bits for each symbol) − 1."""
        return 10 * math.log10(2 ** (8 * self.size / (self.length * self.layers)) - 1)

    @cached_property
    def _ldpc(self) -> LDPC:
        columns = INFORMATION_COLUMNS[self._base_graph]
        if self._base_graph == 2:  # Short blocks fill fewer columns, at a larger lifting.
            fitting = [each for most, each in _SHORT_BLOCK_COLUMNS.items() if self._bits_with_crc <= most]
            columns = min(fitting, default=columns)
        lifting = min(size for size in LIFTING_SETS if columns * size >= self._information)
        return LDPC(self._base_graph, lifting, self._information, self._symbols[-1] * self._bits)

    @cached_property
    def _bit_places(self) -> Array:
        """For each of NR's bits of a symbol, its place in the index into `constellation`, highest first.

        NR's QAM takes its bits for I and Q in turn. The index has all of Q's, and then all of I's.
        """
        bits = np.arange(self._bits)
        return bits.reshape(2, -1)[::-1].T.ravel() if self.modulation in QAM_SIDES else bits

    @cached_property
    def _flips(self) -> Array:
        """The bits to invert, (symbols, bits): the scrambling sequence, or for QAM its complement.

        NR's QAM has a 0 wherever `constellation` has a 1.
        """
        scrambling = gold(self._c_init, self.length * self.layers * self._bits).reshape(-1, self._bits)
        return scrambling ^ np.uint8(self.modulation in QAM_SIDES)

    def encode(self, payload: bytes) -> Array:
        """The symbols, (length, layers)."""
        bits = np.unpackbits(np.frombuffer(payload, np.uint8))
        blocks = with_crc(bits, self._crc).reshape(self._blocks, -1)
        if self._blocks > 1:
            blocks = with_crc(blocks, CRC24B)
        coded = self._ldpc.encode(blocks, self._symbols[-1] * self._bits)
        # The interleaver writes a block into Q_m rows, and reads a symbol's bits from each column.
        interleaved = [
            block[: count * self._bits].reshape(self._bits, count).T
            for block, count in zip(coded, self._symbols, strict=True)
        ]
        bit_values = 1 << (self._bits - 1 - self._bit_places)
        indices = (np.concatenate(interleaved) ^ self._flips) @ bit_values
        return constellation(self.modulation)[indices].reshape(self.length, self.layers)

    @cached_property
    def _signs(self) -> Array:
        """The `_flips` as factors for soft bits, (bits, symbols)."""
        return np.ascontiguousarray(1 - 2 * self._flips.view(np.int8).T)

    def soft_bits(self, symbols: Array, variances: Array) -> Array:
        """ln P(1) / P(0), descrambled, (length · layers, bits), in the order sent.

        `symbols` and their noise `variances` are (length, layers). The result is a transposed view: in memory
        each bit has its symbols together, as the deinterleaver wants them.
        """
        by_bit = soft_bits(symbols.ravel(), variances.ravel(), self.modulation).T
        return (by_bit[self._bit_places] * self._signs).T

    def decode(self, soft: Array) -> bytes | None:
        """The payload from the result of `soft_bits`, or None if a parity check or a CRC fails."""
        if not np.isfinite(soft).all():
            return None
        coded = np.zeros((self._blocks, self._symbols[-1] * self._bits), np.float32)
        by_symbol, ends = soft.reshape(-1, self._bits), self._symbols.cumsum().tolist()
        for block, start, stop in zip(coded, [0, *ends], ends, strict=False):  # Deinterleave.
            block[: (stop - start) * self._bits].reshape(self._bits, -1)[...] = by_symbol[start:stop].T
        blocks, converged = self._ldpc.decode(coded)
        if not converged.all() or (self._blocks > 1 and remainder(blocks, CRC24B).any()):
            return None
        bits = blocks[:, : self._bits_with_crc // self._blocks].ravel()
        return None if remainder(bits, self._crc) else np.packbits(bits[: 8 * self.size]).tobytes()

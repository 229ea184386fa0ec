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
_LONG_CRC = 24
_LOW_RATE, _MIDDLE_RATE, _TINY_BLOCK = 0.25, 0.67, 292  # where base graph 2 takes over (TS 38.212, 6.2.2)


def payload_bytes(information: float, rate: float) -> int:
    """The transport block size for about so many `information` bits (TS 38.214, 5.1.3.2)."""
    if information <= _SMALL_BLOCK:
        step = 2 ** max(3, math.floor(math.log2(information)) - 6)
        return _SMALL_SIZES[bisect_left(_SMALL_SIZES, information // step * step / 8)]
    step = 2 ** (math.floor(math.log2(information - _LONG_CRC)) - 5)
    quantized = max(_SMALL_BLOCK + 16, step * math.floor((information - _LONG_CRC) / step + 0.5)) + _LONG_CRC
    blocks = 1
    if rate <= _LOW_RATE or quantized > _largest_block(1):
        blocks = math.ceil(quantized / (_largest_block(2 if rate <= _LOW_RATE else 1) - _LONG_CRC))
    return blocks * math.ceil(quantized / (8 * blocks)) - _LONG_CRC // 8


def _largest_block(base_graph: int) -> int:
    return INFORMATION_COLUMNS[base_graph] * LARGEST_LIFTING


class TransportCode:
    """One user's payloads of `size` bytes, each on `length` symbols in each of its `layers`.

    A payload gets a CRC, and is cut into code blocks that each get another. They are LDPC-coded at about the
    `rate`, interleaved, scrambled by the Gold sequence of `c_init`, and mapped to the `modulation`.
    """

    def __init__(
        self, size: int, rate: float, modulation: str, length: int, layers: int, c_init: int
    ) -> None:
        self.size, self.modulation, self.length, self.layers = size, modulation, length, layers
        self._bits, self._c_init, payload = bits_per_symbol(modulation), c_init, 8 * size
        self._crc = CRC24A if payload > _SMALL_BLOCK else CRC16
        short = payload <= _TINY_BLOCK or (payload <= _SMALL_BLOCK and rate <= _MIDDLE_RATE)
        self._base_graph = 2 if short or rate <= _LOW_RATE else 1
        self._checked, largest = payload + self._crc[0], _largest_block(self._base_graph)
        self._blocks = 1 if self._checked <= largest else math.ceil(self._checked / (largest - _LONG_CRC))
        self._information = self._checked // self._blocks + _LONG_CRC * (self._blocks > 1)
        # The code blocks share the symbols as evenly as they can, and the longer ones come last.
        each, longer = divmod(length, self._blocks)
        self._symbols = layers * (each + (np.arange(self._blocks) >= self._blocks - longer))

    @property
    def rate(self) -> float:
        """The share of the sent bits that is information, CRCs included."""
        return self._blocks * self._information / (self.length * self.layers * self._bits)

    @property
    def shannon_limit_db(self) -> float:
        """The least SINR at which any code could carry the payload."""
        return 10 * math.log10(2 ** (8 * self.size / (self.length * self.layers)) - 1)

    @cached_property
    def _ldpc(self) -> LDPC:
        columns = INFORMATION_COLUMNS[self._base_graph]
        if self._base_graph == 2:  # Short blocks fill fewer columns, at a larger lifting (TS 38.212, 5.2.2).
            columns = (6, 8, 9, 10)[bisect_left((192, 560, 640), self._checked)]
        lifting = min(size for size in LIFTING_SETS if columns * size >= self._information)
        return LDPC(self._base_graph, lifting, self._information, self._symbols[-1] * self._bits)

    @cached_property
    def _order(self) -> Array:
        """Where NR's bits stand in the index of a `constellation` point. Its QAM takes I and Q in turn."""
        bits = np.arange(self._bits)
        return bits.reshape(2, -1)[::-1].T.ravel() if self.modulation in QAM_SIDES else bits

    @cached_property
    def _flips(self) -> Array:
        """The scrambling, (symbols, bits). NR's QAM also has a 0 wherever `constellation` has a 1."""
        scrambling = gold(self._c_init, self.length * self.layers * self._bits).reshape(-1, self._bits)
        return scrambling ^ np.uint8(self.modulation in QAM_SIDES)

    def encode(self, payload: bytes) -> Array:
        """The symbols, (length, layers)."""
        blocks = with_crc(np.unpackbits(np.frombuffer(payload, np.uint8)), self._crc).reshape(
            self._blocks, -1
        )
        if self._blocks > 1:
            blocks = with_crc(blocks, CRC24B)
        coded = self._ldpc.encode(blocks, self._symbols[-1] * self._bits)
        # The interleaver gives each symbol one bit from each part of its code block.
        interleaved = [
            block[: count * self._bits].reshape(self._bits, count).T
            for block, count in zip(coded, self._symbols, strict=True)
        ]
        indices = (np.concatenate(interleaved) ^ self._flips) @ (1 << (self._bits - 1 - self._order))
        return constellation(self.modulation)[indices].reshape(self.length, self.layers)

    @cached_property
    def _signs(self) -> Array:
        return np.ascontiguousarray(1 - 2 * self._flips.view(np.int8).T)

    def soft_bits(self, symbols: Array, variances: Array) -> Array:
        """From (length, layers): ln P(1) / P(0), descrambled, (symbols, bits), in the order sent.

        In memory each bit has its symbols together, as the interleaver wants them.
        """
        return (soft_bits(symbols.ravel(), variances.ravel(), self.modulation).T[self._order] * self._signs).T

    def decode(self, soft: Array) -> bytes | None:
        """The payload, or None if a parity check or a CRC fails."""
        if not np.isfinite(soft).all():
            return None
        coded = np.zeros((self._blocks, self._symbols[-1] * self._bits), np.float32)
        by_symbol, ends = soft.reshape(-1, self._bits), self._symbols.cumsum().tolist()
        for block, start, stop in zip(coded, [0, *ends], ends, strict=False):
            block[: (stop - start) * self._bits].reshape(self._bits, -1)[...] = by_symbol[start:stop].T
        blocks, converged = self._ldpc.decode(coded)
        if not converged.all() or (self._blocks > 1 and remainder(blocks, CRC24B).any()):
            return None
        bits = blocks[:, : self._checked // self._blocks].ravel()
        return None if remainder(bits, self._crc) else np.packbits(bits[: 8 * self.size]).tobytes()

"""The header and the payload of GNU Radio's `digital.ofdm_tx`. All fields are sent lowest bit first.

    header   length (12 bits), number (12), CRC-8 (8), and 16 zeros
    payload  the bytes and their CRC-32, which the length counts too

The sources are gr-digital's `ofdm_txrx.py`, `packet_header_ofdm`, `crc32_bb` and `lfsr`.
"""

import math
import zlib
from functools import cache
from typing import NamedTuple

import numpy as np

from ..frames import Array
from .packets import Packet
from .sequences import remainder, shift_register

NUMBERS = 2**12  # Lengths and numbers are sent modulo this.
_CRC32_BYTES = 4
LONGEST_PAYLOAD = NUMBERS - 1 - _CRC32_BYTES
_CRC8 = (8, 2, 1, 0)  # over the length and the number as 16 bits each, from a register of ones
_FIELDS, _ZEROS = (12, 12, 8), 16  # bits
_WRONG_ZEROS = 2  # are allowed. GNU Radio ignores the zeros; here they tell a header from noise.
# The chance that random bits pass for a header, scrambled or not.
HEADER_CHANCE = 2 * sum(math.comb(_ZEROS, k) for k in range(_WRONG_ZEROS + 1)) / 2 ** (_ZEROS + _FIELDS[2])

_SCRAMBLER = (8, 7, 3, 1)  # the exponents of an 8-bit register with the feedback mask 0x8a
_HEADER_SEED, _PAYLOAD_SEED = 0x6F, 0x7F

# GNU Radio's constellations, at unit power, indexed by their bits. The densest comes first.
POINTS = {
    "8psk": np.exp(1j * np.pi / 8 * np.array([1, 7, 15, 9, 3, 5, 13, 11])),
    "qpsk": np.array([-1 - 1j, 1 - 1j, -1 + 1j, 1 + 1j]) / 2**0.5,
    "bpsk": np.array([-1, 1 + 0j]),
}


class Header(NamedTuple):
    length: int  # bytes, with the CRC-32
    number: int
    is_scrambled: bool


class Sequencer:
    """Makes each payload a `Packet` with its header's number, and counts those `delivered` and `lost`.

    The numbers show what was lost, counted from 0. If they go back, the sender has started again.
    """

    def __init__(self) -> None:
        self._next = self.delivered = self.lost = 0

    def __call__(self, header_symbols: Array, payload: bytes, sinr_db: float) -> Packet:
        if (header := read_header(header_symbols)) is None:
            raise ValueError("the payload did not come with a header of GNU Radio's")
        skipped = (header.number - self._next) % NUMBERS
        self.lost += skipped if skipped < NUMBERS // 2 else 0
        self._next, self.delivered = header.number + 1, self.delivered + 1
        return Packet(0, header.number, payload, sinr_db)


def read_header(symbols: Array) -> Header | None:
    """From its 48 BPSK symbols, or None if a check fails."""
    received = (symbols.real > 0).view(np.uint8)
    for is_scrambled in False, True:
        bits = received ^ _scrambling(_HEADER_SEED * is_scrambled)[: len(received)]
        *fields, zeros = np.split(bits, np.cumsum(_FIELDS))
        length, number, crc = (int(each @ (1 << np.arange(len(each)))) for each in fields)
        if zeros.sum() <= _WRONG_ZEROS and length > _CRC32_BYTES and crc == _header_crc(length, number):
            return Header(length, number, is_scrambled)
    return None


def read_payload(header: Header, symbols: Array, modulation: str) -> bytes | None:
    """The bytes in these `symbols`, without their CRC-32, or None if that fails."""
    points = POINTS[modulation]
    indices = (symbols[:, None] * points.conj()).real.argmax(1)
    bits = _bits(indices, len(points).bit_length() - 1)[: 8 * header.length]
    bits ^= _scrambling(_PAYLOAD_SEED * header.is_scrambled)[: len(bits)]
    data = np.packbits(bits, bitorder="little").tobytes()
    payload, crc = data[:-_CRC32_BYTES], data[-_CRC32_BYTES:]
    return payload if zlib.crc32(payload) == int.from_bytes(crc, "little") else None


def _header_crc(length: int, number: int) -> int:
    message = np.frombuffer(length.to_bytes(2, "little") + number.to_bytes(2, "little") + b"\0", np.uint8)
    bits = np.unpackbits(message)
    bits[: _CRC8[0]] ^= 1
    return int(remainder(bits, _CRC8))


@cache
def _scrambling(seed: int) -> Array:
    """Bits for the longest packet. The seed 0 gives zeros, which is how GNU Radio turns scrambling off."""
    return shift_register(_bits(np.array([seed]), _SCRAMBLER[0]), _SCRAMBLER, 8 * NUMBERS)


def _bits(values: Array, width: int) -> Array:
    return ((values[:, None] >> np.arange(width)) & 1).astype(np.uint8).ravel()

"""What NR makes with shift registers: its CRCs and its Gold sequence. Bits are uint8 arrays of 0 and 1."""

from functools import lru_cache

import numpy as np

from ..frames import Array

# The exponents of each generator polynomial, highest first (TS 38.212, 5.1).
CRC24A = (24, 23, 18, 17, 14, 11, 10, 7, 6, 5, 4, 3, 1, 0)
CRC24B = (24, 23, 6, 5, 1, 0)
CRC16 = (16, 12, 5, 0)
_GOLD_FIRST, _GOLD_SECOND, _GOLD_SKIPPED = (31, 3, 0), (31, 3, 2, 1, 0), 1600  # TS 38.211, 5.2.1


def with_crc(bits: Array, generator: tuple[int, ...]) -> Array:
    """`bits`, (..., count), followed by their parity bits."""
    degree = generator[0]
    padded = np.concatenate([bits, np.zeros((*bits.shape[:-1], degree), np.uint8)], -1)
    padded[..., -degree:] = remainder(padded, generator)[..., None] >> np.arange(degree)[::-1] & 1
    return padded


def remainder(bits: Array, generator: tuple[int, ...]) -> Array:
    """Of the polynomial `bits`, (..., count), highest power first. It is 0 where a CRC holds."""
    return np.asarray(np.bitwise_xor.reduce(bits * _remainders(generator, bits.shape[-1]), -1))


@lru_cache(maxsize=64)
def _remainders(generator: tuple[int, ...], count: int) -> Array:
    """Those of each power of x alone, highest first, as integers."""
    return _shift_register(1 << np.arange(generator[0], dtype=np.int32), generator, count)[::-1].copy()


def gold(c_init: int, count: int) -> Array:
    """The pseudo-random bits c(n) of TS 38.211, 5.2.1."""
    first, second = (
        _shift_register((state >> np.arange(31) & 1).astype(np.uint8), generator, _GOLD_SKIPPED + count)
        for state, generator in ((1, _GOLD_FIRST), (c_init, _GOLD_SECOND))
    )
    return (first ^ second)[_GOLD_SKIPPED:]


def _shift_register(start: Array, generator: tuple[int, ...], count: int) -> Array:
    """The sequence from `start` on for which the XOR of s(n + e), over the generator's exponents e, is 0.

    Over GF(2), g(x)² = g(x²). So the same holds with all exponents doubled, and each step may be twice as
    long.
    """
    degree, *lower = generator
    sequence = np.zeros(max(count, degree), start.dtype)
    sequence[:degree], done = start, degree
    while done < count:
        stride = 1 << ((done // degree).bit_length() - 1)
        step = min(stride * (degree - lower[0]), count - done)
        for exponent in lower:
            sequence[done : done + step] ^= sequence[done - stride * (degree - exponent) :][:step]
        done += step
    return sequence[:count]

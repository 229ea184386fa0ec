"""What NR makes with shift registers: its CRCs and its Gold sequence. Bits are uint8 arrays of 0 and 1."""

from functools import lru_cache

import numpy as np

from ..frames import Array

# The exponents of each generator polynomial, highest first (TS 38.212, 5.1).
CRC24A = (24, 23, 18, 17, 14, 11, 10, 7, 6, 5, 4, 3, 1, 0)
CRC24B = (24, 23, 6, 5, 1, 0)
CRC16 = (16, 12, 5, 0)
# The two m-sequences of the Gold sequence, likewise (TS 38.211, 5.2.1).
_GOLD_X1 = (31, 3, 0)
_GOLD_X2 = (31, 3, 2, 1, 0)
_GOLD_SKIPPED = 1600  # N_c


def with_crc(bits: Array, generator: tuple[int, ...]) -> Array:
    """`bits`, (..., count), followed by their parity bits: bits(x) · x^degree mod the generator."""
    degree = generator[0]
    padded = np.concatenate([bits, np.zeros((*bits.shape[:-1], degree), np.uint8)], -1)
    parity = remainder(padded, generator)
    padded[..., -degree:] = (parity[..., None] >> np.arange(degree)[::-1]) & 1  # its bits, highest first
    return padded


def remainder(bits: Array, generator: tuple[int, ...]) -> Array:
    """bits(x) mod the generator, as integers, (...). It is 0 where a CRC holds.

    `bits`, (..., count), has the highest power first. A remainder is linear in the bits, and so it is the XOR
    of the remainders of those powers of x whose bit is 1.
    """
    return np.asarray(np.bitwise_xor.reduce(bits * _remainders(generator, bits.shape[-1]), -1))


@lru_cache(maxsize=64)
def _remainders(generator: tuple[int, ...], count: int) -> Array:
    """xⁿ mod the generator for n from count − 1 down to 0, as integers. They obey its recurrence."""
    return shift_register(1 << np.arange(generator[0], dtype=np.int32), generator, count)[::-1].copy()


def gold(c_init: int, count: int) -> Array:
    """The pseudo-random bits c(n) = x₁(n + 1600) ⊕ x₂(n + 1600) of TS 38.211, 5.2.1: (count,).

    x₁ starts as 1, 0, 0 …, and x₂ as the bits of `c_init`, lowest first.
    """

    def m_sequence(state: int, generator: tuple[int, ...]) -> Array:
        start = (state >> np.arange(generator[0])) & 1
        return shift_register(start.astype(np.uint8), generator, _GOLD_SKIPPED + count)

    return (m_sequence(1, _GOLD_X1) ^ m_sequence(c_init, _GOLD_X2))[_GOLD_SKIPPED:]


def shift_register(start: Array, generator: tuple[int, ...], count: int) -> Array:
    """`count` values s(n) from `start` on, with ⊕ s(n + e) = 0 over the generator's exponents e.

    The recurrence gives as many new values at once as the two highest exponents are apart. Over GF(2),
    g(x)² = g(x²), so it also holds with all exponents times any power of two, the `stride`. Steps therefore
    grow with what is done, and their number is logarithmic in `count`.
    """
    degree, *lower = generator
    sequence = np.zeros(max(count, degree), start.dtype)
    sequence[:degree], done = start, degree
    while done < count:
        stride = 1 << ((done // degree).bit_length() - 1)  # the largest with stride · degree ≤ done
        step = min(stride * (degree - lower[0]), count - done)
        for exponent in lower:
            sequence[done : done + step] ^= sequence[done - stride * (degree - exponent) :][:step]
        done += step
    return sequence[:count]

"""The low-PAPR sequences of type 1 (TS 38.211, 5.2.2), which SRS and transform-precoded DM-RS send.

Each length has 30 groups u. A group has one base sequence, or two, v = 0 and 1, from the length 72 on. An
identity chooses the group, and hopping changes u or v from symbol to symbol.
"""

import math
from functools import cache, lru_cache
from pathlib import Path

import numpy as np

from ...coding.sequences import gold
from ...frames import Array
from .numerology import SYMBOLS

HOPPINGS = ("neither", "group", "sequence")
GROUPS = 30
_TABULATED_LENGTHS = (6, 12, 18, 24)
_SHORTEST_ZADOFF_CHU = 36
_SHORTEST_WITH_TWO_BASES = 72
_BITS_OF_A_GROUP_HOP = 8


def dmrs_sequence(identity: int, hopping: str, length: int, slot: int, symbol: int) -> Array:
    """r(n) of the DM-RS with transform precoding (6.4.1.1.1.2): (length,), read-only.

    `identity` is n_ID^RS, and `slot` the number in the radio frame. Both symbols of a double-symbol DM-RS
    take the first one's number as `symbol`.
    """
    c_init = identity // GROUPS if hopping == "group" else identity
    return _hopped(identity, hopping, c_init, length, SYMBOLS * slot + symbol)


def srs_sequence(identity: int, hopping: str, length: int, slot: int, symbol: int) -> Array:
    """The SRS before its cyclic shift (6.4.1.4.2): (length,), read-only. `identity` is n_ID^SRS."""
    return _hopped(identity, hopping, identity, length, SYMBOLS * slot + symbol)


def _hopped(identity: int, hopping: str, c_init: int, length: int, time: int) -> Array:
    """The base sequence in symbol number `time` of the radio frame. The hops follow a Gold sequence."""
    group_hop, base = 0, 0
    if hopping == "group":
        group_hop = _gold_number(c_init, time, _BITS_OF_A_GROUP_HOP)
    elif hopping == "sequence" and length >= _SHORTEST_WITH_TWO_BASES:
        base = _gold_number(c_init, time, 1)
    return base_sequence((group_hop + identity) % GROUPS, base, length)


@lru_cache(maxsize=4096)  # The hops repeat in every radio frame.
def _gold_number(c_init: int, index: int, width: int) -> int:
    """Σ 2^m c(`width` · `index` + m) over m < `width`, with c the Gold sequence."""
    bits = gold(c_init, width * (index + 1))[-width:]
    return int(bits @ 2 ** np.arange(width))


@lru_cache(maxsize=512)
def base_sequence(group: int, base: int, length: int) -> Array:
    """r̄(n) of 5.2.2 for u = `group` and v = `base`: complex64 (length,) of modulus 1, read-only."""
    n = np.arange(length)
    if length in _TABULATED_LENGTHS:
        phases = np.pi / 4 * _phase_tables()[length][group]
    elif length == 30:
        phases = _zadoff_chu_phases(group + 1, 31, n + 1)  # 5.2.2.2
    elif length >= _SHORTEST_ZADOFF_CHU:
        # 5.2.2.1: the root is q = ⌊q̄ + 1/2⌋ + v (−1)^⌊2 q̄⌋, with q̄ = N_ZC (u + 1) / 31.
        prime = _largest_prime_below(length)
        halves = 2 * prime * (group + 1) // 31  # ⌊2 q̄⌋
        phases = _zadoff_chu_phases((halves + 1) // 2 + base * (-1) ** halves, prime, n % prime)
    else:
        raise ValueError(f"a low-PAPR sequence has the length 6, 12, 18, 24, 30, or 36 or more, not {length}")
    sequence = np.exp(1j * phases).astype(np.complex64)
    sequence.flags.writeable = False  # Callers share it through the cache.
    return sequence


def _zadoff_chu_phases(root: int, prime: int, m: Array) -> Array:
    """−π q m (m + 1) / N_ZC for the `root` q and the `prime` N_ZC, less whole turns."""
    return -np.pi * (root * m * (m + 1) % (2 * prime)) / prime


def _largest_prime_below(limit: int) -> int:
    return next(n for n in range(limit - 1, 1, -1) if all(n % d for d in range(2, math.isqrt(n) + 1)))


@cache
def _phase_tables() -> dict[int, Array]:
    """φ(n) of Tables 5.2.2.2-1 to 5.2.2.2-4, by length: (groups, length)."""
    table = np.loadtxt(Path(__file__).with_name("tables") / "low_papr_phases.csv", np.int64, delimiter=",")
    return dict(zip(_TABULATED_LENGTHS, np.hsplit(table, np.cumsum(_TABULATED_LENGTHS[:-1])), strict=True))

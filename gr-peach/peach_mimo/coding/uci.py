"""Where uplink control information, UCI, lies among the data on PUSCH (TS 38.212, 6.3.2.4 and 6.2.7).

UCI has three streams: HARQ-ACK and the two parts of a channel state report, CSI. Each takes whole resource
elements, on all layers, in symbols without DM-RS. This module covers PUSCH with a transport block, and
without frequency hopping or PT-RS.
"""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from ..frames import Array

# An ACK of up to this many bits overwrites other streams; a longer one displaces them.
_MOST_PUNCTURING_BITS = 2
_FEWEST_BITS_WITH_CRC6 = 12  # 6.3.1.2.1
_FEWEST_BITS_WITH_CRC11 = 20
_FACTOR_DENOMINATOR = 1000  # The standard's values of α and β have at most three decimals.


@dataclass(frozen=True)
class UCI:
    """The control information of one grant. Sizes are those before the CRC and the channel code."""

    ack_bits: int
    csi1_bits: int
    csi2_bits: int
    alpha: float  # the largest share of the resource elements that UCI may take
    beta: tuple[float, float, float]  # for ACK, CSI 1 and CSI 2: the data's code rate over the stream's


@dataclass(frozen=True)
class Places:
    """The resource elements of each stream, in the order of the stream's bits.

    They are numbered through the user's data elements in the order sent, symbol after symbol. An ACK of one
    or two bits punctures: `ack` then overlaps `data` or `csi2`, which keep their full length.
    """

    data: Array
    ack: Array
    csi1: Array
    csi2: Array


def multiplex(uci: UCI, elements: Array, dmrs_symbols: tuple[int, ...], information: int) -> Places:
    """Share a user's resource elements between the data and the `uci`, by the steps of 6.2.7.

    elements      (14,): how many resource elements the user has for data in each symbol of the slot
    dmrs_symbols  the symbols of the slot that have DM-RS
    information   Σ K_r: the sizes of all code blocks, with their CRC and filler bits
    """
    symbol_of = np.repeat(np.arange(len(elements)), elements)  # (all elements,), as is each mask below
    for_csi = ~np.isin(symbol_of, dmrs_symbols)
    for_ack = for_csi & (symbol_of > min(dmrs_symbols))
    n_reserved, n_ack, n_csi1, n_csi2 = _sizes(uci, int(for_csi.sum()), int(for_ack.sum()), information)

    # Steps 1, 2 and 5. The room for a short ACK is kept free of CSI part 1 even if no ACK is sent, since the
    # phone may have missed the downlink grant that asks for the ACK.
    punctures = uci.ack_bits <= _MOST_PUNCTURING_BITS
    reserved = _spread(n_reserved, for_ack, symbol_of)
    ack = _spread(n_ack, reserved if punctures else for_ack, symbol_of)
    free = np.ones_like(ack) if punctures else ~ack
    # Steps 3 and 4.
    csi1 = _spread(n_csi1, for_csi & free & ~reserved, symbol_of)
    csi2 = _spread(n_csi2, for_csi & free & ~csi1, symbol_of)
    data = free & ~csi1 & ~csi2

    if uci.ack_bits and not n_ack:
        raise ValueError(
            "the ACK has no room: it must lie in a symbol without DM-RS after the first DM-RS, and there is "
            "none; lengthen the allocation, or move the DM-RS"
        )
    if (uci.csi1_bits and not n_csi1) or (uci.csi2_bits and not n_csi2):
        raise ValueError(
            f"the CSI has no room: the streams before it fill the share uci.alpha = {uci.alpha:g} of the "
            "symbols without DM-RS; raise uci.alpha, lower uci.beta, or enlarge the allocation"
        )
    if not (data & ~ack).any():
        raise ValueError(
            f"the UCI takes all {len(data)} resource elements and leaves no room for data; "
            "lower uci.alpha or uci.beta, or enlarge the allocation"
        )
    return Places(np.flatnonzero(data), np.flatnonzero(ack), np.flatnonzero(csi1), np.flatnonzero(csi2))


def _sizes(uci: UCI, for_csi: int, for_ack: int, information: int) -> tuple[int, int, int, int]:
    """Q′ of 6.3.2.4.1: how many elements are reserved, and how many carry ACK, CSI part 1 and CSI part 2.

    `for_csi` elements lie in symbols without DM-RS, and `for_ack` of those after the first DM-RS. A stream of
    O bits with a CRC of L asks for ⌈(O + L) β `for_csi` / `information`⌉, and α limits what it gets.
    """
    # Exact fractions, because rounding up would turn the last bit of a float into a whole element.
    alpha, ack_beta, csi1_beta, csi2_beta = (
        Fraction(factor).limit_denominator(_FACTOR_DENOMINATOR) for factor in (uci.alpha, *uci.beta)
    )

    def size(payload: int, beta: Fraction, limit: int) -> int:
        return min(math.ceil((payload + _crc_bits(payload)) * beta * for_csi / information), limit)

    ack_limit, limit = math.ceil(alpha * for_ack), math.ceil(alpha * for_csi)
    ack = size(uci.ack_bits, ack_beta, ack_limit)
    if uci.ack_bits <= _MOST_PUNCTURING_BITS:
        reserved, displaced = size(_MOST_PUNCTURING_BITS, ack_beta, ack_limit), 0
    else:
        reserved, displaced = 0, ack
    csi1 = size(uci.csi1_bits, csi1_beta, limit - displaced - reserved)
    csi2 = size(uci.csi2_bits, csi2_beta, limit - displaced - csi1)
    return reserved, ack, csi1, csi2


def _crc_bits(payload: int) -> int:
    """L of 6.3.2.4.1. A payload that is split into two code blocks still counts one CRC."""
    if payload >= _FEWEST_BITS_WITH_CRC11:
        return 11
    return 6 if payload >= _FEWEST_BITS_WITH_CRC6 else 0


def _spread(count: int, allowed: Array, symbol_of: Array) -> Array:
    """A mask of `count` of the `allowed` elements: whole symbols first, and the rest evenly over the next."""
    chosen = np.zeros_like(allowed)
    for symbol in np.unique(symbol_of[allowed]):
        if not count:
            break
        candidates = np.flatnonzero(allowed & (symbol_of == symbol))
        taken = min(count, len(candidates))
        chosen[candidates[:: len(candidates) // taken][:taken]] = True
        count -= taken
    return chosen

"""The sounding reference signal, SRS, of TS 38.211, 6.4.1.4, without frequency hopping.

Every port sends the same low-PAPR sequence on every second or fourth carrier, its comb. Cyclic shifts, which
are phase ramps along the carriers, tell the ports of one comb apart.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ... import checks
from ...frames import Array
from .keys import Keys
from .low_papr import HOPPINGS, srs_sequence
from .numerology import LAST_FIRST_CRB, LAST_SLOT, MOST_PRBS, PRB_CARRIERS, SYMBOLS, Numerology

_CYCLIC_SHIFTS = {2: 8, 4: 12}  # n_SRS^cs,max, by comb
_POSITION_PRBS = 4  # the unit of `freq_position`
# The ranges of SRS-Resource in TS 38.331.
_LAST_C_SRS = 63
_LAST_B_SRS = 3
_LAST_FREQ_POSITION = 67
_LAST_FREQ_SHIFT = 268
_LAST_SEQUENCE_ID = 1023


@dataclass(frozen=True)
class SRS:
    """One user's SRS resource."""

    ports: int  # 1, 2 or 4
    comb: int  # K_TC: a port uses one carrier in 2, or one in 4
    comb_offset: int  # k̄_TC: the first port's first carrier in a resource block
    cyclic_shift: int  # n_SRS^cs, that of the first port
    start_position: int  # l_offset: the first symbol, counted back from the slot's last
    symbols: int  # 1, 2 or 4 in a row
    freq_position: int  # n_RRC: chooses the part of the widest band, if `b_srs` is above 0
    freq_shift: int  # n_shift: where the widest band starts, in resource blocks above point A
    c_srs: int  # the row of Table 6.4.1.4.3-1, which sets the widest band
    b_srs: int  # how many times that band is divided
    hopping: str  # of the sequence; one of `HOPPINGS`
    sequence_id: int  # n_ID^SRS

    @property
    def symbol_numbers(self) -> tuple[int, ...]:
        """The symbols of the slot that have the SRS."""
        first = SYMBOLS - 1 - self.start_position
        return tuple(range(first, first + self.symbols))

    @property
    def prbs(self) -> int:
        """The width in resource blocks: m_SRS,b for b = `b_srs`."""
        return int(bandwidth_table()[self.c_srs, self.b_srs, 0])

    @property
    def first_crb(self) -> int:
        """The lowest common resource block, counted from point A (6.4.1.4.3).

        Level b divides the band of the level before it into N_b parts of m_SRS,b resource blocks, and the SRS
        lies in part n_b = ⌊4 n_RRC / m_SRS,b⌋ mod N_b.
        """
        widths, parts = bandwidth_table()[self.c_srs, : self.b_srs + 1].T
        chosen = _POSITION_PRBS * self.freq_position // widths % parts
        return self.freq_shift + int(widths @ chosen)

    def first_prb(self, prbs: int, first_crb: int) -> int:
        """Its first resource block on a grid of so many `prbs` from `first_crb` on, which must hold it."""
        if not 0 <= self.first_crb - first_crb <= prbs - self.prbs:
            raise ValueError(
                f"the SRS spans the common resource blocks {self.first_crb} to "
                f"{self.first_crb + self.prbs - 1}, but the grid has only {first_crb} to "
                f"{first_crb + prbs - 1}; check srs.c_srs, srs.b_srs and srs.freq_shift against prbs and "
                "first_crb"
            )
        return self.first_crb - first_crb

    def covers(self) -> Array:
        """What each port multiplies the sequence by, in every slot: complex64 (12 · prbs, ports).

        That is exp(j α n) / √ports on carrier n of the port's comb, and 0 elsewhere. The ports' cyclic
        shifts α are evenly spaced (6.4.1.4.2).
        """
        ports, n_shifts = np.arange(self.ports), _CYCLIC_SHIFTS[self.comb]
        shifts = self.cyclic_shift + n_shifts * ports // self.ports
        offsets = np.full(self.ports, self.comb_offset)
        if self.ports == 4 and self.cyclic_shift >= n_shifts // 2:  # Odd ports take another comb (6.4.1.4.3).
            offsets[1::2] = (self.comb_offset + self.comb // 2) % self.comb
        n, place_in_step = np.divmod(np.arange(PRB_CARRIERS * self.prbs)[:, None], self.comb)
        ramps = np.exp(2j * np.pi * shifts * n / n_shifts)
        return ((place_in_step == offsets) * ramps / self.ports**0.5).astype(np.complex64)

    def sequence(self, slot: int) -> Array:
        """The base sequence in that `slot` of the radio frame: complex64 (symbols, 12 · prbs) of modulus 1.

        Each element is repeated over `comb` carriers, so the pilots are
        `sequence(slot)[..., None] * covers()`.
        """
        length = PRB_CARRIERS * self.prbs // self.comb
        rows = [
            srs_sequence(self.sequence_id, self.hopping, length, slot, symbol)
            for symbol in self.symbol_numbers
        ]
        return np.repeat(rows, self.comb, axis=1)


@cache
def bandwidth_table() -> Array:
    """Table 6.4.1.4.3-1, as (C_SRS, b, 2): m_SRS,b in resource blocks, and the number of parts N_b."""
    table = np.loadtxt(Path(__file__).with_name("tables") / "srs_bandwidths.csv", np.int64, delimiter=",")
    return table.reshape(_LAST_C_SRS + 1, _LAST_B_SRS + 1, 2)


def sounding(given: Any) -> SRS:
    """The SRS that the dictionary `given` describes. Its keys are the fields of `SRS`, and `b_hop`."""
    keys = Keys("srs", given, [*(field.name for field in fields(SRS)), "b_hop"], "srs.")
    comb, symbols = _one_of(keys, "comb", (2, 4)), _one_of(keys, "symbols", (1, 2, 4))
    start_position = keys.integer("start_position", symbols - 1, 0, SYMBOLS - 1)
    if start_position < symbols - 1:
        raise ValueError(
            f"an SRS of {symbols} symbols from srs.start_position = {start_position} passes the end of the "
            f"slot; the position counts back from the last symbol, and must be at least {symbols - 1}"
        )
    b_srs = keys.integer("b_srs", 0, 0, _LAST_B_SRS)
    if keys.integer("b_hop", b_srs, 0, _LAST_B_SRS) < b_srs:
        raise ValueError(
            "srs.b_hop below srs.b_srs asks for frequency hopping, which is not supported; leave b_hop out, "
            "and give each hop's place as srs.freq_position"
        )
    return SRS(
        ports=_one_of(keys, "ports", (1, 2, 4)),
        comb=comb,
        comb_offset=keys.integer("comb_offset", 0, 0, comb - 1),
        cyclic_shift=keys.integer("cyclic_shift", 0, 0, _CYCLIC_SHIFTS[comb] - 1),
        start_position=start_position,
        symbols=symbols,
        freq_position=keys.integer("freq_position", 0, 0, _LAST_FREQ_POSITION),
        freq_shift=keys.integer("freq_shift", 0, 0, _LAST_FREQ_SHIFT),
        c_srs=keys.integer("c_srs", None, 0, _LAST_C_SRS),
        b_srs=b_srs,
        hopping=keys.choice("hopping", "neither", HOPPINGS),
        sequence_id=keys.integer("sequence_id", 0, 0, _LAST_SEQUENCE_ID),
    )


def _one_of(keys: Keys, key: str, options: tuple[int, ...]) -> int:
    """The value of `key`, which must be among the `options`. The first option is the default."""
    value = keys.value(key, options[0])
    if isinstance(value, bool) or not np.isscalar(value) or value not in options:
        raise ValueError(f"srs.{key} must be one of {', '.join(map(str, options))}, not {value!r}")
    return options[options.index(value)]


def srs_pilots(
    srs: Mapping[str, Any], prbs: int, slot: int, spacing_khz: int = 30, first_crb: int = 0
) -> Array:
    """One user's SRS on a slot's grid, as pilots for `GridEstimator`: complex64 (14, 12 · prbs, ports).

    srs          a dictionary, such as {"c_srs": 13, "ports": 2, "comb": 4}; docs/nr.md lists its keys
    prbs         the grid's width, in resource blocks of 12 carriers
    slot         the slot's number, which may count on past a radio frame; only hopping depends on it
    spacing_khz  between the carriers: 15, 30 or 60. It sets the number of slots in a radio frame
    first_crb    the grid's first resource block above point A, from which `freq_shift` counts too

    A port has the amplitude 1/√ports on its comb in the SRS's symbols, and is 0 elsewhere.
    """
    signal = sounding(srs)
    prbs = checks.integer("prbs", prbs, 1, MOST_PRBS)
    first_crb = checks.integer("first_crb", first_crb, 0, LAST_FIRST_CRB)
    slots_in_frame = Numerology(spacing_khz, PRB_CARRIERS * prbs, None, 0.0).slots
    slot = checks.integer("slot", slot, 0, LAST_SLOT) % slots_in_frame
    first_prb = signal.first_prb(prbs, first_crb)
    pilots = np.zeros((SYMBOLS, PRB_CARRIERS * prbs, signal.ports), np.complex64)
    band = slice(PRB_CARRIERS * first_prb, PRB_CARRIERS * (first_prb + signal.prbs))
    pilots[list(signal.symbol_numbers), band] = signal.sequence(slot)[..., None] * signal.covers()
    return pilots

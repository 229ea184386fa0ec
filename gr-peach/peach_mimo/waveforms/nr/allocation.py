"""What one user sends in a slot: data on PUSCH, or a sounding signal. `grants.py` makes these."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ...coding.constellations import bits_per_symbol
from ...coding.segmentation import Segmentation, base_graph_for, payload_bytes
from ...coding.transport import TransportCode
from ...coding.uci import UCI, multiplex
from ...frames import Array
from .dmrs import DMRS
from .numerology import PRB_CARRIERS, SYMBOLS
from .srs import SRS

_MOST_ELEMENTS = 156  # of a resource block count towards the transport block's size (TS 38.214, 6.1.4.2)


@dataclass(frozen=True, kw_only=True)
class Allocation(ABC):
    """A user's resource blocks and symbols, on a grid that starts `first_crb` resource blocks above point A.

    `grant` has the keys that give the same allocation again, with the defaults filled in.
    """

    rnti: int
    first_crb: int
    first_prb: int
    prbs: int
    first_symbol: int
    symbols: int
    grant: dict[str, Any] = field(compare=False)
    # These stay at their defaults in one of the two kinds.
    srs: SRS | None = None
    harq_id: int = 0
    rv: int = 0
    new_data: bool = True
    transform_precoding: bool = False

    @property
    def band(self) -> slice:
        """Its carriers on the grid."""
        return slice(PRB_CARRIERS * self.first_prb, PRB_CARRIERS * (self.first_prb + self.prbs))

    @property
    def carriers(self) -> Array:
        return np.arange(self.band.start, self.band.stop)

    def within(self, band: slice) -> slice:
        """The place of its carriers in a `band` that holds them."""
        return slice(self.band.start - band.start, self.band.stop - band.start)

    def shares_prbs_with(self, other: "Allocation") -> bool:
        return -other.prbs < other.first_prb - self.first_prb < self.prbs

    @property
    @abstractmethod
    def pilot_symbols(self) -> tuple[int, ...]: ...

    @property
    @abstractmethod
    def own_covers(self) -> Array:
        """Each layer's factor on the `sequence`, in all slots: (pilot symbols, its carriers, layers)."""

    @abstractmethod
    def sequence(self, slot: int) -> Array:
        """What its layers' pilots have in common, of modulus 1: (pilot symbols, its carriers)."""

    @property
    @abstractmethod
    def data_mask(self) -> Array:
        """Where its data lies: (14, its carriers). Data fills one OFDM symbol after another, upwards."""

    @property
    @abstractmethod
    def code(self) -> TransportCode: ...

    def sends(self, band: slice) -> Array:
        """Its `data_mask` on a `band` of carriers that holds its own: (14, those carriers)."""
        mask = np.zeros((SYMBOLS, band.stop - band.start), bool)
        mask[:, self.within(band)] = self.data_mask
        return mask

    def covers(self, band: slice) -> Array:
        """Its `own_covers`, likewise: (14, those carriers, layers)."""
        covers = np.zeros((SYMBOLS, band.stop - band.start, self.code.layers), self.own_covers.dtype)
        covers[list(self.pilot_symbols), self.within(band)] = self.own_covers
        return covers

    def hits_pilots_of(self, other: "Allocation") -> bool:
        """Whether its data would, on a PRB that they share."""
        pilots = other.own_covers[:, :PRB_CARRIERS].any(2)
        return bool((self.data_mask[list(other.pilot_symbols), :PRB_CARRIERS] & pilots).any())

    def collides_with(self, other: "Allocation") -> bool:
        """Whether the data of either lie on the other's pilots."""
        return self.shares_prbs_with(other) and (self.hits_pilots_of(other) or other.hits_pilots_of(self))


@dataclass(frozen=True, kw_only=True)
class Pusch(Allocation):
    """A transport block. The fields are the keys that docs/nr.md describes.

    Without `payload_bytes`, the block's size follows from the `code_rate`.
    """

    modulation: str
    code_rate: float
    payload_bytes: int | None
    scrambling_id: int
    dmrs: DMRS
    tbs_lbrm_bits: int | None
    uci: UCI | None
    dc_carrier: int | None

    @property
    def pilot_symbols(self) -> tuple[int, ...]:
        return self.dmrs.symbols

    @cached_property
    def own_covers(self) -> Array:
        return np.tile(self.dmrs.covers(np.arange(PRB_CARRIERS)).astype(np.float32), (1, self.prbs, 1))

    def sequence(self, slot: int) -> Array:
        if self.transform_precoding:
            return self.dmrs.low_papr_sequence(PRB_CARRIERS * self.prbs, slot)
        return self.dmrs.sequence(PRB_CARRIERS * self.first_crb + self.carriers, slot)

    @cached_property
    def data_mask(self) -> Array:
        mask = np.zeros((SYMBOLS, PRB_CARRIERS * self.prbs), bool)
        mask[self.first_symbol : self.first_symbol + self.symbols] = True
        mask[list(self.dmrs.symbols)] = self.dmrs.group_of(self.carriers) >= self.dmrs.cdm_groups_without_data
        return mask

    @cached_property
    def code(self) -> TransportCode:
        """Its transport block, sized by TS 38.214, 6.1.4.2, and scrambled by TS 38.211, 6.3.1.1."""
        by_symbol, layers, bits = (
            self.data_mask.sum(1),
            len(self.dmrs.ports),
            bits_per_symbol(self.modulation),
        )
        elements, rate = int(by_symbol.sum()), self.code_rate
        information = min(elements, _MOST_ELEMENTS * self.prbs) * bits * layers * rate
        size, control = self.payload_bytes or payload_bytes(information, rate), None
        if self.uci is not None:
            blocks = Segmentation(size, base_graph_for(8 * size, rate))
            block_bits = blocks.blocks * blocks.with_filler
            control = self.uci, multiplex(self.uci, by_symbol, self.dmrs.symbols, block_bits)
        c_init = self.rnti * 2**15 + self.scrambling_id
        return TransportCode(
            size, rate, self.modulation, elements, layers, c_init, self.rv, self.tbs_lbrm_bits, control
        )


@dataclass(frozen=True, kw_only=True)
class Sounding(Allocation):
    """An SRS: a layer for each port, and no data."""

    srs: SRS

    @property
    def pilot_symbols(self) -> tuple[int, ...]:
        return self.srs.symbol_numbers

    @cached_property
    def own_covers(self) -> Array:
        return np.tile(self.srs.covers(), (self.symbols, 1, 1))

    def sequence(self, slot: int) -> Array:
        return self.srs.sequence(slot)

    @cached_property
    def data_mask(self) -> Array:
        return np.zeros((SYMBOLS, PRB_CARRIERS * self.prbs), bool)

    @cached_property
    def code(self) -> TransportCode:
        return TransportCode(0, 0.0, "qpsk", 0, self.srs.ports, 0)

"""NR's transport block: from a payload to symbols, and back (TS 38.212, 6.2, and TS 38.211, 6.3.1)."""

import math
from functools import cached_property

import numpy as np

from ..frames import Array
from .constellations import QAM_SIDES, bits_per_symbol, constellation
from .ldpc import LDPC, shared_code
from .rate_matching import RateMatching
from .segmentation import Segmentation, base_graph_for
from .sequences import gold
from .soft_bits import soft_bits
from .uci import UCI, Places

_SHORT_UCI = 2  # bits. With no more, a symbol carries them in its first two bits, and placeholders after.


class TransportCode:
    """The coding of one transmission of one user.

    size               bytes in a payload
    rate               the nominal code rate, which chooses the base graph
    modulation         the name of the constellation
    length             symbols in each layer, or 0 for a user that sends only pilots
    layers             how many layers share the symbols, in turn (TS 38.211, 6.3.1.3)
    c_init             starts the scrambling sequence
    rv, tbs_lbrm_bits  see `RateMatching`
    control            any control information, and where it lies among the symbols

    A payload is cut into code blocks (`segmentation`). They are LDPC-coded (`ldpc`), cut to length
    (`rate_matching`), scrambled (TS 38.211, 6.3.1.1) and mapped to the constellation (TS 38.211, 5.1).
    """

    def __init__(
        self,
        size: int,
        rate: float,
        modulation: str,
        length: int,
        layers: int,
        c_init: int,
        rv: int = 0,
        tbs_lbrm_bits: int | None = None,
        control: tuple[UCI, Places] | None = None,
    ) -> None:
        self.size, self.modulation, self.length, self.layers = size, modulation, length, layers
        self._bits = bits_per_symbol(modulation)  # Q_m
        self._c_init = c_init
        self._places: Places | None = None
        self._fields: dict[str, tuple[Array, int]] = {}  # of UCI, each with its elements and its size in bits
        if control is not None:
            uci, self._places = control
            # The ACK comes last, since it may puncture the second part of the CSI.
            sizes = {"csi1": uci.csi1_bits, "csi2": uci.csi2_bits, "ack": uci.ack_bits}
            self._fields = {name: (getattr(self._places, name), bits) for name, bits in sizes.items() if bits}
        self.segmentation = Segmentation(size, base_graph_for(8 * size, rate))
        self._data_length = length if self._places is None else len(self._places.data)
        self._matching = RateMatching(
            self.segmentation, self._data_length, layers, self._bits, rv, tbs_lbrm_bits
        )

    @property
    def rate(self) -> float:
        """The share of the sent bits that is information, CRCs included."""
        information = self.segmentation.blocks * self.segmentation.information
        return information / (self._data_length * self.layers * self._bits)

    @property
    def shannon_limit_db(self) -> float:
        """The least SINR at which any code could carry the payload: 2^(its bits for each symbol) − 1."""
        bits = 8 * self.size / (self._data_length * self.layers) if self.size else math.inf
        return 10 * (bits * math.log10(2) + math.log10(1 - 2**-bits))

    def _ldpc(self, length: int) -> LDPC:
        blocks = self.segmentation
        return shared_code(blocks.base_graph, blocks.lifting, blocks.information, length)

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

    @cached_property
    def _signs(self) -> Array:
        """The `_flips` as factors for soft bits, (bits, symbols)."""
        return np.ascontiguousarray(1 - 2 * self._flips.view(np.int8).T)

    def _symbols_at(self, elements: Array) -> Array:
        """The numbers of all layers' symbols on these resource elements."""
        return (elements[:, None] * self.layers + np.arange(self.layers)).ravel()

    def coded_bits(self, payload: bytes) -> Array:
        """The code blocks, as far as this transmission reaches into them: (blocks, reach)."""
        return self._ldpc(self._matching.reach).encode(self.segmentation.split(payload))

    def encode(self, payload: bytes) -> Array:
        """The symbols, (length, layers). Any control information has all its bits at 0."""
        if not self.length:
            return np.zeros((0, self.layers), np.complex64)
        bits = self._matching.select(self.coded_bits(payload))
        scrambled = bits ^ self._flips if self._places is None else self._scrambled_with_uci(bits)
        indices = scrambled @ (1 << (self._bits - 1 - self._bit_places))
        return constellation(self.modulation)[indices].reshape(self.length, self.layers)

    def _scrambled_with_uci(self, bits: Array) -> Array:
        """Zeros are coded as zeros. The placeholder y repeats the bit before, and x is sent as 1."""
        assert self._places is not None
        scrambled = self._flips.copy()
        scrambled[self._symbols_at(self._places.data)] ^= bits
        for elements, count in self._fields.values():
            own = self._flips[symbols := self._symbols_at(elements)]
            if count == 1:
                own[:, 1:] = own[:, :1]
            if count <= _SHORT_UCI:
                own[:, _SHORT_UCI:] = 0
            scrambled[symbols] = own
        return scrambled

    def soft_bits(self, symbols: Array, variances: Array) -> Array:
        """ln P(1) / P(0), descrambled, (length · layers, bits), in the order sent.

        `symbols` and their noise `variances` are (length, layers). The result is a transposed view: in memory
        each bit has its symbols together, as the deinterleaver wants them.
        """
        by_bit = soft_bits(symbols.ravel(), variances.ravel(), self.modulation).T
        return (by_bit[self._bit_places] * self._signs).T

    def uci_soft_bits(self, soft: Array) -> dict[str, Array]:
        """Those of each field of control information, from the result of `soft_bits`.

        A placeholder y counts as the bit that it repeats. An x is 0, and so is what an ACK has punctured.
        """
        result: dict[str, Array] = {}
        soft = soft.reshape(-1, self._bits).copy()
        for name, (elements, count) in reversed(self._fields.items()):
            own = soft[symbols := self._symbols_at(elements)]
            if count == 1 and self._bits > 1:
                own[:, 1] *= self._signs[0, symbols] * self._signs[1, symbols]
            if count <= _SHORT_UCI:
                own[:, _SHORT_UCI:] = 0
            result[name], soft[symbols] = own.ravel(), 0
        return result

    def recover(self, soft: Array) -> Array:
        """From the result of `soft_bits` to what it shows of the `coded_bits`."""
        if self._places is not None:
            soft = soft.copy(order="K")
            soft[self._symbols_at(self._places.ack)] = 0
            soft = soft[self._symbols_at(self._places.data)]
        return self._matching.recover(soft)

    def decode(self, coded: Array) -> bytes | None:
        """The payload from one or a sum of results of `recover`, or None if a parity check or a CRC fails."""
        if not (np.isfinite(coded).all() and coded.any()):
            return None
        blocks, converged = self._ldpc(coded.shape[1]).decode(coded)
        return self.segmentation.join(blocks) if converged.all() else None

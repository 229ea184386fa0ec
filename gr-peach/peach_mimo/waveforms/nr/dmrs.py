"""The demodulation reference signal, DM-RS, of TS 38.211, 6.4.1.1.

A port sends a QPSK sequence on the carriers of its CDM (code-division multiplexing) group. Cover codes over
two carriers, and with double symbols over those too, tell up to four ports of one group apart. With transform
precoding the sequence is one of `low_papr.py`.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ...coding.sequences import gold
from ...frames import Array
from .low_papr import dmrs_sequence
from .numerology import SYMBOLS

CDM_GROUPS = {1: 2, 2: 3}  # by configuration type


@dataclass(frozen=True)
class DMRS:
    """One user's DM-RS."""

    type: int  # the configuration type, 1 or 2
    symbols: tuple[int, ...]  # every symbol of the slot that has DM-RS
    length: int  # 2 if those come in pairs, and otherwise 1
    ports: tuple[int, ...]  # one for each layer
    scrambling_id: int  # N_ID, or with transform precoding n_ID^RS
    n_scid: int
    cdm_groups_without_data: int  # In DM-RS symbols, the carriers of the other groups carry data.
    hopping: str = "neither"  # of the sequence, with transform precoding

    @property
    def period(self) -> int:
        """After this many carriers, the places and the cover codes repeat. One symbol has as many ports."""
        return 2 * CDM_GROUPS[self.type]

    def group_of_port(self, port: int) -> int:
        """λ of Tables 6.4.1.1.3-1 and 6.4.1.1.3-2."""
        return port // 2 % CDM_GROUPS[self.type]

    def group_of(self, carriers: Array) -> Array:
        """Each carrier's CDM group. Type 1 has two combs; type 2 has three groups of carrier pairs."""
        return carriers % 2 if self.type == 1 else carriers // 2 % 3

    def _sequence_index(self, carriers: Array) -> Array:
        """Each carrier's element of the sequence, counted from point A: 2n + k′ of 6.4.1.1.3."""
        return carriers // 2 if self.type == 1 else carriers // 6 * 2 + carriers % 2

    def covers(self, carriers: Array) -> Array:
        """What each port multiplies the sequence by: (DM-RS symbols, carriers, ports).

        That is β w_f(k′) w_t(l′) on the carriers of its group, and 0 elsewhere (6.4.1.1.3). w_f is (1, −1)
        for odd ports, and w_t for the ports that only double symbols have; otherwise they are (1, 1). β gives
        the power of the groups that carry no data to the pilots (TS 38.214, Table 6.2.2-1).
        """
        ports, second_symbol = np.array(self.ports), np.arange(len(self.symbols)) % self.length
        in_group = self.group_of(carriers)[:, None] == [self.group_of_port(port) for port in self.ports]
        along_carriers = (-1) ** np.outer(self._sequence_index(carriers), ports % 2)
        along_symbols = (-1) ** np.outer(second_symbol, ports // self.period)
        return self.cdm_groups_without_data**0.5 * in_group * along_carriers * along_symbols[:, None]

    def sequence(self, carriers: Array, slot: int) -> Array:
        """r(n) of 6.4.1.1.1.1 on the `carriers` above point A: (DM-RS symbols, carriers).

        From the Gold sequence c, it is r(n) = (1 − 2 c(2n) + j (1 − 2 c(2n + 1))) / √2
        """
        indices, rows = self._sequence_index(carriers), []
        for symbol in self.symbols:
            c_init = 2**17 * (SYMBOLS * slot + symbol + 1) * (2 * self.scrambling_id + 1)
            c_init = (c_init + 2 * self.scrambling_id + self.n_scid) % 2**31
            rows.append(_qpsk_sequence(c_init, int(indices.max()) + 1)[indices])
        return np.array(rows)

    def low_papr_sequence(self, carriers: int, slot: int) -> Array:
        """Likewise with transform precoding (6.4.1.1.1.2). It spans only the user's own `carriers`."""
        firsts = np.repeat(self.symbols[:: self.length], self.length).tolist()  # A pair shares its sequence.
        rows = [dmrs_sequence(self.scrambling_id, self.hopping, carriers // 2, slot, each) for each in firsts]
        return np.repeat(rows, 2, 1)


@lru_cache(4 * SYMBOLS)  # The users of a slot mostly share theirs.
def _qpsk_sequence(c_init: int, length: int) -> Array:
    parts = (1 - 2 * gold(c_init, 2 * length).astype(np.float32)) * 0.5**0.5  # real and imaginary in turn
    return parts.view(np.complex64)

"""The demodulation reference signal, DM-RS, of TS 38.211, 6.4.1.1.

A port sends a QPSK sequence on the carriers of its CDM group. Cover codes over two carriers, and with
double symbols over those too, tell up to four ports of one group apart.
"""

from dataclasses import dataclass

import numpy as np

from ...coding.sequences import gold
from ...frames import Array

SYMBOLS, PRB_CARRIERS = 14, 12  # of a slot with the normal prefix, and of a resource block
CDM_GROUPS = {1: 2, 2: 3}  # by configuration type


@dataclass(frozen=True)
class DMRS:
    """One user's. `symbols` lists every DM-RS symbol, and `length` is 2 if they come in pairs."""

    type: int
    symbols: tuple[int, ...]
    length: int
    ports: tuple[int, ...]
    scrambling_id: int
    n_scid: int
    cdm_groups_without_data: int

    @property
    def period(self) -> int:
        """After this many carriers, the places and the cover codes repeat."""
        return 2 * CDM_GROUPS[self.type]

    def group_of_port(self, port: int) -> int:
        return port // 2 % CDM_GROUPS[self.type]

    def group_of(self, carriers: Array) -> Array:
        """Type 1 has two combs, and type 2 gives each of three groups two neighbours in turn."""
        return carriers % 2 if self.type == 1 else carriers // 2 % 3

    def _place(self, carriers: Array) -> Array:
        """Which element of the sequence each carrier has, counted from PRB 0."""
        return carriers // 2 if self.type == 1 else carriers // 6 * 2 + carriers % 2

    def covers(self, carriers: Array) -> Array:
        """What each port multiplies the sequence by: (DM-RS symbols, carriers, ports).

        The power of the groups that carry no data goes to the pilots (TS 38.214, Table 6.2.2-1).
        """
        ports, second_symbol = np.array(self.ports), np.arange(len(self.symbols)) % self.length
        in_group = self.group_of(carriers)[:, None] == [self.group_of_port(port) for port in self.ports]
        along_carriers = (-1) ** np.outer(self._place(carriers), ports % 2)
        along_symbols = (-1) ** np.outer(second_symbol, ports // self.period)
        return self.cdm_groups_without_data**0.5 * in_group * along_carriers * along_symbols[:, None]

    def sequence(self, carriers: Array, slot: int) -> Array:
        """(DM-RS symbols, carriers), of magnitude 1."""
        places, rows = self._place(carriers), []
        for symbol in self.symbols:
            c_init = 2**17 * (SYMBOLS * slot + symbol + 1) * (2 * self.scrambling_id + 1)
            bits = gold((c_init + 2 * self.scrambling_id + self.n_scid) % 2**31, 2 * places.max() + 2)
            rows.append(((1 - 2 * bits.astype(np.float32)) * 0.5**0.5).view(np.complex64)[places])
        return np.array(rows)

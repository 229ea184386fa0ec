"""What one user is scheduled to send in a slot, from the keys of a frame file."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from ... import checks
from ...coding.constellations import bits_per_symbol
from ...coding.transport import TransportCode, payload_bytes
from ...frames import Array
from .dmrs import CDM_GROUPS, DMRS, PRB_CARRIERS, SYMBOLS

# TS 38.214, Tables 5.1.3.1-1 and 5.1.3.1-2: the code rates, in 1024ths, in the order of the MCS index.
_MCS_RATES: dict[int, dict[str, tuple[float, ...]]] = {
    1: {
        "qpsk": (120, 157, 193, 251, 308, 379, 449, 526, 602, 679),
        "16qam": (340, 378, 434, 490, 553, 616, 658),
        "64qam": (438, 466, 517, 567, 616, 666, 719, 772, 822, 873, 910, 948),
    },
    2: {
        "qpsk": (120, 193, 308, 449, 602),
        "16qam": (378, 434, 490, 553, 616, 658),
        "64qam": (466, 517, 567, 616, 666, 719, 772, 822, 873),
        "256qam": (682.5, 711, 754, 797, 841, 885, 916.5, 948),
    },
}
# For each table, the (modulation, code rate) of each MCS index.
MCS_TABLES = {
    number: [(modulation, rate / 1024) for modulation, rates in table.items() for rate in rates]
    for number, table in _MCS_RATES.items()
}
_MOST_LAYERS = 4  # of one code word
_MOST_PORTS = 12  # with DM-RS of type 2 and length 2
# By their length: the DM-RS symbols of a whole slot with one additional position (TS 38.211, 6.4.1.1.3).
_DEFAULT_DMRS_SYMBOLS = {1: (2, 11), 2: (2, 3, 10, 11)}
_MOST_ELEMENTS = 156  # of a resource block count towards the transport block's size (TS 38.214, 6.1.4.2)
# Keys that ask for what is not supported are known by these parts.
_UNSUPPORTED = {
    "transform precoding": ("precod", "dft"),
    "UCI": ("uci", "ack", "csi"),
    "PT-RS": ("ptrs", "pt_rs", "pt-rs"),
    "frequency hopping": ("hop",),
    "retransmission": ("rv", "redundancy", "harq", "retransmi", "repetition"),
}
_OFF: tuple[Any, ...] = (None, False, "none", "disabled", "off", "neither", [], {})  # 0 equals False.


@dataclass(frozen=True)
class Allocation:
    """One user's share of a slot. The fields are the keys that docs/nr.md describes."""

    rnti: int
    first_prb: int
    prbs: int
    first_symbol: int
    symbols: int
    mcs_table: int
    mcs: int
    scrambling_id: int
    dmrs: DMRS

    @property
    def carriers(self) -> Array:
        return PRB_CARRIERS * self.first_prb + np.arange(PRB_CARRIERS * self.prbs)

    @cached_property
    def data_mask(self) -> Array:
        """Where its data lies: (14, its carriers). Data fills one OFDM symbol after another, upwards."""
        mask = np.zeros((SYMBOLS, PRB_CARRIERS * self.prbs), bool)
        mask[self.first_symbol : self.first_symbol + self.symbols] = True
        mask[list(self.dmrs.symbols)] = self.dmrs.group_of(self.carriers) >= self.dmrs.cdm_groups_without_data
        return mask

    def sends(self, band: slice) -> Array:
        """Its `data_mask` on a `band` of carriers that holds its own: (14, those carriers)."""
        mask = np.zeros((SYMBOLS, band.stop - band.start), bool)
        mask[:, self.carriers - band.start] = self.data_mask
        return mask

    def collides_with(self, other: "Allocation") -> bool:
        """Whether the data of either lie on the other's DM-RS."""
        share_prbs = -other.prbs < other.first_prb - self.first_prb < self.prbs
        return share_prbs and (self.hits_pilots_of(other) or other.hits_pilots_of(self))

    def hits_pilots_of(self, other: "Allocation") -> bool:
        """Whether its data would, on a PRB that they share."""
        pilots = other.dmrs.covers(np.arange(PRB_CARRIERS)).any(2)
        return bool((self.data_mask[list(other.dmrs.symbols), :PRB_CARRIERS] & pilots).any())

    def covers(self, band: slice) -> Array:
        """Its layers' factors on the DM-RS sequence, likewise: (14, those carriers, layers)."""
        covers = np.zeros((SYMBOLS, band.stop - band.start, len(self.dmrs.ports)), np.float32)
        covers[np.ix_(self.dmrs.symbols, self.carriers - band.start)] = self.dmrs.covers(self.carriers)
        return covers

    @cached_property
    def code(self) -> TransportCode:
        """Its transport block, sized by TS 38.214, 6.1.4.2, and scrambled by TS 38.211, 6.3.1.1."""
        modulation, rate = MCS_TABLES[self.mcs_table][self.mcs]
        elements, layers = int(self.data_mask.sum()), len(self.dmrs.ports)
        coded_bits = min(elements, _MOST_ELEMENTS * self.prbs) * bits_per_symbol(modulation) * layers
        size = payload_bytes(coded_bits * rate, rate)
        c_init = self.rnti * 2**15 + self.scrambling_id
        return TransportCode(size, rate, modulation, elements, layers, c_init)


def allocation(given: Any, earlier: Sequence[Allocation], grid_prbs: int) -> Allocation:
    """The checked allocation for the dictionary `given`, on a grid of `grid_prbs` resource blocks.

    By default a user has the whole slot, and the first port that no `earlier` user has on its PRBs.
    """
    keys = _Keys("a user", given, Allocation)
    first_prb = keys.integer("first_prb", default=0, low=0, high=grid_prbs - 1)
    first_symbol = keys.integer("first_symbol", default=0, low=0, high=SYMBOLS - 1)
    symbols = keys.integer("symbols", default=SYMBOLS - first_symbol, low=1, high=SYMBOLS - first_symbol)
    table = keys.integer("mcs_table", default=1, low=1, high=2)
    scrambling_id = keys.integer("scrambling_id", default=0, low=0, high=1023)
    prbs = keys.integer("prbs", default=grid_prbs - first_prb, low=1, high=grid_prbs - first_prb)
    sharing = [each for each in earlier if first_prb - each.prbs < each.first_prb < first_prb + prbs]
    taken = {port for each in sharing for port in each.dmrs.ports}
    free_port = min(set(range(len(taken) + 1)) - taken)
    result = Allocation(
        rnti=keys.integer("rnti", default=None, low=0, high=2**16 - 1),
        first_prb=first_prb,
        prbs=prbs,
        first_symbol=first_symbol,
        symbols=symbols,
        mcs_table=table,
        mcs=keys.integer("mcs", default=None, low=0, high=len(MCS_TABLES[table]) - 1),
        scrambling_id=scrambling_id,
        dmrs=_dmrs(
            given.get("dmrs", {}), free_port, range(first_symbol, first_symbol + symbols), scrambling_id
        ),
    )
    if not result.data_mask.any():
        raise ValueError("its DM-RS leaves no room for data; give it more symbols")
    return result


def _dmrs(given: Any, port: int, allocated: range, scrambling_id: int) -> DMRS:
    """The checked DM-RS within the `allocated` symbols. `port` and `scrambling_id` are its defaults."""
    keys = _Keys("dmrs", given, DMRS, "dmrs.")
    kind = keys.integer("type", default=1, low=1, high=2)
    length = keys.integer("length", default=1, low=1, high=2)
    usual = _DEFAULT_DMRS_SYMBOLS[length]
    if "symbols" not in given and not set(usual) <= set(allocated):
        raise ValueError(f"its symbols do not hold the default DM-RS symbols, {usual}; give dmrs.symbols")
    symbols = keys.integers("symbols", default=usual, low=allocated[0], high=allocated[-1])
    pairs = len(symbols) % 2 == 0 and (np.diff(symbols)[::2] == 1).all()
    if (np.diff(symbols) < 0).any() or (length == 2 and not pairs):
        raise ValueError(
            "dmrs.symbols must list every DM-RS symbol in order, both of each pair if length is 2, not "
            f"{symbols}"
        )
    ports = keys.integers("ports", default=(port,), low=0, high=_MOST_PORTS - 1)
    if max(ports) >= (count := 2 * CDM_GROUPS[kind] * length):
        raise ValueError(
            f"DM-RS of type {kind} and length {length} has the ports 0 to {count - 1}, not {max(ports)}. "
            "Length 2 has twice as many, and type 2 has half as many again as type 1"
        )
    checks.integer("the number of dmrs.ports, which is its layers,", len(ports), 1, _MOST_LAYERS)
    result = DMRS(
        type=kind,
        symbols=symbols,
        length=length,
        ports=ports,
        scrambling_id=keys.integer("scrambling_id", default=scrambling_id, low=0, high=2**16 - 1),
        n_scid=keys.integer("n_scid", default=0, low=0, high=1),
        cdm_groups_without_data=keys.integer(
            "cdm_groups_without_data", default=CDM_GROUPS[kind], low=1, high=CDM_GROUPS[kind]
        ),
    )
    if (group := max(map(result.group_of_port, ports))) >= result.cdm_groups_without_data:
        raise ValueError(
            f"a port is in CDM group {group}, so dmrs.cdm_groups_without_data must be above {group}"
        )
    return result


def without_unsupported(given: Mapping[str, Any], known: Iterable[str]) -> dict[str, Any]:
    """`given` without the keys that turn an unsupported feature off. One that turns it on is refused."""
    kept, names = dict(given), set(known)
    for key in given.keys() - names:
        for feature, parts in _UNSUPPORTED.items():
            if not any(part in str(key).lower() for part in parts):
                continue
            kept.pop(key, None)
            if given[key] not in _OFF:
                raise ValueError(
                    f'"{key}" asks for {feature}, which is not supported; docs/nr.md says what is'
                )
    return kept


class _Keys:
    """The checked values of a dictionary whose keys are the fields of a dataclass."""

    def __init__(self, what: str, given: Any, kind: type, prefix: str = "") -> None:
        known = [field.name for field in fields(kind)]
        if not isinstance(given, Mapping):
            raise ValueError(f"{what} must be a dictionary with some of the keys {', '.join(known)}")
        self._given, self._prefix = without_unsupported(given, known), prefix
        if unknown := sorted(map(str, self._given.keys() - {*known, "comment"})):
            raise ValueError(f"unknown keys {', '.join(unknown)}; {what} has {', '.join(known)}")

    def integer(self, key: str, default: int | None, low: int, high: int) -> int:
        """A whole number from `low` to `high`. With None as the `default`, the key is required."""
        if default is None and key not in self._given:
            raise ValueError(f'the key "{key}" is missing')
        return checks.integer(self._prefix + key, self._given.get(key, default), low, high)

    def integers(self, key: str, default: tuple[int, ...], low: int, high: int) -> tuple[int, ...]:
        """A list of different whole numbers from `low` to `high`, for which a single one may stand."""
        name, values = self._prefix + key, self._given.get(key, default)
        values = values if isinstance(values, list | tuple | range | np.ndarray) else [values]
        result = tuple(checks.integer(f"each of {name}", value, low, high) for value in values)
        if not result or len(set(result)) < len(result):
            raise ValueError(f"{name} must list at least one number, and none twice, not {list(result)}")
        return result

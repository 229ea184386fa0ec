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
MCS_TABLES = {
    number: [(modulation, rate / 1024) for modulation, rates in table.items() for rate in rates]
    for number, table in _MCS_RATES.items()
}
_MOST_LAYERS = 4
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
        """Where its data lies: (14, its carriers). Symbols fill that in C order, carriers first."""
        mask = np.zeros((SYMBOLS, PRB_CARRIERS * self.prbs), bool)
        mask[self.first_symbol : self.first_symbol + self.symbols] = True
        mask[list(self.dmrs.symbols)] = self.dmrs.group_of(self.carriers) >= self.dmrs.cdm_groups_without_data
        return mask

    @cached_property
    def code(self) -> TransportCode:
        (modulation, rate), layers = MCS_TABLES[self.mcs_table][self.mcs], len(self.dmrs.ports)
        length = int(self.data_mask.sum())
        coded_bits = min(length, _MOST_ELEMENTS * self.prbs) * bits_per_symbol(modulation) * layers
        c_init = self.rnti * 2**15 + self.scrambling_id
        return TransportCode(payload_bytes(coded_bits * rate, rate), rate, modulation, length, layers, c_init)


def allocation(given: Any, earlier: Sequence[Allocation], grid_prbs: int) -> Allocation:
    """By default a user has the whole slot, and the first port that no `earlier` user has on its PRBs."""
    keys = _Keys("a user", given, Allocation)
    first_prb, first_symbol = (
        keys.integer("first_prb", 0, 0, grid_prbs - 1),
        keys.integer("first_symbol", 0, 0, 13),
    )
    symbols = keys.integer("symbols", SYMBOLS - first_symbol, 1, SYMBOLS - first_symbol)
    table, scrambling_id = keys.integer("mcs_table", 1, 1, 2), keys.integer("scrambling_id", 0, 0, 1023)
    prbs = keys.integer("prbs", grid_prbs - first_prb, 1, grid_prbs - first_prb)
    sharing = [each for each in earlier if -each.prbs < each.first_prb - first_prb < prbs]
    taken = {port for each in sharing for port in each.dmrs.ports}
    free_port = min(set(range(len(taken) + 1)) - taken)
    result = Allocation(
        rnti=keys.integer("rnti", None, 0, 2**16 - 1),
        first_prb=first_prb,
        prbs=prbs,
        first_symbol=first_symbol,
        symbols=symbols,
        mcs_table=table,
        mcs=keys.integer("mcs", None, 0, len(MCS_TABLES[table]) - 1),
        scrambling_id=scrambling_id,
        dmrs=_dmrs(
            given.get("dmrs", {}), free_port, range(first_symbol, first_symbol + symbols), scrambling_id
        ),
    )
    if not result.data_mask.any():
        raise ValueError("its DM-RS leaves no room for data; give it more symbols")
    return result


def _dmrs(given: Any, port: int, allocated: range, scrambling_id: int) -> DMRS:
    keys = _Keys("dmrs", given, DMRS, "dmrs.")
    kind, length = keys.integer("type", 1, 1, 2), keys.integer("length", 1, 1, 2)
    usual = (2, 11) if length == 1 else (2, 3, 10, 11)
    if "symbols" not in given and not set(usual) <= set(allocated):
        raise ValueError(f"its symbols do not hold the default DM-RS symbols, {usual}; give dmrs.symbols")
    symbols = keys.integers("symbols", usual, allocated[0], allocated[-1])
    pairs = len(symbols) % 2 == 0 and (np.diff(symbols)[::2] == 1).all()
    if (np.diff(symbols) < 0).any() or (length == 2 and not pairs):
        raise ValueError(
            "dmrs.symbols must list every DM-RS symbol in order, both of each pair if length is 2, not "
            f"{symbols}"
        )
    ports = keys.integers("ports", (port,), 0, 2 * max(CDM_GROUPS.values()) * 2 - 1)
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
        scrambling_id=keys.integer("scrambling_id", scrambling_id, 0, 2**16 - 1),
        n_scid=keys.integer("n_scid", 0, 0, 1),
        cdm_groups_without_data=keys.integer(
            "cdm_groups_without_data", CDM_GROUPS[kind], 1, CDM_GROUPS[kind]
        ),
    )
    if (group := max(map(result.group_of_port, ports))) >= result.cdm_groups_without_data:
        raise ValueError(
            f"a port is in CDM group {group}, so dmrs.cdm_groups_without_data must be above {group}"
        )
    return result


def without_unsupported(given: Mapping[str, Any], known: Iterable[str]) -> dict[str, Any]:
    """A key for a feature that is not supported may stand, if it turns that off."""
    kept, names = dict(given), set(known)
    for key in given.keys() - names:
        for feature, parts in _UNSUPPORTED.items():
            if key in kept and any(part in str(key).lower() for part in parts) and kept.pop(key) not in _OFF:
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
        if default is None and key not in self._given:
            raise ValueError(f'the key "{key}" is missing')
        return checks.integer(self._prefix + key, self._given.get(key, default), low, high)

    def integers(self, key: str, default: tuple[int, ...], low: int, high: int) -> tuple[int, ...]:
        name, values = self._prefix + key, self._given.get(key, default)
        values = values if isinstance(values, list | tuple | range | np.ndarray) else [values]
        result = tuple(checks.integer(f"each of {name}", value, low, high) for value in values)
        if not result or len(set(result)) < len(result):
            raise ValueError(f"{name} must list at least one number, and none twice, not {list(result)}")
        return result

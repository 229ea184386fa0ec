"""NVIDIA Aerial's records of PUSCH: the rows of its data lake's table `fapi`, as JSON lines.

The names are FAPI's. The values are those of Aerial's PHY, so TransformPrecoding 1 is on, unlike in FAPI.
"""

from typing import Any

from ... import checks
from ...waveforms.nr.numerology import SFN_PERIOD, SPACINGS_KHZ, SYMBOLS
from .entries import Entry, Grant, Listing, at_line
from .json_lines import Records
from .sfn import FrameCounter

_NOT_RECORDED = -1
_DATA, _UCI, _PTRS = 1, 2, 4  # the bits of pduBitmap
_MODULATIONS = {1: "bpsk", 2: "qpsk", 4: "16qam", 6: "64qam", 8: "256qam"}  # by qamModOrder
_RATE_UNIT = 10240
_PORTS = 12
_NO_DC_CARRIER = 3300  # From here on, txDirectCurrentLocation means "outside the carrier" or "undetermined".


def is_aerial(fields: dict[str, Any]) -> bool:
    return bool(fields.keys() & {"SFN", "rbStart", "pduBitmap"})


class _Record:
    """A row's checked numbers. A key without a default is required."""

    def __init__(self, fields: dict[str, Any]) -> None:
        self._fields = {key: value for key, value in fields.items() if value not in (_NOT_RECORDED, None)}

    def __contains__(self, key: str) -> bool:
        return key in self._fields

    def __call__(self, key: str, default: int | None = None, high: int = 2**32) -> int:
        value = self._fields[key] if default is None else self._fields.get(key, default)
        return checks.integer(key, value, 0, high)

    def bits(self, key: str, count: int) -> list[int]:
        bitmap = self(key, high=2**count - 1)
        return [bit for bit in range(count) if bitmap >> bit & 1]


def read_aerial(lines: Records) -> Listing:
    listing, frames, cells = Listing(from_a_stack=True), FrameCounter(), set()
    for line, fields in lines:
        with at_line(line):
            record = _Record(fields)
            spacing_khz = SPACINGS_KHZ[record("SubcarrierSpacing", 1, len(SPACINGS_KHZ) - 1)]
            cells.add((record("CellId", 0), spacing_khz))
            if len(cells) > 1:
                raise ValueError("a second cell begins here; keep the lines of one CellId")
            entry = Entry(record("Slot"), frames(record("SFN", high=SFN_PERIOD - 1)), line=line)
            entry.crc_ok = [not record("tbCrcFail") if "tbCrcFail" in record else None]
            entry.left_out = _obstacle(record)
            entry.grants = [_grant(record)] if record("pduBitmap", _DATA) & _DATA else []
        listing.carrier["spacing_khz"] = spacing_khz
        listing.entries.append(entry)
    return listing


def _obstacle(record: _Record) -> str:
    if not record("pduBitmap", _DATA) & _DATA:
        return "no transport block"
    if record("pduBitmap", _DATA) & _UCI:
        return "UCI, whose size Aerial does not record"
    return "the extended cyclic prefix" if record("CyclicPrefix", 0) else ""


def _grant(record: _Record) -> Grant:
    """resourceAlloc is always recorded as 0, and the 7.5 kHz shift is already out of a grid."""
    if (order := record("qamModOrder")) not in _MODULATIONS:
        raise ValueError(f"qamModOrder must be one of {', '.join(map(str, _MODULATIONS))}, not {order}")
    grant = {
        "rnti": record("rnti"),
        "first_prb": record("BWPStart", 0) + record("rbStart"),
        "prbs": record("rbSize"),
        "first_symbol": record("StartSymbolIndex"),
        "symbols": record("NrOfSymbols"),
        "modulation": _MODULATIONS[order],
        "payload_bytes": record("TBSize"),
        "code_rate": record("targetCodeRate") / _RATE_UNIT,
        "scrambling_id": record("dataScramblingId"),
        "harq_id": record("harqProcessID"),
        "rv": record("rvIndex"),
        "new_data": bool(record("newDataIndicator", high=1)),  # It does not toggle, as the DCI's bit does.
        "dmrs": _dmrs(record),
    }
    features = {
        "transform_precoding": record("TransformPrecoding", 0, 1),
        "frequency_hopping": record("FrequencyHopping", 0),
        "ptrs": record("pduBitmap", _DATA) & _PTRS,
    }
    if (dc_carrier := record("txDirectCurrentLocation", _NO_DC_CARRIER)) < _NO_DC_CARRIER:
        grant["dc_carrier"] = dc_carrier
    return grant | {name: True for name, is_on in features.items() if is_on}


def _dmrs(record: _Record) -> dict[str, Any]:
    symbols, layers = record.bits("ulDmrsSymbPos", SYMBOLS), record("nrOfLayers")
    ports = record.bits("dmrsPorts", _PORTS) or [0]  # A grant by DCI 0_0 has no bit set, and port 0.
    if len(ports) != layers:
        raise ValueError(f"nrOfLayers is {layers}, but dmrsPorts has the ports {ports}")
    in_pairs = [symbol + 1 for symbol in symbols[::2]] == symbols[1::2]
    dmrs = {"symbols": symbols, "length": 2 if in_pairs else 1, "ports": ports}
    if record("TransformPrecoding", 0):
        return dmrs | {"scrambling_id": record("puschIdentity")}
    return dmrs | {
        "type": record("dmrsConfigType", 0, 1) + 1,
        "scrambling_id": record("ulDmrsScramblingId"),
        "n_scid": record("SCID"),
        "cdm_groups_without_data": record("numDmrsCdmGrpsNoData"),
    }

"""One PUSCH entry of srsRAN's debug log as a grant, in the spellings of all releases."""

import re
from collections.abc import Callable
from typing import Any, TypeVar

from ...waveforms.nr.numerology import SYMBOLS
from .entries import Grant

Value = TypeVar("Value")

_RENAMED = {"harq_id": "h_id", "symbols": "symb", "lbrm": "tbs_lbrm"}
_RANGE = re.compile(r"\[\s*(\d+),\s*(\d+)\s*\)")
_FLAGS = {"true": True, "false": False, "1": True, "0": False}
# Early releases always state one whole code block, which they take as each block's buffer: there is no limit.
# No TBS_LBRM has this size.
_UNLIMITED_BYTES = 3168
_BAD_BIT = "2"  # stands for each bit of UCI that did not decode


class Fields(dict[str, str]):
    """An entry's values as text. A missing key raises KeyError."""

    def add(self, key: str, text: str) -> None:
        self[_RENAMED.get(key, key)] = text.strip()

    def parsed(self, key: str, parse: Callable[[str], Value]) -> Value:
        text = self[key]
        try:
            return parse(text)
        except (ValueError, KeyError):
            raise ValueError(f"{key}={text} is not a value that srsRAN writes") from None

    def integer(self, key: str) -> int:
        return self.parsed(key, lambda text: int(text.removesuffix("bytes"), 16 if "0x" in text else 10))

    def flag(self, key: str) -> bool:
        return self.parsed(key, _FLAGS.__getitem__)

    def span(self, key: str) -> range:
        return self.parsed(key, _range)

    def numbers(self, key: str) -> list[float]:
        return self.parsed(key, lambda text: [float(each) for each in re.findall(r"[^\s,\[\]{}]+", text)])


def has_transport_block(fields: Fields) -> bool:
    return fields.integer("tbs") > 0


def obstacle(fields: Fields) -> str:
    """Why a well-formed entry cannot be received, or nothing."""
    if not has_transport_block(fields):
        return "no transport block"
    if _is_scattered(fields):
        return "PRBs that are not contiguous"
    if fields.get("cp") == "extended":
        return "the extended cyclic prefix"
    return "CSI part 2 of unknown size" if _csi2_bits(fields) is None else ""


def crc_ok(fields: Fields) -> bool | None:
    return fields.parsed("crc", {"OK": True, "KO": False}.__getitem__) if "crc" in fields else None


def grant_of(fields: Fields) -> Grant:
    prbs = range(0) if _is_scattered(fields) else fields.span("prb")  # within the bandwidth part
    symbols, modulation = fields.span("symb"), fields["mod"].lower()
    grant = {
        "rnti": fields.integer("rnti"),
        "first_prb": fields.span("bwp").start + prbs.start,
        "prbs": len(prbs),
        "first_symbol": symbols.start,
        "symbols": len(symbols),
        "modulation": "bpsk" if modulation.endswith("bpsk") else modulation,  # It is written π/2-BPSK.
        "payload_bytes": fields.integer("tbs"),
        "code_rate": fields.parsed("tcr", float),
        "scrambling_id": fields.integer("n_id"),
        "harq_id": fields.integer("h_id"),
        "rv": fields.integer("rv"),
        "new_data": fields.flag("new_data"),
        "dmrs": _dmrs(fields),
    }
    if "n_rs_id" in fields:
        grant["transform_precoding"] = True
    if "tbs_lbrm" in fields and (size := fields.integer("tbs_lbrm")) not in (0, _UNLIMITED_BYTES):
        grant["tbs_lbrm_bits"] = 8 * size
    if fields.get("dc_position", "").isdecimal():
        grant["dc_carrier"] = fields.integer("dc_position")
    bits = {
        "ack_bits": fields.integer("oack"),
        "csi1_bits": fields.integer("ocsi1"),
        "csi2_bits": _csi2_bits(fields) or 0,
    }
    if any(bits.values()):
        grant["uci"] = bits | {"alpha": fields.parsed("alpha", float), "beta": fields.numbers("betas")}
    return grant


def _dmrs(fields: Fields) -> dict[str, Any]:
    """The entry's `ports` are the receiver's. The layers have the first DM-RS ports."""
    layers = fields.parsed("nof_layers", {str(count): count for count in (1, 2, 3, 4)}.__getitem__)
    dmrs = {"symbols": fields.parsed("dmrs_mask", _symbols), "ports": list(range(layers))}
    if "n_rs_id" in fields:
        return dmrs | {"scrambling_id": fields.integer("n_rs_id")}
    return dmrs | {
        "type": fields.integer("dmrs_type"),
        "scrambling_id": fields.integer("n_scr_id"),
        "n_scid": int(fields.flag("n_scid")),
        "cdm_groups_without_data": fields.integer("n_cdm_g_wd"),
    }


def _csi2_bits(fields: Fields) -> int | None:
    """`part2` maps the bits of part 1 to a size. So the size is that of the result, if part 1 decoded."""
    if "ocsi2" in fields:
        return fields.integer("ocsi2")
    if not (maps := re.findall(r"map=\[([^\]]*)\]", fields.get("part2", ""))):
        return 0 if fields.get("part2", "[]").endswith("[]") else None
    if "csi2" in fields:
        return sum(map(str.isdecimal, fields["csi2"]))
    sizes = [set(map(int, re.findall(r"\d+", each))) for each in maps]
    if all(len(each) == 1 for each in sizes):
        return sum(each.pop() for each in sizes)
    part_1_decoded = _BAD_BIT not in fields.get("csi1", _BAD_BIT)
    return 0 if part_1_decoded and all(0 in each for each in sizes) else None


def _is_scattered(fields: Fields) -> bool:
    return bool(re.fullmatch(r"non-contiguous|\{.*\}|\d+([ ,]+\d+)+", fields["prb"]))


def _range(text: str) -> range:
    if not (match := _RANGE.fullmatch(text)):
        raise ValueError
    return range(int(match[1]), int(match[2]))


def _symbols(text: str) -> list[int]:
    """From 14 bits with symbol 0 first, or from a set in braces."""
    if re.fullmatch(f"[01]{{{SYMBOLS}}}", text):
        return [symbol for symbol, bit in enumerate(text) if bit == "1"]
    return [int(each) for each in text.strip("{}").split(",")]

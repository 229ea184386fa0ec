"""Frame layouts as small JSON files. docs/formats.md describes the keys."""

from __future__ import annotations

import inspect
import json
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from .. import checks
from ..model.pilots import PILOTS
from ..waveforms.frame import Frame, checked_frame
from ..waveforms.nr.frame import NRFrame
from ..waveforms.nr.grant import KEYS
from ..waveforms.nr.keys import SWITCHES, is_off, known_keys
from ..waveforms.ofdm import OFDMFrame
from ..waveforms.single_carrier import SingleCarrierFrame
from ..waveforms.stock import StockFrame
from .atomic import PathLike, replacing
from .decoding import decode
from .numerals import parse_number
from .variables import reading

_FORMAT = "gr-peach frame"
_VERSION = 1
_KINDS: dict[str, type[Frame]] = {
    "gnuradio": StockFrame,  # before its base class, since `save_frame` takes the first that fits
    "ofdm": OFDMFrame,
    "single_carrier": SingleCarrierFrame,
    "nr_pusch": NRFrame,
}
_BUILT_IN = {path.stem: path for path in sorted(Path(__file__).with_name("layouts").glob("*.json"))}
_MAX_BYTES = 2**24  # A larger file is more likely a recording, given by mistake.
# Version 1 lets an NR frame turn a feature off by any key with one of these in its name.
_FEATURES = re.compile("precod|dft|uci|ack|csi|pt[-_]?rs|hop|rv|redundancy|harq|retransmi|repetition", re.I)


def load_frame(name: PathLike) -> Frame:
    """The `Frame` that a frame file describes. docs/formats.md lists the keys.

    name  the path of a JSON file, or the name of a built-in layout: "gnuradio", "renew" or "wifi"
    """
    path = _BUILT_IN.get(str(name), Path(name))
    if not path.is_file():
        built_in = f"built in ({', '.join(_BUILT_IN)})"
        if not name:
            raise ValueError(f"no frame file was given, nor one that is {built_in}")
        raise ValueError(f"the frame {name} is neither a file nor {built_in}")
    with reading(path):
        if not path.stat().st_size:
            raise ValueError("it is empty")
        checks.integer("the size of a frame file in bytes", path.stat().st_size, 1, _MAX_BYTES)
        fields = json.loads(decode(path.read_bytes()))
        if not isinstance(fields, dict) or fields.pop("format", _FORMAT) != _FORMAT:
            raise ValueError(f'it is not a {_FORMAT} file, which is a JSON object with "format": "{_FORMAT}"')
        if checks.integer("version", fields.pop("version", 1), 1, 2**31) > _VERSION:
            raise ValueError("its format version is newer than this release reads; upgrade gr-peach")
        return _frame(fields)


def save_frame(path: PathLike, frame: Frame) -> None:
    """Write a frame file, which `load_frame` and `gr-peach receive --frame` read.

    path   where to. If writing fails, an existing file stays as it was
    frame  a `SingleCarrierFrame`, `OFDMFrame` or `NRFrame`
    """
    if isinstance(path, Frame):
        raise TypeError("the path comes first: save_frame(path, frame)")
    checked_frame(frame, Frame)
    kind = next((name for name, each in _KINDS.items() if isinstance(frame, each)), None)
    if kind is None:
        raise TypeError(f"a frame file cannot describe a {type(frame).__name__}")
    fields = {"format": _FORMAT, "version": _VERSION, "kind": kind} | frame._arguments()
    lines = [
        f"  {json.dumps(key)}: {json.dumps(value, default=_plain)}"
        for key, value in fields.items()
        if value is not None
    ]
    with replacing(path) as temporary:
        temporary.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def _plain(value: Any) -> Any:
    """What JSON has for an array, and for a complex number. The text reads back exactly."""
    if isinstance(value, complex):
        return repr(value).strip("()") if value.imag else value.real
    return value.tolist()


def _frame(fields: dict[str, Any]) -> Frame:
    """The file's keys are the constructor's arguments."""
    fields.pop("comment", None)
    kind = _KINDS[checks.choice('"kind"', str(fields.pop("kind", None)).lower(), _KINDS)]
    known = inspect.signature(kind).parameters
    if kind is NRFrame:
        fields = _without_stray_switches(fields)
        if misplaced := [key for key in KEYS if key not in known and not is_off(fields.get(key))]:
            raise ValueError(f'"{misplaced[0]}" is a key of each of the "users", and not of the frame')
        fields = known_keys("an NR frame", fields, known)
    elif "pilots" in known:
        fields = _with_pilots(fields)
    if unknown := sorted(fields.keys() - known.keys()):
        names = ", ".join(dict.fromkeys(["users", *known])) if known else "none"
        raise ValueError(f"unknown keys {', '.join(unknown)}; this kind has {names}")
    if missing := [key for key, each in known.items() if each.default is each.empty and key not in fields]:
        raise ValueError(f'the key "{missing[0]}" is missing')
    return kind(**fields)


def _without_stray_switches(given: Any, is_user: bool = False) -> Any:
    """An NR frame's keys, without those that only turn a feature off under a name that is not ours."""
    if isinstance(given, list):
        return [_without_stray_switches(each, True) if isinstance(each, dict) else each for each in given]
    if not isinstance(given, dict):
        return given
    kept = {}
    for key, value in given.items():
        if not (_FEATURES.search(key) and is_off(value)) or key in SWITCHES or (is_user and key in KEYS):
            kept[key] = _without_stray_switches(value) if key in ("users", "dmrs") else value
        else:
            warnings.warn(f'the key "{key}" is not known, and is left out since it is off', stacklevel=2)
    return kept


def _with_pilots(fields: dict[str, Any]) -> dict[str, Any]:
    """With named pilots built, and complex values read from their text."""
    pilots = fields.get("pilots", "identity")
    recipe = {key: fields.pop(key, None) for key in ("users", "n_pilots", "pilot_power")}
    if isinstance(pilots, str):
        users = checks.integer('"users"', recipe["users"], 1, checks.MAX_TX)
        power = 1.0 if recipe["pilot_power"] is None else recipe["pilot_power"]
        fields["pilots"] = PILOTS[checks.choice('"pilots"', pilots, PILOTS)](users, recipe["n_pilots"], power)
    elif recipe["users"] not in (None, len(pilots)):
        raise ValueError(f'"users" is {recipe["users"]}, but "pilots" has {len(pilots)} rows')
    if not isinstance(fields.get("preamble", True), bool):
        raise ValueError('"preamble" must be true or false')
    parse_each = np.vectorize(lambda value: parse_number(str(value)), otypes=[complex])
    for key in fields.keys() & {"pilots", "pilot_values", "training"}:
        if not isinstance(fields[key], np.ndarray):  # as named pilots already are
            fields[key] = parse_each(np.array(fields[key], object))
    return fields

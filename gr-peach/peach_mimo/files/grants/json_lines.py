"""Our own format: a JSON object to a line, after an optional header with the carrier."""

import inspect
import json
from collections.abc import Iterable, Iterator
from typing import Any

from ... import checks
from ...waveforms.nr.frame import NRFrame
from ...waveforms.nr.keys import known_keys
from .entries import Listing, at_line, parse_entry
from .sfn import FrameCounter

Lines = Iterable[tuple[int, str]]  # each with its number
Records = Iterable[tuple[int, dict[str, Any]]]  # likewise

_FORMAT = "gr-peach grants"
_VERSION = 1
_CARRIER_KEYS = [key for key in inspect.signature(NRFrame).parameters if key != "users"]


def records(lines: Lines) -> Iterator[tuple[int, dict[str, Any]]]:
    for line, text in lines:
        with at_line(line):
            if not text.lstrip().startswith("{"):
                raise ValueError("each line must be one JSON object, with no list around the lines")
            try:
                fields = json.loads(text)
            except json.JSONDecodeError as error:
                raise ValueError(
                    f"each line must be one whole JSON object. {error.msg}: column {error.pos + 1}"
                ) from None
        yield line, fields


def read_ours(lines: Records) -> Listing:
    listing, frames = Listing(), FrameCounter()
    for index, (line, fields) in enumerate(lines):
        with at_line(line):
            if "format" in fields:
                carrier = _carrier(fields)
                if index and carrier != listing.carrier:  # Files of one carrier may be joined.
                    raise ValueError("a header must be the first line, or repeat the first")
                listing.carrier = carrier
                continue
            entry = parse_entry(fields)
            if listing.entries and (entry.sfn is None) != (listing.entries[0].sfn is None):
                raise ValueError('either all lines have an "sfn", or none')
        entry.line, entry.sfn = line, None if entry.sfn is None else frames(entry.sfn)
        listing.entries.append(entry)
    return listing


def _carrier(header: dict[str, Any]) -> dict[str, Any]:
    if (name := header.pop("format")) != _FORMAT:
        raise ValueError(f'the format is {name!r}, and a file of grants has "{_FORMAT}"')
    if checks.integer("version", header.pop("version", 1), 1, 2**31) > _VERSION:
        raise ValueError("the format version is newer than this release reads; upgrade gr-peach")
    carrier = known_keys("the header", header, _CARRIER_KEYS)
    NRFrame([], **{"prbs": 1} | carrier)  # A wrong value is refused here, where its line is known.
    return carrier

"""NR grants as messages, or from a file, for the blocks that send and receive slots."""

import json
from collections.abc import Callable
from os import PathLike
from typing import Any

import pmt

import peach_mimo as pm
from peach_mimo.files.grants import parse_entry
from peach_mimo.sync.nr.schedule import MOST_SLOTS
from peach_mimo.waveforms.nr.grants import GrantError, Grants

from .inputs import note_inputs
from .messages import pdu_bytes

GRANTS = pmt.intern("grants")
_MOST_LOGGED = 100  # skipped grants. Later ones are only counted.
_LONGEST_LINE = 2**20  # bytes

AddGrants = Callable[[int, Grants, Grants | None], None]  # as `Receiver.schedule`


class GrantReader:
    """Hands the grants for a `frame` to `add`. Those that it refuses are logged by `warn`, and `skipped`."""

    def __init__(self, frame: pm.Frame, add: AddGrants, warn: Callable[[str], None]) -> None:
        self._frame, self._add, self._warn = frame, add, warn
        self.skipped, self._unfinished = 0, b""

    def read_file(self, path: str | PathLike[str], block: object) -> None:
        """For that `block`, before it runs. A wrong grant is an error here."""
        slots = pm.load_grants(path, self._carrier()).slots
        if len(slots) > MOST_SLOTS:
            raise ValueError(f"{path} has {len(slots)} slots, and {MOST_SLOTS} can wait; give a part of it")
        note_inputs(block, [path])
        for each in slots:
            self._add(each.slot, each.grants, each.neighbours or None)

    def read_message(self, message: Any) -> bool:
        """Return whether its last entry was a whole slot."""
        is_whole = False
        for line in self._lines(message):
            try:
                fields = json.loads(line) if isinstance(line, str | bytes) else pmt.to_python(line)
                if not (isinstance(fields, dict) and "format" in fields):  # A file's header says nothing new.
                    is_whole = self._read(fields)
            except (ValueError, TypeError, RuntimeError, RecursionError) as error:
                self._skip(1, f"a message on the port grants: {error}")
        return is_whole

    def _lines(self, message: Any) -> list[Any]:
        """Lines of JSON from a string or a PDU's bytes; or else a PMT dictionary, as a PDU's metadata is."""
        if pmt.is_symbol(message):
            return list(filter(str.strip, pmt.symbol_to_string(message).splitlines()))
        if not (pmt.is_pair(message) and pmt.is_u8vector(pmt.cdr(message))):
            return [message]
        if not (text := pdu_bytes(message)):
            return [pmt.car(message)]
        # A TCP socket cuts its stream anywhere, and a datagram need not end its line.
        *lines, rest = (self._unfinished + text).split(b"\n")
        is_open = rest.count(b"{") > rest.count(b"}") and len(rest) < _LONGEST_LINE
        self._unfinished = rest if is_open else b""
        return list(filter(bytes.strip, lines if is_open else [*lines, rest]))

    def _read(self, fields: Any) -> bool:
        """The others of a slot are kept when one grant is wrong."""
        entry = parse_entry(fields)
        slot = entry.count(self._carrier()._numerology.slots)
        lists = {"user": entry.grants, "neighbour": entry.neighbours}
        while True:
            try:
                self._add(slot, entry.grants, entry.neighbours if "neighbours" in fields else None)
            except GrantError as error:
                del lists[error.what][error.index]
                self._skip(1, f"a grant for slot {slot}: {error.problem}")
                continue
            except ValueError as error:
                self._skip(max(len(entry.grants), 1), f"the grants for slot {slot}: {error}")
            return "grants" in fields

    def _carrier(self) -> pm.NRFrame:
        if not isinstance(self._frame, pm.NRFrame):
            raise ValueError("only an NRFrame takes grants")
        return self._frame

    def _skip(self, count: int, what: str) -> None:
        if self.skipped < _MOST_LOGGED:
            last = ", and logs no more of them" if self.skipped + count >= _MOST_LOGGED else ""
            self._warn(f"skipped {what}. skipped_grants() counts them{last}")
        self.skipped += count

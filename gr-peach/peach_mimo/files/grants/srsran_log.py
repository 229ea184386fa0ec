"""The log of an srsRAN Project or OCUDU base station: its PUSCH entries, and where its dump has each slot."""

import re
import warnings
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime

from ...waveforms.nr.grants import MOST_PRBS
from ...waveforms.nr.numerology import PRB_CARRIERS, SYMBOLS
from . import srsran_pusch as pusch
from .entries import Entry, Listing, at_line
from .json_lines import Lines
from .sfn import FrameCounter

# The time, [logger], [level] and, for a line about a slot, [SFN.slot].
_LOG_LINE = re.compile(r"(\S*)\s*\[[^\]]*\]\s*\[\s*([A-Z])\s*\]\s*(?:\[\s*(\d+)\.\s*(\d+)\s*\])?\s*(.*)")
_MESSAGE = re.compile(r"(PUSCH|RX_SYMBOL):\s+(?=rnti=|sector=)")
_INLINE_PAIR = re.compile(r"(\w+)=(\[[^\])]*[\])]|\{[^}]*\}|\S*)")
_OWN_LINE_PAIR = re.compile(r"(\w+)=(.*)")
_SPACING = re.compile(r"common_scs\W+(?:kHz)?(\d+)")  # in the configuration, with which a log may begin
_SLOTS = {15: 10, 30: 20, 60: 40}  # in a radio frame, by the spacing in kHz
_ONLY_AT_30_KHZ = 11, 24, 38, 51, 65, 78, 162, 217, 245, 273  # widths in PRBs (TS 38.104, Table 5.3.2-1)
_PRB_VALUES = SYMBOLS * PRB_CARRIERS
_DEBUG_LEVEL = 'set "phy_level: debug" in the "log" section of the configuration, and record again'


@dataclass
class _Message:
    kind: str
    level: str
    entry: Entry
    fields: pusch.Fields


def read_srsran(lines: Lines) -> Listing:
    log, frames = _Log(), FrameCounter()
    message, is_a_log, text = None, False, ""
    for line, text in lines:
        if not (match := _LOG_LINE.match(text.strip())):
            if message and (pair := _OWN_LINE_PAIR.match(text.strip())):
                message.fields.add(*pair.groups())
            elif spacing := _SPACING.search(text):
                log.spacing_khz = int(spacing[1])
            continue
        if message:
            with at_line(message.entry.line):
                log.add(message)
        (time, level, sfn, slot, rest), message, is_a_log = match.groups(), None, True
        log.highest_slot = max(log.highest_slot, int(slot or 0))
        if sfn and (kind := _MESSAGE.match(rest)):
            entry = Entry(int(slot), frames(int(sfn), _seconds(time)), line=line)
            message = _Message(kind[1], level, entry, pusch.Fields())
            for key, value in _INLINE_PAIR.findall(rest):
                message.fields.add(key, value)
    if message:
        log.add_last(message, ends_within_a_line=not text.endswith("\n"))
    if not is_a_log:
        raise ValueError("it is neither JSON lines, with a grant on each, nor a log of srsRAN")
    if not log.listing.entries:
        raise ValueError(f"the log has no whole PUSCH entry. If a phone was sending, {_DEBUG_LEVEL}")
    log.listing.carrier = log.carrier()
    return log.listing


class _Log:
    """Gathers the `listing`, and what shows the carrier."""

    def __init__(self) -> None:
        self.listing = Listing(from_a_stack=True)
        self.spacing_khz = self.highest_slot = self._bwp_end = 0
        self._ports = 1
        self._sector = ""

    def add(self, message: _Message) -> None:
        entry, fields = message.entry, message.fields
        if message.kind == "RX_SYMBOL":
            self._add_dumped(entry, fields)
            return
        if message.level == "I" and "bwp" not in fields:
            raise ValueError(f"the log is at the info level, which lacks half of a grant; {_DEBUG_LEVEL}")
        entry.grants = [pusch.grant_of(fields)] if pusch.has_transport_block(fields) else []
        entry.crc_ok, entry.left_out = [pusch.crc_ok(fields)], pusch.obstacle(fields)
        self._bwp_end = max(self._bwp_end, fields.span("bwp").stop)
        self._ports = max(self._ports, len(re.findall(r"\d+", fields.get("ports", ""))))
        self.listing.entries.append(entry)

    def add_last(self, message: _Message, ends_within_a_line: bool) -> None:
        """A base station that is killed leaves its last entry unfinished."""
        with at_line(message.entry.line):
            try:
                self.add(message)
            except (KeyError, ValueError) as error:
                if isinstance(error, ValueError) and not (ends_within_a_line and self.listing.entries):
                    raise
                cut = f"the log ends within the entry of line {message.entry.line}, which is left out"
                warnings.warn(cut, stacklevel=2)

    def _add_dumped(self, entry: Entry, fields: pusch.Fields) -> None:
        offset, size = fields.integer("offset"), fields.integer("size")
        self._sector = self._sector or fields["sector"]
        if fields["sector"] != self._sector:
            raise ValueError(
                f"the log has the sectors {self._sector} and {fields['sector']}, and its PUSCH entries do "
                "not name theirs; record with one cell"
            )
        if offset < 0 or size <= 0 or size % _PRB_VALUES or self.listing.dumped_size not in (0, size):
            raise ValueError(
                f"offset={offset} size={size} is no slot of the dump. All have one size: ports times "
                f"{SYMBOLS} symbols times the carriers"
            )
        self.listing.dumped_size = size
        self.listing.dumped.append((entry, offset))

    def carrier(self) -> dict[str, int]:
        """The dump has one port or all, and may be wider than the bandwidth part."""
        over_all_ports = self.listing.dumped_size // _PRB_VALUES
        widths = self._bwp_end, over_all_ports // self._ports, over_all_ports
        fitting = (each for each in widths if 0 < self._bwp_end <= each and not over_all_ports % each)
        prbs = min((each for each in fitting if each <= MOST_PRBS), default=self._bwp_end)
        least_khz = min((khz for khz, slots in _SLOTS.items() if self.highest_slot < slots), default=120)
        stated_khz = self.spacing_khz or (30 if prbs in _ONLY_AT_30_KHZ else 15)
        return {"prbs": prbs, "spacing_khz": max(stated_khz, least_khz)}


def _seconds(time: str) -> float | None:
    with suppress(ValueError):
        return (datetime.fromisoformat(time).replace(tzinfo=None) - datetime.min).total_seconds()
    return None

"""From a file of any of the three kinds to checked slots."""

from __future__ import annotations

import codecs
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import Any

from ... import checks
from ...waveforms.nr.frame import NRFrame
from ...waveforms.nr.grants import MOST_PRBS, GrantError, neighbour_allocations
from ...waveforms.nr.numerology import LAST_SLOT, SFN_PERIOD
from ..atomic import PathLike
from ..decoding import looks_like_text
from ..reader import start_of
from ..variables import reading
from .aerial import is_aerial, read_aerial
from .entries import Entry, Grant, Listing, at_line
from .json_lines import read_ours, records
from .srsran_log import read_srsran
from .stacks import receivable

_COMMENTS = "#", "//"


@dataclass(slots=True)
class ScheduledSlot:
    """One slot of a `GrantFile`.

    slot        its number, counted on: SFN times the slots in a radio frame, plus the slot, past any wrap
    grants      our users, as `Receiver.from_grid` and `Receiver.schedule` take them
    neighbours  likewise those of other cells
    lines       for each grant, its line in the file, from 1
    crc_ok      for each grant, whether the base station's own CRC held, or None if the file does not say
    """

    slot: int
    grants: list[Grant] = field(default_factory=list)
    neighbours: list[Grant] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    crc_ok: list[bool | None] = field(default_factory=list)


@dataclass(frozen=True, eq=False, repr=False)
class GrantFile:
    """What `load_grants` returns.

    frame  the carrier, an `NRFrame` with no users
    slots  a `ScheduledSlot` for each slot that the file lists, in order
    """

    frame: NRFrame
    slots: list[ScheduledSlot]
    _dump_offsets: dict[int, int]  # for srsRAN: by the slot's number, where its dump has it

    def __repr__(self) -> str:
        grants = sum(len(each.grants) for each in self.slots)
        return f"GrantFile({grants} grants in {len(self.slots)} slots, {self.frame.prbs} PRBs)"


def load_grants(path: PathLike, frame: NRFrame | None = None) -> GrantFile:
    """The carrier, `.frame`, and the `.slots` that a file of grants lists. docs/formats.md describes both.

    path   our JSON lines, Aerial's records or srsRAN's debug log; the content decides
    frame  the carrier, whose own users do not count. By default it is what the file shows: if that states
           no width, the carrier ends with the highest PRB that is granted

    Each slot has `.slot`, `.grants` and `.neighbours` for a `Receiver`, and for each grant `.lines` and the
    base station's `.crc_ok`. A wrong grant raises ValueError with the number of its line.
    """
    if frame is not None and not isinstance(frame, NRFrame):
        raise ValueError(f"grants need an NRFrame as their carrier, not {frame}")
    return checked_grants(path, read_listing(path), frame)


def read_listing(path: PathLike) -> Listing:
    """The first half of `load_grants`, which needs no carrier."""
    source = Path(path)
    with reading(source):
        if not looks_like_text(start := start_of(source)):
            raise ValueError("it is not text, as a file of grants is")
        is_utf16 = start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        with source.open(encoding="utf-16" if is_utf16 else "utf-8-sig", errors="replace") as file:
            numbered = enumerate(file, 1)
            listing = _read(each for each in numbered if not _is_remark(each[1].strip()))
        if not listing.entries:
            raise ValueError("it lists no slot")
        return listing


def _is_remark(text: str) -> bool:
    return not text or text.startswith(_COMMENTS)


def _read(lines: Iterator[tuple[int, str]]) -> Listing:
    if (first := next(lines, None)) is None:
        return Listing()
    if not first[1].lstrip("[ \t").startswith(("{", "\n")):
        return read_srsran(chain([first], lines))
    _, fields = next(records([first]))
    return (read_aerial if is_aerial(fields) else read_ours)(records(chain([first], lines)))


def checked_grants(path: PathLike, listing: Listing, frame: NRFrame | None, **carrier: Any) -> GrantFile:
    """The second half. Without a `frame`, the arguments in `carrier` go before the file's own."""
    with reading(Path(path)):
        frame = frame._with_users([]) if frame else _carrier(listing, listing.carrier | carrier)
        dumped = [entry for entry, _ in listing.dumped]
        counts = _counts([*listing.entries, *dumped], frame._numerology.slots)
        in_order = sorted(listing.entries, key=lambda entry: counts[entry.line])
        slots: dict[int, list[Entry]] = {}
        for entry in receivable(in_order, frame) if listing.from_a_stack else in_order:
            slots.setdefault(counts[entry.line], []).append(entry)
        offsets = {counts[entry.line]: offset for entry, offset in listing.dumped}
        return GrantFile(frame, [_checked_slot(*each, frame) for each in slots.items()], offsets)


def _carrier(listing: Listing, arguments: dict[str, Any]) -> NRFrame:
    if "prbs" not in arguments:
        arguments["prbs"] = min(max(map(_highest_prb, listing.entries)), MOST_PRBS)
    return NRFrame([], **arguments)


def _highest_prb(entry: Entry) -> int:
    ends = [1]
    with at_line(entry.line):
        for grant in entry.grants + entry.neighbours:
            if "prbs" not in grant:
                raise ValueError(
                    'the carrier\'s width is not known; give a frame, or "prbs" in a header line'
                )
            ends.append(
                sum(checks.integer(key, grant.get(key, 0), 0, MOST_PRBS) for key in ("first_prb", "prbs"))
            )
    return max(ends)


def _counts(entries: list[Entry], slots: int) -> dict[int, int]:
    """By each entry's line, its slot's number, counted on. A radio frame has so many `slots`."""
    counts, last = {}, 0
    wraps_with_each_frame = all(entry.sfn is None and entry.slot < slots for entry in entries)
    for entry in entries:
        with at_line(entry.line):
            last = last + (entry.slot - last) % slots if wraps_with_each_frame else entry.count(slots)
            counts[entry.line] = checks.integer("the slot, counted on,", last, -LAST_SLOT, LAST_SLOT)
    # A late line may be from before the wrap with which the file begins.
    periods = -min(min(counts.values()) // (SFN_PERIOD * slots), 0)
    return {line: count + periods * SFN_PERIOD * slots for line, count in counts.items()}


def _checked_slot(number: int, entries: list[Entry], carrier: NRFrame) -> ScheduledSlot:
    slot = ScheduledSlot(number)
    for entry in entries:
        slot.grants += entry.grants
        slot.crc_ok += entry.crc_ok
        slot.lines += [entry.line] * len(entry.grants)
    try:
        frame = carrier._with_users(slot.grants)
    except GrantError as error:
        raise ValueError(f"line {slot.lines[error.index]}: {error.problem}") from None
    except ValueError as error:
        raise ValueError(f"line {entries[-1].line}: {error}") from None
    for entry in entries:
        if entry.neighbours:
            slot.neighbours += entry.neighbours
            with at_line(entry.line):
                neighbour_allocations(slot.neighbours, frame.prbs, frame.first_crb, frame._allocations)
    return slot

"""What the readers make of a file of grants, before the carrier is settled."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from ... import checks
from ...waveforms.nr.keys import known_keys
from ...waveforms.nr.numerology import LAST_SLOT

Grant = dict[str, Any]


@dataclass(slots=True)
class Entry:
    """Some grants of one slot. `slot` lies within the radio frame `sfn`; without one it may count on.

    crc_ok    for each grant, the base station's own result, or None
    left_out  why its one grant cannot be received, if so
    """

    slot: int
    sfn: int | None
    grants: list[Grant] = field(default_factory=list)
    crc_ok: list[bool | None] = field(default_factory=list)
    neighbours: list[Grant] = field(default_factory=list)
    line: int = 0
    left_out: str = ""

    def count(self, slots: int) -> int:
        """The slot's number, counted on, with so many `slots` in a radio frame."""
        if self.sfn is None:
            return self.slot
        return self.sfn * slots + checks.integer("the slot in a radio frame", self.slot, 0, slots - 1)


@dataclass
class Listing:
    """A whole file's `entries`, whose SFNs count on past 1023.

    carrier       the arguments of `NRFrame` that the file states
    from_a_stack  whether a base station wrote it. Then PRBs and carriers count from point A, and a
                  retransmission has a code rate of its own
    dumped        for srsRAN, each slot in its dump and the offset there, in complex values
    dumped_size   the complex values in each of those
    """

    entries: list[Entry] = field(default_factory=list)
    carrier: dict[str, Any] = field(default_factory=dict)
    from_a_stack: bool = False
    dumped: list[tuple[Entry, int]] = field(default_factory=list)
    dumped_size: int = 0


def parse_entry(fields: Any) -> Entry:
    """One line of our format, or a message. The grants themselves are checked by the carrier that takes them.

    `fields` has "slot" and perhaps "sfn", and either one grant's keys or the lists "grants" and "neighbours".
    A grant may have "crc_ok".
    """
    if not isinstance(fields, Mapping) or "slot" not in fields:
        raise ValueError('a grant must be a dictionary with its "slot", as {"slot": 4, "rnti": 1, "mcs": 9}')
    rest = dict(fields)
    slot, sfn = checks.integer("slot", rest.pop("slot"), 0, LAST_SLOT), rest.pop("sfn", None)
    entry = Entry(slot, None if sfn is None else checks.integer("sfn", sfn, 0, LAST_SLOT))
    if rest.keys() & {"grants", "neighbours"}:
        lists = known_keys("a whole slot", rest, ("slot", "sfn", "grants", "neighbours"))
        entry.grants, entry.neighbours = _dictionaries(lists, "grants"), _dictionaries(lists, "neighbours")
    else:
        entry.grants = [rest]
    for grant in entry.grants:
        if (crc_ok := grant.pop("crc_ok", None)) not in (None, True, False):
            raise ValueError(f"crc_ok must be true, false or null, not {crc_ok!r}")
        entry.crc_ok.append(None if crc_ok is None else bool(crc_ok))
    return entry


def _dictionaries(fields: Mapping[str, Any], key: str) -> list[Grant]:
    given = fields.get(key, [])
    if not isinstance(given, list | tuple) or not all(isinstance(each, Mapping) for each in given):
        raise ValueError(f'"{key}" must be a list of dictionaries, such as [{{"rnti": 1, "mcs": 9}}]')
    return [dict(each) for each in given]


@contextmanager
def at_line(line: int) -> Iterator[None]:
    """Put the number of the line before any complaint about it."""
    try:
        yield
    except KeyError as error:
        raise ValueError(f'line {line}: the key "{error.args[0]}" is missing') from None
    except (ValueError, TypeError) as error:
        raise ValueError(f"line {line}: {error}") from None

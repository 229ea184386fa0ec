"""Grants that come ahead of their slots' samples, and how far the stream has come through them.

A slot's *number* counts on past the radio frame: it is SFN times the slots in a frame, plus the slot.
"""

import json
from bisect import bisect_left, insort
from collections import OrderedDict
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from ... import checks
from ...waveforms.frame import Frame
from ...waveforms.nr.frame import NRFrame
from ...waveforms.nr.grants import GrantError, Grants
from ...waveforms.nr.numerology import LAST_SLOT, SFN_PERIOD
from .matching import Matcher
from .search import is_findable

Checked = TypeVar("Checked")
Check = Callable[[NRFrame, Grants | None], object]  # of a slot's users and neighbours; it raises ValueError

MOST_SLOTS = 2**17  # that wait at a time: a minute at 30 kHz. With more, the earliest count as missed.
_KEPT_PAST = 2**11  # slots with grants, in case the stream turns out to be in an earlier radio frame
_KEPT_FRAMES = 64  # A schedule that repeats is then worked out only once.


class Scheduled(NamedTuple):
    """One slot's users as a `frame`. Its `neighbours` are None if the slot names none of its own."""

    frame: NRFrame
    neighbours: Grants | None


class Schedule:
    """For a `carrier`. A slot is *findable* if it has enough DM-RS to pass the search's `threshold`.

    next    the number of the slot that is due, or None before the first is found
    latest  the number of the slot whose grants were added last
    given   how often grants have been added
    missed  how many slots with grants have passed without their samples
    """

    def __init__(self, carrier: NRFrame, threshold: float) -> None:
        self._carrier, self._threshold = carrier, threshold
        self.next: int | None = None
        self.given = 0
        self._texts: dict[int, str] = {}  # by number, the grants and neighbours as JSON, which is compact
        self._numbers: list[int] = []  # in order,
        self._findable: list[int] = []  # and some of them
        self._missed: set[int] = set()
        self._missed_long_ago = 0
        self._to_report: list[int] = []  # of the missed
        self.latest = self._highest = 0  # the second among the numbers as they were given
        self._frames: OrderedDict[str, NRFrame] = OrderedDict()

    @property
    def missed(self) -> int:
        return self._missed_long_ago + len(self._missed)

    @property
    def waiting(self) -> int:
        return len(self._numbers) - bisect_left(self._numbers, self.next or 0)

    @property
    def due(self) -> int:
        """`next`, or before that is known the first slot with grants."""
        return self._numbers[0] if self.next is None and self._numbers else self.next or 0

    def frame_for(self, grants: Grants) -> NRFrame:
        """The carrier with these users. Wrong ones raise ValueError."""
        frame = self._frames.pop(key := repr(grants), None) or self._carrier._with_users(grants)
        self._frames[key] = frame
        if len(self._frames) > _KEPT_FRAMES:
            self._frames.popitem(last=False)
        return frame

    def add(self, slot: int, grants: Grants, neighbours: Grants | Frame | None, check: Check) -> None:
        """They join any that the slot has already. If they are late, or fail the `check`, nothing changes."""
        number = self._unwrapped(slot := checks.integer("slot", slot, 0, LAST_SLOT))
        if self.next is not None and number < self.next:
            raise ValueError(
                f"the grants for slot {slot} come too late: the samples have reached slot {self.next}. Give "
                "them earlier, and count on past each radio frame"
            )
        ours, theirs = json.loads(self._texts.get(number, "[[], null]"))
        frame = _joined(ours, grants, self._carrier._with_users)
        if isinstance(neighbours, Frame):
            neighbours = [each.grant for each in frame._neighbours(neighbours)]
        if neighbours is not None:
            theirs = [each.grant for each in _joined(theirs or [], neighbours, frame._neighbours)]
        try:
            check(frame, theirs)
        except GrantError as error:
            raise error.after(len(ours)) if error.what == "user" else ValueError(str(error)) from None

        if number not in self._texts:
            insort(self._numbers, number)
        if is_findable(Matcher(frame), self._threshold) and not _holds(self._findable, number):
            insort(self._findable, number)
        self._texts[number] = json.dumps([[each.grant for each in frame._allocations], theirs])
        self.latest, self._highest = number, max(self._highest, slot)
        self.given += 1
        if self.waiting > MOST_SLOTS:
            self._missed.add(first := self._numbers[-self.waiting])
            self._forget_before(first + 1)

    def _unwrapped(self, slot: int) -> int:
        """Numbers may wrap with the radio frame or with the SFN. The nearest to the present is then meant."""
        slots, has_wrapped = self._carrier._numerology.slots, self.latest > self._highest
        present = max(self.latest, (self.next or 0) - 1) if has_wrapped else self.latest
        for period in slots, SFN_PERIOD * slots:
            if max(self._highest, slot) < period:
                return slot + period * max((present - slot + period // 2) // period, 0)
        return slot

    def at(self, number: int) -> Scheduled | None:
        if number not in self._texts:
            return None
        grants, neighbours = json.loads(self._texts[number])
        return Scheduled(self.frame_for(grants), neighbours)

    def __contains__(self, number: int) -> bool:
        return number in self._texts

    def to_search_for(self) -> list[int]:
        """Of the findable slots that wait, the earliest for a recording, and the latest for a radio."""
        first, count = bisect_left(self._findable, self.next or 0), self._carrier._numerology.slots
        return (
            self._findable[first : first + count]
            + self._findable[max(first + count, len(self._findable) - count) :]
        )

    def rivals(self, number: int) -> list[int]:
        """The same slot of other radio frames, where it has other grants. The nearest come first."""
        slots, own = self._carrier._numerology.slots, self._texts.get(number)
        others = [each for each in self._numbers if (each - number) % slots == 0 and self._texts[each] != own]
        return sorted(others, key=lambda each: abs(each - number))

    def passed(self, number: int, is_received: bool) -> None:
        """The stream has come to the end of this slot. Slots that it has jumped over are missed."""
        first, stop = (bisect_left(self._numbers, each) for each in (self.next or 0, number + 1))
        skipped = [each for each in self._numbers[first:stop] if each != number or not is_received]
        self._missed.update(skipped)
        if is_received:
            self._missed.discard(number)
        self._to_report += skipped
        self.next = number + 1
        if stop > 2 * _KEPT_PAST:
            self._forget_before(self._numbers[stop - _KEPT_PAST])

    def renumber(self, wrong: int, right: int) -> None:
        """The slot that has just passed was in fact another."""
        self.next, self._missed = min(wrong, right), {each for each in self._missed if each < right}
        self.passed(right, is_received=True)

    def rewind(self) -> None:
        """Go back by whole radio frames, to just before the first slot with grants."""
        slots, first = self._carrier._numerology.slots, self._numbers[0]
        self.next = max(first - (first - (self.next or 0)) % slots, (self.next or 0) % slots)

    def newly_missed(self) -> list[Grants]:
        """The grants of the slots that were missed since the last call."""
        numbers, self._to_report = self._to_report, []
        return [json.loads(self._texts[each])[0] for each in numbers if each in self._texts]

    def _forget_before(self, number: int) -> None:
        for each in self._numbers[: bisect_left(self._numbers, number)]:
            del self._texts[each]
            self._missed_long_ago += each in self._missed
            self._missed.discard(each)
        for numbers in self._numbers, self._findable:
            del numbers[: bisect_left(numbers, number)]


def _joined(earlier: Grants, new: Grants, check: Callable[[Grants], Checked]) -> Checked:
    """The `check` of both together. An error counts from the first of the `new` ones."""
    try:
        return check([*earlier, *new] if isinstance(new, list | tuple) else new)
    except GrantError as error:
        raise error.after(len(earlier)) from None


def _holds(numbers: list[int], number: int) -> bool:
    return numbers[(at := bisect_left(numbers, number)) : at + 1] == [number]

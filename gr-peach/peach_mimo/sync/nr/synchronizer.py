"""The slot clock. Once one slot is found, the start and the number of all later ones follow.

A slot with grants is passed on whatever it holds, so that even one PRB decodes. A slot without any is passed
on if the DM-RS of the frame's own users shows in it, and on a bare carrier it is not looked at.

Where DM-RS shows, the clock follows the users' mean delay. That has a dead band, since each change of the
timing moves all delays that the estimator has learned. Now and then, and if its timing has jumped, a slot is
acquired anew, which mends a wrong offset.

Where DM-RS is due and does not show, the users may be silent, or samples may have been lost. The clock is
then *in doubt*. It runs on, and the search runs beside it until either of them finds a slot.
"""

import warnings
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...frames import Array
from ...waveforms.nr.frame import NRFrame
from ...waveforms.nr.numerology import SYMBOLS
from ..buffer import SampleBuffer
from ..grids import Grids, slot_grids
from .acquisition import Acquisition
from .demodulator import SlotDemodulator, SlotTiming
from .matching import Match, Matcher, matcher_for
from .schedule import Schedule
from .search import Search, Wanted, is_findable, threshold_for

_SLACK = 1 / 16  # of the prefix: how far the mean delay may move before the timing follows
_JUMP = 1 / 4  # of the prefix: a larger move of the same users is no drift, and the slot is acquired anew
_OWN_DELAY = 1 / 3  # of the prefix: by so much the users of one slot may differ from those of the others
_DELAY_MEMORY = 8  # slots, over which the delays of changing users are averaged
_CLEAR_DELAY = 8  # A match with a lower score shows the delay no better than to a sixth of the prefix.
_COHERENT = 0.8  # of the highest score that its DM-RS allows: so good a match shows the delay in any case
_CHECKED_AT = 1, 4, 16, 64  # the counts at which a check is made, and then at the multiples of the last
_HISTORY = 3  # symbols that are kept before the search's position, since acquisition looks back
_RETUNED = 0.6  # spacings. The prefixes show an offset only up to whole ones, and acquisition to half of one.
_TOO_NARROW = (
    "no slot can be found: none of the grants so far has enough DM-RS to tell it from noise. It takes one "
    "slot with about 4 PRBs of users, and narrower ones decode from then on"
)


class _Found(NamedTuple):
    timing: SlotTiming
    is_confirmed: bool  # by its DM-RS
    is_acquired: bool = False  # by the search, and not from the clock


class SlotSynchronizer:
    """Takes samples in pieces of any size, and yields each slot once the last symbol that it needs is in.

    `dropped` counts the slots that a break fell into.
    """

    def __init__(self, frame: NRFrame, n_rx: int, false_alarm: float) -> None:
        self.frame, self._numerology, self._false_alarm = frame, frame._numerology, false_alarm
        self._threshold, self._own = threshold_for(frame, false_alarm), matcher_for(frame)
        self.schedule = Schedule(frame, self._threshold)
        self._buffer = SampleBuffer(_HISTORY * 2 * frame.fft_size, n_rx, frame.fft_size)
        self._demodulator = SlotDemodulator(frame, self._buffer)
        self._acquisition = Acquisition(frame, self._buffer, self._demodulator, self._threshold)
        self._search: Search | None = None
        self._searched_numbers: list[int] = []  # of the slots with grants that it looks for
        self._hit: Wanted | None = None  # what the search has stopped at
        self._latest: SlotTiming | None = None  # the last slot that was passed on
        self._due: tuple[int, float] | None = None  # the next slot's start and offset, while the clock runs
        self._doubted: set[int] = set()  # the slots of a radio frame that were missed in the present doubt,
        self._doubt = 0  # and how many slots that has lasted
        self._idle: set[int] = set()  # those that the frame's own users leave out, as in TDD
        self._delay, self._found = 0.0, 0  # the running mean of the delays; how many slots have matched
        # The DM-RS cannot show a slip by a whole `Matcher.period`, but the prefixes then stop repeating.
        self._signal_share, self._has_slipped = 0.0, False
        self._breaks: deque[int] = deque()
        self.dropped = 0

    @property
    def position(self) -> int:
        """How many samples have been pushed."""
        return self._buffer.end

    @property
    def oldest(self) -> int:
        """The position of the first sample that is still held."""
        return self._buffer.origin

    def mark_break(self, position: int) -> None:
        """Samples were lost, or the radio was retuned, just before `position`. Call it before they come."""
        self._breaks.append(position)

    def grids(self, samples: Array) -> Iterator[Grids]:
        """Take the next samples, (count, n_rx), and yield the slots that end within them."""
        if self.frame.n_users and not (
            self._is_findable(self.frame) or self.schedule.waiting or self._latest
        ):
            raise ValueError(
                "this frame has too few DM-RS pilots to tell its slots from noise; give it more PRBs or more "
                "DM-RS symbols, raise false_alarm, or receive from its grid"
            )
        self._buffer.append(samples)
        try:
            yield from self._slots()
        finally:
            history = _HISTORY * self._acquisition.symbol_length
            self._buffer.keep_from(
                max(min(self._acquisition.searched_to, self.position) - history, self.oldest)
            )
            while len(self._breaks) > 1 and self._breaks[1] < self.oldest:  # One of them says as much.
                self._breaks.popleft()

    def _slots(self) -> Iterator[Grids]:
        while True:
            before = self._due
            if self._hit or self._due is None:
                found = self._searched_for(np.inf)
            else:
                found = self._on_the_clock(SlotTiming(self._due[0], self.schedule.next or 0, self._due[1]))
            if found:
                yield from self._passed_on(found)
            elif self._due == before:  # It waits for more samples.
                return

    def _on_the_clock(self, due: SlotTiming) -> _Found | None:
        """The slot that is `due`, or one that the search finds before it. Without any, the clock moves on."""
        numerology, symbol = self._numerology, self._acquisition.symbol_length
        is_scheduled, slot = due.number in self.schedule, due.number % numerology.slots
        is_idle = not is_scheduled and (not self.frame.n_users or slot in self._idle)
        # Lost samples may have moved the uplink into the idle slots, but those are many, and seldom searched.
        searches_idle = _is_time_to_check(self._doubt // numerology.slots)
        searches = self._doubt > 0 and (searches_idle or not is_idle)
        if not self._is_whole(due):
            return self._searched_for(due.start - symbol) if searches else None
        if self._breaks and self._breaks[0] < self._demodulator.end(due, self._symbols(due.number)):
            self._due = None
            self._acquisition.after_a_break()
            return None
        matcher = self._matcher(due.number)
        match, is_there = self._looked_at(due, matcher)
        if is_there:
            timing = self._followed(due, matcher, match)
            return _Found(timing, is_confirmed=True) if timing else None
        is_missed = not is_idle and self._is_findable(matcher.frame)
        if (searches or is_missed) and ((found := self._searched_for(due.start + symbol)) or self._hit):
            return found
        if self._doubt or is_missed:
            self._doubt, self._doubted = self._doubt + 1, self._doubted | {slot}
        if (scheduled := self.schedule.at(due.number)) and (scheduled.frame.n_users or scheduled.neighbours):
            is_coherent = match.score >= max(_COHERENT * matcher.count, _CLEAR_DELAY / 2)
            moves = is_coherent or match.score >= _CLEAR_DELAY
            timing = self._followed(due, matcher, match) if moves else due
            return _Found(timing, is_confirmed=False) if timing else None
        self._move_on(due, is_received=True)
        return None

    def _looked_at(self, due: SlotTiming, matcher: Matcher) -> tuple[Match, bool]:
        """How well the slot matches, and whether its DM-RS is clearly there."""
        if not matcher.count:
            return Match(0.0, 0.0, 0.0), False
        demodulator, symbols = self._demodulator, self._symbols(due.number)
        pilots = demodulator.pilots(due, matcher.frame)
        match = matcher.match(demodulator.limited(pilots), due.number)
        if match.score >= self._threshold or not self._is_findable(matcher.frame):
            return match, match.score >= self._threshold
        if self._acquisition.silence(demodulator.searched(due.start, demodulator.end(due, symbols))):
            return match, False
        demodulator.limit_jammers_in(due, symbols)  # A new one may have hidden it.
        if (again := matcher.match(demodulator.limited(pilots), due.number)).score >= self._threshold:
            return again, True
        return match, matcher.confirms(pilots, due.number, self._false_alarm)

    def _followed(self, due: SlotTiming, matcher: Matcher, match: Match) -> SlotTiming | None:
        """The timing that the `match` calls for, or None until the samples for that are in."""
        prefix, is_scheduled = self._numerology.prefix, due.number in self.schedule
        jump, is_clear = prefix * (2 * _OWN_DELAY if is_scheduled else _JUMP), match.score >= self._threshold
        if is_clear and (abs(match.delay) > jump or _is_time_to_check(self._found) or self._has_slipped):
            wanted = Wanted(matcher, due.number)
            found = self._acquisition.acquire(due.start, wanted, self._symbols(due.number), due.offset)
            if found is None or not self._is_whole(found):
                return None
            self._has_slipped = False
            if (
                abs(found.start - due.start) > jump
                or abs(found.offset - due.offset) > _RETUNED / self.frame.fft_size
            ):
                return found
        if is_scheduled:
            mean = self._delay + (match.delay - self._delay) / _DELAY_MEMORY
            move = _beyond(mean, _SLACK * prefix) + is_clear * _beyond(match.delay, _OWN_DELAY * prefix)
        else:
            mean, move = 0.0, _beyond(match.delay, _SLACK * prefix)
        if not is_clear:
            move = np.clip(move, -1, 1) * (is_scheduled or match.score >= _CLEAR_DELAY)
        if not self._is_whole(timing := replace(due, start=due.start + round(move))):
            return None
        self._delay = mean - round(move) * is_scheduled
        return timing

    def _searched_for(self, limit: float) -> _Found | None:
        """The next slot that starts before the position `limit`, once it is whole."""
        acquisition, demodulator = self._acquisition, self._demodulator
        symbols, offset = self._searched_symbols, self._latest.offset if self._latest else 0.0
        while True:
            if self._hit is None:
                if (search := self._search_now()) is None:
                    acquisition.skip_to(min(limit, self.position - self.frame.length))
                    return None
                self._hit = acquisition.search(search, limit, symbols := self._searched_symbols)
            timing = self._hit and acquisition.acquire(acquisition.searched_to, self._hit, symbols, offset)
            if (
                not (self._hit and timing)
                or demodulator.end(timing := self._snapped(timing), symbols) > self.position
            ):
                return None
            # From here on only the slot's own samples count, so that the pieces do not matter.
            demodulator.limit_jammers_in(timing, symbols)
            pilots = demodulator.limited(demodulator.pilots(timing, self._hit.matcher.frame))
            if not self._hit.matcher.is_partial(pilots, timing.number):
                break
            self._hit = None
            acquisition.skip_to(acquisition.searched_to + acquisition.symbol_length)
        if not self._is_whole(timing := replace(timing, number=self._number_of(timing))):
            return None
        self._hit, self._delay, self._doubted = None, 0.0, set()
        return _Found(timing, is_confirmed=True, is_acquired=True)

    @property
    def _searched_symbols(self) -> int:
        return SYMBOLS if self._searched_numbers else self.frame._symbols_used

    def _search_now(self) -> Search | None:
        """For the slots with grants that wait, and for the frame's own users in any slot."""
        numbers, slots = self.schedule.to_search_for(), self._numerology.slots
        if self._search is not None and numbers == self._searched_numbers:
            return self._search
        wanted = [Wanted(self._matcher(number), number) for number in numbers]
        if self._latest:  # Without hopping, the DM-RS of transform precoding does not tell a slot's number.
            wanted = [each for each in wanted if _shows_its_number(each.matcher.frame)] or wanted
        if self._is_findable(self.frame):
            wanted += [Wanted(self._own, (self.frame.slot + later) % slots) for later in range(slots)]
        if (
            not wanted
            and self.schedule.waiting
            and not self._latest
            and self.position > slots * self.frame.length
        ):
            warnings.warn(_TOO_NARROW, stacklevel=2)
        self._search, self._searched_numbers = Search(wanted) if wanted else None, numbers
        return self._search

    def _number_of(self, found: SlotTiming) -> int:
        """The DM-RS shows only the slot within its radio frame. Of the frames that fit, this is the first."""
        slots, due = self._numerology.slots, self.schedule.next or 0
        is_on_time = self._due and abs(found.start - self._due[0]) < self._acquisition.symbol_length
        if is_on_time and (found.number - due) % slots == 0:
            return due
        numbers = [self._counted_on(found)] * bool(self.frame.n_users)
        numbers += [each for each in self._searched_numbers if (each - found.number) % slots == 0]
        if len(numbers) == 1:
            return numbers[0]
        shares = []  # of their DM-RS that is there
        for matcher in map(self._matcher, numbers):
            shares.append(self._looked_at(found, matcher)[0].score / max(matcher.count, 1))
        return numbers[int(np.argmax(np.array(shares) >= _COHERENT * max(shares)))]

    def _counted_on(self, found: SlotTiming) -> int:
        """The number of a slot of the frame's own users, by the time since the last or the stream's start."""
        slots, latest = self._numerology.slots, self._latest
        if latest is None:
            expected = self.frame.slot + found.start // self.frame.length
            return found.number % slots + slots * max(round((expected - found.number % slots) / slots), 0)
        expected = latest.number + max(round((found.start - latest.start) / self.frame.length), 1)
        return expected + (found.number - expected) % slots * _shows_its_number(self.frame)

    def _snapped(self, timing: SlotTiming) -> SlotTiming:
        """Keep to the latest slot's timing where that is close enough, so that learned delays still hold."""
        if (latest := self._latest) is None:
            return timing
        numerology = self._numerology
        between = range(latest.number, latest.number + (timing.number - latest.number) % numerology.slots)
        radio_frame = sum(map(numerology.length, range(numerology.slots)))
        late = timing.start - latest.start - sum(map(numerology.length, between))
        late = (late + radio_frame // 2) % radio_frame - radio_frame // 2
        return replace(timing, start=timing.start - late * (abs(late) <= _SLACK * numerology.prefix))

    def _passed_on(self, found: _Found) -> Iterator[Grids]:
        """The slot's grid, unless it has lost samples."""
        timing, demodulator, prefix = found.timing, self._demodulator, self._numerology.prefix
        frame, symbols = self._matcher(timing.number).frame, self._symbols(timing.number)
        if found.is_confirmed:
            timing, signal_share = demodulator.with_fine_offset(timing, frame, symbols)
            self._acquisition.after_a_slot(timing, symbols, signal_share)
            self._has_slipped |= signal_share < self._signal_share / 2
            self._signal_share = signal_share
            self._idle = (self._idle | self._doubted) - {timing.number % self._numerology.slots}
            self._doubt, self._doubted, self._found = 0, set(), self._found + 1
        while self._breaks and self._breaks[0] <= timing.start + prefix:
            self._breaks.popleft()
        is_broken = bool(self._breaks) and self._breaks[0] < demodulator.end(timing, symbols)
        is_received = not is_broken and timing.start >= -prefix  # Else it began before the stream did.
        latest, self._latest = self._latest, timing
        self._move_on(timing, is_received)
        self.dropped += is_broken
        if is_received:
            idle = 0 if latest is None else round((timing.start - latest.start) / self.frame.length) - 1
            demodulator.update_dc(timing, frame, symbols)
            grid = demodulator.grid(timing, symbols)
            yield slot_grids(
                frame, grid, timing.start, timing.number, timing.offset, max(idle, 0), found.is_acquired
            )

    def _move_on(self, timing: SlotTiming, is_received: bool) -> None:
        self.schedule.passed(timing.number, is_received)
        self._due = timing.start + self._numerology.length(timing.number), timing.offset
        self._acquisition.skip_to(timing.start + self._acquisition.symbol_length // 2)

    def _matcher(self, number: int) -> Matcher:
        """For the users of the slot with that `number`."""
        scheduled = self.schedule.at(number)
        return self._own if scheduled is None else matcher_for(scheduled.frame)

    def _is_findable(self, frame: NRFrame) -> bool:
        return is_findable(self._own if frame is self.frame else matcher_for(frame), self._threshold)

    def _symbols(self, number: int) -> int:
        """That the slot needs. Grants may come until its end."""
        return SYMBOLS if number in self.schedule or not self.frame.n_users else self.frame._symbols_used

    def _is_whole(self, timing: SlotTiming) -> bool:
        return self._demodulator.end(timing, self._symbols(timing.number)) <= self.position


def _shows_its_number(frame: NRFrame) -> bool:
    return any(not user.transform_precoding or user.dmrs.hopping == "group" for user, _ in frame._pusch)


def _is_time_to_check(count: int) -> bool:
    return count in _CHECKED_AT or count % _CHECKED_AT[-1] == 0


def _beyond(value: float, slack: float) -> float:
    """What is left of a value outside ±slack."""
    return value - min(max(value, -slack), slack)

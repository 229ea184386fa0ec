"""What the captures of a SigMF recording say of time, lost samples and retunes."""

import calendar
import re
from bisect import bisect_right
from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise
from typing import Any

from ... import checks
from .recording import Time, later, seconds_between

_DATETIME = re.compile(
    r"(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d):([0-5]\d|60)(?:[.,](\d+))? ?(?:Z|UTC|([+-])(\d\d):?(\d\d))?", re.I
)


@dataclass(frozen=True)
class Capture:
    start: int  # among the samples in the file
    header_bytes: int
    index: int  # among those that the radio took, lost ones included
    counted: bool  # whether the index is stated
    time: Time | None
    resolution: float  # of that time, in seconds
    frequency: float | None


def count(fields: dict[str, Any], key: str, default: int, least: int = 0) -> int:
    """Some programs write 4 as 4.0 or "4"."""
    value = fields.get(key, default)
    return checks.integer(key, int(value) if str(value).isdecimal() else value, least, 2**63)


def captures(metadata: dict[str, Any]) -> list[Capture]:
    """In order, and beginning with one for the first sample."""
    listed = sorted(metadata.get("captures") or [], key=lambda each: count(each, "core:sample_start", 0))
    starts, offset = (
        [count(each, "core:sample_start", 0) for each in listed],
        count(metadata["global"], "core:offset", 0),
    )
    # Indices are absolute, and the file begins at core:offset. Some programs count from the file all the
    # same.
    origin = offset if min(starts, default=offset) >= offset else 0
    if starts[:1] != [origin]:
        listed, starts = [{}, *listed], [origin, *starts]
    result = []
    for each, start in zip(listed, starts, strict=True):
        time, resolution = _parsed(each["core:datetime"]) if "core:datetime" in each else (None, 0.0)
        frequency = (
            checks.number("core:frequency", each["core:frequency"]) if each.get("core:frequency") else None
        )
        index, header = count(each, "core:global_index", start), count(each, "core:header_bytes", 0)
        result.append(
            Capture(start - origin, header, index, "core:global_index" in each, time, resolution, frequency)
        )
    return result


def _parsed(text: Any) -> tuple[Time, float]:
    """RFC 3339, with any number of digits and with leap seconds, neither of which `datetime` takes."""
    if not (match := _DATETIME.fullmatch(str(text).strip())):
        raise ValueError(f"core:datetime must read like 2026-01-31T12:00:00.5Z, not {text!r}")
    date, minute, second, digits, sign, hours, minutes = match.groups("")
    ahead = int(f"{sign}1") * 60 * (60 * int(hours) + int(minutes)) if sign else 0
    whole = calendar.timegm(datetime.fromisoformat(f"{date}T{minute}").timetuple()) + int(second) - ahead
    return (whole, float(f"0.{digits}0")), 10.0 ** -len(digits)


def gaps(listed: list[Capture], rate: float | None) -> list[Capture]:
    """Those before which samples were lost.

    A stated core:global_index counts exactly. Without one, a datetime shows a gap only beyond its rounding.
    """
    found, dated = [], listed[0]
    for before, capture in pairwise(listed):
        lost = capture.index - before.index != capture.start - before.start
        if rate and capture.time and dated.time and not capture.counted:
            late = seconds_between(dated.time, capture.time) - (capture.start - dated.start) / rate
            lost |= abs(late) > max(min(capture.resolution + dated.resolution, 1), 0.5 / rate)
        found += [capture] * lost
        dated = capture if lost or not dated.time else dated
    return found


def times(listed: list[Capture], after_gaps: list[Capture], rate: float | None) -> dict[int, Time]:
    """At the first sample and after each gap: as stated, or else by the index from the nearest that is."""
    dated = [each for each in listed if each.time]
    if not rate or not (dated or any(each.counted for each in listed)):
        return {}
    found, starts = {}, [each.start for each in dated]
    for capture in (listed[0], *after_gaps):
        known = dated[max(bisect_right(starts, capture.start) - 1, 0)] if dated else None
        time, index = (known.time, known.index) if known and known.time else ((0, 0.0), 0)
        found[capture.start] = later(time, (capture.index - index) / rate)
    return found


def frequencies(listed: list[Capture]) -> dict[int, float]:
    stated = {each.start: each.frequency for each in listed if each.frequency}
    return {
        at: value
        for (at, value), before in zip(stated.items(), [None, *stated.values()], strict=False)
        if value != before
    }

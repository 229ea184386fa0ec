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
    has_index: bool  # whether the index is stated
    time: Time | None
    resolution: float  # of that time, in seconds
    frequency: float | None


def count(fields: dict[str, Any], key: str, default: int, least: int = 0) -> int:
    """The whole number under a key. Some programs write 4 as 4.0 or "4"."""
    value = fields.get(key, default)
    return checks.integer(key, int(value) if str(value).isdecimal() else value, least, 2**63)


def captures(metadata: dict[str, Any]) -> list[Capture]:
    """The captures in order, beginning with one for the first sample."""
    listed = sorted(metadata.get("captures") or [], key=lambda each: count(each, "core:sample_start", 0))
    starts = [count(each, "core:sample_start", 0) for each in listed]
    offset = count(metadata["global"], "core:offset", 0)
    # Indices are absolute, and the file begins at core:offset. Yet some programs count from the file.
    origin = offset if min(starts, default=offset) >= offset else 0
    if starts[:1] != [origin]:
        listed, starts = [{}, *listed], [origin, *starts]
    return [_capture(each, start, origin) for each, start in zip(listed, starts, strict=True)]


def _capture(fields: dict[str, Any], start: int, origin: int) -> Capture:
    time, resolution = _parsed(fields["core:datetime"]) if "core:datetime" in fields else (None, 0.0)
    stated = fields.get("core:frequency")
    return Capture(
        start=start - origin,
        frequency=checks.number("core:frequency", stated) if stated else None,
        index=count(fields, "core:global_index", start),
        has_index="core:global_index" in fields,
        header_bytes=count(fields, "core:header_bytes", 0),
        time=time,
        resolution=resolution,
    )


def _parsed(text: Any) -> tuple[Time, float]:
    """The time of an RFC 3339 text, and its resolution in seconds.

    It may have any number of digits and a leap second, neither of which `datetime` takes.
    """
    if not (match := _DATETIME.fullmatch(str(text).strip())):
        raise ValueError(f"core:datetime must read like 2026-01-31T12:00:00.5Z, not {text!r}")
    date, minute, second, digits, sign, hours, minutes = match.groups("")
    zone_seconds = int(f"{sign}1") * 60 * (60 * int(hours) + int(minutes)) if sign else 0
    whole = (
        calendar.timegm(datetime.fromisoformat(f"{date}T{minute}").timetuple()) + int(second) - zone_seconds
    )
    return (whole, float(f"0.{digits}0")), 10.0 ** -len(digits)


def gaps(listed: list[Capture], rate: float | None) -> list[Capture]:
    """The captures before which samples were lost.

    A stated core:global_index counts exactly. Without one, a datetime shows a gap only beyond its rounding.
    """
    found = []
    dated = listed[0]  # the capture from whose time the samples are counted
    for before, capture in pairwise(listed):
        lost = capture.index - before.index != capture.start - before.start
        if rate and capture.time and dated.time and not capture.has_index:
            late = seconds_between(dated.time, capture.time) - (capture.start - dated.start) / rate
            rounding = min(capture.resolution + dated.resolution, 1)
            lost |= abs(late) > max(rounding, 0.5 / rate)
        if lost:
            found.append(capture)
        if lost or not dated.time:
            dated = capture
    return found


def times(listed: list[Capture], after_gaps: list[Capture], rate: float | None) -> dict[int, Time]:
    """The time at the first sample and after each gap: as stated, or counted on from a stated one."""
    dated = [each for each in listed if each.time]
    if not rate or not (dated or any(each.has_index for each in listed)):
        return {}
    found, starts = {}, [each.start for each in dated]
    for capture in (listed[0], *after_gaps):
        known = dated[max(bisect_right(starts, capture.start) - 1, 0)] if dated else None
        time, index = (known.time, known.index) if known and known.time else ((0, 0.0), 0)
        found[capture.start] = later(time, (capture.index - index) / rate)
    return found


def frequencies(listed: list[Capture]) -> dict[int, float]:
    """The first stated frequency and each change of it, by sample."""
    stated = {each.start: each.frequency for each in listed if each.frequency}
    changes, last = {}, None
    for at, frequency in stated.items():
        if frequency != last:
            changes[at] = last = frequency
    return changes

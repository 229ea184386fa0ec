"""What GNU Radio's File Meta Sink writes: segments that each have a header, before them or in NAME.hdr.

A header is a PMT dictionary in its wire format, and then another with the tags. They are read here, since
the library does not depend on GNU Radio.
"""

import math
import struct
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ... import checks
from .interleaved import SampleType, Stretches
from .recording import Recording, Time, seconds_between

_HEADER_BYTES, _MOST_TAG_BYTES = 149, 2**16
_ENTRY = b"\x09\x07\x02"  # a dictionary's next pair, whose key is a symbol
_TRUE, _FALSE, _TUPLE = 0, 1, 0x0C
_NUMBERS = {0x03: ">i", 0x04: ">d", 0x0B: ">Q", 0x0D: ">q"}
_KEYS = {"version", "rx_rate", "rx_time", "size", "type", "cplx", "strt", "bytes"}
_PARTS = {0: "i1", 1: "<i2", 2: "<i4", 3: "<i4", 5: "<f4", 6: "<f8"}  # by gr_file_types
_FREQUENCY = _ENTRY + b"\x00\x07rx_freq\x04"
_DEFAULT_RATE = 1  # of a sink that was told none


@dataclass(frozen=True)
class _Segment:
    first: int  # byte of its samples
    size: int  # in bytes
    fields: dict[str, Any]
    frequency: float | None


def is_file_meta(start: bytes) -> bool:
    return start.startswith(_ENTRY) and b"rx_rate" in start[:_HEADER_BYTES]


def open_file_meta(data: Path, headers: Path) -> Recording:
    """`headers` is `data` itself, unless they are detached."""
    with headers.open("rb") as file:
        segments = list(_segments(file, attached=headers == data))
    if not segments:
        raise ValueError("its File Meta header is cut short or damaged")
    # A header gets its size only when its segment ends, which a kill prevents.
    last, total = segments[-1], data.stat().st_size
    if not last.size or headers != data:
        segments[-1] = replace(last, size=max(total - last.first, last.size))
    fields = segments[0].fields
    if not fields["cplx"] or fields["type"] not in _PARTS:
        raise ValueError("its header says that the samples are real; the File Meta Sink needs a complex type")
    kind = SampleType(np.dtype(_PARTS[fields["type"]]))
    n_rx, spare = divmod(fields["size"], kind.size)
    if spare or any(each.fields["size"] != fields["size"] for each in segments):
        raise ValueError(f"its header gives items of {fields['size']} bytes, which does not suit its samples")
    samples = Stretches(data, kind, n_rx, [(each.first, each.size) for each in segments])
    placed = {at: each for at, each in zip(samples.firsts, segments, strict=False) if at < samples.length}
    rate = checks.number("its rx_rate", placed[0].fields["rx_rate"], 1e-9)
    times, frequencies = (
        _jumps({at: each.fields["rx_time"] for at, each in placed.items()}, rate),
        _retunes(placed),
    )
    files, known = tuple(dict.fromkeys([headers, data])), rate != _DEFAULT_RATE
    return Recording(
        n_rx,
        samples.length,
        samples.read,
        files,
        rate if known else None,
        times if known else {},
        tuple(times)[1:],
        frequencies,
    )


def _segments(file: BinaryIO, attached: bool) -> Iterator[_Segment]:
    """Up to the end of the file, or to what is no header."""
    first = 0
    while (fields := _fields(file.read(_HEADER_BYTES))) is not None:
        tags = file.read(fields["strt"] - _HEADER_BYTES)
        value = tags.partition(_FREQUENCY)[2][:8]
        first = file.tell() if attached else first
        yield _Segment(
            first, fields["bytes"], fields, struct.unpack(">d", value)[0] if len(value) == 8 else None
        )
        first += fields["bytes"]
        if attached:
            file.seek(first)
            rest = file.read(_HEADER_BYTES)
            file.seek(first)
            if fields["bytes"] and len(rest) == _HEADER_BYTES and _fields(rest) is None:
                raise ValueError(f"it is damaged: a File Meta header should begin at byte {first}")


def _fields(header: bytes) -> dict[str, Any] | None:
    fields, at = {}, 0
    try:
        while header.startswith(_ENTRY, at):
            (length,), at = struct.unpack_from(">H", header, at + len(_ENTRY)), at + len(_ENTRY) + 2
            fields[header[at : at + length].decode()], at = _value(header, at + length)
        seconds, fraction = fields["rx_time"]
        sound = _HEADER_BYTES <= fields["strt"] <= _MOST_TAG_BYTES and 0 <= fields["bytes"] < 2**60
        whole = all(
            isinstance(each, int) for each in (seconds, fields["strt"], fields["bytes"], fields["size"])
        )
        return fields if fields.keys() >= _KEYS and sound and whole and math.isfinite(fraction) else None
    except (struct.error, LookupError, ValueError, TypeError):
        return None


def _value(header: bytes, at: int) -> tuple[Any, int]:
    """The one at this place, and the place after it. Headers have no other tuples than pairs."""
    kind, at = header[at], at + 1
    if kind in (_TRUE, _FALSE):
        return kind == _TRUE, at
    if kind == _TUPLE:
        first, at = _value(header, at + 4)
        second, at = _value(header, at)
        return (first, second), at
    return struct.unpack_from(_NUMBERS[kind], header, at)[0], at + struct.calcsize(_NUMBERS[kind])


def _jumps(times: dict[int, Time], rate: float) -> dict[int, Time]:
    """The first time, and those that show lost samples.

    The sink moves its time on only for a full segment, so after one that a tag has ended it stays behind.
    """
    jumps, anchor, last = {0: times[0]}, 0, 0
    for at, time in times.items():
        expected = (anchor, at - anchor), (last, at - last), (last, 0)
        if all(
            abs(seconds_between(times[since], time) * rate - samples) > 0.5 for since, samples in expected
        ):
            jumps[anchor := at] = time
        last = at
    return jumps


def _retunes(segments: dict[int, _Segment]) -> dict[int, float]:
    retunes, last = {}, None
    for at, segment in segments.items():
        if segment.frequency not in (None, last):
            retunes[at] = last = segment.frequency
    return retunes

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

_HEADER_BYTES = 149  # of the first dictionary, which has a fixed size
_MOST_TAG_BYTES = 2**16  # A header that claims more is taken as damaged.

# PMT's wire format: a byte for the type, and then the value, big-endian.
_ENTRY = b"\x09\x07\x02"  # a dictionary's next pair, whose key is a symbol
_TRUE = 0x00
_FALSE = 0x01
_TUPLE = 0x0C
_NUMBERS = {0x03: ">i", 0x04: ">d", 0x0B: ">Q", 0x0D: ">q"}

# `size` is the bytes in an item, `strt` those in both dictionaries, and `bytes` those of the samples.
_KEYS = {"version", "rx_rate", "rx_time", "size", "type", "cplx", "strt", "bytes"}
_PARTS = {0: "i1", 1: "<i2", 2: "<i4", 3: "<i4", 5: "<f4", 6: "<f8"}  # by gr_file_types
_FREQUENCY = _ENTRY + b"\x00\x07rx_freq\x04"  # the tag rx_freq, up to its double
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
    by_sample = {at: each for at, each in zip(samples.firsts, segments, strict=False) if at < samples.length}
    rate = checks.number("its rx_rate", by_sample[0].fields["rx_rate"], 1e-9)
    times = _jumps({at: each.fields["rx_time"] for at, each in by_sample.items()}, rate)
    rate_is_known = rate != _DEFAULT_RATE
    return Recording(
        n_rx,
        samples.length,
        samples.read,
        files=(data,) if headers == data else (headers, data),
        sample_rate=rate if rate_is_known else None,
        times=times if rate_is_known else {},
        gaps=tuple(times)[1:],
        frequencies=_retunes(by_sample),
    )


def _segments(file: BinaryIO, attached: bool) -> Iterator[_Segment]:
    """The segments up to the end of the file of headers, or up to something that is no header."""
    first = 0
    while (fields := _fields(file.read(_HEADER_BYTES))) is not None:
        tags = file.read(fields["strt"] - _HEADER_BYTES)
        value = tags.partition(_FREQUENCY)[2][:8]
        frequency = struct.unpack(">d", value)[0] if len(value) == 8 else None
        if attached:
            first = file.tell()
        yield _Segment(first, fields["bytes"], fields, frequency)
        first += fields["bytes"]
        if attached:
            file.seek(first)
            rest = file.read(_HEADER_BYTES)
            file.seek(first)
            if fields["bytes"] and len(rest) == _HEADER_BYTES and _fields(rest) is None:
                raise ValueError(f"it is damaged: a File Meta header should begin at byte {first}")


def _fields(header: bytes) -> dict[str, Any] | None:
    """A header's dictionary, or None if these bytes are no sound header."""
    fields, at = {}, 0
    try:
        while header.startswith(_ENTRY, at):
            at += len(_ENTRY)
            (key_length,) = struct.unpack_from(">H", header, at)
            key = header[at + 2 : at + 2 + key_length].decode()
            fields[key], at = _value(header, at + 2 + key_length)
        seconds, fraction = fields["rx_time"]
        in_range = _HEADER_BYTES <= fields["strt"] <= _MOST_TAG_BYTES and 0 <= fields["bytes"] < 2**60
        are_integers = all(
            isinstance(each, int) for each in (seconds, fields["strt"], fields["bytes"], fields["size"])
        )
        return (
            fields
            if fields.keys() >= _KEYS and in_range and are_integers and math.isfinite(fraction)
            else None
        )
    except (struct.error, LookupError, ValueError, TypeError):
        return None


def _value(header: bytes, at: int) -> tuple[Any, int]:
    """The PMT at this place, and the place after it. Headers have no other tuples than pairs."""
    kind, at = header[at], at + 1
    if kind in (_TRUE, _FALSE):
        return kind == _TRUE, at
    if kind == _TUPLE:
        first, at = _value(header, at + 4)  # past the number of elements
        second, at = _value(header, at)
        return (first, second), at
    return struct.unpack_from(_NUMBERS[kind], header, at)[0], at + struct.calcsize(_NUMBERS[kind])


def _jumps(times: dict[int, Time], rate: float) -> dict[int, Time]:
    """The first time, and those that show lost samples.

    The sink moves its time on only for a full segment, so after one that a tag has ended it stays behind.
    """
    jumps, last_jump, previous = {0: times[0]}, 0, 0

    def samples_since(earlier: int, time: Time) -> float:
        return seconds_between(times[earlier], time) * rate

    for at, time in times.items():
        errors = (
            samples_since(last_jump, time) - (at - last_jump),  # It has run on since the last jump,
            samples_since(previous, time) - (at - previous),  # or since the segment before,
            samples_since(previous, time),  # or it has stood still.
        )
        if all(abs(error) > 0.5 for error in errors):
            jumps[at], last_jump = time, at
        previous = at
    return jumps


def _retunes(segments: dict[int, _Segment]) -> dict[int, float]:
    """The first stated frequency and each change of it, by sample."""
    retunes, last = {}, None
    for at, segment in segments.items():
        if segment.frequency not in (None, last):
            retunes[at] = last = segment.frequency
    return retunes

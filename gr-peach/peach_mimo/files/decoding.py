"""Telling text from binary data, and decoding it."""

import codecs
import re

import numpy as np

# UTF-32 comes before UTF-16, whose mark begins its own.
_BYTE_ORDER_MARKS = {
    "utf-8-sig": (codecs.BOM_UTF8,),
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
_UTF16_PROBE_BYTES = 200
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x19\x1b-\x1f]")  # but for white space and DOS's end of file
_WHOLE_FILE_BYTES = 1024  # A longer start may have been cut from a file in the middle of a character.
_FEWEST_FLOATS = 17  # In fewer, letters could all look like exponents by chance.
_MOST_NON_ASCII = 0.3  # the share of such bytes in a single line of text


def decode(data: bytes) -> str:
    """Text in UTF-8, UTF-16, UTF-32 or a legacy code page."""
    for encoding, marks in _BYTE_ORDER_MARKS.items():
        if data.startswith(marks):
            return data.decode(encoding)
    # Without a mark, UTF-16 shows in that nearly every second byte is zero, and few of the others are.
    start = data[:_UTF16_PROBE_BYTES]
    for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > 0.8 * len(high_bytes) and start.count(0) < 0.6 * len(start):
            return data.decode(encoding)
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:  # A legacy code page. Only titles can differ between those.
        return data.decode("cp1252", "replace")


def looks_like_text(start: bytes) -> bool:
    """Whether a file with this start is text: it decodes, and has no control characters."""
    if _like_8_bit_samples(start):
        return False
    if len(start) > _WHOLE_FILE_BYTES:
        start = start[: len(start) // 4 * 4]
    try:
        return not _CONTROL_CHARACTER.search(decode(start))
    except UnicodeDecodeError:
        return False


def _like_8_bit_samples(start: bytes) -> bool:
    """An 8-bit radio's samples may hold no control character, as floats or as unsigned bytes."""
    values = np.frombuffer(start, np.uint8)
    # The last byte of a float has its sign and the top of its exponent: 0x38 to 0x47 is 2⁻¹⁵ to 2¹⁷.
    last_bytes = values[3::4]
    exponents, negative = last_bytes & 0x7F, last_bytes >> 7
    ordinary_sizes = ((exponents >= 0x38) & (exponents <= 0x47)).all()
    if len(last_bytes) >= _FEWEST_FLOATS and ordinary_sizes and negative.any():
        return True
    return b"\n" not in start and bool((values > 127).mean() > _MOST_NON_ASCII)

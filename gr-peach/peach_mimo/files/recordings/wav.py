"""WAV files whose channels are I and Q of each antenna in turn.

They are read here because SciPy's reader cannot stream, and refuses a file that is cut short.
"""

import os
import struct
from pathlib import Path

import numpy as np

from .interleaved import SampleType, Stretches
from .recording import Recording

# Format codes.
_INTEGER = 1
_FLOAT = 3
_EXTENSIBLE = 0xFFFE  # The true code then stands at `_SUBFORMAT_AT`.
# The type of I and of Q, by the code and the bits.
_PARTS = {
    (_INTEGER, 8): "u1",
    (_INTEGER, 16): "<i2",
    (_INTEGER, 32): "<i4",
    (_FLOAT, 32): "<f4",
    (_FLOAT, 64): "<f8",
}
_SUBFORMAT_AT = 24  # in an extensible format chunk
# The sizes that a writer leaves if it is killed, streams, or passes 4 GiB.
_NOT_STATED = (0, 2**31 - 1, 2**32 - 1)
_RIFF_BYTES = 12  # before the first chunk
_FORMAT = struct.Struct("<HHIIHH")  # code, channels, sample rate, bytes a second, bytes a sample, bits
_MOST_CHUNKS = 100  # before the samples


def is_wav(start: bytes) -> bool:
    return start[:4] in (b"RIFF", b"RF64") and start[8:12] == b"WAVE"


def open_wav(path: Path) -> Recording:
    layout = b""
    with path.open("rb") as file:
        file.seek(_RIFF_BYTES)
        for _ in range(_MOST_CHUNKS):
            name, size = struct.unpack("<4sI", file.read(8).ljust(8, b"\0"))
            first = file.tell()
            if name == b"data":
                break
            if name == b"fmt ":
                layout = file.read(_SUBFORMAT_AT + 2)
            file.seek(first + size + size % 2, os.SEEK_SET)  # Chunks are padded to an even size.
    if name != b"data" or len(layout) < _FORMAT.size:
        raise ValueError("its WAV header is damaged: the format or the samples are missing")
    code, channels, rate, _, _, bits = _FORMAT.unpack_from(layout)
    if code == _EXTENSIBLE:
        code = int.from_bytes(layout[_SUBFORMAT_AT:], "little")
    if (code, bits) not in _PARTS:
        raise ValueError(
            f"its samples have {bits} bits in the WAV format {code}; save them as 16-bit integers or floats"
        )
    if channels % 2:
        raise ValueError(f"it has {channels} channels, and each antenna needs two, for I and Q")
    if size in _NOT_STATED:
        size = path.stat().st_size - first
    samples = Stretches(path, SampleType(np.dtype(_PARTS[code, bits])), channels // 2, [(first, size)])
    return Recording(channels // 2, samples.length, samples.read, (path,), float(rate) or None)

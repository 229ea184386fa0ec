"""WAV files whose channels are I and Q of each antenna in turn.

SciPy's reader cannot stream or take a cut one.
"""

import os
import struct
from pathlib import Path

import numpy as np

from .interleaved import SampleType, Stretches
from .recording import Recording

_INTEGER, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_PARTS = {
    (_INTEGER, 8): "u1",
    (_INTEGER, 16): "<i2",
    (_INTEGER, 32): "<i4",
    (_FLOAT, 32): "<f4",
    (_FLOAT, 64): "<f8",
}
_SUBFORMAT_AT = 24  # in an extensible format chunk
_NOT_STATED = (
    0,
    2**31 - 1,
    2**32 - 1,
)  # The size that a writer leaves if it is killed, streams, or passes 4 GiB.
_MOST_CHUNKS = 100  # before the samples


def is_wav(start: bytes) -> bool:
    return start[:4] in (b"RIFF", b"RF64") and start[8:12] == b"WAVE"


def open_wav(path: Path) -> Recording:
    layout = b""
    with path.open("rb") as file:
        file.seek(12)
        for _ in range(_MOST_CHUNKS):
            name, size = struct.unpack("<4sI", file.read(8).ljust(8, b"\0"))
            first = file.tell()
            if name == b"data":
                break
            layout = file.read(_SUBFORMAT_AT + 2) if name == b"fmt " else layout
            file.seek(first + size + size % 2, os.SEEK_SET)
    if name != b"data" or len(layout) < 16:
        raise ValueError("its WAV header is damaged: the format or the samples are missing")
    code, channels, rate, _, _, bits = struct.unpack_from("<HHIIHH", layout)
    code = int.from_bytes(layout[_SUBFORMAT_AT:], "little") if code == _EXTENSIBLE else code
    if (code, bits) not in _PARTS:
        raise ValueError(
            f"its samples have {bits} bits in the WAV format {code}; save them as 16-bit integers or floats"
        )
    if channels % 2:
        raise ValueError(f"it has {channels} channels, and each antenna needs two, for I and Q")
    size = path.stat().st_size - first if size in _NOT_STATED else size
    samples = Stretches(path, SampleType(np.dtype(_PARTS[code, bits])), channels // 2, [(first, size)])
    return Recording(channels // 2, samples.length, samples.read, (path,), float(rate) or None)

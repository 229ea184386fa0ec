"""Files of samples and nothing else, as UHD, GNU Radio's File Sink and most small radios write them."""

from pathlib import Path

import numpy as np

from ..raw import likely_type
from .interleaved import SampleType, Stretches
from .recording import Recording

TYPES = {
    "sc16": SampleType(np.dtype("<i2")),
    "cs8": SampleType(np.dtype("i1")),
    "cu8": SampleType(np.dtype("u1"), 127.5),  # as an RTL-SDR has it
    "complex64": SampleType(np.dtype("<f4")),
    "complex128": SampleType(np.dtype("<f8")),
}
# Their other names, which also serve as the suffixes of files.
_SPELLINGS = {
    "sc16": ("cs16", "ci16", "s16", "int16"),
    "cs8": ("sc8", "ci8", "s8", "int8"),
    "cu8": ("u8", "uint8"),
    "complex64": ("cf32", "fc32", "cfile", "c64"),
    "complex128": ("cf64", "fc64", "c128"),
}
NAMES = {spelling: name for name, others in _SPELLINGS.items() for spelling in (name, *others)}


def type_name(dtype: object) -> str:
    """One of TYPES, from any of its names or from a NumPy type."""
    name = getattr(dtype, "__name__", None) or str(dtype).strip().lower()
    if name not in NAMES:
        raise ValueError(f"dtype must be one of {', '.join(TYPES)}, not {name!r}")
    return NAMES[name]


def open_bare(path: Path, n_rx: int | None, dtype: str | None) -> Recording:
    """Without a `dtype` it is complex64, unless it clearly is not."""
    if dtype is None and (likely := likely_type(path)) != "complex64":
        others = ", ".join(name for name in TYPES if name not in (likely, "complex64"))
        raise ValueError(
            f"it does not look like complex64, but may be {likely}. Name its type with dtype (--dtype on the "
            f"command line): {likely}, or else {others}. UHD writes sc16 by default"
        )
    if n_rx is None:
        raise ValueError(
            "it is bare samples, so give the number of antennas with n_rx (--n-rx on the command line), or "
            "else one file for each antenna"
        )
    samples = Stretches(path, TYPES[dtype or "complex64"], n_rx, [(0, path.stat().st_size)])
    return Recording(n_rx, samples.length, samples.read, (path,))

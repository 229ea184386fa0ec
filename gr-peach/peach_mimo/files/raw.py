"""Files of bare complex samples, which say nothing about themselves."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .. import checks
from ..frames import Array
from .stored import Stored
from .variables import Variable, in_place

SUFFIXES = {
    **dict.fromkeys((".cf32", ".fc32", ".cfile", ".c64"), "complex64"),
    **dict.fromkeys((".cf64", ".fc64", ".c128"), "complex128"),
}
_LAYOUT = re.compile(r"\s*(complex64|complex128)?[\s:]*(-?\d+(?:\s*[x,]\s*-?\d+)*)?\s*")
_WORDS = 4096  # of 32 bits, that are looked at from the start and from the middle
_FEWEST_PAIRS = 8  # of words; fewer tell nothing
_WIDEST_EXPONENT_SPREAD = 45  # a standard deviation; that of random exponents is 74
_QUIET_BYTES = 40  # the mean distance from the middle of their range; that of random bytes is 64
# IEEE 754 single precision, as bits.
_WITHOUT_SIGN = 0x7FFFFFFF
_NAN = 0x7FC00000
_INFINITY = 0x7F800000
_MANTISSA_BITS = 23
_TOP_EXPONENT = 255


def parse_layout(text: str) -> tuple[list[int] | None, str | None] | None:
    """The shape and type in text such as "96x96" or "complex128 -1x42", or None if it is no such text."""
    if not (match := _LAYOUT.fullmatch(text)):
        return None
    dtype, sides = match.groups()
    shape = [int(side) for side in re.split("[x,]", sides)] if sides else None
    return shape, dtype


def raw_variable(path: Path, shape: Sequence[int] | None, dtype: Any) -> Variable:
    """One side of `shape` may be −1. Without `dtype` the suffix or the size decides, or else complex64."""
    if shape is None:
        raise ValueError(
            "it is not .npy, .npz, MAT, HDF5 or text. If it is raw complex samples, give its shape as the "
            'variable, such as "96x96" or "complex128 -1x42". For a recording --n-rx is enough, and for '
            "received pilots of known sizes --axes"
        )
    sides = [checks.integer("a side of the shape", side, -1, 2**62) for side in np.ravel(shape).tolist()]
    if 0 in sides or sides.count(-1) > 1:
        raise ValueError(f"the shape {sides} may have one side of -1, and none of 0")
    size, count = path.stat().st_size, abs(math.prod(sides))
    by_size = "complex128" if -1 not in sides and size == 16 * count else "complex64"
    item = np.dtype(dtype or SUFFIXES.get(path.suffix.lower(), by_size))
    if item.kind != "c":
        raise ValueError(f"raw samples must be complex64 or complex128, not {item}")
    rows, spare = divmod(size, count * item.itemsize)
    if spare or not rows or (rows > 1 and -1 not in sides):
        raise ValueError(f"its {size} bytes do not make the shape {tuple(sides)} of {item}; check both")
    whole = tuple(rows if side == -1 else side for side in sides)
    if dtype is None and item.itemsize == 8:
        _check_complex64(path)
    return in_place(Stored.packed(path, 0, item, whole))


def _check_complex64(path: Path) -> None:
    """Refuse a file that is only assumed to be complex64, and looks otherwise."""
    likely = likely_type(path)
    if likely == "complex128":
        raise ValueError(
            'it does not look like complex64; if it is complex128, start the variable with "complex128"'
        )
    if likely != "complex64" and path.suffix.lower() not in SUFFIXES:
        raise ValueError(
            "it does not look like complex64, but like integers; peach_mimo.open_recording reads those"
        )


def likely_type(path: Path) -> str:
    """Guess "complex64", "complex128", "sc16" or "cu8", by the exponents of its words as single precision.

    Those of real signals keep to a narrow range. The low half of a double has any, or is zero. So have pairs
    of integers, unless they are small, and then they have the lowest or the highest.
    """
    middle = max(path.stat().st_size // 2 - 2 * _WORDS, 0) // 16 * 16  # in bytes, at a whole complex128
    words = np.concatenate([np.fromfile(path, "<u4", _WORDS, offset=at) for at in {0, middle}])
    pairs = words[: len(words) // 2 * 2].reshape(-1, 2)  # I and Q of a complex64, or the halves of a double
    low, high = pairs[pairs[:, 1] != 0].T
    if len(low) < _FEWEST_PAIRS or (low.any() and _like_floats(low) and _like_floats(high)):
        return "complex64"
    if _like_floats(high):
        return "complex128"
    return "cu8" if np.abs(pairs.view(np.uint8) - 127.5).mean() < _QUIET_BYTES else "sc16"


def _like_floats(words: Array) -> bool:
    """Whether their exponents are those of a signal. Zero, NaN and Inf tell nothing."""
    telling = words[~np.isin(words & _WITHOUT_SIGN, (0, _NAN, _INFINITY))]
    if not len(telling):
        return True
    exponents = (telling & _WITHOUT_SIGN) >> _MANTISSA_BITS
    mostly_ordinary = np.isin(exponents, (0, _TOP_EXPONENT)).mean() < 0.5
    return bool(exponents.std() <= _WIDEST_EXPONENT_SPREAD and mostly_ordinary)

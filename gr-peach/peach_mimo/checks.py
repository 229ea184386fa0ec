"""Argument checks and size limits. A limit is tested before the memory behind it is allocated."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np

from .frames import Array

# The limits lie well past any real array. They stop a mistyped size before it takes all memory.
MAX_RX = 4096  # receive antennas
MAX_TX = 2048  # transmit antennas or users
MAX_PILOTS = 4096  # pilot symbols
MAX_CHANNEL_VALUES = 2**20  # entries of one H, or of one frame's received pilots
MAX_FRAME_VALUES = 2**24  # samples of one frame on all antennas
MAX_DENSE = 4096  # the side of a full matrix that is factored: 256 MiB in double precision
MAX_DEGREE = 1024  # of a polynomial
MAX_WINDOW = 1_000_000  # entries of a sliding window
MAX_DATA_LENGTH = 1_000_000  # data symbols of one frame
MAX_ARRAY_BYTES = 2**32  # of any one array


def integer(name: str, value: Any, low: int, high: int) -> int:
    """Return `value` as an int, if it is a whole number from `low` to `high`."""
    whole = isinstance(value, (int, numbers.Integral)) or (isinstance(value, float) and value.is_integer())
    if not whole or isinstance(value, bool) or not low <= int(value) <= high:
        raise ValueError(f"{name} must be a whole number from {low} to {high}, not {value!r}")
    return int(value)


def number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """Return `value` as a float, if it is a finite real number from `low` to `high`."""
    if not isinstance(value, numbers.Real) or not math.isfinite(value) or not low <= float(value) <= high:
        bounds = ""
        if high < math.inf:
            bounds = f" from {low:g} to {high:g}"
        elif low > -math.inf:
            bounds = f" of at least {low:g}"
        raise ValueError(f"{name} must be a finite real number{bounds}, not {value!r}")
    return float(value)


def seed(value: Any) -> int:
    """Return `value` as an int, if it is a whole number that fits 64 bits."""
    return integer("seed", value, 0, 2**64 - 1)


def from_db(name: str, value: Any) -> float:
    """Return the power ratio of a level in dB."""
    return float(10 ** (number(name, value, -200, 200) / 10))


def choice(name: str, value: Any, options: Collection[str]) -> str:
    """Return `value`, if it is one of the `options`."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}")
    return value


def byte_string(name: str, value: Any) -> bytes:
    """Return the content of bytes, or of a uint8 array."""
    if isinstance(value, bytes | bytearray | memoryview) or getattr(value, "dtype", None) == np.uint8:
        return bytes(value)
    kind = f"an array of {value.dtype}" if isinstance(value, np.ndarray) else type(value).__name__
    raise ValueError(f"{name} must be bytes or an array of uint8, not {kind}")


def fits(what: str, count: int, itemsize: int = 8, advice: str = "work in smaller pieces") -> None:
    """Refuse an array of `count` values that would pass the size limit."""
    if count * itemsize > MAX_ARRAY_BYTES:
        raise ValueError(
            f"{what} would take {count * itemsize / 2**30:.3g} GiB, past the limit of "
            f"{MAX_ARRAY_BYTES >> 30} GiB for one array; {advice}"
        )


def numeric(name: str, value: Any) -> Array:
    """Return `value` as an array of numbers, without copying it."""
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} must be a rectangular array of numbers") from None
    if array.dtype.kind not in "biufc":
        raise ValueError(f"{name} must be an array of numbers, not {type(value).__name__} of {array.dtype}")
    return array


def antenna_variances(value: Any, n_rx: int) -> Array:
    """Return a noise variance, or one for each antenna, as (n_rx,) floats."""
    if not np.ndim(value):
        return np.full(n_rx, number("the noise variance", np.asarray(value).item(), 0))
    variances = constant("noise", value)
    if variances.shape != (n_rx,) or variances.imag.any() or (variances.real < 0).any():
        raise ValueError(f"noise must be {n_rx} variances, one for each antenna, and none negative")
    return variances.real.copy()


def constant(name: str, value: Any) -> Array:
    """Return a finite, read-only, double-precision copy of `value`."""
    array = numeric(name, value)
    fits(name, array.size, 16)
    array = np.array(array, np.complex128, order="C")
    if np.count_nonzero(np.isfinite(array)) < array.size:
        raise ValueError(f"{name} contains NaN or Inf; remove or replace those values")
    array.flags.writeable = False
    return array

"""Links, arrays and times as plain PMTs, which can cross ZeroMQ."""

from __future__ import annotations

import struct
from collections.abc import Mapping
from typing import Any

import numpy as np
import pmt

from peach_mimo import Link, checks
from peach_mimo.files.link_format import link_from_fields, link_to_fields
from peach_mimo.frames import Array
from peach_mimo.model.link import checked_link
from peach_mimo.sync.clock import normal_time

# Long vectors convert several times faster through PMT's wire format than through Python lists. A uniform
# vector is serialized as two bytes for its type, then the fields of `_SIZE`, then its values, big-endian.
_TYPE_BYTES = 2
_SIZE = struct.Struct(">IBB")  # the number of values; the number of padding bytes, which is 1; that byte
_HEADER_BYTES = _TYPE_BYTES + _SIZE.size
_TYPE_CODES = {
    ">c8": pmt.serialize_str(pmt.make_c32vector(0, 0j))[:_TYPE_BYTES],
    ">c16": pmt.serialize_str(pmt.make_c64vector(0, 0j))[:_TYPE_BYTES],
    ">f4": pmt.serialize_str(pmt.make_f32vector(0, 0.0))[:_TYPE_BYTES],
    ">f8": pmt.serialize_str(pmt.make_f64vector(0, 0.0))[:_TYPE_BYTES],
}
_DTYPES = {code: dtype for dtype, code in _TYPE_CODES.items()}
_U8_TYPE_CODE = pmt.serialize_str(pmt.make_u8vector(0, 0))[:_TYPE_BYTES]
_SHORT_VECTOR = 16  # values; up to here a Python list is the faster way


def link_to_pmt(link: Link) -> Any:
    """A `link` message or tag: a PMT dictionary of strings, numbers and (shape, vector) tuples.

    link  the `peach_mimo.Link` to send
    """
    return dictionary(link_to_fields(checked_link(link)))


def link_from_pmt(message: Any) -> Link:
    """The `peach_mimo.Link` in a `link` message or tag.

    message  a PMT as `link_to_pmt` makes it. Anything else raises ValueError
    """
    fields = {}
    try:
        items = pmt.dict_items(message)
        for index in range(pmt.length(items)):
            item = pmt.nth(index, items)
            fields[pmt.symbol_to_string(pmt.car(item))] = _from_pmt(pmt.cdr(item))
    except (ValueError, TypeError, RuntimeError, IndexError) as error:
        raise ValueError(
            f"it is not a dictionary of strings, numbers and arrays ({str(error)[:80]}); "
            "build it with peach.link_to_pmt"
        ) from None
    return link_from_fields(fields)


def dictionary(fields: Mapping[str, Any]) -> Any:
    """A PMT dictionary. An array becomes a tuple of its shape and its `vector`."""
    message = pmt.make_dict()
    for name, value in fields.items():
        if isinstance(value, np.ndarray):
            converted = pmt.make_tuple(pmt.init_u32vector(value.ndim, value.shape), vector(value))
        else:
            converted = pmt.to_pmt(value)
        message = pmt.dict_add(message, pmt.intern(name), converted)
    return message


def vector(array: Array) -> Any:
    """A floating-point array, in C order, as a uniform vector."""
    if array.size <= _SHORT_VECTOR and array.dtype == float:
        return pmt.init_f64vector(array.size, array.ravel().tolist())
    dtype = f">{array.dtype.kind}{array.itemsize}"
    return pmt.deserialize_str(
        _TYPE_CODES[dtype] + _SIZE.pack(array.size, 1, 0) + array.astype(dtype).tobytes()
    )


def pdu(fields: Mapping[str, Any], data: bytes) -> Any:
    """A PDU of bytes, with `fields` as its metadata."""
    header = _U8_TYPE_CODE + _SIZE.pack(len(data), 1, 0)
    return pmt.cons(dictionary(fields), pmt.deserialize_str(header + data))


def pdu_bytes(message: Any) -> bytes:
    """The bytes of a PDU, or of a bare u8 vector."""
    data = pmt.cdr(message) if pmt.is_pair(message) else message
    if not pmt.is_u8vector(data):
        raise ValueError("it is not a PDU of bytes")
    return bytes(pmt.serialize_str(data)[_HEADER_BYTES:])


def user_ports(name: str, users: int) -> list[Any]:
    """A message port for each user, named as the Companion numbers them."""
    return [pmt.intern(name if users == 1 else f"{name}{user}") for user in range(users)]


def flags(mask: Array) -> Any:
    """A boolean mask of users as a u8 vector, with a 1 or a 0 for each."""
    return pmt.init_u8vector(len(mask), mask.view(np.uint8).tolist())


def users_to_pmt(mask: Array) -> Any:
    """The numbers, from 0, of the users in a mask."""
    users = np.flatnonzero(mask).tolist()
    return pmt.init_u32vector(len(users), users)


def _from_pmt(value: Any) -> Any:
    """The inverse of what `dictionary` does to one value."""
    if pmt.is_symbol(value) or pmt.is_number(value):
        return pmt.to_python(value)
    return _array(pmt.tuple_ref(value, 1)).reshape(pmt.u32vector_elements(pmt.tuple_ref(value, 0)))


def _array(value: Any) -> Array:
    """The inverse of `vector`: flat, big-endian and read-only."""
    wire = pmt.serialize_str(value) if pmt.is_uniform_vector(value) else b""
    dtype = _DTYPES.get(wire[:_TYPE_BYTES])
    if dtype is None:
        raise ValueError("an array is not a floating-point vector")
    return np.frombuffer(wire, dtype, offset=_HEADER_BYTES)


def noise_from_pmt(value: Any, n_rx: int) -> Array:
    """The variances in a `noise` tag, (n_rx,)."""
    if pmt.is_f64vector(value):
        noise = np.array(pmt.f64vector_elements(value))
    else:
        noise = _array(value).real.astype(float)
    if noise.shape != (n_rx,) or not (np.isfinite(noise.sum()) and noise.min() >= 0):
        raise ValueError(f"it is not {n_rx} variances")
    return noise


def time_to_pmt(seconds: int, fraction: float) -> Any:
    """The value of an `rx_time` tag as UHD writes it: whole seconds, and a fraction below 1."""
    seconds, fraction = normal_time(seconds, fraction)
    return pmt.make_tuple(pmt.from_uint64(seconds), pmt.from_double(fraction))


def time_from_pmt(value: Any) -> tuple[int, float]:
    """The whole and the fractional seconds of an `rx_time` tag."""
    if not (pmt.is_tuple(value) and pmt.length(value) == 2):
        raise ValueError("it is not a tuple of whole and fractional seconds")
    seconds, fraction = pmt.to_python(value)
    return checks.integer("its seconds", seconds, 0, 2**62), checks.number("its fraction", fraction, 0, 1e9)

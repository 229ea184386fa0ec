"""Links, arrays and times as plain PMTs, which can cross ZeroMQ."""

import struct
from collections.abc import Mapping
from typing import Any

import numpy as np
import pmt

from peach_mimo import Link, checks
from peach_mimo.files.link_format import link_from_fields, link_to_fields
from peach_mimo.frames import Array
from peach_mimo.model.link import checked_link
from peach_mimo.receiver.clock import normal_time

# Long vectors convert several times faster through PMT's wire format than through Python lists.
_HEADERS = {
    ">c8": pmt.serialize_str(pmt.make_c32vector(0, 0j))[:2],
    ">c16": pmt.serialize_str(pmt.make_c64vector(0, 0j))[:2],
    ">f4": pmt.serialize_str(pmt.make_f32vector(0, 0.0))[:2],
    ">f8": pmt.serialize_str(pmt.make_f64vector(0, 0.0))[:2],
}
_SHORT = 16
_BYTES_HEADER = pmt.serialize_str(pmt.make_u8vector(0, 0))[:2]
_DTYPES = {header: dtype for dtype, header in _HEADERS.items()}


def link_to_pmt(link: Link) -> Any:
    """A `link` message: a dictionary of strings, numbers and (shape, vector) tuples."""
    return dictionary(link_to_fields(checked_link(link)))


def link_from_pmt(message: Any) -> Link:
    """The link in a message of `link_to_pmt`. Anything else raises ValueError."""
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
    if array.size <= _SHORT and array.dtype == float:
        return pmt.init_f64vector(array.size, array.ravel().tolist())
    dtype = f">{array.dtype.kind}{array.itemsize}"
    return pmt.deserialize_str(
        _HEADERS[dtype] + struct.pack(">IBB", array.size, 1, 0) + array.astype(dtype).tobytes()
    )


def pdu(fields: Mapping[str, Any], data: bytes) -> Any:
    header = _BYTES_HEADER + struct.pack(">IBB", len(data), 1, 0)
    return pmt.cons(dictionary(fields), pmt.deserialize_str(header + data))


def pdu_bytes(message: Any) -> bytes:
    """Those of a PDU, or of a bare vector of bytes."""
    data = pmt.cdr(message) if pmt.is_pair(message) else message
    if not pmt.is_u8vector(data):
        raise ValueError("it is not a PDU of bytes")
    return bytes(pmt.serialize_str(data)[8:])


def user_ports(name: str, users: int) -> list[Any]:
    """A message port for each user, named as the Companion numbers them."""
    return [pmt.intern(name if users == 1 else f"{name}{user}") for user in range(users)]


def flags(mask: Array) -> Any:
    """A 1 or a 0 for each user."""
    return pmt.init_u8vector(len(mask), mask.view(np.uint8).tolist())


def users_to_pmt(mask: Array) -> Any:
    """The numbers, from 0, of the users in a mask."""
    users = np.flatnonzero(mask).tolist()
    return pmt.init_u32vector(len(users), users)


def _from_pmt(value: Any) -> Any:
    if pmt.is_symbol(value) or pmt.is_number(value):
        return pmt.to_python(value)
    return _array(pmt.tuple_ref(value, 1)).reshape(pmt.u32vector_elements(pmt.tuple_ref(value, 0)))


def _array(value: Any) -> Array:
    wire = pmt.serialize_str(value) if pmt.is_uniform_vector(value) else b""
    if wire[:2] not in _DTYPES:
        raise ValueError("an array is not a floating-point vector")
    return np.frombuffer(wire, _DTYPES[wire[:2]], offset=8)


def noise_from_pmt(value: Any, n_rx: int) -> Array:
    noise = (
        np.array(pmt.f64vector_elements(value))
        if pmt.is_f64vector(value)
        else _array(value).real.astype(float)
    )
    if noise.shape != (n_rx,) or not (np.isfinite(noise.sum()) and noise.min() >= 0):
        raise ValueError(f"it is not {n_rx} variances")
    return noise


def time_to_pmt(seconds: int, fraction: float) -> Any:
    """UHD's rx_time."""
    seconds, fraction = normal_time(seconds, fraction)
    return pmt.make_tuple(pmt.from_uint64(seconds), pmt.from_double(fraction))


def time_from_pmt(value: Any) -> tuple[int, float]:
    if not (pmt.is_tuple(value) and pmt.length(value) == 2):
        raise ValueError("it is not a tuple of whole and fractional seconds")
    seconds, fraction = pmt.to_python(value)
    return checks.integer("its seconds", seconds, 0, 2**62), checks.number("its fraction", fraction, 0, 1e9)

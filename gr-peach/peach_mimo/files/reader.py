"""The one reader behind every file parameter. A file's content decides its format, not its name."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .. import checks
from ..frames import Array
from . import raw, text
from .atomic import PathLike
from .numpy_files import npy_variables, npz_variables
from .variables import Variable, reading

_HDF5 = b"\x89HDF\r\n\x1a\n"
# The arrays that gr-peach's own recordings keep beside the estimates.
_RECORD = {"version", "frame", "rx_seconds", "rx_fraction", "H"}
_OBJECTS = "holds objects, and pickles are never loaded"


def read_array(
    path: PathLike, variable: str | None = None, *, shape: Sequence[int] | None = None, dtype: Any = None
) -> Array:
    """Read a numeric array from .npy, .npz, MAT (v4 to v7.3), HDF5, text or raw complex samples.

    `variable` names the array where a file holds several. MAT files come in MATLAB's axis order, and text is
    always 2-D. Raw files need a `shape`, in which one side may be −1, and may need a `dtype`. Both can also
    stand in `variable`, as in "complex128 96x96".
    """
    array = open_array(path, variable, shape=shape, dtype=dtype)
    with reading(Path(path)):
        checks.fits("the array", array.size, array.dtype.itemsize)
        return np.asarray(array, array.dtype.newbyteorder("="), order="C")


def open_array(
    path: PathLike,
    variable: str | None = None,
    *,
    shape: Sequence[int] | None = None,
    dtype: Any = None,
    raw_shape: Sequence[int] | None = None,
) -> Any:
    """`read_array`, but .npy and raw files come as `Stored` arrays, so they may be larger than memory.

    `raw_shape` is the shape to assume if the file turns out to be raw and no other is given.
    """
    source = Path(path)
    with reading(source):
        start = start_of(source)
        variables = _described(source, start)
        layout = raw.parse_layout(variable) if variable else None
        is_text = (
            shape is None
            and not layout
            and source.suffix.lower() not in raw.SUFFIXES
            and text.looks_like_text(start)
        )
        if variables is not None:
            chosen = _choose(variables, variable)
        elif is_text:
            checks.integer("the size of a text file in bytes", source.stat().st_size, 1, text.MAX_BYTES)
            return text.parse_matrix(source.read_bytes())
        else:
            given_shape, given_dtype = layout or (None, None)
            sides = next((each for each in (shape, given_shape) if each is not None), raw_shape)
            chosen = raw.raw_variable(source, sides, dtype or given_dtype)
        if not chosen.streams:
            checks.fits(f"its array of shape {chosen.shape}", math.prod(chosen.shape), chosen.dtype.itemsize)
        return chosen.load()


def array_names(path: PathLike) -> list[str]:
    """The variables that `read_array` can be asked for. Text, raw and plain .npy files have none."""
    source = Path(path)
    with reading(source):
        return [
            name
            for name, each in (_described(source, start_of(source)) or {}).items()
            if name and not each.problem
        ]


def is_record(path: PathLike) -> bool:
    """Whether the file holds estimates that gr-peach recorded."""
    return set(array_names(path)) == _RECORD


def start_of(path: Path) -> bytes:
    """Enough of a file to tell its format."""
    if path.exists() and not path.is_file():
        raise ValueError("it is not a regular file")
    with path.open("rb") as file:
        start = file.read(4096)
    if not start:
        raise ValueError("it is empty")
    return start


def is_described(path: Path, start: bytes) -> bool:
    """Whether its format describes its arrays."""
    return _reader(path, start) is not None


def _described(path: Path, start: bytes) -> dict[str, Variable] | None:
    read = _reader(path, start)
    return None if read is None else read(path)


def _reader(path: Path, start: bytes) -> Callable[[Path], dict[str, Variable]] | None:
    if start.startswith(b"\x93NUMPY"):
        return npy_variables
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return npz_variables
    if any(start.startswith(_HDF5, at) for at in (0, 512, 1024, 2048)):
        from .matlab import hdf5_variables

        return partial(hdf5_variables, matlab=start.startswith(b"MATLAB"))
    if start.startswith(b"MATLAB 5.0") or (path.suffix.lower() == ".mat" and not text.looks_like_text(start)):
        from .matlab import mat_variables

        return mat_variables
    if start.startswith((b"\x80\x04\x95", b"\x80\x05\x95")):
        raise ValueError("it is a pickle, which could run code; save the array with numpy.save")
    return None


def _choose(variables: dict[str, Variable], name: str | None) -> Variable:
    numeric = {key: each for key, each in variables.items() if each.dtype.kind in "biufc"}
    others = {key: each for key, each in variables.items() if each.dtype.kind in "OV"}
    listing = "; ".join(
        f"{key or 'its array'} {each.problem or _OBJECTS}" for key, each in list(others.items())[:10]
    )
    if not numeric:
        raise ValueError("it holds no numeric array" + f": {listing}" * bool(others))
    if name in others:
        raise ValueError(f"{name} {others[name].problem or _OBJECTS}")
    if "" in numeric:
        return numeric[""]
    if not name and numeric.keys() == _RECORD:
        name = "H"
    candidates = {key: each for key, each in numeric.items() if math.prod(each.shape) > 1} or numeric
    if not name and len(candidates) == 1 and not others:
        return next(iter(candidates.values()))
    if name and (
        found := numeric.get(name) or numeric.get(name.strip("/")) or numeric.get(name.replace("/", "."))
    ):
        return found
    choices = ", ".join(f"{key} {each.shape}" for key, each in list(numeric.items())[:30])
    choices += f". Others cannot be read: {listing}" * bool(others)
    problem = f"it has no array named {name!r}" if name else "it holds several arrays"
    raise ValueError(f"{problem}. Choose one with variable= (--variable on the command line): {choices}")

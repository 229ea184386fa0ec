"""The one reader behind every file parameter. A file's content decides its format, not its name."""

from __future__ import annotations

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
from .decoding import looks_like_text
from .numpy_files import npy_variables, npz_variables
from .records import ESTIMATE_FIELDS
from .variables import Variable, reading

# How the formats begin.
_NPY = b"\x93NUMPY"
_ZIP = (b"PK\x03\x04", b"PK\x05\x06")  # with members, and empty
_PICKLE = (b"\x80\x04\x95", b"\x80\x05\x95")  # protocols 4 and 5
_HDF5 = b"\x89HDF\r\n\x1a\n"
_HDF5_OFFSETS = (0, 512, 1024, 2048)  # A block of the writer's own may come first, as MATLAB's does.
_START_BYTES = 4096
# An error message lists at most so many arrays.
_MOST_CHOICES = 30
_MOST_UNREADABLE = 10
_OBJECTS = "holds objects, and pickles are never loaded"


def read_array(
    path: PathLike, variable: str | None = None, *, shape: Sequence[int] | None = None, dtype: Any = None
) -> Array:
    """Read a numeric array from .npy, .npz, MAT (v4 to v7.3), HDF5, text or raw complex samples.

    path      the file, whose content decides the format
    variable  which array, where a file holds several. For a raw file it may give the type and the shape
              instead, as in "complex128 96x96"
    shape     of a raw file, which needs it; one side may be −1
    dtype     of a raw file: complex64 or complex128. By default its suffix or its size says

    MAT files come in MATLAB's axis order, and text is always 2-D.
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
            and looks_like_text(start)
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
        variables = _described(source, start_of(source)) or {}
        return [name for name, each in variables.items() if name and not each.problem]


def is_record(path: PathLike) -> bool:
    """Whether the file holds estimates that gr-peach recorded."""
    return ESTIMATE_FIELDS.issubset(array_names(path))


def start_of(path: Path) -> bytes:
    """Enough of a file to tell its format."""
    if path.exists() and not path.is_file():
        raise ValueError("it is not a regular file")
    with path.open("rb") as file:
        start = file.read(_START_BYTES)
    if not start:
        raise ValueError("it is empty")
    return start


def is_described(path: Path, start: bytes) -> bool:
    """Whether its format describes its arrays."""
    return _reader(path, start) is not None


def _described(path: Path, start: bytes) -> dict[str, Variable] | None:
    """The file's variables, or None if it is text or raw."""
    read = _reader(path, start)
    return None if read is None else read(path)


def _reader(path: Path, start: bytes) -> Callable[[Path], dict[str, Variable]] | None:
    """What lists the variables of this format. MATLAB's is imported late, since SciPy's I/O loads slowly."""
    if start.startswith(_NPY):
        return npy_variables
    if start.startswith(_ZIP):
        return npz_variables
    if any(start.startswith(_HDF5, at) for at in _HDF5_OFFSETS):
        from .matlab import hdf5_variables

        return partial(hdf5_variables, matlab=start.startswith(b"MATLAB"))
    if start.startswith(b"MATLAB 5.0") or (path.suffix.lower() == ".mat" and not looks_like_text(start)):
        from .matlab import mat_variables

        return mat_variables
    if start.startswith(_PICKLE):
        raise ValueError("it is a pickle, which could run code; save the array with numpy.save")
    return None


def _choose(variables: dict[str, Variable], name: str | None) -> Variable:
    """The variable of that `name`; without one, the only array that can be meant."""
    numeric = {key: each for key, each in variables.items() if each.dtype.kind in "biufc"}
    unreadable = {key: each.problem or _OBJECTS for key, each in variables.items() if each.dtype.kind in "OV"}
    reasons = "; ".join(
        f"{key or 'its array'} {why}" for key, why in list(unreadable.items())[:_MOST_UNREADABLE]
    )
    if not numeric:
        raise ValueError(f"it holds no numeric array: {reasons}" if reasons else "it holds no numeric array")
    if name in unreadable:
        raise ValueError(f"{name} {unreadable[name]}")
    if "" in numeric:  # A plain .npy file has no names.
        return numeric[""]
    if name:
        for spelling in name, name.strip("/"), name.replace("/", "."):
            if spelling in numeric:
                return numeric[spelling]
    elif ESTIMATE_FIELDS.issubset(numeric):
        return numeric["H"]
    else:
        # Scalars beside one array are taken for its parameters.
        candidates = [each for each in numeric.values() if math.prod(each.shape) > 1] or [*numeric.values()]
        if len(candidates) == 1 and not unreadable:
            return candidates[0]
    choices = ", ".join(f"{key} {each.shape}" for key, each in list(numeric.items())[:_MOST_CHOICES])
    if reasons:
        choices += f". Others cannot be read: {reasons}"
    problem = f"it has no array named {name!r}" if name else "it holds several arrays"
    raise ValueError(f"{problem}. Choose one with variable= (--variable on the command line): {choices}")

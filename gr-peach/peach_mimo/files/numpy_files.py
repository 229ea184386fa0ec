""".npy and .npz files. Headers are checked before any data is read, and nothing is ever unpickled."""

import math
import zipfile
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from ..frames import Array
from .stored import Stored
from .variables import Variable, in_place


def npy_variables(path: Path) -> dict[str, Variable]:
    """Each field of a record array, or else the one array under the name ""."""
    with path.open("rb") as file:
        shape, fortran, dtype = _header(file, path.stat().st_size)
        stored = Stored.packed(path, file.tell(), dtype, shape, fortran)
    if dtype.names:
        return {name: in_place(stored.field(name)) for name in dtype.names}
    return {"": in_place(stored)}


def rows_before_a_cut(path: Path) -> Stored | None:
    """The whole rows of a .npy file in C order that ends early; None for any other file."""
    with path.open("rb") as file:
        if file.read(len(npy.MAGIC_PREFIX)) != npy.MAGIC_PREFIX:
            return None
        file.seek(0)
        shape, fortran, dtype = _header(file, size=math.inf)
        first = file.tell()
    if fortran or not shape or dtype.kind not in "iufc" or not math.prod(shape):
        return None
    rows = (path.stat().st_size - first) // (math.prod(shape[1:]) * dtype.itemsize)
    return Stored.packed(path, first, dtype, (rows, *shape[1:])) if rows < shape[0] else None


def npz_variables(path: Path) -> dict[str, Variable]:
    variables = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                with archive.open(member) as file:
                    shape, _, dtype = _header(file, member.file_size)
                name = member.filename.removesuffix(".npy")
                variables[name] = Variable(shape, dtype, partial(_member, path, member.filename))
    if not variables:
        raise ValueError("it is an archive with no .npy in it; from a spreadsheet, save as CSV")
    return variables


def _member(path: Path, name: str) -> Array:
    with zipfile.ZipFile(path) as archive, archive.open(name) as file:
        return npy.read_array(file, allow_pickle=False)


def _header(file: IO[bytes], size: float) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """The shape, whether it is in Fortran order, and the type. The array must fit into `size` bytes."""
    read = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, fortran, dtype = read(file)
    fits = min(shape, default=0) >= 0 and math.prod(shape) * dtype.itemsize <= size - file.tell()
    if not fits and not dtype.hasobject:
        raise ValueError(
            f"its header promises {shape} values of {dtype}, more than it holds; it is cut short or damaged"
        )
    return shape, fortran, dtype

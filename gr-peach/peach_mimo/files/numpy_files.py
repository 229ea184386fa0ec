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
    with path.open("rb") as file:
        shape, fortran, dtype = _header(file, path.stat().st_size)
        stored = Stored.packed(path, file.tell(), dtype, shape, fortran)
    return (
        {name: in_place(stored.field(name)) for name in dtype.names}
        if dtype.names
        else {"": in_place(stored)}
    )


def rows_before_a_cut(path: Path) -> Stored | None:
    """Those of a .npy file in C order that ends early. It is None for any other file."""
    with path.open("rb") as file:
        if file.read(len(npy.MAGIC_PREFIX)) != npy.MAGIC_PREFIX:
            return None
        file.seek(0)
        (shape, fortran, dtype), first = _header(file, 2**200), file.tell()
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
                variables[member.filename[:-4]] = Variable(
                    shape, dtype, partial(_member, path, member.filename)
                )
    if not variables:
        raise ValueError("it is an archive with no .npy in it; from a spreadsheet, save as CSV")
    return variables


def _member(path: Path, name: str) -> Array:
    with zipfile.ZipFile(path) as archive, archive.open(name) as file:
        return npy.read_array(file, allow_pickle=False)


def _header(file: IO[bytes], size: int) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    read = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, fortran, dtype = read(file)
    if not dtype.hasobject and (
        min(shape, default=0) < 0 or math.prod(shape) * dtype.itemsize > size - file.tell()
    ):
        raise ValueError(
            f"its header promises {shape} values of {dtype}, more than it holds; it is cut short or damaged"
        )
    return shape, fortran, dtype

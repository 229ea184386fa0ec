"""MAT files up to version 7, and HDF5 files, of which version 7.3 is one."""

import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import io, sparse

from ..frames import Array
from .variables import Variable

_NUMERIC = {
    "double",
    "single",
    "logical",
    "sparse",
    *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)),
}
_PARTS = (("real", "imag"), ("r", "i"), ("re", "im"))


def mat_variables(path: Path) -> dict[str, Variable]:
    variables = {}
    with path.open("rb") as file:
        listed = io.whosmat(file)
    for name, shape, kind in listed:
        if kind in _NUMERIC:
            # The header does not tell complex from real, so sizes are judged as if it were complex.
            dtype = np.dtype(np.complex64 if kind == "single" else complex)
            variables[name] = Variable(tuple(map(int, shape)), dtype, partial(_mat_value, path, name))
        elif kind == "struct" and math.prod(shape) == 1:
            variables |= _fields(name, _mat_value(path, name))
    return variables


def _mat_value(path: Path, name: str) -> Array:
    with path.open("rb") as file:
        value = io.loadmat(file, variable_names=[name])[name]
    return np.asarray(value.toarray() if sparse.issparse(value) else value)


def _fields(prefix: str, value: Any) -> dict[str, Variable]:
    if not isinstance(value, np.ndarray):
        return {}
    if value.dtype.names and value.size == 1:
        nested = (_fields(f"{prefix}.{name}", value[name].item()) for name in value.dtype.names)
        return {name: variable for each in nested for name, variable in each.items()}
    return {prefix: Variable(value.shape, value.dtype, lambda: value)}


def hdf5_variables(path: Path, matlab: bool) -> dict[str, Variable]:
    """MATLAB stores its axes in reverse. They are turned back, to the shape that MATLAB shows."""
    import h5py  # Only HDF5 files need it, and it is slow to import.

    variables = {}

    def note(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or name.startswith("#") or item.shape is None:
            return
        kind = item.attrs.get("MATLAB_class", "double")
        parts = next((pair for pair in _PARTS if set(pair) == set(item.dtype.names or ())), None)
        if (kind.decode() if isinstance(kind, bytes) else kind) in _NUMERIC and not (
            "MATLAB_empty" in item.attrs
            or "MATLAB_sparse" in item.parent.attrs
            or item.external
            or item.is_virtual
        ):
            reverse = matlab or "MATLAB_class" in item.attrs
            dtype = np.result_type(item.dtype[parts[0]], np.complex64) if parts else item.dtype
            shape = item.shape[::-1] if reverse else item.shape
            variables[name.replace("/", ".") if reverse else name] = Variable(
                shape, dtype, partial(load, name, parts, reverse)
            )

    def load(name: str, parts: tuple[str, str] | None, reverse: bool) -> Array:
        with h5py.File(path, "r") as file:
            stored = file[name][()]
        if parts:
            value = stored[parts[0]].astype(np.result_type(stored.dtype[parts[0]], np.complex64))
            value.imag, stored = stored[parts[1]], value
        return np.asarray(stored.T if reverse else stored)

    with h5py.File(path, "r") as file:
        file.visititems(note)
    return variables

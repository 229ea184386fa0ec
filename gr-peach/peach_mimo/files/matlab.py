"""MAT files up to version 7, and HDF5 files, of which version 7.3 is one."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import io, sparse

from .. import checks
from ..frames import Array
from .variables import Variable, unreadable

# MATLAB's classes: those that are read, and those that are passed over in silence.
_NUMERIC = {
    "double",
    "single",
    "logical",
    "sparse",
    *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)),
}
_NO_DATA = {"char", "string", "function", "function_handle"}
_PARTS = (("real", "imag"), ("r", "i"), ("re", "im"))  # the fields of a complex number in HDF5


def mat_variables(path: Path) -> dict[str, Variable]:
    """The arrays of a MAT file up to version 7. Those within a struct have names such as "s.field"."""
    variables = {}
    with path.open("rb") as file:
        listed = io.whosmat(file)
    for name, shape, kind in listed:
        if kind in _NUMERIC:
            # The header does not tell complex from real, so sizes are judged as if it were complex.
            dtype = np.dtype(np.complex64 if kind == "single" else complex)
            variables[name] = Variable(tuple(map(int, shape)), dtype, partial(_mat_value, path, name))
        elif kind in ("struct", "cell"):
            variables |= _fields(name, _mat_value(path, name))
        elif kind not in _NO_DATA:
            variables[name] = unreadable(f"is of MATLAB's class {kind}")
    return variables


def _mat_value(path: Path, name: str) -> Array:
    with path.open("rb") as file:
        value = io.loadmat(file, variable_names=[name])[name]
    return np.asarray(value.toarray() if sparse.issparse(value) else value)


def _fields(prefix: str, value: Any) -> dict[str, Variable]:
    """The arrays within a value. Those of a cell array, or of one field of a struct array, are stacked."""
    if sparse.issparse(value):
        return {prefix: Variable(value.shape, value.dtype, value.toarray)}
    if not isinstance(value, np.ndarray) or not value.size:
        return {}
    if value.dtype.names:
        variables: dict[str, Variable] = {}
        for name in value.dtype.names:
            member = value[name].item() if value.size == 1 else value[name]
            variables |= _fields(f"{prefix}.{name}", member)
        return variables
    if value.dtype.hasobject:
        return _stacked(prefix, value)
    return {prefix: Variable(value.shape, value.dtype, lambda: value)}


def _stacked(name: str, cells: Array) -> dict[str, Variable]:
    """The arrays in `cells` as one variable, with the cells' axes first. Cells of text give none.

    Axes of length 1 that MATLAB adds to a list, or to a vector, are left out.
    """
    items = [np.asarray(each) for each in cells.flat]
    if all(each.dtype.kind in "US" for each in items):
        return {}
    if any(each.dtype.kind not in "biufc" or each.shape != items[0].shape for each in items):
        return {
            name: unreadable("has cells that are not all numeric arrays of one size; save one array instead")
        }
    is_vector = items[0].size in items[0].shape
    inner = (items[0].size,) if is_vector else items[0].shape
    shape = (*(side for side in cells.shape if side > 1), *inner)
    dtype = np.result_type(*{each.dtype for each in items})
    return {name: Variable(shape, dtype, lambda: np.reshape(items, shape))}


def hdf5_variables(path: Path, matlab: bool) -> dict[str, Variable]:
    """The arrays of an HDF5 file; `matlab` says that it is a MAT file of version 7.3.

    MATLAB stores its axes in reverse. They are turned back, to the shape that MATLAB shows.
    """
    import h5py  # Only HDF5 files need it, and it is slow to import.

    variables = {}

    def note(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or name.startswith("#") or item.shape is None:
            return
        reverse = matlab or "MATLAB_class" in item.attrs
        key = name.replace("/", ".") if reverse else name
        kind = _matlab_class(item)
        if kind in _NO_DATA or "MATLAB_empty" in item.attrs:
            return
        if "MATLAB_sparse" in item.parent.attrs:
            variables[key.rpartition(".")[0]] = unreadable("is sparse; save it with full()")
        elif item.external or item.is_virtual:
            variables[key] = unreadable("lies in other files, which are never opened")
        elif reverse and h5py.check_ref_dtype(item.dtype):  # a cell array
            cells = np.empty(item.shape, object)
            for place, reference in np.ndenumerate(item[()]):
                cells[place] = _cell(item.file[reference])
            variables.update(_stacked(key, cells.T))
        elif kind not in _NUMERIC:
            variables[key] = unreadable(f"is of MATLAB's class {kind}")
        elif not h5py.check_string_dtype(item.dtype):
            shape = item.shape[::-1] if reverse else item.shape
            variables[key] = Variable(shape, _dtype(item), partial(load, name, reverse))

    def load(name: str, reverse: bool) -> Array:
        with h5py.File(path, "r") as file:
            return _value(file[name]).T if reverse else _value(file[name])

    with h5py.File(path, "r") as file:
        file.visititems(note)
    return variables


def _matlab_class(item: Any) -> str:
    kind = item.attrs.get("MATLAB_class", "double")
    return str(kind.decode() if isinstance(kind, bytes) else kind)


def _parts(dataset: Any) -> tuple[str, str] | None:
    """The names of its real and imaginary parts, if it has them as fields."""
    return next((pair for pair in _PARTS if set(pair) == set(dataset.dtype.names or ())), None)


def _dtype(dataset: Any) -> np.dtype[Any]:
    parts = _parts(dataset)
    return np.result_type(dataset.dtype[parts[0]], np.complex64) if parts else dataset.dtype


def _value(dataset: Any) -> Array:
    stored = np.asarray(dataset[()])
    if (parts := _parts(dataset)) is None:
        return stored
    value = stored[parts[0]].astype(_dtype(dataset))
    value.imag = stored[parts[1]]
    return value


def _cell(item: Any) -> Any:
    """What a cell of a version 7.3 file holds: an array, "" for text, or None."""
    if _matlab_class(item) in _NO_DATA:
        return ""
    if _matlab_class(item) not in _NUMERIC or not hasattr(item, "dtype"):
        return None
    checks.fits("a cell", item.size, 16)
    return _value(item).T

"""Saving and loading the coefficients of a reciprocity calibration. docs/formats.md describes the file."""

from __future__ import annotations

import math
import zipfile
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..frames import Array
from .atomic import PathLike, replacing
from .numpy_files import npz_variables
from .variables import reading

FORMAT = "gr-peach calibration"
VERSION = 1


def save_calibration(path: PathLike, c: ArrayLike) -> None:
    """Write calibration coefficients to a versioned .npz file.

    path  where to. If writing fails, an existing file stays as it was
    c     from `reciprocity_calibration`: (n_rx,) or (carriers, n_rx)
    """
    coefficients = _checked(c)
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez(file, format=FORMAT, version=VERSION, coefficients=coefficients)


def load_calibration(path: PathLike) -> Array:
    """The coefficients in a file of `save_calibration`: (n_rx,) or (carriers, n_rx).

    path  the .npz file
    """
    source = Path(path)
    with reading(source):
        with source.open("rb") as file:
            variables = npz_variables(source) if zipfile.is_zipfile(file) else {}
        checks.fits("its arrays", sum(math.prod(v.shape) * v.dtype.itemsize for v in variables.values()), 1)
        if not {"format", "version"} <= variables.keys() or str(variables["format"].load()) != FORMAT:
            raise ValueError(f"it is not a whole {FORMAT} file, as peach_mimo.save_calibration writes them")
        version = checks.integer("version", variables["version"].load().item(), 1, 2**31)
        if version > VERSION:
            raise ValueError(
                f"it has format version {version}, and this release reads {VERSION}; upgrade gr-peach"
            )
        if "coefficients" not in variables:
            raise ValueError("the field 'coefficients' is missing")
        return _checked(variables["coefficients"].load())


def _checked(c: ArrayLike) -> Array:
    coefficients = checks.constant("the calibration", c)
    if coefficients.ndim not in (1, 2) or not coefficients.size:
        raise ValueError(
            f"the calibration must have shape (n_rx,) or (carriers, n_rx), not {coefficients.shape}"
        )
    return coefficients.copy()

"""Saving and loading a `Link`."""

import math
import zipfile
from pathlib import Path

import numpy as np

from .. import checks
from ..model.link import Link, checked_link
from .atomic import PathLike, replacing
from .link_format import link_from_fields, link_to_fields
from .numpy_files import npz_variables
from .variables import reading


def save_link(path: PathLike, link: Link) -> None:
    """Write `link` to a versioned .npz file. If that fails, an existing file stays as it was.

    The file holds the statistics alone. Whether they are checked against frames is the choice of `load_link`.
    """
    fields = link_to_fields(checked_link(link).replace(check=False))
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez(file, **fields)


def load_link(path: PathLike, check: bool = False) -> Link:
    """Read a file of `save_link`. With `check`, estimators check these statistics against each frame."""
    source = Path(path)
    with reading(source):
        with source.open("rb") as file:
            if not zipfile.is_zipfile(file):
                raise ValueError(
                    "it is not a whole .npz file of statistics, as peach_mimo.save_link writes them"
                )
        variables = npz_variables(source)
        checks.fits("its arrays", sum(math.prod(v.shape) * v.dtype.itemsize for v in variables.values()), 1)
        link = link_from_fields({name: variable.load() for name, variable in variables.items()})
    return link.replace(check=check)

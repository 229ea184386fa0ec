"""Saving and loading a `Link`."""

from __future__ import annotations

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
    """Write a link to a versioned .npz file.

    path  where to. If writing fails, an existing file stays as it was
    link  the `Link`. Its `check` is not saved: that is the choice of `load_link`
    """
    fields = link_to_fields(checked_link(link).replace(check=False))
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez(file, **fields)


def load_link(path: PathLike, check: bool = False) -> Link:
    """The `Link` in a file of `save_link`.

    path   the .npz file
    check  whether estimators should check these statistics against each frame, as `Link` describes
    """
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

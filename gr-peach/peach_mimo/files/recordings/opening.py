"""Telling the formats of recordings apart."""

from __future__ import annotations

import glob
import os
import re
import warnings
from collections.abc import Sequence
from pathlib import Path

from ... import checks
from .. import raw, reader
from ..atomic import PathLike
from ..decoding import looks_like_text
from ..variables import reading
from . import bare, file_meta, sigmf_files, wav
from .arrays import open_in_array
from .recording import Recording, side_by_side

_DETACHED = ".hdr"  # the suffix of a File Meta Sink's detached headers


def open_recording(
    files: PathLike | Sequence[PathLike],
    n_rx: int | None = None,
    variable: str | None = None,
    axes: str | None = None,
    shortest: int = 1,
    *,
    dtype: object = None,
) -> Recording:
    """Open an antenna array's samples as a `Recording`, which reads them on demand. See docs/formats.md.

    files     one file; or one for each antenna, as a list or as a pattern such as "ant*.sc16"
    n_rx      the number of antennas in all files together, which one file of bare samples needs
    variable  which array or recording, in a file that holds several
    axes      "samples,rx" or "rx,samples", for an array whose sizes leave that open
    shortest  an axis below this length is known not to be time
    dtype     of bare samples: "sc16", "cs8", "cu8", "complex64" or "complex128". By default their suffix says
    """
    paths = _paths(files)
    n_rx = None if n_rx is None else checks.integer("n_rx", n_rx, 1, checks.MAX_RX)
    if n_rx is not None and n_rx % len(paths):
        raise ValueError(
            f"{len(paths)} files cannot have the same share of {n_rx} antennas; give one for each"
        )
    in_each = None if n_rx is None else n_rx // len(paths)
    name = bare.type_name(dtype) if dtype else None
    recording = side_by_side(
        [_open(path, in_each, len(paths) > 1, variable, axes, shortest, name) for path in paths]
    )
    which = paths[0] if len(paths) == 1 else f"{paths[0]} with the other files"
    if n_rx not in (None, recording.n_rx):
        raise ValueError(f"{which} has {recording.n_rx} channels, not {n_rx}; set n_rx to that")
    checks.integer(f"the number of antennas in {which}", recording.n_rx, 1, checks.MAX_RX)
    return recording


def _paths(files: PathLike | Sequence[PathLike]) -> list[Path]:
    """The files of one recording, with patterns expanded."""
    paths: list[Path] = []
    for given in [files] if isinstance(files, str | os.PathLike) else files:
        name = os.fspath(given)
        if Path(name).exists() or not set("*?[") & set(name):
            paths.append(Path(name))
        elif found := glob.glob(name):  # noqa: PTH207
            paths += map(Path, sorted(found, key=_natural_order))
        else:
            raise ValueError(f"no file matches {name}")
    checks.integer("the number of files", len(paths), 1, checks.MAX_RX)
    if len({path.resolve() for path in paths}) < len(paths):
        raise ValueError("a file is given twice; each antenna needs its own")
    # A pattern also finds what belongs to another of its files.
    companions = {Path(f"{path}{_DETACHED}") for path in paths}
    companions |= {path.with_suffix(".sigmf-data") for path in paths if path.suffix == ".sigmf-meta"}
    return [path for path in paths if path not in companions]


def _natural_order(name: str) -> str:
    """A key that sorts ant2 before ant10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name)


def _open(
    path: Path,
    n_rx: int | None,
    one_of_many: bool,
    variable: str | None,
    axes: str | None,
    shortest: int,
    dtype: str | None,
) -> Recording:
    """One file: in a format made for samples, or else bare samples, or else an array."""
    with reading(path):
        if (described := _described(path, variable)) is not None:
            if dtype:
                warnings.warn(f"{path} states its own type of samples, so dtype is not used", stacklevel=3)
            return described
        start = reader.start_of(path)
        dtype = dtype or bare.NAMES.get(path.suffix.lower().removeprefix("."))
        is_text = not dtype and looks_like_text(start)
        if not (reader.is_described(path, start) or is_text or (variable and raw.parse_layout(variable))):
            if n_rx is None and one_of_many:
                n_rx = 1
            return bare.open_bare(path, n_rx, dtype)
    return open_in_array(path, n_rx, variable, axes, shortest)


def _described(path: Path, variable: str | None) -> Recording | None:
    """A recording in one of the formats that are made for samples."""
    if sigmf_files.is_sigmf(path):
        return sigmf_files.open_sigmf(path, variable)
    if path.suffix == _DETACHED and path.with_suffix("").is_file():
        return _described(path.with_suffix(""), variable)
    if wav.is_wav(start := reader.start_of(path)):
        return wav.open_wav(path)
    if file_meta.is_file_meta(start):
        if path.suffix == _DETACHED:
            raise ValueError(f"it has only the headers, and the samples, {path.with_suffix('')}, are missing")
        return file_meta.open_file_meta(path, path)
    if (headers := Path(f"{path}{_DETACHED}")).is_file():
        if headers.stat().st_size and file_meta.is_file_meta(reader.start_of(headers)):
            return file_meta.open_file_meta(path, headers)
        warnings.warn(
            f"{headers} has no File Meta header, as after a kill; {path} is read without it", stacklevel=4
        )
    return None

"""Writing estimates as they come, so that no way of ending a run loses those already written."""

import os
import struct
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from ..frames import Array
from .atomic import PathLike, beside, check_output, replacing
from .reader import read_array

SUFFIXES = (".npy", ".npz", ".mat")
_MAT_BYTES = 2**31 - 2**20  # A MAT file's limit for one variable, less room for its header.
_NPY_PREFIX_BYTES = 10  # the magic string, the version and the header's length
_NPY_ALIGNMENT = 64  # The data starts at a multiple of this.


class Recorder:
    """Appends items of `dtype` to a .npy file, the journal, whose header is true after every write.

    The journal is `path` itself if `path` is a new .npy file. Otherwise it is NAME.*.partial.npy, and only
    `finish` turns it into `path`. A .npz or .mat file gets one variable for each field, or `H`.
    A field of text must be the same in all items, and is stored there once.
    """

    def __init__(self, path: PathLike, dtype: np.dtype[Any]) -> None:
        self.path = check_output(path)
        if self.path.suffix.lower() not in SUFFIXES:
            raise ValueError(f"the output {self.path} must end in {', '.join(SUFFIXES)}")
        self._dtype = dtype
        self._is_npy = self.path.suffix.lower() == ".npy"
        self._journal: Path | None = None  # while it is open
        self._descriptor = -1
        # Where `finish` or `abandon` left the frames so far, and that file's fingerprint then.
        self._earlier: tuple[Path, object] | None = None
        self._own_output: object = None  # the fingerprint of `path` as `finish` left it
        self.count = 0  # frames

    def append(self, items: Array) -> None:
        if self._journal is None:
            self._open(items)
        data = np.ascontiguousarray(items, self._dtype.base).reshape(-1).view(np.uint8).data
        offset = len(self._header(0)) + self.count * self._dtype.itemsize
        try:
            while data:
                written = os.pwrite(self._descriptor, data, offset)
                data, offset = data[written:], offset + written
            os.pwrite(self._descriptor, self._header(self.count + len(items)), 0)
        except OSError as error:
            kept = f"; the {self.count} frames written so far are in {self._journal}" if self.count else ""
            raise OSError(f"cannot write {self.path}: {error.strerror}{kept}") from None
        self.count += len(items)

    def _open(self, new: Array) -> None:
        """Open the journal. After `finish` or `abandon` it carries on, if the frames are untouched."""
        target, earlier = self.path.resolve(), self._earlier_file()
        if earlier is None:
            self.count = 0
        elif self._is_npy or earlier != target:  # They are in a .npy file, which can simply grow.
            self._open_journal(earlier)
            return
        is_new_npy = self._is_npy and not target.is_file()
        self._open_journal(target if is_new_npy else beside(target, "partial").with_suffix(".npy"))
        # A new journal starts with any frames that are already in the .npz or .mat file.
        converted, self.count = self.count, 0
        self.append(self._read_back(converted, new))

    def _earlier_file(self) -> Path | None:
        """The file with the frames so far, unless somebody has moved or changed it."""
        if self._earlier is None:
            return None
        path, fingerprint = self._earlier
        return path if _fingerprint(path) == fingerprint else None

    def _open_journal(self, journal: Path) -> None:
        self._descriptor = os.open(journal, os.O_WRONLY | os.O_CREAT, 0o666)
        self._journal = journal

    def _read_back(self, count: int, new: Array) -> Array:
        """The `count` items in the finished output. Their text is that of the `new` ones."""
        items = np.zeros(count, self._dtype)
        if count:
            for name, field in _fields(items).items():
                is_text = field.dtype.kind == "U"
                field[...] = new[name][0] if is_text else read_array(self.path, name).reshape(field.shape)
        return items

    def abandon(self) -> Path | None:
        """Stop without replacing anything. Return where the frames so far are."""
        journal, self._journal = self._journal, None
        if journal is not None:
            os.close(self._descriptor)
            self._earlier = journal, _fingerprint(journal)
        return journal

    def finish(self) -> None:
        """Put the output in its place. More frames may follow."""
        journal = self.abandon()
        if journal is None or journal == self.path.resolve():
            return
        if self._is_npy:
            journal.replace(self.path.resolve())
        else:
            try:
                fields = _fields(np.load(journal, "r"))
                texts = {name: field[0] for name, field in fields.items() if field.dtype.kind == "U"}
                save_variables(self.path, fields | texts)
            except (OSError, MemoryError) as error:
                raise OSError(f"cannot write {self.path}: {error}; all frames are in {journal}") from None
            journal.unlink()
        self._own_output = _fingerprint(self.path.resolve())
        self._earlier = self.path.resolve(), self._own_output

    @property
    def would_replace(self) -> bool:
        """Whether `finish` would put the frames in the place of a file that is not this recorder's."""
        target = self.path.resolve()
        return target.is_file() and self._journal != target and self._own_output != _fingerprint(target)

    def _header(self, count: int) -> bytes:
        """The .npy header. It has one length for any count, so that it can be rewritten in place."""
        sides = "".join(f"{side}, " for side in self._dtype.shape)
        descr = npy.dtype_to_descr(self._dtype.base)
        text = f"{{'descr': {descr!r}, 'fortran_order': False, 'shape': ({count:20}, {sides})}}"
        text += " " * (-(_NPY_PREFIX_BYTES + len(text) + 1) % _NPY_ALIGNMENT) + "\n"
        return npy.magic(1, 0) + struct.pack("<H", len(text)) + text.encode()


def save_variables(path: Path, variables: Mapping[str, Any]) -> None:
    """Write a .npz file, or else a MAT file, in one atomic step."""
    with replacing(path) as temporary, temporary.open("wb") as file:
        if path.suffix.lower() == ".npz":
            np.savez(file, **variables)
        elif max(np.asarray(each).nbytes for each in variables.values()) > _MAT_BYTES:
            raise OSError("a MAT file holds 2 GiB at most")
        else:
            from scipy.io import savemat

            savemat(file, variables, oned_as="column")


def _fingerprint(path: Path) -> object:
    """It changes if the file is moved away, replaced or written to."""
    if not path.is_file():
        return None
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns


def _fields(items: Array) -> dict[str, Array]:
    return {name: items[name] for name in items.dtype.names} if items.dtype.names else {"H": items}

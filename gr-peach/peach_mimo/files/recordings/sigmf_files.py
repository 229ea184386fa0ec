"""SigMF recordings, collections of them, and archives of either."""

import json
import shutil
import tarfile
import tempfile
import weakref
import zipfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import IO, Any

from ... import checks
from ..decoding import decode
from . import sigmf_captures
from .interleaved import SampleType, Stretches
from .recording import Recording, side_by_side
from .sigmf_captures import Capture

_META, _DATA, _COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
_ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.bz2", ".sigmf.zip")
_MOST_TEXT_BYTES = 2**28
_TAR_MAGIC = slice(257, 263)  # where an uncompressed tar file says "ustar"


@dataclass(frozen=True)
class _Member:
    """A file, or a stretch of an archive."""

    path: Path
    first: int
    size: int

    def json(self) -> Any:
        with self.path.open("rb") as file:
            file.seek(self.first)
            size = checks.integer("the size of the metadata", self.size, 1, _MOST_TEXT_BYTES)
            return json.loads(decode(file.read(size)))


Finder = Callable[[str], _Member]  # finds a file by its name, in a folder or in an archive


def is_sigmf(path: Path) -> bool:
    named = path.name.lower().endswith((_META, _DATA, _COLLECTION, *_ARCHIVES))
    return named or (not path.exists() and Path(f"{path}{_META}").exists())


def open_sigmf(path: Path, variable: str | None) -> Recording:
    """`variable` chooses among the recordings of an archive that has no collection."""
    if path.name.lower().endswith(_ARCHIVES):
        return _archive(path, variable)

    def find(name: str) -> _Member:
        if not (file := path.parent / name).is_file() or not file.stat().st_size:
            raise ValueError(f"{file} is missing or empty")
        return _Member(file, 0, file.stat().st_size)

    if path.suffix == _COLLECTION:
        recording = _collection(path.name, find)
        return replace(recording, files=(path, *recording.files))
    return _recording(path.stem if path.suffix in (_META, _DATA) else path.name, find)


def _recording(name: str, find: Finder) -> Recording:
    from sigmf.sigmffile import dtype_info  # Only SigMF files need it, and it is slow to import.

    meta = find(name + _META)
    metadata = meta.json()
    if not isinstance(metadata, dict) or "core:datatype" not in (fields := metadata.get("global", {})):
        raise ValueError('SigMF metadata needs a "global" object with core:datatype')
    if not str(datatype := fields["core:datatype"]).lower().startswith("c"):
        raise ValueError(f"it holds real samples ({datatype}), and the receiver needs complex ones")
    kind = SampleType(dtype_info(datatype)["component_dtype"])
    n_rx = sigmf_captures.count(fields, "core:num_channels", default=1, least=1)
    rate = fields.get("core:sample_rate")
    rate = None if rate is None else checks.number("core:sample_rate", rate, 1e-9)
    dataset = name + _DATA
    if "core:dataset" in fields:
        dataset = str(PurePosixPath(name).with_name(fields["core:dataset"]))
    data, captures = find(dataset), sigmf_captures.captures(metadata)
    trailing_bytes = sigmf_captures.count(fields, "core:trailing_bytes", default=0)
    stretches = _stretches(captures, data.first, data.first + data.size - trailing_bytes, kind.size * n_rx)
    samples, gaps = Stretches(data.path, kind, n_rx, stretches), sigmf_captures.gaps(captures, rate)
    return Recording(
        n_rx,
        samples.length,
        samples.read,
        files=(meta.path, data.path),
        sample_rate=rate,
        times=sigmf_captures.times(captures, gaps, rate),
        gaps=tuple(each.start for each in gaps),
        frequencies=sigmf_captures.frequencies(captures),
    )


def _stretches(captures: list[Capture], first: int, end: int, sample_bytes: int) -> list[tuple[int, int]]:
    """Each capture's first byte and number of bytes, in a dataset from the byte `first` up to `end`."""
    at, stretches = first, []
    for capture, following in zip(captures, [*captures[1:], None], strict=True):
        at += capture.header_bytes
        size = end - at if following is None else (following.start - capture.start) * sample_bytes
        stretches.append((at, max(min(size, end - at), 0)))
        at += size
    return stretches


def _collection(name: str, find: Finder) -> Recording:
    """Its streams are the antennas, in their order."""
    document = find(name).json()
    streams = document.get("collection", {}).get("core:streams") if isinstance(document, dict) else None
    if not streams or not isinstance(streams, list):
        raise ValueError('a SigMF collection needs a "collection" object that lists core:streams')
    names = [each["name"] if isinstance(each, dict) else each[0] for each in streams]  # Before 1.2, pairs.
    return side_by_side([_recording(each.removesuffix(_META), find) for each in names])


def _archive(path: Path, variable: str | None) -> Recording:
    folder = Path(tempfile.mkdtemp(prefix="gr-peach-"))
    try:
        members = _members(path, folder)

        def find(name: str) -> _Member:
            if (short := PurePosixPath(name).name) not in members:
                raise ValueError(f"it does not hold {short}")
            return members[short]

        names = [name.removesuffix(_META) for name in members if name.endswith(_META)]
        collections = [name for name in members if name.endswith(_COLLECTION)]
        if len(collections) == 1 and not variable:
            recording = _collection(collections[0], find)
        elif variable or len(names) == 1:
            recording = _recording(variable or names[0], find)
        else:
            raise ValueError(
                f"it holds {len(names)} recordings, and not one collection that orders them. Choose one with "
                f"variable= (--variable on the command line), or unpack it and give all: {', '.join(names)}"
            )
    except BaseException:
        shutil.rmtree(folder)
        raise

    def read(start: int, stop: int) -> Any:
        return recording.read(start, stop)

    # What was unpacked lasts as long as this function, which every copy of the recording holds.
    weakref.finalize(read, shutil.rmtree, folder, ignore_errors=True)
    return replace(recording, _read=read, files=(path,))


def _members(path: Path, folder: Path) -> dict[str, _Member]:
    """The files of an archive, by their names without folders.

    Compressed ones are unpacked to `folder`, and the others stay in place.
    """
    members: dict[str, _Member] = {}

    def unpacked(name: str, size: int, source: IO[bytes]) -> _Member:
        if size > shutil.disk_usage(folder).free:
            raise ValueError(
                f"{name} has {size} bytes, and {folder.parent} has no room; set TMPDIR, or unpack it"
            )
        with (target := folder / f"{len(members)}-{PurePosixPath(name).name}").open("wb") as file:
            shutil.copyfileobj(source, file)
        return _Member(target, 0, size)

    def add(name: str, member: _Member) -> None:
        if (short := PurePosixPath(name).name) in members and short.endswith((_META, _DATA)):
            raise ValueError(f"it holds {short} twice; unpack it, and give the recording that you mean")
        if not short.startswith("._"):  # macOS adds those.
            members[short] = member

    with path.open("rb") as file:
        start = file.read(512)
    if start.startswith(b"PK"):
        with zipfile.ZipFile(path) as archive:
            for entry in (each for each in archive.infolist() if not each.is_dir()):
                with archive.open(entry) as source:
                    add(entry.filename, unpacked(entry.filename, entry.file_size, source))
        return members
    with tarfile.open(path) as tar:
        for item in filter(tarfile.TarInfo.isfile, tar):
            if b"ustar" in start[_TAR_MAGIC] and not item.issparse():
                add(item.name, _Member(path, item.offset_data, item.size))
            else:
                stream = tar.extractfile(item)
                assert stream is not None
                add(item.name, unpacked(item.name, item.size, stream))
    return members

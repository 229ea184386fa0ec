"""The files that this process's blocks and links read, so that no block writes over one."""

from collections.abc import Iterable
from pathlib import Path
from weakref import WeakKeyDictionary

from peach_mimo.files.atomic import PathLike, check_output

_inputs: "WeakKeyDictionary[object, set[Path]]" = WeakKeyDictionary()


def note_inputs(owner: object, paths: Iterable[PathLike]) -> None:
    """They count for as long as `owner` lives."""
    _inputs.setdefault(owner, set()).update(Path(path).resolve() for path in paths)


def checked_output(path: PathLike) -> Path:
    return check_output(path, [source for sources in list(_inputs.values()) for source in sources])

"""The files that this process's blocks and links use, so that no block writes over one."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from weakref import WeakKeyDictionary

from peach_mimo.files.atomic import PathLike, check_output

_inputs: WeakKeyDictionary[object, set[Path]] = WeakKeyDictionary()
_outputs: WeakKeyDictionary[object, Path] = WeakKeyDictionary()


def note_inputs(owner: object, paths: Iterable[PathLike]) -> None:
    """Protect these files from being written, for as long as `owner` lives."""
    _inputs.setdefault(owner, set()).update(Path(path).resolve() for path in paths)


def checked_output(path: PathLike) -> Path:
    """The path, if it can be written and is nobody's input."""
    return check_output(path, [source for sources in list(_inputs.values()) for source in sources])


def claim_output(block: object, path: PathLike) -> None:
    """Reserve a file for a block that is starting, until `release_output`.

    It is checked again here, since a source or another sink may have been built after the block.
    """
    target = _outputs[block] = checked_output(path).resolve()
    if list(_outputs.values()).count(target) > 1:
        raise ValueError(f"two blocks write to {path}; give each a file of its own")


def release_output(block: object) -> None:
    _outputs.pop(block, None)

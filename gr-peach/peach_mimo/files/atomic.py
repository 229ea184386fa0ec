"""Writing a file so that a failure leaves the old one as it was."""

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

PathLike = str | os.PathLike[str]


def check_output(path: PathLike, inputs: Iterable[PathLike | None] = ()) -> Path:
    """Refuse, before any work is done, an output that is one of the `inputs` or has nowhere to go."""
    target = Path(path)
    if target.is_dir():
        raise ValueError(f"the output {target} is a folder; name a file in it")
    if not target.parent.is_dir():
        raise ValueError(f"cannot write {target}: the folder {target.parent} does not exist")
    existing = (source for source in inputs if source and Path(source).exists())
    if target.exists() and any(map(target.samefile, existing)):
        raise ValueError(f"the output {target} is also an input; choose another name")
    return target


def beside(target: Path, ending: str) -> Path:
    """A new name in the target's folder: STEM.RANDOM.ENDING.SUFFIX."""
    return target.with_name(f"{target.stem}.{secrets.token_hex(3)}.{ending}{target.suffix}")


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path, which becomes `path` in one step if the block succeeds."""
    target = check_output(path).resolve()
    if target.exists() and not target.is_file():  # A device or a pipe is written to, never replaced.
        yield target
        return
    temporary = beside(target, "tmp")
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)

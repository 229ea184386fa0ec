"""An array in a file, described before it is read."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .stored import Stored


@dataclass(frozen=True)
class Variable:
    """Its shape and type are known beforehand, so that one can be chosen, or refused as too large."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    load: Callable[[], Any]  # an array, or a `Stored` one
    streams: bool = False  # Whether it is the latter, which takes no memory.
    problem: str = ""  # Why it cannot be read, as the rest of a sentence that begins with its name.


def unreadable(problem: str) -> Variable:
    """A variable that cannot be read. The user may mean it, and so no other is chosen without asking."""
    return Variable((), np.dtype(object), lambda: None, problem=problem)


def in_place(stored: Stored) -> Variable:
    """A variable that stays in its file."""
    return Variable(stored.shape, stored.dtype, lambda: stored, streams=True)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Report any fault in a file's content as one ValueError that names the file."""
    try:
        yield
    except (MemoryError, ImportError, FileNotFoundError, PermissionError):
        raise
    except json.JSONDecodeError as error:
        raise ValueError(f"cannot read {path}: it must be plain JSON in UTF-8. {error}") from None
    except Exception as error:  # The parsers of other libraries raise many kinds on damaged input.
        raise ValueError(f"cannot read {path}: {error or type(error).__name__}") from None

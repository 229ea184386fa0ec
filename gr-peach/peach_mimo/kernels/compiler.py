"""Compiling loops with Numba, late and once. Where Numba is missing, each kernel's NumPy twin runs instead.

Numba takes 0.3 s to import and seconds to compile, so nothing here touches it until a kernel is needed. The
machine code is cached on disk, and a damaged cache is rebuilt. A kernel releases the GIL.
"""

import hashlib
import os
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

SWITCH = "GR_PEACH_KERNELS"  # Set this variable to "numpy" to use the twins.

# Sums may be reordered, which lets them vectorize. NaN and Inf keep their meaning.
_OPTIONS = {"fastmath": {"reassoc", "contract", "nsz", "arcp"}, "error_model": "numpy"}
_lock = threading.Lock()
KERNELS: list["Kernel"] = []
_new_parts: list[Callable[..., Any]] = []  # that Numba has not been told of


@cache
def numba() -> ModuleType | None:
    """The module, unless it is missing, does not suit this NumPy, or is switched off."""
    if os.environ.get(SWITCH) == "numpy":
        return None
    try:
        return import_module("numba")
    except (ImportError, OSError):
        return None


class Kernel:
    """Call it as you would its `twin`. Arrays must be C-contiguous, and of the declared types."""

    def __init__(self, loops: Callable[..., Any], twin: Callable[..., Any], types: tuple[str, ...]) -> None:
        self.twin, self._loops, self._types = twin, loops, types
        self._function: Callable[..., Any] | None = None
        KERNELS.append(self)

    def load(self) -> Callable[..., Any]:
        """Compile it, or read it from the cache."""
        with _lock:
            if self._function is None:
                module = numba()
                self._function = self.twin if module is None else self._compiled(module)
        return self._function

    def _compiled(self, module: ModuleType) -> Callable[..., Any]:
        signature = tuple(_numba_type(module, each) for each in self._types)
        while _new_parts:
            import_module("numba.extending").register_jitable(**_OPTIONS)(_new_parts.pop())
        for is_rebuilt in False, True:
            # The cache may have no folder or no room, and a damaged one raises whatever unpickling it does.
            with suppress(Exception):
                function = module.njit(cache=True, nogil=True, **_OPTIONS)(self._loops)
                files = Path(function.stats.cache_path), f"*.{self._loops.__name__}-*.nbc"
                _delete_damaged(*files)
                if is_rebuilt:
                    function.recompile()  # With nothing compiled yet, that only empties the cache.
                function.compile(signature)
                function.disable_compile()
                if not function.stats.cache_hits:
                    _write_checksums(*files)
                return function
        return module.njit([signature], nogil=True, **_OPTIONS)(self._loops)

    def __call__(self, *arguments: Any) -> Any:
        return (self._function or self.load())(*arguments)


def kernel(twin: Callable[..., Any], *types: str) -> Callable[[Callable[..., Any]], Kernel]:
    """Make a kernel of the decorated loops. The `types` read "int64", "int16[:,:]" or "const float32[:]"."""
    return lambda loops: Kernel(loops, twin, types)


def part(function: Callable[..., Any]) -> Callable[..., Any]:
    """Let kernels call the decorated function. Keep it in their file, which is what their cache watches."""
    _new_parts.append(function)
    return function


def _checksum(file: Path) -> bytes:
    return hashlib.sha256(file.read_bytes()).digest()


def _write_checksums(folder: Path, pattern: str) -> None:
    for file in folder.glob(pattern):
        file.with_suffix(".sha256").write_bytes(_checksum(file))


def _delete_damaged(folder: Path, pattern: str) -> None:
    """Numba does not check its machine code, and would crash in it. What is missing, it compiles again."""
    for file in folder.glob(pattern):
        stored = file.with_suffix(".sha256")
        if not stored.exists() or stored.read_bytes() != _checksum(file):
            file.unlink(missing_ok=True)


def _numba_type(module: ModuleType, text: str) -> Any:
    read_only = text.startswith("const ")
    name, _, axes = text.removeprefix("const ").partition("[")
    scalar = getattr(module.types, name)
    return module.types.Array(scalar, axes.count(":"), "C", read_only) if axes else scalar

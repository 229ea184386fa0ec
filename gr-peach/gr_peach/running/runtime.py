"""Where GNU Radio and this package's shared files are.

GNU Radio's bindings belong to one interpreter and one NumPy. When that is not this one, commands that need
them run there.
"""

import io
import os
import shutil
import subprocess
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import redirect_stderr
from importlib import import_module
from pathlib import Path
from typing import NoReturn

INSTALL_ADVICE = (
    "install GNU Radio 3.10: `sudo apt install gnuradio python3-scipy`, "
    "`conda install -c conda-forge gnuradio` or `brew install gnuradio`. "
    "If it is installed, set GR_PYTHON to its interpreter"
)
NUMPY_CHECK = """
from numpy import __version__ as version, lib
assert lib.NumpyVersion(version) >= '1.24.0', 'its NumPy ' + version + ' is older than 1.24'
"""
OLD_NUMPY_ADVICE = (
    "That is so on Ubuntu 22.04, and apt has no newer one. The library, estimate, receive and reproduce work "
    "there from a plain venv. For the blocks, take GNU Radio from conda (`conda install -c conda-forge "
    "gnuradio`), or use Debian 12 or Ubuntu 24.04"
)
_PACKAGE = Path(__file__).resolve().parents[1]


class NeedsGnuRadio(Exception):
    """This interpreter cannot import GNU Radio."""


def shared(folder: str) -> Path:
    """The `grc` or `flowgraphs` folder: inside an installed package, or at the top of a checkout."""
    return _PACKAGE / "share" / folder if (_PACKAGE / "share").is_dir() else _PACKAGE.parents[1] / folder


def require_gnuradio() -> None:
    try:
        with redirect_stderr(io.StringIO()):  # NumPy 2 prints a page about the failure.
            import_module("gnuradio.gr")  # A bare `gnuradio` would find gr-peach's own folder.
    except (ImportError, AttributeError) as error:
        raise NeedsGnuRadio from error


def has_display() -> bool:
    """Whether a window can open. Only on Linux does the environment tell."""
    return sys.platform != "linux" or bool(os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY"))


def ask(python: str, code: str, environment: Mapping[str, str] | None = None) -> tuple[bool, str]:
    """Run `code` in another interpreter. Return whether it worked, and the last line that it printed."""
    try:
        run = subprocess.run(
            [python, "-c", code], capture_output=True, text=True, env=environment, cwd="/", timeout=120
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return False, str(error)
    lines = (run.stderr if run.returncode else run.stdout).strip().splitlines()
    return not run.returncode, lines[-1] if lines else ""


def gnuradio_python() -> str | None:
    """The interpreter that GNU Radio was installed for. GR_PYTHON, if set, is the only one tried."""
    candidates = dict.fromkeys(filter(None, map(shutil.which, _candidates())))
    return next((python for python in candidates if ask(python, "import gnuradio.gr")[0]), None)


def _candidates() -> Iterator[str]:
    """Likeliest first: the one that GNU Radio's own scripts name, then the usual places."""
    if chosen := os.environ.get("GR_PYTHON"):
        yield chosen
        return
    if launcher := shutil.which("grcc"):
        with Path(launcher).open("rb") as file:
            first = file.readline(512).decode(errors="replace")
        if first.startswith("#!"):
            yield from (word for word in first[2:].split() if "python" in word)
    yield from (
        f"{prefix}/bin/python3" for prefix in (os.environ.get("CONDA_PREFIX"), sys.base_prefix) if prefix
    )
    yield from (
        "/usr/bin/python3",
        "/opt/homebrew/bin/python3",
        "/usr/local/bin/python3",
        "python3",
        sys.executable,
    )


def bridged() -> dict[str, str]:
    """An environment in which another interpreter, and whatever it starts, can import gr-peach."""
    own = dict.fromkeys([str(_PACKAGE.parent), sysconfig.get_path("purelib"), sysconfig.get_path("platlib")])
    path = filter(None, [str(_PACKAGE / "bridge"), os.environ.get("PYTHONPATH")])
    return os.environ | {"GR_PEACH_PATH": os.pathsep.join(own), "PYTHONPATH": os.pathsep.join(path)}


def hand_over(words: list[str]) -> NoReturn:
    """Replace this process with the same command on GNU Radio's interpreter."""
    already_handed_over = "GR_PEACH_PATH" in os.environ
    python = None if already_handed_over else gnuradio_python()
    if python is None:
        needs_none = (
            " `demo cell`, `demo nr` and `demo neighbours` run without it." if words[0] == "demo" else ""
        )
        raise ValueError(
            f"this command needs GNU Radio, and no Python here imports it; {INSTALL_ADVICE}.{needs_none}"
        )
    _, answer = ask(python, NUMPY_CHECK)
    if "older than" in answer:
        raise ValueError(f"{python} has GNU Radio, but {answer.partition(': ')[2]}. {OLD_NUMPY_ADVICE}")
    sys.stdout.flush()
    os.execve(python, [python, "-m", "gr_peach", *words], bridged())

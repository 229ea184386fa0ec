"""Open GNU Radio Companion with the gr-peach blocks.

A shipped example is copied into the current folder first, unless a file of its name is already there.
--install makes the blocks appear in a plain gnuradio-companion too, for this user; --uninstall undoes that.

example: gr-peach grc live_view
"""

import argparse
import runpy
import shutil
import sys
from pathlib import Path

from ..running import flowgraph, runtime
from ..running.registration import Registration

GTK_CHECK = "import gi; gi.require_version('Gtk', '3.0'); gi.require_version('PangoCairo', '1.0')"
GTK_ADVICE = "install GTK's Python bindings: `sudo apt install gir1.2-gtk-3.0 python3-gi-cairo`"


def configure(parser: argparse.ArgumentParser) -> None:
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("file", metavar="FILE", nargs="?", help="a .grc file, or the name of an example")
    choice.add_argument("--list", action="store_true", help="name the examples")
    choice.add_argument("--install", action="store_true", help="add the blocks to a plain gnuradio-companion")
    choice.add_argument("--uninstall", action="store_true", help="take them out again")


def run(arguments: argparse.Namespace) -> None:
    if arguments.list:
        print(*flowgraph.examples(), sep="\n")
    elif arguments.install:
        print(
            "The blocks will appear in gnuradio-companion, under PEACH. Wrote:",
            *Registration.find().install(),
            sep="\n  ",
        )
    elif arguments.uninstall:
        removed = Registration.find().remove()
        print("Removed:" if removed else "The blocks were not installed.", *removed, sep="\n  ")
    else:
        _open(arguments.file)


def _open(name: str | None) -> None:
    runtime.require_gnuradio()
    files = [flowgraph.find(name)] if name else []
    companion = shutil.which("gnuradio-companion") or shutil.which(
        "gnuradio-companion", path=f"{sys.base_prefix}/bin"
    )
    if companion is None:
        raise ValueError("gnuradio-companion is not on the PATH; add GNU Radio's bin folder to it")
    if not runtime.has_display():
        raise ValueError("the Companion needs a display; without one, use `gr-peach run`")
    if not runtime.ask(sys.executable, GTK_CHECK)[0]:
        raise ValueError(f"the Companion cannot start; {GTK_ADVICE}")
    if files and files[0].resolve().parent == runtime.shared("flowgraphs"):
        copy = Path(files[0].name)
        if not copy.exists():
            copy.write_bytes(files[0].read_bytes())
        print(f"Opening {copy.resolve()}", flush=True)
        files = [copy]
    # The Companion runs flowgraphs with its own interpreter, which must be this one to import the blocks.
    flowgraph.use_own_blocks()
    sys.argv = [companion, *(str(file.resolve()) for file in files)]
    runpy.run_path(companion, run_name="__main__")

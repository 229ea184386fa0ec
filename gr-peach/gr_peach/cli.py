"""Parses the command line, and turns bad input into one message and status 2."""

import argparse
import sys
import warnings
from importlib import import_module
from typing import NoReturn

from . import __version__
from .running import runtime

# A command's module is imported only when it is chosen: some need GNU Radio, and others must work without.
_COMMANDS = {
    "demo": "compare the estimators: in the paper's scenario, in a cell, on 5G NR, or for the downlink",
    "replay": "compare the estimators on measured channel snapshots",
    "grc": "open GNU Radio Companion with the blocks",
    "estimate": "estimate channels from a file of received pilots",
    "receive": "decode the frames in a multichannel recording",
    "sweep": "simulate a scenario over a grid of settings, and plot the curves",
    "run": "compile and run a flowgraph without a window",
    "show": "compile a flowgraph and open its window",
    "reproduce": "draw the paper's figures and check its claims",
    "bench": "measure speed and memory on this machine",
    "doctor": "check the installation, and say how to fix it",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see {self.prog} --help)\n")


def main(words: list[str] | None = None) -> int:
    words = sys.argv[1:] if words is None else words
    name = " ".join(["gr-peach", *words[:1]])
    warnings.formatwarning = lambda message, *_, **__: f"{name}: warning: {message}\n"
    try:
        try:
            return _run(words)
        except runtime.NeedsGnuRadio:
            runtime.hand_over(words)
    except (ValueError, OSError, MemoryError, ImportError) as error:
        print(f"{name}: {_explain(error)}", file=sys.stderr)
        return 2
    except RuntimeError as error:
        if type(error).__name__ != "BlockError":  # Importing it would need GNU Radio.
            raise
        return 1  # The block has said why.
    except KeyboardInterrupt:
        print(f"{name}: interrupted", file=sys.stderr)
        return 130


def _run(words: list[str]) -> int:
    parser = _Parser(
        prog="gr-peach",
        description="Massive-MIMO channel estimation for GNU Radio.",
        epilog="example: gr-peach demo --snr-db 10",
    )
    parser.add_argument("--version", action="version", version=f"gr-peach {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in _COMMANDS.items():
        command = commands.add_parser(
            name, help=summary, formatter_class=argparse.RawDescriptionHelpFormatter
        )
        if words[:1] == [name]:
            module = import_module(f"{__package__}.commands.{name}")
            command.description = module.__doc__
            module.configure(command)
    arguments = parser.parse_args(words)
    return int(module.run(arguments) or 0)


def _explain(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return f"out of memory; choose smaller sizes. {error}"
    if isinstance(error, ImportError):
        return f"{error}; run `gr-peach doctor` for the fix"
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error)

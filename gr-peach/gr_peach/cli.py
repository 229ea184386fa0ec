"""Parses the command line, and turns bad input into one message and status 2."""

import argparse
import sys
from importlib import import_module
from typing import NoReturn

from . import __version__, runtime

# A command's module is imported only when it is chosen: some need GNU Radio, and others must work without.
_COMMANDS = {
    "demo": "compare the estimators on the paper's pilot-contamination scenario",
    "replay": "compare the estimators on measured channel snapshots",
    "estimate": "estimate channels from a file of received pilots",
    "receive": "decode the frames in a multichannel recording",
    "run": "compile and run a flowgraph without a window",
    "reproduce": "draw the paper's figures and check its claims",
    "bench": "measure speed and memory on this machine",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see {self.prog} --help)\n")


def main(words: list[str] | None = None) -> int:
    words = sys.argv[1:] if words is None else words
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
    try:
        return int(module.run(arguments) or 0)
    except runtime.NeedsGnuRadio:
        return runtime.hand_over(words)
    except (ValueError, OSError, MemoryError) as error:
        print(f"gr-peach {arguments.command}: {_explain(error)}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print(f"gr-peach {arguments.command}: interrupted", file=sys.stderr)
        return 130


def _explain(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return f"out of memory; choose smaller sizes. {error}"
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error)

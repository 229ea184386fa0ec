"""Running a flowgraph's generated script in this process, as `run` and `show` do."""

import argparse
import signal
import socket
import sys
from collections.abc import Callable
from importlib import import_module
from types import ModuleType
from typing import Any

from peach_mimo import checks

from . import flowgraph

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGALRM)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seconds", type=float, help="stop after running this long, with status 0")
    parser.add_argument("file", metavar="FILE", help="a .grc file, or the name of a shipped example")
    parser.add_argument(
        "parameters", nargs=argparse.REMAINDER, help="the flowgraph's options; try --help here"
    )


def prepare(arguments: argparse.Namespace) -> tuple[ModuleType, Any]:
    """The script and its top block class, with the flowgraph's options checked and put in `sys.argv`."""
    if arguments.seconds is not None:
        checks.number("--seconds", arguments.seconds, 0.01, 1e8)
    script, top_block_class = flowgraph.build(flowgraph.find(arguments.file))
    parameters = arguments.parameters
    if parameters[:1] == ["--"]:
        parameters = parameters[1:]
    if parameters and not hasattr(script, "argument_parser"):
        raise ValueError(f"{arguments.file} has no Parameter blocks, so it cannot take {parameters[0]}")
    sys.argv = [f"gr-peach {arguments.command} {arguments.file}", *parameters]
    if parameters:
        parser = script.argument_parser()
        if "--seconds" in parser.parse_known_args()[1]:
            raise ValueError(f"--seconds goes before {arguments.file}; words after it are the flowgraph's")
        parser.parse_args()  # --help and a wrong option need no display.
    return script, top_block_class


def run(script: ModuleType, top_block_class: Any, seconds: float | None) -> int:
    """Run to the end, or for so many `seconds` from the start. Returns 0, or 128 + N after signal N."""
    import_module("gnuradio.peach.base.flowgraphs").exit_on_failure()
    # The generated script catches SIGINT and SIGTERM and exits with 0. The wakeup socket still sees them.
    listener, notifier = socket.socketpair()
    notifier.setblocking(False)
    signal.set_wakeup_fd(notifier.fileno())
    if seconds is not None:
        signal.signal(signal.SIGALRM, lambda *_: signal.raise_signal(signal.SIGTERM))
        top_block_class = _timed(script, top_block_class, seconds)
    try:
        _call_main(script, top_block_class)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
    signal.set_wakeup_fd(-1)
    notifier.close()
    stopped_by = next((number for number in listener.recv(256) if number in _STOP_SIGNALS), None)
    if stopped_by is None or stopped_by == signal.SIGALRM:
        return 0
    return 128 + stopped_by


def _timed(script: ModuleType, top_block_class: Any, seconds: float) -> Callable[..., Any]:
    """A maker of top blocks that set the alarm only once the script can act on it.

    Before the script has its handler, SIGTERM would kill the process. A window's script gets that handler
    after the start, and ends by quitting Qt's event loop, which does nothing before that loop runs.
    """

    def set_alarm() -> None:
        signal.setitimer(signal.ITIMER_REAL, seconds)

    def make(**parameters: Any) -> Any:
        top_block = top_block_class(**parameters)

        def start(*arguments: Any) -> None:
            top_block_class.start(top_block, *arguments)
            set_alarm()

        if has_window(top_block_class):
            script.Qt.QTimer.singleShot(0, set_alarm)
        else:
            top_block.start = start
        return top_block

    return make


def has_window(top_block_class: Any) -> bool:
    return hasattr(top_block_class, "show")  # A Qt flowgraph's top block is also a QWidget.


def _call_main(script: ModuleType, top_block_class: Any) -> None:
    try:
        script.main(top_block_class)
    except ZeroDivisionError:
        raise ValueError("the flowgraph divides by a parameter that is 0; check the parameters") from None
    except TypeError as error:
        if "must be a peach_mimo." in str(error):  # How our blocks refuse a link or frame of the wrong kind.
            raise ValueError(str(error)) from None
        if "incompatible" not in str(error):
            raise
        given = str(error).rpartition("Invoked with: ")[2][:200]  # How a C++ block refuses an argument.
        raise ValueError(f"a block cannot take the arguments ({given}); check the parameters") from None
    except SystemExit as ending:
        if ending.code:
            raise

"""Compile a flowgraph and run it. Words after FILE go to its Parameter blocks.

A Qt flowgraph opens its window. To run one without a display, set QT_QPA_PLATFORM=offscreen.
The status is the flowgraph's own, or 128 + N after signal N.

example: gr-peach run noise_limited --snr-db 10 --frames 500
"""

import argparse
import os
import signal
import socket
import sys
from importlib import import_module
from types import ModuleType

from peach_mimo import checks

from ..running import flowgraph, runtime

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGALRM)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seconds", type=float, help="stop after this long, with status 0")
    parser.add_argument("file", metavar="FILE", help="a .grc file, or the name of a shipped example")
    parser.add_argument(
        "parameters", nargs=argparse.REMAINDER, help="the flowgraph's options; try --help here"
    )


def run(arguments: argparse.Namespace) -> int:
    if arguments.seconds is not None:
        checks.number("--seconds", arguments.seconds, 0.01, 1e8)
    script, top_block_class = flowgraph.build(flowgraph.find(arguments.file))
    import_module("gnuradio.peach.base.flowgraphs").exit_on_failure()
    parameters = arguments.parameters
    if parameters[:1] == ["--"]:
        parameters = parameters[1:]
    if parameters and not hasattr(script, "argument_parser"):
        raise ValueError(f"{arguments.file} has no Parameter blocks, so it cannot take {parameters[0]}")
    sys.argv = [f"gr-peach run {arguments.file}", *parameters]
    if parameters:
        script.argument_parser().parse_args()  # --help and a wrong option need no display.

    has_window = hasattr(top_block_class, "show")  # A Qt flowgraph's top block is also a QWidget.
    if has_window and not (runtime.has_display() or os.environ.get("QT_QPA_PLATFORM")):
        raise ValueError(
            f"{arguments.file} opens a window, and there is no display. Over ssh, log in with `ssh -X`; "
            "to run it unseen, set QT_QPA_PLATFORM=offscreen"
        )
    stopped_by = _run_until_stopped(script, arguments.seconds)
    if stopped_by is None or stopped_by == signal.SIGALRM:
        return 0
    return 128 + stopped_by


def _run_until_stopped(script: ModuleType, seconds: float | None) -> int | None:
    """The signal that stopped the flowgraph, if one did. The end of `seconds` is SIGALRM."""
    # The generated script catches SIGINT and SIGTERM and exits with 0. The wakeup socket still sees them.
    listener, notifier = socket.socketpair()
    notifier.setblocking(False)
    signal.set_wakeup_fd(notifier.fileno())
    if seconds is not None:
        signal.signal(signal.SIGALRM, lambda *_: signal.raise_signal(signal.SIGTERM))
        signal.setitimer(signal.ITIMER_REAL, seconds)
    _call_main(script)
    signal.setitimer(signal.ITIMER_REAL, 0)
    signal.set_wakeup_fd(-1)
    notifier.close()
    return next((number for number in listener.recv(256) if number in _STOP_SIGNALS), None)


def _call_main(script: ModuleType) -> None:
    try:
        script.main()
    except TypeError as error:
        if "incompatible" not in str(error):
            raise
        given = str(error).rpartition("Invoked with: ")[2][:200]  # How a C++ block refuses an argument.
        raise ValueError(f"a block cannot take the arguments ({given}); check the parameters") from None
    except SystemExit as ending:
        if ending.code:
            raise

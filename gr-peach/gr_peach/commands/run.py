"""Compile a flowgraph and run it without a window. Words after FILE go to its Parameter blocks.

The status is the flowgraph's own, or 128 + N after signal N. Qt flowgraphs run offscreen.

example: gr-peach run noise_limited --snr-db 10 --frames 500
"""

import argparse
import os
import signal
import socket
import sys
from importlib import import_module

from peach_mimo import checks

from ..running import flowgraph


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seconds", type=float, help="stop after this long, with status 0")
    parser.add_argument("file", metavar="FILE", help="a .grc file, or the name of a shipped example")
    parser.add_argument(
        "parameters", nargs=argparse.REMAINDER, help="the flowgraph's options; try --help here"
    )


def run(arguments: argparse.Namespace) -> int:
    os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")
    module, _ = flowgraph.build(flowgraph.find(arguments.file))
    import_module("gnuradio.peach.base.flowgraphs").exit_on_failure()
    parameters = arguments.parameters[arguments.parameters[:1] == ["--"] :]
    if parameters and not hasattr(module, "argument_parser"):
        raise ValueError(f"{arguments.file} has no Parameter blocks, so it cannot take {parameters[0]}")
    sys.argv = [f"gr-peach run {arguments.file}", *parameters]

    # The generated script catches SIGINT and SIGTERM and exits with 0. The wakeup socket still sees them.
    listener, notifier = socket.socketpair()
    notifier.setblocking(False)
    signal.set_wakeup_fd(notifier.fileno())
    if arguments.seconds is not None:
        signal.signal(signal.SIGALRM, lambda *_: signal.raise_signal(signal.SIGTERM))
        signal.setitimer(signal.ITIMER_REAL, checks.number("--seconds", arguments.seconds, 0.01, 1e8))
    try:
        module.main()
    except TypeError as error:
        if "incompatible" not in str(error):
            raise
        given = str(error).rpartition("Invoked with: ")[2][:200]  # How a C++ block refuses an argument.
        raise ValueError(f"a block cannot take the arguments ({given}); check the parameters") from None
    except SystemExit as ending:
        if ending.code:
            raise
    signal.setitimer(signal.ITIMER_REAL, 0)
    signal.set_wakeup_fd(-1)
    notifier.close()
    stops = [
        number for number in listener.recv(256) if number in (signal.SIGINT, signal.SIGTERM, signal.SIGALRM)
    ]
    return 128 + stops[0] if stops and stops[0] != signal.SIGALRM else 0

"""Compile a flowgraph and run it without a window. Words after FILE go to its Parameter blocks.

The status is the flowgraph's own, or 128 + N after signal N. Qt flowgraphs run offscreen; `show` opens them.

example: gr-peach run noise_limited --snr-db 10 --frames 500
"""

import argparse
import os

from ..running import script


def configure(parser: argparse.ArgumentParser) -> None:
    script.add_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")
    return script.run(*script.prepare(arguments), arguments.seconds)

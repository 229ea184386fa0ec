"""Compile a Qt flowgraph and open its window. Words after FILE go to its Parameter blocks.

The examples with a window are live_cell, live_neighbours, live_view, live_recording and live_uhd.

example: gr-peach show live_cell --n-rx 64
"""

import argparse
import os

from ..running import runtime, script


def configure(parser: argparse.ArgumentParser) -> None:
    script.add_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    module, top_block_class = script.prepare(arguments)
    if not script.has_window(top_block_class):
        raise ValueError(f"{arguments.file} has no window; use `gr-peach run {arguments.file}`")
    if not (runtime.has_display() or os.environ.get("QT_QPA_PLATFORM")):
        raise ValueError(
            "there is no display. Over ssh, log in with `ssh -X`; to run the flowgraph unseen, use "
            f"`gr-peach run {arguments.file}`"
        )
    return script.run(module, top_block_class, arguments.seconds)

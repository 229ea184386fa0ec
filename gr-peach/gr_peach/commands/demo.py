"""Run the pilot-contamination flowgraph, and print each estimator's measured and predicted error.

example: gr-peach demo --n-rx 64 --n-tx 8 --snr-db 10 --degree 6
"""

import argparse
import sys

from peach_mimo import checks, paper_link

from ..comparing import comparison
from ..reporting.output import add_json_flag
from ..running import flowgraph

_SETTINGS = {
    "n_rx": (100, "receive antennas"),
    "n_tx": (10, "transmit antennas"),
    "snr_db": (5.0, "pilot SNR in dB"),
    "contamination": (0.1, "strength β of each of the two interfering cells"),
    "degree": (4, "polynomial degree L"),
    "frames": (3000, "frames to simulate"),
    "seed": (0, "seed of the channel"),
}


def configure(parser: argparse.ArgumentParser) -> None:
    for name, (default, meaning) in _SETTINGS.items():
        flag = "--" + name.replace("_", "-")
        parser.add_argument(flag, type=type(default), default=default, help=f"{meaning} (default {default})")
    add_json_flag(parser)


def run(arguments: argparse.Namespace) -> None:
    settings = {name: getattr(arguments, name) for name in _SETTINGS}
    # The blocks would refuse these too, but only after the flowgraph has been compiled.
    checks.integer("--frames", arguments.frames, 1, 10**12)
    checks.integer("--degree", arguments.degree, 0, checks.MAX_DEGREE)
    paper_link(arguments.n_rx, arguments.n_tx, arguments.snr_db, arguments.contamination)
    too_large = arguments.contamination > 0 and arguments.n_rx * arguments.n_tx > checks.MAX_DENSE
    with flowgraph.logs_to_stderr():
        _, graph = flowgraph.build(
            flowgraph.example("pilot_contamination"),
            ["mmse_estimator", "mmse_truth", "mmse_probe"] * too_large,
        )
        top_block = graph(**settings)
        if too_large:
            print(
                f"MMSE is left out: its dense filter is limited to {checks.MAX_DENSE} values", file=sys.stderr
            )
        estimators = comparison.compare(top_block, arguments.frames)
    title = (
        "{n_rx} x {n_tx} antennas, SNR {snr_db:g} dB, contamination {contamination:g}, "
        "degree {degree}, {frames} frames"
    )
    comparison.report(title.format(**settings), settings | {"estimators": estimators}, arguments.json)

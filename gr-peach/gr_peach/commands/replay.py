"""Send pilots over measured channels, add noise, and print each estimator's error.

The statistics come from the even rows, and the odd rows are scored.

example: gr-peach replay channels.npy --snr-db 0
"""

import argparse

import numpy as np

from peach_mimo.files.snapshots import read_snapshots

from .. import comparison, flowgraph
from ..output import add_json_flag


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("channels", help="snapshots, (frames, n_rx) or (frames, n_rx, n_tx)")
    parser.add_argument("--snr-db", type=float, default=0.0, help="pilot SNR in dB (default 0)")
    parser.add_argument("--degree", type=int, default=8, help="polynomial degree L (default 8)")
    parser.add_argument("--seed", type=int, default=0, help="seed of the noise (default 0)")
    add_json_flag(parser)


def run(arguments: argparse.Namespace) -> None:
    snapshots = read_snapshots(arguments.channels)
    usable = np.isfinite(snapshots).all((1, 2))
    frames = int(usable[1::2].sum())
    settings = {name: getattr(arguments, name) for name in ("channels", "snr_db", "degree", "seed")}
    with flowgraph.logs_to_stderr():
        _, graph = flowgraph.build(flowgraph.example("measured_replay"))
        estimators = comparison.compare(graph(**settings), frames)
    sizes = {"n_rx": snapshots.shape[1], "n_tx": snapshots.shape[2], "frames": frames}
    title = "{channels}: {n_rx} x {n_tx} antennas, SNR {snr_db:g} dB, degree {degree}, {frames} frames scored"
    document = settings | sizes | {"estimators": estimators}
    comparison.report(title.format(**document), document, arguments.json)

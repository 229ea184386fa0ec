"""Estimate channels from a file of received pilots. It does not need GNU Radio.

RECEIVED is (frames, n_rx, n_pilots), and the output is (frames, n_rx, n_tx). Files in .npy or raw form are
streamed, so they may be larger than memory. With neither --statistics nor --learn the estimate is least
squares. A frame with NaN or Inf comes out as NaN, and is counted.

example: gr-peach estimate received.mat --pilots dft --learn --noise 0.1 --out channels.npy
"""

import argparse
from pathlib import Path

import numpy as np

from peach_mimo import checks
from peach_mimo.files.atomic import check_output
from peach_mimo.files.recorder import Recorder
from peach_mimo.frames import finite_frames
from peach_mimo.learning.structures import STRUCTURES

from ..estimating.inputs import read_inputs
from ..estimating.job import Job
from ..reporting.output import add_json_flag, print_json, progress

_BATCH_VALUES = 2**21  # received values at a time: 16 MB


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("received", metavar="RECEIVED", help="in any format that peach_mimo.read_array takes")
    parser.add_argument("--pilots", help="a file of shape (n_tx, n_pilots), or identity, dft or zadoff_chu")
    parser.add_argument("--out", required=True, type=Path, metavar="FILE", help=".npy, .npz or .mat")
    source = parser.add_mutually_exclusive_group()
    source.add_argument("--statistics", metavar="FILE", help="saved statistics, or a covariance matrix")
    source.add_argument("--learn", action="store_true", help="learn the statistics from RECEIVED")
    parser.add_argument(
        "--check", action="store_true", help="check --statistics against each frame, as --learn always does"
    )
    parser.add_argument("--noise", type=float, help="the noise variance of one received value")
    parser.add_argument("--max-loss-db", type=float, default=0.05, help="allowed against MMSE (default 0.05)")
    parser.add_argument("--structure", choices=STRUCTURES, default="auto", help="for --learn (default auto)")
    parser.add_argument("--window", type=int, default=500, help="frames, for --learn (default 500)")
    parser.add_argument("--n-tx", type=int, help="for built-in pilots (default: as many as pilots)")
    parser.add_argument("--pilot-power", type=float, help="of built-in pilots, over all antennas (default 1)")
    parser.add_argument(
        "--variable", help="which array of RECEIVED; for a raw file its shape, as --variable=-1x64x8"
    )
    parser.add_argument("--axes", help="the order of RECEIVED's axes, such as rx,pilots,frames")
    parser.add_argument("--pilots-variable", metavar="NAME", help="which array of the pilots' file")
    parser.add_argument("--statistics-variable", metavar="NAME", help="which array of the covariance's file")
    add_json_flag(parser)


def run(arguments: argparse.Namespace) -> None:
    checks.number("--max-loss-db", arguments.max_loss_db, 0, 100)
    check_output(arguments.out, [arguments.received, arguments.pilots, arguments.statistics])
    inputs = read_inputs(arguments)
    job = Job(inputs, arguments)
    frames, n_rx, n_pilots = inputs.received.shape
    n_tx = len(inputs.pilots)
    recorder = Recorder(arguments.out, np.dtype((np.complex64, (n_rx, n_tx))))
    bad = 0
    batch = max(1, _BATCH_VALUES // (n_rx * n_pilots))
    if arguments.learn:  # A longer batch would be estimated with the statistics of its end alone.
        batch = min(batch, arguments.window)
    with progress(frames, "frame") as bar, np.errstate(over="ignore"):
        for start in range(0, frames, batch):
            received = inputs.received[start : start + batch].astype(np.complex64)
            estimates, good = job.estimate(received), finite_frames(received)
            estimates[~good] = np.nan
            recorder.append(estimates)
            bad += int((~good).sum())
            bar.update(len(received))
    recorder.finish()
    job.note_if_nothing_was_learned()

    name = type(job.estimator).__name__
    if arguments.json:
        counts = {"frames": frames, "bad_frames": bad, "mismatches": job.mismatches.tolist()}
        print_json(counts | {"n_rx": n_rx, "n_tx": n_tx, "estimator": name})
    else:
        print(f"Wrote {frames} frames of {n_rx} x {n_tx} to {arguments.out}, estimated by {name}")
        if bad:
            print(f"{bad} frames had NaN or Inf, and are NaN")
        for user in np.flatnonzero(job.mismatches):
            count = job.mismatches[user]
            print(f"user {user}: {count} frames contradicted the statistics, and were mended")

"""Find and decode the frames in a multichannel recording, and print each user's error vector magnitude.

It does not need GNU Radio. The EVM is taken against the nearest symbol. docs/formats.md describes frame
files and the estimates' file.

example: gr-peach receive uplink.sigmf-meta --frame renew --modulation 16qam --out estimates.mat
"""

import argparse
import sys
from pathlib import Path

import peach_mimo as pm
from peach_mimo import checks
from peach_mimo.coding.constellations import MODULATIONS
from peach_mimo.files.atomic import check_output
from peach_mimo.files.recordings import open_recording
from peach_mimo.metrics import decibels
from peach_mimo.receiver.combining import METHODS

from ..output import add_json_flag, print_json, table
from ..reception import Reception


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("recording", help="SigMF, MAT, HDF5, .npy, or raw interleaved complex64")
    parser.add_argument("--frame", required=True, help="a frame file, or the built-in renew")
    parser.add_argument(
        "--modulation", type=str.lower, choices=MODULATIONS, default="qpsk", help="(default qpsk)"
    )
    parser.add_argument("--out", type=Path, metavar="FILE", help="record the estimates: .npy, .npz or .mat")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the constellations and the channel")
    parser.add_argument("--method", choices=METHODS, default="mmse", help="the combiner (default mmse)")
    parser.add_argument("--n-rx", type=int, help="the number of antennas, which a raw file needs")
    parser.add_argument("--variable", default="", help="which array, in a file that holds several")
    parser.add_argument("--axes", default="", help="samples,rx or rx,samples, where the sizes leave it open")
    parser.add_argument("--sample-rate", type=float, default=0.0, help="in Hz, if the file does not state it")
    add_json_flag(parser)


def run(arguments: argparse.Namespace) -> None:
    frame = pm.load_frame(arguments.frame)
    recording = open_recording(
        arguments.recording, arguments.n_rx, arguments.variable or None, arguments.axes or None, frame.length
    )
    inputs = [*recording.files, arguments.frame]
    for output in filter(None, (arguments.out, arguments.plot)):
        check_output(output, inputs)
    if arguments.plot and arguments.plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"the plot {arguments.plot} must end in .png, .pdf or .svg")

    reception = Reception(frame, recording.n_rx, arguments.method, arguments.modulation, arguments.out)
    reception.run(recording, checks.number("--sample-rate", arguments.sample_rate, 0))
    frames, dropped = reception.receiver.frames, reception.receiver.dropped_frames
    evm_db = decibels(reception.errors.evm).tolist()
    if arguments.plot and frames:
        reception.plot(arguments.plot)
    if not frames:
        print(f"no whole frame of {frame.length} samples was found, so nothing was written", file=sys.stderr)
    if bad := reception.errors.skipped:
        print(f"{bad} symbols were spoiled by NaN or Inf in the recording, and left out", file=sys.stderr)
    if arguments.json:
        counts = {"frames": frames, "dropped_frames": dropped, "bad_symbols": bad}
        print_json({"n_rx": recording.n_rx, "samples": recording.length, **counts, "evm_db": evm_db})
        return
    print(
        f"{recording.n_rx} antennas, {recording.length} samples, frames decoded: {frames}"
        + f", dropped: {dropped}" * bool(dropped)
    )
    if frames:
        print(
            "",
            table(["user", "EVM"], ([str(user), f"{evm:.2f} dB"] for user, evm in enumerate(evm_db, 1))),
            sep="\n",
        )

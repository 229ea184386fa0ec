"""Find and decode the frames in a multichannel recording, and report on each user.

A frame is decoded if the symbols of all users in it are above their noise and fit the modulation, where one
is stated. If most frames are not, or none is found, it names the likely cause and the fix.
The exit status is 0 whenever the recording could be read.

It does not need GNU Radio. The EVM is taken against the nearest symbol. docs/formats.md describes frame
files and the estimates' file.

example: gr-peach receive uplink.sigmf-meta --frame renew --modulation 16qam --out estimates.mat
"""

import argparse
import math
import sys
from pathlib import Path
from typing import Any

import peach_mimo as pm
from peach_mimo import checks
from peach_mimo.coding.constellations import MODULATIONS
from peach_mimo.files.atomic import check_output
from peach_mimo.files.recordings import open_recording
from peach_mimo.metrics import decibels
from peach_mimo.receiver.combining import METHODS
from peach_mimo.receiver.diagnosis import fitting_modulation, with_modulation

from .. import advice
from ..output import add_json_flag, print_json, table
from ..reception import Reception
from ..tally import Tally

_EVM_MODULATION = "qpsk"  # where none is stated


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("recording", help="SigMF, MAT, HDF5, .npy, or raw interleaved complex64")
    parser.add_argument("--frame", required=True, help="a frame file, or a built-in one: renew or wifi")
    parser.add_argument(
        "--modulation",
        type=str.lower,
        choices=MODULATIONS,
        help="of the data (default: the frame's own; without one, the EVM is against qpsk)",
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
    frame = with_modulation(frame, arguments.modulation or frame.modulation)
    recording = open_recording(
        arguments.recording, arguments.n_rx, arguments.variable or None, arguments.axes or None, frame.length
    )
    inputs = [*recording.files, arguments.frame]
    for output in filter(None, (arguments.out, arguments.plot)):
        check_output(output, inputs)
    if arguments.plot and arguments.plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"the plot {arguments.plot} must end in .png, .pdf or .svg")

    given_rate = checks.number("--sample-rate", arguments.sample_rate, 0)
    sample_rate, modulation = recording.sample_rate or given_rate, frame.modulation or _EVM_MODULATION
    reception = Reception(frame, recording.n_rx, arguments.method, modulation, arguments.out)
    reception.run(recording, sample_rate)
    tally = reception.tally
    frames, dropped = reception.receiver.frames, reception.receiver.dropped_frames
    evm_db = decibels(reception.errors.evm).tolist()
    if arguments.plot and frames:
        reception.plot(arguments.plot)
    if not frames:
        print(f"no whole frame of {frame.length} samples was found, so nothing was written", file=sys.stderr)
    if bad := reception.errors.skipped:
        print(f"{bad} symbols were spoiled by NaN or Inf in the recording, and left out", file=sys.stderr)
    if frame.modulation is None and tally.good:
        _note_unchecked(tally)
    usable = frames and 2 * tally.decoded >= frames
    document = {
        "n_rx": recording.n_rx,
        "samples": recording.length,
        "frames": frames,
        "decoded_frames": tally.decoded,
        "dropped_frames": dropped,
        "bad_symbols": bad,
        "modulation": frame.modulation,
        "evm_db": evm_db,
        "users": tally.users(sample_rate),
        "diagnosis": [] if usable else advice.advise(recording, frame, tally.failed, sample_rate),
    }
    if arguments.json:
        print_json(document)
    else:
        _print_text(document)


def _note_unchecked(tally: Tally) -> None:
    """Without a modulation, pilots that mix the users pass for decoded."""
    fitting = fitting_modulation(tally.good)
    if fitting == _EVM_MODULATION:
        return
    if fitting:
        seen = f"They fit {fitting}: give --modulation {fitting}"
    else:
        seen = "They clearly fit none, as with noise or with pilots that do not match: give --modulation"
    print(
        f"no modulation is stated, so the EVM is against {_EVM_MODULATION}, and the symbols were not checked "
        f"against a constellation. {seen}",
        file=sys.stderr,
    )


def _print_text(document: dict[str, Any]) -> None:
    title = "{n_rx} antennas, {samples} samples, frames found: {frames}, frames decoded: {decoded_frames}"
    title += ", dropped: {dropped_frames}" if document["dropped_frames"] else ""
    parts = [title.format(**document)]
    if document["frames"]:
        header = ["user", "present", "decoded", "EVM", "SINR", "offset (cycles/sample)", "timing (samples)"]
        users = enumerate(zip(document["users"], document["evm_db"], strict=True), 1)
        parts.append(table(header, ([str(number), *_cells(*user)] for number, user in users)))
    print(*parts, *map(advice.as_text, document["diagnosis"]), sep="\n\n")


def _cells(user: dict[str, Any], evm_db: float) -> list[str]:
    def shown(layout: str, value: float, otherwise: str = "-") -> str:
        return layout.format(value) if math.isfinite(value) else otherwise

    return [
        str(user["present_frames"]),
        str(user["decoded_frames"]),
        shown("{:.2f} dB", evm_db),
        shown("{:.1f} dB", user["sinr_db"]),
        shown("{:+.2e}", user["frequency_offset"]) + shown(" = {:+.0f} Hz", user["frequency_offset_hz"], ""),
        shown("{:.1f}", user["timing"]),
    ]

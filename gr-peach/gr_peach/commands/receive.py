"""Find and decode the frames in a multichannel recording, and report on each user.

A frame is decoded if all users in it pass their CRC. Without a code, their symbols must be above their noise
and fit the modulation, where one is stated. If most frames are not, or none is found, it names the likely
cause and the fix. The exit status is 0 whenever the recording could be read.

It does not need GNU Radio. The EVM is taken against the nearest symbol. docs/formats.md describes frame
files and the outputs, and docs/nr.md the frames of 5G NR.

example: gr-peach receive uplink.sigmf-meta --frame renew --modulation 16qam --out estimates.mat
example: gr-peach receive slots.npy --grid --frame pusch.json --payloads decoded
"""

import argparse
import math
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import peach_mimo as pm
from peach_mimo import checks
from peach_mimo.coding.constellations import MODULATIONS
from peach_mimo.detection.combiner import METHODS
from peach_mimo.files.atomic import check_output
from peach_mimo.files.grids import open_grids
from peach_mimo.receiver.diagnosis.trained import fitting_modulation, with_modulation

from ..receiving import advice
from ..receiving.reception import Reception
from ..receiving.saving import Saving, rntis
from ..receiving.tally import Tally
from ..reporting.output import add_json_flag, check_plot_path, print_json, table

_EVM_MODULATION = "qpsk"  # where none is stated


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "recording", nargs="+", help="one file, or one for each antenna; docs/formats.md lists the formats"
    )
    parser.add_argument(
        "--dtype", help="of bare samples: sc16, cs8, cu8, complex64 or complex128 (default: by the suffix)"
    )
    parser.add_argument("--frame", required=True, help="a frame file, or a built-in one: renew or wifi")
    parser.add_argument(
        "--modulation",
        type=str.lower,
        choices=MODULATIONS,
        help="of the data (default: the frame's own; without one, the EVM is against qpsk)",
    )
    parser.add_argument("--out", type=Path, metavar="FILE", help="record the estimates: .npy, .npz or .mat")
    parser.add_argument("--symbols", type=Path, metavar="FILE", help="likewise the symbols and their noise")
    parser.add_argument("--payloads", type=Path, metavar="FOLDER", help="save each block that passes its CRC")
    parser.add_argument(
        "--grid", action="store_true", help="the input is NR slots: ([slots,] 14, carriers, rx)"
    )
    parser.add_argument(
        "--neighbours", metavar="FILE", help="an NR frame file with another cell's users, to null them"
    )
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the constellations and the channel")
    parser.add_argument("--method", choices=METHODS, default="mmse", help="the combiner (default mmse)")
    parser.add_argument("--n-rx", type=int, help="the number of antennas, which a raw file needs")
    parser.add_argument("--variable", default="", help="which array, in a file that holds several")
    parser.add_argument(
        "--axes", default="", help="their order, such as rx,samples or carriers,symbols,rx,slots"
    )
    parser.add_argument("--sample-rate", type=float, default=0.0, help="in Hz, if the file does not state it")
    add_json_flag(parser)


def run(arguments: argparse.Namespace) -> None:
    frame = _frame(arguments)
    selection = arguments.n_rx, arguments.variable or None, arguments.axes or None
    sample_rate = checks.number("--sample-rate", arguments.sample_rate, 0)
    if arguments.grid:
        assert isinstance(frame, pm.NRFrame)
        if len(arguments.recording) > 1:
            raise ValueError("--grid takes one file, with the slots and antennas as its axes")
        grids = open_grids(arguments.recording[0], frame.symbols, frame.carriers, *selection, arguments.dtype)
        reception = _reception(arguments, frame, grids.shape[3], arguments.recording)
        reception.run_grids(grids)
        size, sample_rate = {"n_rx": grids.shape[3], "slots": len(grids)}, frame.sample_rate
        advise, slipped = partial(advice.advise_on_grids, grids, frame), []
    else:
        recording = pm.open_recording(arguments.recording, *selection, frame.length, dtype=arguments.dtype)
        sample_rate = _sample_rate(frame, recording.sample_rate or sample_rate)
        reception = _reception(arguments, frame, recording.n_rx, recording.files)
        reception.run(recording, sample_rate)
        size = {"n_rx": recording.n_rx, "samples": recording.length}
        advise = partial(advice.advise, recording, frame, sample_rate=sample_rate)
        found = reception.receiver.frames > 0
        slipped = advice.advise_on_antennas(recording, frame, reception.tally.last_start) if found else []
    tally, frames = reception.tally, reception.receiver.frames
    if arguments.plot and frames:
        from ..receiving.picture import save_picture  # Matplotlib is slow to import.

        save_picture(reception, arguments.plot)
    if not frames:
        print(f"no whole frame of {frame.length} samples was found, so nothing was written", file=sys.stderr)
    if bad := reception.bad_symbols:
        print(f"{bad} symbols were spoiled by NaN or Inf in the recording, and left out", file=sys.stderr)
    if frame.modulation is None and not frame.payload_bytes and tally.good:
        _note_unchecked(tally)
    mostly_decoded = frames and 2 * tally.decoded >= frames
    document = {
        **size,
        "frames": frames,
        "decoded_frames": tally.decoded,
        "dropped_frames": reception.receiver.dropped_frames,
        "bad_symbols": bad,
        "modulation": frame.modulation,
        "evm_db": reception.evm_db,
        "users": tally.users(sample_rate),
        **({"transport_blocks": reception.transport_blocks} if frame.payload_bytes else {}),
        "diagnosis": slipped or ([] if mostly_decoded else advise(tally.failed)),
    }
    if arguments.json:
        print_json(document)
    else:
        _print_text(document, frame)


def _frame(arguments: argparse.Namespace) -> pm.Frame:
    frame = pm.load_frame(arguments.frame)
    if arguments.grid and not isinstance(frame, pm.NRFrame):
        raise ValueError(f'--grid needs a frame of the kind "nr_pusch", and {arguments.frame} is not')
    if frame.payload_bytes and arguments.modulation not in (None, frame.modulation):
        raise ValueError("a coded frame sets its own modulation; leave --modulation out")
    return with_modulation(frame, arguments.modulation or frame.modulation)


def _sample_rate(frame: pm.Frame, stated: float) -> float:
    """An NR frame has its own, which the recording must agree with."""
    if not isinstance(frame, pm.NRFrame):
        return stated
    if stated and not math.isclose(stated, frame.sample_rate, rel_tol=1e-3):
        raise ValueError(
            f"the recording has {stated / 1e6:g} MS/s, and the frame {frame.sample_rate / 1e6:g}; give the "
            f'frame "fft_size": {stated / frame.sample_rate * frame.fft_size:g}, or resample'
        )
    return frame.sample_rate


def _reception(
    arguments: argparse.Namespace, frame: pm.Frame, n_rx: int, inputs: Sequence[Path]
) -> Reception:
    for output in filter(None, (arguments.out, arguments.symbols, arguments.plot)):
        check_output(output, [*inputs, *filter(None, (arguments.frame, arguments.neighbours))])
    if arguments.plot:
        check_plot_path(arguments.plot)
    neighbours = pm.load_frame(arguments.neighbours) if arguments.neighbours else ()
    receiver = pm.Receiver(frame, n_rx, method=arguments.method, neighbours=neighbours)
    saving = Saving(frame, n_rx, arguments.out, arguments.symbols, arguments.payloads)
    return Reception(receiver, frame.modulation or _EVM_MODULATION, saving)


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


def _print_text(document: dict[str, Any], frame: pm.Frame) -> None:
    size = "{slots} slots" if "slots" in document else "{samples} samples"
    title = "{n_rx} antennas, " + size + ", frames found: {frames}, frames decoded: {decoded_frames}"
    if document["dropped_frames"]:
        title += ", dropped: {dropped_frames}"
    parts = [title.format(**document)]
    if document["frames"]:
        who = "RNTI" if isinstance(frame, pm.NRFrame) else "user"
        header = [who, "present", "decoded", "EVM", "SINR", "offset (cycles/sample)", "timing (samples)"]
        users = zip(rntis(frame), document["users"], document["evm_db"], strict=True)
        parts.append(table(header, ([str(rnti), *_cells(user, evm_db)] for rnti, user, evm_db in users)))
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

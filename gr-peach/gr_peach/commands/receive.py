"""Find and decode the frames in a multichannel recording, and report on each user.

A frame is decoded if all users in it pass their CRC. Without a code, their symbols must be above their noise
and fit the modulation, where one is stated. If most frames are not, or none is found, it names the likely
cause and the fix. The exit status is 0 whenever the recording could be read.

It does not need GNU Radio. The EVM is taken against the nearest symbol. docs/formats.md describes frame
files, files of grants and the outputs, docs/nr.md the frames of 5G NR, and docs/sounding.md those of
pilots only.

example: gr-peach receive uplink.sigmf-meta --frame renew --modulation 16qam --out estimates.mat
example: gr-peach receive lab.sigmf-meta --frame pilots.json --angle-delay paths.png --out estimates.mat
example: gr-peach receive slots.npy --grid --frame pusch.json --payloads decoded
example: gr-peach receive iq.bin --grants gnb.log --payloads decoded
"""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from peach_mimo.coding.constellations import MODULATIONS
from peach_mimo.detection.combiner import METHODS
from peach_mimo.files.atomic import check_output
from peach_mimo.files.recordings.recording import Recording
from peach_mimo.receiver.diagnosis.trained import fitting_modulation

from ..receiving import advice, report
from ..receiving.alignment import slot_numbers
from ..receiving.angle_delay import AngleDelay
from ..receiving.frequency import with_stated_frequency
from ..receiving.inputs import Inputs, open_inputs
from ..receiving.reception import EVM_MODULATION, Reception, receiving
from ..receiving.roster import Roster
from ..receiving.saving import Saving
from ..receiving.tally import Tally
from ..reporting.output import add_json_flag, check_plot_path, print_json


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "recording", nargs="+", help="one file, or one for each antenna; docs/formats.md lists the formats"
    )
    parser.add_argument(
        "--dtype", help="of bare samples: sc16, cs8, cu8, complex64 or complex128 (default: by the suffix)"
    )
    parser.add_argument(
        "--frame", help="a frame file, or a built-in one: gnuradio, renew or wifi; optional with --grants"
    )
    parser.add_argument(
        "--grants", metavar="FILE", help="each NR slot's users: JSON lines, Aerial's records or srsRAN's log"
    )
    parser.add_argument(
        "--first-slot",
        type=int,
        metavar="N",
        help="with --grants: the recording has the slots N, N + 1 ... (default: found by trial)",
    )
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
    parser.add_argument(
        "--angle-delay",
        type=Path,
        action="append",
        default=[],
        metavar="FILE",
        help="each user's power over angle and delay, as .png, .pdf, .svg, .npz or .mat; it may be repeated",
    )
    parser.add_argument(
        "--antenna-spacing", type=float, default=0.5, help="for those angles, in wavelengths (default 0.5)"
    )
    parser.add_argument("--method", choices=METHODS, default="mmse", help="the combiner (default mmse)")
    parser.add_argument("--n-rx", type=int, help="the number of antennas, which a raw file needs")
    parser.add_argument("--variable", default="", help="which array, in a file that holds several")
    parser.add_argument(
        "--axes", default="", help="their order, such as rx,samples or carriers,symbols,rx,slots"
    )
    parser.add_argument("--sample-rate", type=float, default=0.0, help="in Hz, if the file does not state it")
    add_json_flag(parser)


def run(arguments: argparse.Namespace) -> None:
    inputs = open_inputs(arguments)
    _check_outputs(arguments, inputs)
    roster = Roster(inputs.frame, inputs.grants)
    saving = Saving(inputs, roster, arguments.out, arguments.symbols, arguments.payloads)
    power_files = list(arguments.angle_delay)
    if arguments.plot and not inputs.frame.symbols:  # Pilots only have no constellation to draw.
        power_files.append(arguments.plot)
    angle_delay = AngleDelay(inputs, roster, power_files, arguments.antenna_spacing)
    numbers: Sequence[int] = ()  # of the grids' slots
    with receiving():
        inputs = with_stated_frequency(inputs)
        reception = Reception(inputs, roster, saving, angle_delay, list_blocks=arguments.json)
        if isinstance(inputs.source, Recording):
            reception.run(inputs.source)
        else:
            numbers = slot_numbers(inputs, arguments.first_slot)
            reception.run_grids(numbers)
    angle_delay.save()
    if arguments.plot and reception.first_looks:
        from ..receiving.picture import save_picture  # Matplotlib is slow to import.

        save_picture(reception, arguments.plot)
    _print_notes(inputs, reception)
    document = report.summary(inputs, reception)
    document["diagnosis"] = _diagnosis(inputs, reception, numbers)
    if arguments.json:
        print_json(document)
    else:
        print(report.as_text(document, roster))


def _check_outputs(arguments: argparse.Namespace, inputs: Inputs) -> None:
    files = inputs.source.files if isinstance(inputs.source, Recording) else arguments.recording
    outputs = list(filter(None, (arguments.out, arguments.symbols, arguments.plot, *arguments.angle_delay)))
    for output in outputs:
        check_output(output, [*files, arguments.frame, arguments.grants, arguments.neighbours])
    for output in arguments.angle_delay:
        if sum(output.resolve() == each.resolve() for each in outputs) > 1:
            raise ValueError(f"two outputs name the same file, {output}; give each its own")
    if arguments.plot:
        check_plot_path(arguments.plot)


def _diagnosis(inputs: Inputs, reception: Reception, numbers: Sequence[int]) -> list[dict[str, Any]]:
    source, frame, tally, grants = inputs.source, inputs.frame, reception.tally, inputs.grants
    if (
        isinstance(source, Recording)
        and tally.last
        and (found := advice.advise_on_antennas(source, tally.last))
    ):
        return found
    tried, decoded = reception.receiver.frames, tally.decoded
    if grants:  # Among many users, some block fails in most slots.
        totals = reception.blocks.totals()
        tried, decoded = totals["blocks"], totals["decoded_blocks"]
        frame = grants.frame._with_users(max((each.grants for each in grants.slots), key=len))
    if (tried and 2 * decoded >= tried) or not reception.roster.rntis:
        return []
    if isinstance(source, Recording):
        return advice.advise(source, frame, tally.failed, inputs.sample_rate, bool(grants))
    return advice.advise_on_grids(source, numbers, tally.failed, bool(grants))


def _print_notes(inputs: Inputs, reception: Reception) -> None:
    frame = inputs.frame
    if not reception.receiver.frames:
        nothing = f"no whole frame of {frame.length} samples was found"
        if not isinstance(inputs.source, Recording):
            first, last = min(inputs.scheduled), max(inputs.scheduled)
            nothing = f"none of the grids is a slot with grants, which lie in the slots {first} to {last}"
        print(f"{nothing}, so nothing was written", file=sys.stderr)
    if bad := reception.bad_symbols:
        print(f"{bad} symbols were spoiled by NaN or Inf in the recording, and left out", file=sys.stderr)
    if frame.data_length and frame.modulation is None and not frame.payload_bytes and reception.tally.good:
        _note_unchecked(reception.tally)


def _note_unchecked(tally: Tally) -> None:
    """Without a modulation, pilots that mix the users pass for decoded."""
    fitting = fitting_modulation(tally.good)
    if fitting == EVM_MODULATION:
        return
    if fitting:
        seen = f"They fit {fitting}: give --modulation {fitting}"
    else:
        seen = "They clearly fit none, as with noise or with pilots that do not match: give --modulation"
    print(
        f"no modulation is stated, so the EVM is against {EVM_MODULATION}, and the symbols were not checked "
        f"against a constellation. {seen}",
        file=sys.stderr,
    )

"""Send pilots over measured channels, add noise, and print each estimator's error.

The statistics come from the even rows, and the odd rows are scored. With --learn there are no training
rows: all rows play in order, the statistics are learned from the noisy pilots of earlier frames, and the
first 100 frames (at most half of them) are not scored. They are renewed every 20 frames, and
less often while they hardly change. Rows with NaN or Inf are skipped and counted.

Wideband channels have an axis of equally spaced carriers. A user does not use those on which it is NaN or 0
throughout. The grid estimator is compared with least squares, in total and for the worst user. It always
learns, and needs no GNU Radio.

example: gr-peach replay channels.npy --snr-db 0
"""

import argparse
import sys
from typing import Any

import numpy as np

import peach_mimo as pm
from peach_mimo import checks
from peach_mimo.files.reader import is_record
from peach_mimo.files.snapshots import is_wideband, read_snapshots, read_wideband, refuse_if_in_doubt
from peach_mimo.frames import Array
from peach_mimo.learning.structures import STRUCTURES

from ..comparing import comparison, learning_replay, wideband
from ..reporting.output import add_json_flag, print_json
from ..running import flowgraph

_WARM_UP = 100  # frames that are learned from and not scored


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "channels", help="snapshots, (frames, n_rx[, n_tx]) or (frames, carriers, n_rx, n_tx)"
    )
    parser.add_argument("--variable", default="", help="which array, in a file that holds several")
    parser.add_argument(
        "--axes", default="", help="the order of the axes, such as rx,tx,frames or frames,carriers,rx"
    )
    parser.add_argument(
        "--frame", help="for recorded OFDM estimates: the frame file, which says where carriers are unused"
    )
    parser.add_argument("--snr-db", type=float, default=0.0, help="pilot SNR in dB (default 0)")
    parser.add_argument("--degree", type=int, default=8, help="polynomial degree L (default 8)")
    parser.add_argument("--seed", type=int, default=0, help="seed of the noise (default 0)")
    parser.add_argument("--learn", action="store_true", help="learn the statistics from the noisy pilots")
    parser.add_argument("--structure", choices=STRUCTURES, default="auto", help="for --learn (default auto)")
    add_json_flag(parser)


def run(arguments: argparse.Namespace) -> None:
    checks.from_db("--snr-db", arguments.snr_db)
    if is_wideband(arguments.channels, arguments.variable or None, arguments.axes or None):
        _run_wideband(arguments)
    else:
        _run_narrow_band(arguments)


def _run_narrow_band(arguments: argparse.Namespace) -> None:
    if arguments.frame:
        raise ValueError("--frame applies only to wideband channels; name their axis of carriers with --axes")
    snapshots = read_snapshots(arguments.channels, arguments.variable or None, arguments.axes or None)
    if not arguments.axes:
        refuse_if_in_doubt(arguments.channels, arguments.variable or None, snapshots)
    checks.integer("--degree", arguments.degree, 0, checks.MAX_DEGREE)
    checks.integer(f"n_rx · n_tx of {arguments.channels}", snapshots[0].size, 1, checks.MAX_DENSE)
    usable = np.isfinite(snapshots).all((1, 2))
    settings = {name: getattr(arguments, name) for name in ("channels", "snr_db", "degree", "seed")}
    if arguments.learn:
        if not usable.any():
            raise ValueError(f"{arguments.channels} has no finite snapshot among all rows")
        scored = _after_warm_up(int(usable.sum()))
        estimators = learning_replay.compare(
            snapshots[usable], arguments.snr_db, arguments.degree, arguments.structure, arguments.seed, scored
        )
    else:
        scored = int(usable[1::2].sum())
        with flowgraph.logs_to_stderr():
            _, top_block_class = flowgraph.build(flowgraph.example("measured_replay"))
            top_block = top_block_class(**settings, variable=arguments.variable, axes=arguments.axes)
            estimators = comparison.compare(top_block, scored, truth=flowgraph.variable(top_block, pm.Link))
    document = settings | {
        "n_rx": snapshots.shape[1],
        "n_tx": snapshots.shape[2],
        "learn": arguments.learn,
        "frames": scored,
        "skipped_rows": int((~usable).sum()),
        "estimators": estimators,
    }
    title = "{channels}: {n_rx} x {n_tx} antennas, SNR {snr_db:g} dB, degree {degree}, {frames} frames scored"
    _report(title.format(**document), document, arguments.json)


def _run_wideband(arguments: argparse.Namespace) -> None:
    if arguments.structure != "auto":
        raise ValueError("--structure applies only to channels without carriers")
    channels = read_wideband(arguments.channels, arguments.variable or None, arguments.axes or None)
    if arguments.frame:
        channels = _on_its_grid(channels, pm.load_frame(arguments.frame))
    elif is_record(arguments.channels):
        print(
            "these are recorded estimates, which leave out unused carriers such as the one at DC. Give their "
            "frame with --frame: without it the gaps are closed up, and the grid estimator loses some dB",
            file=sys.stderr,
        )
    used = wideband.used_carriers(channels)
    usable = np.isfinite(channels).all(2)[:, used].all(1)
    if not used.any():
        raise ValueError(f"{arguments.channels} is all zero, NaN or Inf")
    if not usable.any():
        raise ValueError(f"{arguments.channels} has no row without NaN or Inf on the carriers in use")
    played = int(usable.sum())
    scored = _after_warm_up(played)
    document = {name: getattr(arguments, name) for name in ("channels", "snr_db", "seed")} | {
        "carriers": int(used.any(1).sum()),
        "user_carriers": used.sum(0).tolist(),
        "n_rx": channels.shape[2],
        "n_tx": channels.shape[3],
        "learn": True,
        "frames": scored,
        "skipped_rows": len(channels) - played,
        "estimators": wideband.compare(
            channels[usable], used, arguments.snr_db, checks.seed(arguments.seed), scored
        ),
    }
    title = (
        "{channels}: {carriers} carriers, {n_rx} x {n_tx} antennas, SNR {snr_db:g} dB, {frames} frames scored"
    )
    if (used != used[:, :1]).any():
        title += ", carriers of each user: {user_carriers}"
    _report(title.format(**document), document, arguments.json)


def _after_warm_up(frames: int) -> int:
    """How many of the frames are scored, where the statistics are learned: at least half."""
    return frames - min(_WARM_UP, frames // 2)


def _report(title: str, document: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print_json(document)
        return
    if document["skipped_rows"]:
        title += f", {document['skipped_rows']} rows with NaN or Inf skipped"
    print(title, comparison.error_table(document["estimators"]), sep="\n\n")


def _on_its_grid(channels: Array, frame: pm.Frame) -> Array:
    """Recorded estimates have the active carriers alone. Put the unused ones between them back."""
    if not isinstance(frame, pm.OFDMFrame) or frame.carriers != channels.shape[1]:
        raise ValueError(
            f"the channels have {channels.shape[1]} carriers, but the frame has {frame.carriers}"
        )
    grid = np.full((len(channels), frame.carrier_places[-1] + 1, *channels.shape[2:]), np.nan, channels.dtype)
    grid[:, frame.carrier_places] = channels
    return grid

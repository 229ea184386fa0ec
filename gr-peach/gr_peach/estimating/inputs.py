"""Reads the files that `gr-peach estimate` is given, and checks them against each other and the options."""

import argparse
import sys
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import peach_mimo as pm
from peach_mimo import checks
from peach_mimo.files.axes import arrange, axis_names
from peach_mimo.files.reader import open_array
from peach_mimo.files.snapshots import read_covariance
from peach_mimo.frames import Array
from peach_mimo.model.link import checked_pilots
from peach_mimo.model.pilots import PILOTS

_MANY = 16  # Of two axes, one that is so many times as long as the other counts the frames.
_SAME_PILOTS = 1e-3  # of their largest entry: a matrix printed with four digits is still the same


@dataclass(frozen=True)
class Inputs:
    received: Any  # (frames, n_rx, n_pilots); it may still be in its file
    pilots: Array  # (n_tx, n_pilots)
    link: pm.Link | None  # with --statistics


def read_inputs(options: argparse.Namespace) -> Inputs:
    _refuse_idle_options(options)
    saved = pm.load_link(options.statistics) if _is_saved_link(options.statistics) else None
    if options.pilots is None and saved is None:
        raise ValueError("say which pilots were sent: --pilots FILE, identity, dft or zadoff_chu")
    from_file = None
    if options.pilots not in (None, *PILOTS):
        with _variable_flag("--pilots-variable"):
            from_file = checked_pilots(np.atleast_2d(pm.read_array(options.pilots, options.pilots_variable)))
    received = _received(options, from_file, saved)
    _, n_rx, n_pilots = received.shape
    checks.integer(f"the number of antennas in {options.received}", n_rx, 1, checks.MAX_RX)
    pilots = _pilots(options, from_file, saved, n_pilots)
    if options.statistics is None:
        return Inputs(received, pilots, None)
    return Inputs(received, pilots, _link(options, saved, pilots, n_rx).replace(check=options.check))


def note(text: str) -> None:
    print(f"gr-peach estimate: {text}", file=sys.stderr)


def _refuse_idle_options(options: argparse.Namespace) -> None:
    if options.pilots not in PILOTS and (options.n_tx, options.pilot_power) != (None, None):
        raise ValueError("--n-tx and --pilot-power apply only to --pilots identity, dft or zadoff_chu")
    if options.check and not (options.learn or options.statistics):
        raise ValueError("--check applies only with --statistics; least squares has none to check")
    if options.structure != "auto" and not options.learn:
        raise ValueError("--structure applies only with --learn")
    if options.noise is not None and not (options.learn or options.statistics):
        note("least squares does not use --noise; add --learn or --statistics")


def _received(options: argparse.Namespace, pilots: Array | None, saved: pm.Link | None) -> Any:
    """The received file as (frames, n_rx, n_pilots). The sizes that the other files state help to tell."""
    known: dict[str, int] = {}
    if saved is not None:
        known |= {"rx": saved.n_rx, "pilots": saved.n_pilots}
    if pilots is not None:
        known["pilots"] = pilots.shape[1]
    # NumPy writes raw frames as (rx, pilots) and GNU Radio as (pilots, rx), so the order must be given.
    sides = [(known | {"frames": -1}).get(name, 0) for name in axis_names(options.axes or "")]
    array = open_array(options.received, options.variable, raw_shape=sides if all(sides) else None)
    if array.ndim == 2 and not options.axes and _is_one_frame(options, array.shape, known.get("pilots")):
        array = np.asarray(array)[None]
    try:
        return arrange(array, options.received, ("frames", "rx", "pilots"), options.axes, known)
    except ValueError as error:
        if pilots is None:
            raise
        raise ValueError(f"{error}. {options.pilots} was read as (n_tx, n_pilots) = {pilots.shape}") from None


def _is_one_frame(options: argparse.Namespace, shape: tuple[int, int], n_pilots: int | None) -> bool:
    """Whether a matrix is one frame, (n_rx, n_pilots), and not frames of a single pilot, (frames, n_rx)."""
    if n_pilots is not None:
        return shape[1] == n_pilots > 1
    if (options.n_tx or 1) > 1 and shape[1] > 1:  # Several users need several pilots.
        return True
    if options.n_tx != 1 and min(shape) > 1 and max(shape) < _MANY * min(shape):
        raise ValueError(
            f"{options.received} has shape {shape}, which may be one frame, or frames of one "
            "pilot. Say which with --axes, such as rx,pilots,frames or frames,rx,pilots"
        )
    return False


def _pilots(
    options: argparse.Namespace, from_file: Array | None, saved: pm.Link | None, n_pilots: int
) -> Array:
    """Those of --pilots, or else those of the saved link."""
    pilots = _built_in_pilots(options, saved, n_pilots) if options.pilots in PILOTS else from_file
    if pilots is None:
        assert saved is not None
        return saved.pilots
    if saved is not None and _differ(pilots, saved.pilots):
        note(f"these pilots differ from those in {options.statistics}, and replace them")
    return checked_pilots(pilots)


def _built_in_pilots(options: argparse.Namespace, saved: pm.Link | None, n_pilots: int) -> Array:
    """Their number and power come from the options, or else from the saved link."""
    n_tx, power = n_pilots, 1.0
    if saved is not None:
        n_tx, power = saved.n_tx, float(np.linalg.norm(saved.pilots) ** 2) / n_pilots
    if options.n_tx is not None:
        n_tx = options.n_tx
    if options.pilot_power is not None:
        power = options.pilot_power
    return PILOTS[options.pilots](n_tx, n_pilots, power)


def _differ(pilots: Array, others: Array) -> bool:
    return pilots.shape != others.shape or abs(pilots - others).max() > _SAME_PILOTS * abs(pilots).max()


def _link(options: argparse.Namespace, saved: pm.Link | None, pilots: Array, n_rx: int) -> pm.Link:
    if saved is not None:
        return saved.replace(pilots=pilots, noise=saved.noise if options.noise is None else options.noise)
    if options.noise is None:
        raise ValueError(f"{options.statistics} is a bare covariance; give the noise variance with --noise")
    with _variable_flag("--statistics-variable"):
        channel = read_covariance(options.statistics, options.statistics_variable, n_rx, len(pilots))
    return pm.Link(pilots, channel, noise=options.noise)


@contextmanager
def _variable_flag(flag: str) -> Iterator[None]:
    """The reader's messages name --variable, which belongs to the received file."""
    try:
        yield
    except ValueError as error:
        raise ValueError(str(error).replace("--variable", flag)) from None


def _is_saved_link(path: str | None) -> bool:
    if path is None or not Path(path).is_file() or not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return "format.npy" in archive.namelist()

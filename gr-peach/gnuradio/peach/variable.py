"""What the Companion's blocks evaluate. Python programs build a `peach_mimo.Link` directly.

GRC evaluates a variable on every edit, so the costly parts are cached.
"""

from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

import peach_mimo as pm
from peach_mimo import checks
from peach_mimo.files.snapshots import ROWS, read_covariance, read_snapshots
from peach_mimo.frames import Array
from peach_mimo.model.link import checked_link
from peach_mimo.model.pilots import PILOTS
from peach_mimo.model.scenarios import paper_cells

from .inputs import note_inputs


def build(parameters: Mapping[str, Any]) -> pm.Link:
    """The link for the Link variable's parameters.

    They come as a dictionary, because GRC would rewrite a keyword that has the name of a variable.
    """
    given = SimpleNamespace(**parameters)
    if given.model == "expression":
        return checked_link(given.expression, "the expression")
    link = pm.load_link(given.file) if given.model == "saved" else _modelled(given)
    if given.model in ("saved", "measured", "covariance"):
        note_inputs(link, [given.file])
    return link


def _modelled(given: SimpleNamespace) -> pm.Link:
    """The SNR sets the noise and not the pilots, so frames in flight stay valid when it changes."""
    n_tx, own, others = _cells(given)
    if given.pilots == "custom":
        pilots = given.pilot_matrix
        if np.ndim(pilots) != 2 or len(pilots) != n_tx:
            raise ValueError(
                f"the pilot matrix must have shape (n_tx = {n_tx}, n_pilots), not {np.shape(pilots)}"
            )
    else:
        pilots = PILOTS[given.pilots](n_tx, given.n_pilots or None, given.pilot_power)
    contamination = checks.number("contamination", given.contamination, 0)
    noise = own.trace() / own.size / checks.from_db("snr_db", given.snr_db)
    return pm.Link(pilots, own, [contamination * cell for cell in others if contamination], noise)


def _cells(given: SimpleNamespace) -> tuple[int, pm.Covariance, list[Any]]:
    """n_tx, our channel's covariance, and those of the interfering cells at full strength."""
    if given.model == "measured":
        changed = Path(given.file).stat().st_mtime_ns
        n_tx, own = _measured_cell(given.file, given.variable, given.axes, str(given.rows), changed)
        return n_tx, own, [own]
    n_rx = checks.integer("n_rx", given.n_rx, 1, checks.MAX_RX)
    n_tx = checks.integer("n_tx", given.n_tx, 1, checks.MAX_TX)
    cells: list[Any]
    if given.model == "paper":
        cells = list(paper_cells(n_rx, n_tx))
    elif given.model == "scattering":
        if not len(given.angles_deg):
            raise ValueError("give the angle of the own cell, and then one for each interfering cell")
        model = given.spread_deg, str(given.distribution)
        cells = [_scattering_cell(n_rx, n_tx, angle, *model) for angle in given.angles_deg]
    elif given.model == "covariance":
        changed = Path(given.file).stat().st_mtime_ns
        cells = [_file_cell(given.file, given.variable, n_rx, n_tx, changed)] * 2
    else:
        cells = [pm.Diagonal(np.ones((n_rx, n_tx)))] * 2
    return n_tx, cells[0], cells[1:]


@lru_cache(maxsize=8)
def _scattering_cell(n_rx: int, n_tx: int, *model: Any) -> pm.Kronecker:
    return pm.Kronecker(np.eye(n_tx), pm.local_scattering_correlation(n_rx, *model))


@lru_cache(maxsize=2)
def _measured_cell(path: str, variable: str, axes: str, rows: str, changed: int) -> tuple[int, pm.Covariance]:
    channels = snapshots(path, variable, axes, rows)
    n_tx = channels.shape[2]
    return n_tx, pm.Link(np.eye(n_tx), pm.shrinkage_covariance(channels)).channel


@lru_cache(maxsize=2)
def _file_cell(path: str, variable: str, n_rx: int, n_tx: int, changed: int) -> pm.Covariance:
    return read_covariance(path, variable or None, n_rx, n_tx)


def snapshots(path: str, variable: str, axes: str, rows: str) -> Array:
    """The chosen rows of a file of snapshots, less those with NaN or Inf."""
    chosen = read_snapshots(path, variable or None, axes or None)[ROWS[rows]]
    usable = chosen[np.isfinite(chosen).all((1, 2))]
    if not len(usable):
        raise ValueError(f"{path} has no finite snapshot among {rows} rows")
    note_inputs(snapshots, [path])
    return usable


def build_frame(parameters: Mapping[str, Any]) -> pm.Frame:
    """The frame for the Frame variable's parameters."""
    given = SimpleNamespace(**parameters)
    if given.kind == "file":
        return pm.load_frame(given.file)
    pilots = checked_link(given.link).pilots
    if given.kind == "single_carrier":
        return pm.SingleCarrierFrame(pilots, given.symbols, given.preamble_length, given.silence)
    layout = {name: parameters[name] for name in ("fft_size", "prefix", "active", "pilot_tones", "silence")}
    return pm.OFDMFrame(pilots, given.symbols, **layout)


def sample(name: str) -> str:
    """The path of a small simulated file that ships for the example flowgraphs."""
    return str(Path(__file__).with_name("samples") / name)

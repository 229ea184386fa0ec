"""Channels and covariances from users' files."""

from pathlib import Path

import numpy as np

from .. import checks
from ..frames import Array
from ..model.covariance import Covariance
from ..model.hermitian import Hermitian
from ..model.kronecker import Kronecker
from ..model.per_user import PerUser, from_full
from .atomic import PathLike
from .axes import arrange, axis_names, with_dropped_axes
from .reader import is_record, open_array

ROWS = {"all": slice(None), "even": slice(0, None, 2), "odd": slice(1, None, 2)}
_WIDEBAND = ("frames", "carriers", "rx", "tx")
_CARRIER_COUNTS = {30, 52, 56, 114, 117, 234, 242, 484, 996}  # that Wi-Fi's tools report
_MOST_USUAL_RX = 256  # More, in whole resource blocks, are likely the carriers of LTE or NR.
_RESOURCE_BLOCK = 12  # carriers
_FEW_FRAMES = 128  # Up to here, what looks like the frames could be the antennas of a single frame.


def read_snapshots(path: PathLike, variable: str | None = None, axes: str | None = None) -> Array:
    """Channel snapshots as (frames, n_rx, n_tx). Rows with NaN or Inf are still in."""
    array = arrange(open_array(path, variable), path, ("frames", "rx", "tx"), axes, {})
    checks.integer(f"the number of receive antennas in {path}", array.shape[1], 1, checks.MAX_RX)
    checks.integer(f"the number of transmit antennas in {path}", array.shape[2], 1, checks.MAX_TX)
    checks.fits(f"the snapshots of {path}", array.size, 16)
    return np.asarray(array, complex)


def refuse_if_in_doubt(path: PathLike, variable: str | None, snapshots: Array) -> None:
    """Refuse `snapshots` that were read without `axes`, if they may really have carriers or be one frame."""
    frames, n_rx, n_tx = snapshots.shape
    shape = open_array(path, variable).shape
    # Guard carriers are stored as zero or NaN, and are more than the one antenna that may have failed.
    empty = (~(np.isfinite(snapshots) & (snapshots != 0)).any((0, 2))).sum()
    like_a_cellular_grid = n_rx > _MOST_USUAL_RX and n_rx % _RESOURCE_BLOCK == 0
    if 1 < empty < n_rx or n_rx in _CARRIER_COUNTS or like_a_cellular_grid:
        advice = "frames,carriers,rx"
        if shape[0] != frames:
            advice += ", with the axes in the file's order"
        raise ValueError(
            f"{path} has shape {shape}, and {n_rx} may be its carriers and not its antennas. Say which with "
            f"--axes: {advice} for carriers, or frames,rx,tx for antennas"
        )
    if Path(path).suffix.lower() == ".mat" and len(shape) == 2 and frames <= _FEW_FRAMES and n_rx * n_tx > 1:
        raise ValueError(
            f"{path} has shape {shape}, which may be one frame, since MATLAB drops a last axis of length 1. "
            "If it is not, say so with --axes frames,rx or rx,frames"
        )


def is_wideband(path: PathLike, variable: str | None, axes: str | None) -> bool:
    """Whether channels have carriers: the axes say so, or there are four."""
    return "carriers" in axis_names(axes) if axes else open_array(path, variable).ndim == len(_WIDEBAND)


def read_wideband(path: PathLike, variable: str | None, axes: str | None) -> Array:
    """Wideband channels as (frames, carriers, n_rx, n_tx). Without `axes`, that must be their order."""
    array = with_dropped_axes(open_array(path, variable), axes, len(_WIDEBAND))
    order = axis_names(axes) if axes else _WIDEBAND
    if len(order) != array.ndim or sorted(order) not in (sorted(_WIDEBAND), sorted(_WIDEBAND[:3])):
        raise ValueError(
            f"the axes {axes!r} must name frames, carriers, rx and, if there is a fourth, tx, in the "
            f"order of the shape {array.shape} of {path}"
        )
    sizes = dict.fromkeys(_WIDEBAND, 1) | dict(zip(order, array.shape, strict=True))
    if not axes and sizes["tx"] > min(sizes["carriers"], sizes["rx"]) and not is_record(path):
        raise ValueError(
            f"the sizes of {path}, {array.shape}, do not look like frames,carriers,rx,tx. Give the order of "
            "its axes with --axes"
        )
    for name, limit in ("frames", 2**62), ("carriers", 2**62), ("rx", checks.MAX_RX), ("tx", checks.MAX_TX):
        checks.integer(f"the length of the axis {name} of {path}", sizes[name], 1, limit)
    checks.fits(f"the channels of {path}", array.size, 16)
    arranged = np.asarray(array, complex).transpose(
        [order.index(name) for name in _WIDEBAND if name in order]
    )
    return arranged.reshape(*sizes.values())


def read_covariance(path: PathLike, variable: str | None, n_rx: int, n_tx: int) -> Covariance:
    """The covariance of vec(H), from a file of that, of each user's, or of one that all users share."""
    array, name = open_array(path, variable), f"the covariance in {path}"
    if array.shape == (n_rx, n_rx):
        return Kronecker(np.eye(n_tx), Hermitian.checked(name, array))
    if array.shape == (n_rx * n_tx, n_rx * n_tx):
        return from_full(name, array, n_tx)
    if array.shape not in ((n_tx, n_rx, n_rx), (n_rx, n_rx, n_tx)):
        raise ValueError(
            f"{path} has shape {array.shape}, but a covariance for {n_rx} x {n_tx} antennas has "
            f"{n_rx} rows and columns, or {n_rx * n_tx}; one for each user has shape {(n_tx, n_rx, n_rx)}"
        )
    users = np.asarray(array)
    # MATLAB's users come last. Where the shape cannot tell, only the right order is Hermitian.
    if _skew(users, 0, 1) < _skew(users, 1, 2):
        users = np.moveaxis(users, 2, 0)
    return PerUser(Hermitian.checked(f"user {index} of {name}", each) for index, each in enumerate(users))


def _skew(array: Array, rows: int, columns: int) -> float:
    """How far the matrices on these two axes are from Hermitian; infinite if they are not square."""
    if array.shape[rows] != array.shape[columns]:
        return np.inf
    return float(np.abs(array - array.swapaxes(rows, columns).conj()).max())

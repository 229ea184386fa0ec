"""Channels and covariances from users' files."""

import numpy as np

from .. import checks
from ..frames import Array
from ..model.covariance import Covariance
from ..model.dense import Dense
from ..model.hermitian import Hermitian
from ..model.kronecker import Kronecker
from .atomic import PathLike
from .axes import arrange
from .reader import open_array

ROWS = {"all": slice(None), "even": slice(0, None, 2), "odd": slice(1, None, 2)}


def read_snapshots(path: PathLike, variable: str | None = None, axes: str | None = None) -> Array:
    """Channel snapshots as (frames, n_rx, n_tx). Rows with NaN or Inf are still in."""
    array = arrange(open_array(path, variable), path, ("frames", "rx", "tx"), axes, {})
    checks.integer(f"the number of receive antennas in {path}", array.shape[1], 1, checks.MAX_RX)
    checks.integer(f"the number of transmit antennas in {path}", array.shape[2], 1, checks.MAX_TX)
    checks.fits(f"the snapshots of {path}", array.size, 16)
    return np.asarray(array, complex)


def read_covariance(path: PathLike, variable: str | None, n_rx: int, n_tx: int) -> Covariance:
    """The covariance of vec(H), from a file of that or of the receive covariance of uncorrelated users."""
    array = open_array(path, variable)
    if array.shape not in ((n_rx, n_rx), (n_rx * n_tx, n_rx * n_tx)):
        raise ValueError(
            f"{path} has shape {array.shape}, but a covariance for {n_rx} x {n_tx} antennas has "
            f"{n_rx} rows and columns, or {n_rx * n_tx}"
        )
    matrix = Hermitian.checked(f"the covariance in {path}", array)
    return Kronecker(np.eye(n_tx), matrix) if len(array) == n_rx else Dense(matrix)

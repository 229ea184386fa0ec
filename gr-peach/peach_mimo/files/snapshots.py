"""Measured channel snapshots."""

import os

import numpy as np

from ..frames import Array

ROWS = {"all": slice(None), "even": slice(0, None, 2), "odd": slice(1, None, 2)}


def read_snapshots(
    path: str | os.PathLike[str], variable: str | None = None, axes: str | None = None
) -> Array:
    """Read (frames, n_rx) or (frames, n_rx, n_tx) values as (frames, n_rx, n_tx)."""
    array = np.load(path, allow_pickle=False)
    if array.ndim not in (2, 3):
        raise ValueError(f"{path} must have shape (frames, n_rx) or (frames, n_rx, n_tx), not {array.shape}")
    return np.atleast_3d(array)

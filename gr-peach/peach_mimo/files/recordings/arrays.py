"""Recordings that are an array in a file of NumPy, MATLAB, HDF5 or text."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ...frames import Array
from ..axes import arrange
from ..numpy_files import rows_before_a_cut
from ..reader import open_array
from ..stored import Stored
from ..variables import reading
from .interleaved import SampleType
from .recording import Recording

_LONGER = 4  # An axis that is more than so many times longer than the other is taken to be time.


def open_in_array(
    path: Path, n_rx: int | None, variable: str | None, axes: str | None, shortest: int
) -> Recording:
    """A recording from an array that is complex, or real with a last axis of I and Q.

    The arguments are those of `open_recording`.
    """
    with reading(path):
        array: Any = rows_before_a_cut(path)
    if array is not None and len(array) > max(array.shape[1:], default=0):  # Its rows are samples.
        warnings.warn(f"{path} is cut short, and its {len(array)} whole samples are read", stacklevel=2)
    else:
        array = open_array(path, variable, raw_shape=(-1, n_rx) if n_rx else None)
    in_pairs = array.dtype.kind in "iuf" and array.ndim > 1 and array.shape[-1] == 2
    shape = array.shape[:-1] if in_pairs else array.shape
    if array.dtype.kind != "c" and not in_pairs:
        raise ValueError(
            f"{path} holds real samples of the shape {array.shape}. The receiver needs complex ones, or I "
            "and Q as a last axis of length 2"
        )
    if len(shape) > 2:
        raise ValueError(f"{path} must have shape (samples, rx) or (rx, samples), not {array.shape}")
    if n_rx is None and len(shape) == 2 and not axes and min(shape) < max(shortest, max(shape) / _LONGER):
        n_rx = min(shape)
    if axes and in_pairs:
        axes = ",".join(axes.split(",")[: len(shape)])  # The last axis may be named too.
    # `arrange` knows nothing of I and Q, so it gets a stand-in without that axis, which is never read.
    outline = Stored.packed(path, 0, np.dtype(np.uint8), shape)
    arranged = arrange(outline, path, ("samples", "rx"), axes, {"rx": n_rx} if n_rx else {})
    was_transposed = (arranged.shape, arranged.strides) != (outline.shape, outline.strides)
    if len(shape) == 2 and was_transposed:
        array = array.transpose([1, 0, 2][: array.ndim])
    length, antennas = arranged.shape

    def read(start: int, stop: int) -> Array:
        values = array[start:stop]
        samples = SampleType(array.dtype).complex(values) if in_pairs else values.astype(np.complex64)
        return samples.reshape(stop - start, antennas)

    return Recording(antennas, length, read, (path,))

"""Files of NR resource grids."""

from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

from .. import checks
from ..frames import Array
from ..waveforms.nr.numerology import PRB_CARRIERS, SYMBOLS
from .atomic import PathLike
from .axes import axis_names, with_dropped_axes
from .reader import open_array

_NAMES = ("slots", "symbols", "carriers", "rx")
_DEFAULT_ORDERS = {2: ("symbols", "carriers"), 3: ("symbols", "carriers", "rx"), 4: _NAMES}  # by their number


class GridFiles:
    """The slots of several files, one after another. Each is read when it is asked for by its index.

    carriers  the grids' width, or None for that of the first file
    n_rx      is checked if given. A raw file needs both
    """

    def __init__(
        self,
        paths: Sequence[PathLike],
        carriers: int | None,
        n_rx: int | None,
        variable: str | None,
        axes: str | None,
        dtype: str | None,
    ) -> None:
        self._parts = []
        for path in paths:
            self._parts.append(_open(path, carriers, n_rx, variable, axes, dtype))
            carriers, n_rx = self._parts[0].shape[2:]
        self.carriers, self.n_rx = self._parts[0].shape[2:]
        self._starts = [0, *accumulate(map(len, self._parts))]

    def __len__(self) -> int:
        return self._starts[-1]

    def __getitem__(self, index: int) -> Array:
        """(14, carriers, n_rx)"""
        part = bisect_right(self._starts, index) - 1
        index -= self._starts[part]
        return self._parts[part][index : index + 1][0]


def _open(
    path: PathLike,
    carriers: int | None,
    n_rx: int | None,
    variable: str | None,
    axes: str | None,
    dtype: str | None,
) -> Any:
    """The grids as (slots, symbols, carriers, n_rx), perhaps still in their file as a `Stored` array.

    The file may lack the axis of slots or of antennas.
    """
    if dtype not in (None, "complex64", "complex128"):
        raise ValueError(f"a raw grid must be complex64 or complex128, not {dtype}")
    raw_shape = (-1, SYMBOLS, carriers, n_rx) if n_rx and carriers else None
    array = open_array(path, variable, dtype=dtype, raw_shape=raw_shape)
    if array.dtype.kind != "c":
        raise ValueError(f"{path} holds real values, and a grid has complex ones")
    array = with_dropped_axes(array, axes, len(_NAMES))
    order = axis_names(axes) if axes else _DEFAULT_ORDERS.get(array.ndim, ())
    sizes = dict(zip(order, array.shape, strict=False))
    each_axis_has_a_name = len(sizes) == len(order) == array.ndim and sizes.keys() <= set(_NAMES)
    width = sizes.get("carriers", 1)
    suits_the_frame = (
        sizes.get("symbols") == SYMBOLS and carriers in (None, width) and not width % PRB_CARRIERS
    )
    if not (each_axis_has_a_name and suits_the_frame and array.size):
        raise ValueError(
            f"{path} has shape {array.shape}, but this frame's grid is ({SYMBOLS} symbols, "
            f"{carriers or 'a multiple of 12'} carriers, rx), or that with the slots in front. For another "
            "order give --axes, such as carriers,symbols,rx,slots"
        )
    if n_rx not in (None, sizes.get("rx", 1)):
        raise ValueError(f"{path} has {sizes.get('rx', 1)} antennas, not {n_rx}")
    checks.integer(f"the number of antennas in {path}", sizes.get("rx", 1), 1, checks.MAX_RX)
    for _ in range(len(_NAMES) - array.ndim):
        array = array[..., None]
    order = (*order, *(name for name in _NAMES if name not in order))
    return array.transpose([order.index(name) for name in _NAMES])

"""Files of NR resource grids."""

from typing import Any

from .. import checks
from .atomic import PathLike
from .axes import axis_names, with_dropped_axes
from .reader import open_array

_NAMES = ("slots", "symbols", "carriers", "rx")
_DEFAULT_ORDERS = {2: ("symbols", "carriers"), 3: ("symbols", "carriers", "rx"), 4: _NAMES}  # by their number


def open_grids(
    path: PathLike,
    symbols: int,
    carriers: int,
    n_rx: int | None,
    variable: str | None,
    axes: str | None,
    dtype: str | None,
) -> Any:
    """The grids as (slots, symbols, carriers, n_rx), perhaps still in their file as a `Stored` array.

    The file may lack the axis of slots or of antennas. `n_rx` is checked if given, and a raw file needs it.
    """
    if dtype not in (None, "complex64", "complex128"):
        raise ValueError(f"a raw grid must be complex64 or complex128, not {dtype}")
    raw_shape = (-1, symbols, carriers, n_rx) if n_rx else None
    array = open_array(path, variable, dtype=dtype, raw_shape=raw_shape)
    if array.dtype.kind != "c":
        raise ValueError(f"{path} holds real values, and a grid has complex ones")
    array = with_dropped_axes(array, axes, len(_NAMES))
    order = axis_names(axes) if axes else _DEFAULT_ORDERS.get(array.ndim, ())
    sizes = dict(zip(order, array.shape, strict=False))
    each_axis_has_a_name = len(sizes) == len(order) == array.ndim and sizes.keys() <= set(_NAMES)
    suits_the_frame = (sizes.get("symbols"), sizes.get("carriers")) == (symbols, carriers)
    if not (each_axis_has_a_name and suits_the_frame and array.size):
        raise ValueError(
            f"{path} has shape {array.shape}, but this frame's grid is ({symbols} symbols, {carriers} "
            "carriers, rx), or that with the slots in front. For another order give --axes, such as "
            "carriers,symbols,rx,slots"
        )
    if n_rx not in (None, sizes.get("rx", 1)):
        raise ValueError(f"{path} has {sizes.get('rx', 1)} antennas, not {n_rx}")
    checks.integer(f"the number of antennas in {path}", sizes.get("rx", 1), 1, checks.MAX_RX)
    for _ in range(len(_NAMES) - array.ndim):
        array = array[..., None]
    order = (*order, *(name for name in _NAMES if name not in order))
    return array.transpose([order.index(name) for name in _NAMES])

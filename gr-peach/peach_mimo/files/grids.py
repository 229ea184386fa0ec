"""Files of NR resource grids."""

from typing import Any

from .. import checks
from .atomic import PathLike
from .axes import axis_names, with_dropped_axes
from .reader import open_array

_NAMES = ("slots", "symbols", "carriers", "rx")


def open_grids(
    path: PathLike,
    symbols: int,
    carriers: int,
    n_rx: int | None,
    variable: str | None,
    axes: str | None,
    dtype: str | None,
) -> Any:
    """(slots, symbols, carriers, n_rx), perhaps still in the file, which may lack an axis of length 1."""
    if dtype not in (None, "complex64", "complex128"):
        raise ValueError(f"a raw grid must be complex64 or complex128, not {dtype}")
    array = open_array(
        path, variable, dtype=dtype, raw_shape=(n_rx and (-1, symbols, carriers, n_rx)) or None
    )
    if array.dtype.kind != "c":
        raise ValueError(f"{path} holds real values, and a grid has complex ones")
    array = with_dropped_axes(array, axes, len(_NAMES))
    order = axis_names(axes) if axes else {2: _NAMES[1:3], 3: _NAMES[1:], 4: _NAMES}.get(array.ndim, ())
    sizes = dict(zip(order, array.shape, strict=False))
    named = len(sizes) == len(order) == array.ndim and sizes.keys() <= set(_NAMES) and array.size
    if not named or (sizes.get("symbols"), sizes.get("carriers")) != (symbols, carriers):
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

"""Settling which axis of a user's array is which."""

from collections.abc import Mapping, Sequence
from itertools import permutations
from typing import Any

_MANY_FRAMES = 16  # times the users; so many show the frames' axis even with more users than antennas


def arrange(
    array: Any, source: object, names: Sequence[str], axes: str | None, known: Mapping[str, int]
) -> Any:
    """View an array, or a `Stored` one, in the order of `names`: frames, antennas, and perhaps a third.

    `axes` is the array's own order, such as "rx,tx,frames". Without it the sizes must settle the order:
    those that are `known`, then the usual proportions of NumPy's layout (frames first) or MATLAB's (last).
    """
    if array.ndim == 1:
        array = array[..., None]
    array = with_dropped_axes(array, axes, len(names))
    if array.ndim not in (2, 3) or not array.size:
        raise ValueError(
            f"{source} must have shape ({', '.join(names[:2])}) or ({', '.join(names)}), not {array.shape}"
        )
    present = tuple(names[: array.ndim])
    orders = list(permutations(present))
    if axes:
        order = axis_names(axes)
        if order not in orders:
            raise ValueError(
                f"the axes {axes!r} must name {', '.join(present)} in the order of {array.shape}"
            )
        orders = [order]

    def sizes(order: Sequence[str]) -> dict[str, int]:
        return dict.fromkeys(names, 1) | dict(zip(order, array.shape, strict=True))

    # Keep the orders in which each known size is met.
    orders = [order for order in orders if known.items() <= sizes(order).items()]
    if not orders:
        needed = " and ".join(f"{size} {name}" for name, size in known.items())
        raise ValueError(f"{source} has shape {array.shape}, but {needed} are needed")
    usual = [order for order in orders if _is_usual(order, sizes(order), present, known)]
    if len(orders) > 1 and not usual:
        raise ValueError(
            f"the sizes of {source}, {array.shape}, do not settle the order of its axes. Give it with axes "
            f"(--axes on the command line) as one of: {'  '.join(','.join(order) for order in orders)}"
        )
    array = array.transpose([(usual or orders)[0].index(name) for name in present])
    return array if array.ndim == len(names) else array[..., None]


def with_dropped_axes(array: Any, axes: str | None, most: int) -> Any:
    """MATLAB drops last axes of length 1. Those that `axes` names are put back, up to `most` axes."""
    while axes and array.ndim < len(axis_names(axes)) <= most:
        array = array[..., None]
    return array


def axis_names(axes: str) -> tuple[str, ...]:
    """ "Frames, n_rx" to ("frames", "rx")."""
    return tuple(word.strip().lower().removeprefix("n_") for word in axes.split(","))


def _is_usual(
    order: Sequence[str], sizes: Mapping[str, int], names: Sequence[str], known: Mapping[str, int]
) -> bool:
    """Whether the axes in this `order`, and so with these `sizes`, look like NumPy's or MATLAB's layout."""
    frames, antennas = sizes[names[0]], sizes[names[1]]
    if len(names) == 2:
        return order == names and (frames > antennas or names[1] in known)
    users = sizes[names[2]]
    frames_are_longest = frames > max(antennas, users)
    if order == (*names[1:], names[0]):  # MATLAB's
        return frames_are_longest and antennas > users
    if order != names:
        return False
    if names[1] in known or names[2] in known:
        return True
    # MATLAB's (rx, tx, frames) with few frames also has its first axis longest, but its second shortest.
    if users < min(frames, antennas):
        return True
    return frames_are_longest and (users <= antennas or frames >= _MANY_FRAMES * users)

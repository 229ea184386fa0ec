"""Settling which axis of a user's array is which."""

from collections.abc import Mapping, Sequence
from itertools import permutations
from typing import Any


def arrange(
    array: Any, source: object, names: Sequence[str], axes: str | None, known: Mapping[str, int]
) -> Any:
    """View an array, or a `Stored` one, in the order of `names`: frames, antennas, and perhaps a third.

    `axes` is the array's own order, such as "rx,tx,frames". Without it the sizes must settle the order:
    those that are `known`, then the usual proportions of NumPy's layout (frames first) or MATLAB's (last).
    """
    array = with_dropped_axes(array[..., None] if array.ndim == 1 else array, axes, len(names))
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
    """MATLAB drops last axes of length 1. Those that `axes` names are put back."""
    while axes and array.ndim < len(axis_names(axes)) <= most:
        array = array[..., None]
    return array


def axis_names(axes: str) -> tuple[str, ...]:
    return tuple(word.strip().lower().removeprefix("n_") for word in axes.split(","))


def _is_usual(
    order: Sequence[str], sizes: Mapping[str, int], names: Sequence[str], known: Mapping[str, int]
) -> bool:
    frames, antennas, *third = (sizes[name] for name in names)
    longest = frames > max([antennas, *third])
    if order == names:
        # MATLAB's (rx, tx, frames) with few frames also has its first axis longest, but its second shortest.
        if third and not known.keys() & set(names[1:]):
            return third[0] < min(frames, antennas) or (
                longest and (third[0] <= antennas or frames >= 16 * third[0])
            )
        return longest or names[1] in known or bool(third)
    return bool(third) and order == (*names[1:], names[0]) and longest and antennas > third[0]

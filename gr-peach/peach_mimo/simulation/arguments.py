"""Checks of the arguments that the simulated channels and radios have in common."""

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..frames import Array


def real_vector(name: str, values: ArrayLike) -> Array:
    array = checks.constant(name, values)
    if array.ndim > 1 or array.imag.any():
        raise ValueError(f"{name} must be a real number or a flat list of them")
    return np.atleast_1d(array.real)


def for_each(name: str, values: ArrayLike, count: int, low: float, high: float, of: str = "users") -> Array:
    """One value for all or one for each, as (count,)."""
    given = real_vector(name, values).tolist()
    if len(given) not in (1, count):
        raise ValueError(f"{name} has {len(given)} values; give one for each of {count} {of}, or one")
    return np.resize([checks.number(name, value, low, high) for value in given], count)


def stream(samples: ArrayLike, width_name: str, width: int) -> Array:
    """`samples`, if they are (samples, width)."""
    array = checks.numeric("samples", samples)
    if array.ndim != 2 or array.shape[1] != width:
        raise ValueError(
            f"samples must have shape (samples, {width_name}) = (samples, {width}), not {array.shape}"
        )
    return array

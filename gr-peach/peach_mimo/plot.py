"""Plots for notebooks and scripts.

Each function draws with Matplotlib, on new axes or on those that it is given, and returns them. In a script,
follow it with `matplotlib.pyplot.show()` or `axes.figure.savefig(name)`.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from . import checks
from .beam_map import RANGE_DB, angle_delay_power
from .coding.constellations import constellation
from .frames import Array
from .metrics import decibels

if TYPE_CHECKING:  # Matplotlib is slow to import, and most programs never plot.
    from matplotlib.axes import Axes

__all__ = ["angle_delay", "constellations", "user_errors"]

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#999999", "#000000")
SYMBOL_LIMIT = 1.6  # of the I and Q axes: room around any constellation of unit power
POWER_LABEL = "power (dB below the peak)"
MARKERS = "osD^v<>P"
_PANELS_IN_A_ROW = 4
_MOST_PANELS = 64
_MOST_SYMBOLS = 4000  # for each user; more only fill in the same dots
_MOST_FRAMES = 16  # of a channel; its mean power changes little with more


def constellations(
    symbols: ArrayLike, modulation: str | None = None, axes: Axes | Sequence[Axes] | None = None
) -> list[Axes]:
    """A panel of received symbols for each user.

    symbols     (…, n_tx) at unit gain, such as `result.symbols` or a list of those
    modulation  a name for `constellation`, whose points are then marked
    axes        one for each user to draw on; by default a new figure
    """
    array = checks.numeric("symbols", symbols)
    if array.ndim < 2 or not array.size or array.shape[-1] > _MOST_PANELS:
        raise ValueError(
            f"symbols must have shape (…, n_tx), with the users last and at most {_MOST_PANELS} of them, "
            f"not {array.shape}"
        )
    users = thinned(array.reshape(-1, array.shape[-1]), _MOST_SYMBOLS).T
    points = None if modulation is None else constellation(modulation)
    panels = _new_axes(len(users), (2.8, 2.9)) if axes is None else np.ravel(np.array(axes, object)).tolist()
    if len(panels) != len(users):
        raise ValueError(f"there are {len(users)} users and {len(panels)} axes; give one for each user")
    limits = (-SYMBOL_LIMIT, SYMBOL_LIMIT)
    for user, (panel, own) in enumerate(zip(panels, users, strict=True)):
        panel.plot(own.real, own.imag, ".", ms=1.5, alpha=0.5, c=COLOURS[user % len(COLOURS)])
        if points is not None:
            panel.plot(points.real, points.imag, "k+", ms=4)
        panel.set(title=f"user {user}", xlabel="I", ylabel="Q", xlim=limits, ylim=limits, aspect="equal")
    return panels


def angle_delay(
    H: ArrayLike, spacing: float, carriers: ArrayLike | None = None, axes: Axes | None = None
) -> Axes:
    """The power of all users over angle and delay, for a linear array at half a wavelength.

    H         (…, carriers, n_rx, n_tx), such as `result.H`; give `H[..., [user]]` to see one user
    spacing   of the carriers, in Hz
    carriers  their numbers, such as an OFDM frame's `active`; by default they have no gaps
    axes      to draw on; by default a new figure
    """
    channels = checks.numeric("H", H)
    if channels.ndim < 3 or not channels.size or channels.shape[-3] < 2:
        raise ValueError(
            f"H must have shape (…, carriers, n_rx, n_tx), with two carriers or more, not {channels.shape}"
        )
    channels = thinned(channels.reshape(-1, *channels.shape[-3:]), _MOST_FRAMES)
    hertz = checks.number("spacing in Hz", spacing, 1e-3) * _carrier_numbers(carriers, channels.shape[1])
    power, angles_deg, delays = angle_delay_power(channels, hertz)
    axes = axes or _new_axes(1, (6.4, 4.2))[0]
    picture = draw_power(axes, power.sum(2), angles_deg, 1e6 * delays, "delay (µs)")
    axes.figure.colorbar(picture, ax=axes, label=POWER_LABEL)
    return axes


def draw_power(axes: Axes, power: Array, angles_deg: Array, delays: Array, delay_label: str) -> Any:
    """Draw `power`, (angles, delays), in dB below its peak. Returns the picture, for a colour bar."""
    power_db = decibels(power.T / (power.max() or 1))
    axes.set(xlabel="angle from broadside (degrees)", ylabel=delay_label, xticks=range(-90, 91, 30))
    return axes.pcolormesh(angles_deg, delays, power_db, vmin=-RANGE_DB, vmax=0, rasterized=True)


def user_errors(errors_db: Mapping[str, ArrayLike], axes: Axes | None = None) -> Axes:
    """Each user's error, with a curve for each estimator.

    errors_db  for each estimator's name, (n_tx,) values in dB, as from `nmse_db(..., per_user=True)`
    axes       to draw on; by default a new figure
    """
    if not isinstance(errors_db, Mapping) or not errors_db:
        raise ValueError('errors_db must be a dictionary, such as {"MMSE": nmse_db(H_hat, H, per_user=True)}')
    curves = {name: checks.numeric(name, values) for name, values in errors_db.items()}
    for name, values in curves.items():
        if values.ndim != 1 or np.iscomplexobj(values):
            raise ValueError(
                f"{name} must have one real value for each user; use nmse_db(..., per_user=True)"
            )
    axes = axes or _new_axes(1, (6.4, 4.2))[0]
    for index, (name, values) in enumerate(curves.items()):
        axes.plot(values, marker=MARKERS[index % len(MARKERS)], c=COLOURS[index % len(COLOURS)], label=name)
    axes.locator_params("x", integer=True)
    axes.set(xlabel="user", ylabel="NMSE (dB)")
    axes.grid(alpha=0.3)
    axes.legend()
    return axes


def _new_axes(count: int, inches: tuple[float, float]) -> list[Any]:
    """`count` panels of that width and height, in a new figure."""
    from matplotlib import pyplot

    columns = min(count, _PANELS_IN_A_ROW)
    rows = math.ceil(count / columns)
    figure = pyplot.figure(figsize=(inches[0] * columns, inches[1] * rows), layout="constrained")
    return [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def thinned(array: Array, most: int) -> Array:
    """At most so many entries of the first axis, evenly spread."""
    return array[np.linspace(0, len(array) - 1, min(len(array), most)).astype(int)]


def _carrier_numbers(carriers: ArrayLike | None, count: int) -> Array:
    numbers = np.arange(count) if carriers is None else checks.numeric("carriers", carriers)
    if (
        numbers.shape != (count,)
        or numbers.dtype.kind not in "iu"
        or (np.diff(numbers.astype(int)) <= 0).any()
    ):
        raise ValueError(
            f"carriers must be {count} whole numbers in ascending order, one for each carrier of H"
        )
    return numbers.astype(int)

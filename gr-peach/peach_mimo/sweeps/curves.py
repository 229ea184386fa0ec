"""A sweep's plot: a row of panels for each metric, with each point's confidence interval as a bar."""

from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..files.atomic import replacing
from ..plot import COLOURS, MARKERS
from .plan import Plan
from .table import WORST, Row, cell_text, metric_of

_AXIS_LABELS = {
    "n_rx": "antennas",
    "n_tx": "users",
    "snr_db": "SNR at one antenna (dB)",
    "speed_kmh": "speed (km/h)",
    "delay_ms": "delay after the last pilots (ms)",
    "neighbour_power_db": "neighbours' power over ours (dB)",
}
_DASHES = ("-", "--", ":", "-.")
_LEGEND_ROWS = 14  # for each row of panels


def save_plot(path: Path, plan: Plan, rows: list[Row]) -> None:
    """Each combination of the settings other than `x` and `panels` is a curve."""
    keys = [key for key in plan.axes if key not in (plan.x, plan.panels)]
    keys.sort(key=lambda key: key != "estimator")
    looks = _looks(keys, rows)
    panels = _grouped(rows, [plan.panels] if plan.panels else [])
    columns = -(-len(looks) // (_LEGEND_ROWS * len(plan.metrics)))  # of the legend
    width = (3.6 * len(panels) if plan.panels else 5.6) + (1.2 + 1.2 * len(keys)) * columns
    figure = Figure((width, 0.6 + 3.4 * len(plan.metrics)), layout="constrained")
    figure.suptitle(plan.title, parse_math=False)
    grid = figure.subplots(len(plan.metrics), len(panels), sharex=True, sharey="row", squeeze=False)
    legend, x_label = {}, _AXIS_LABELS.get(plan.x, plan.x)
    if (plan.scenario, plan.x) == ("cell", "snr_db"):
        x_label = "the weakest user's SNR at one antenna (dB)"
    for line, column in zip(grid, plan.metrics, strict=True):
        metric = metric_of(column)
        y_label = (
            "worst user's " + metric.label.removeprefix("sum ") if column.endswith(WORST) else metric.label
        )
        for axes, (panel, own) in zip(line, panels.items(), strict=True):
            for curve, points in _grouped(own, keys).items():
                legend[_label(keys, curve)] = _draw(axes, points, plan.x, column, looks[curve])
            axes.set(xlabel=x_label, ylabel=y_label)
            if plan.panels and column == plan.metrics[0]:
                axes.set_title(_label([plan.panels], panel), fontsize="medium")
            axes.grid(alpha=0.3)
            axes.label_outer()
        if metric.kind == "errors":
            _scale_error_rates(line[0], column, rows)
    _scale_x(grid[0, 0], list(dict.fromkeys(each[plan.x] for each in rows)))
    if keys:
        figure.legend(legend.values(), legend, loc="outside right center", frameon=False, ncols=columns)
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=90, format="png")


def _grouped(rows: list[Row], keys: list[str]) -> dict[tuple[Any, ...], list[Row]]:
    """By their values of the `keys`."""
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for each in rows:
        groups.setdefault(tuple(each[key] for key in keys), []).append(each)
    return groups


def _label(keys: list[str], values: tuple[Any, ...]) -> str:
    pairs = zip(keys, map(cell_text, values), strict=True)
    return ", ".join(text if key == "estimator" else f"{key} = {text}" for key, text in pairs)


def _looks(keys: list[str], rows: list[Row]) -> dict[tuple[Any, ...], dict[str, str]]:
    """The first of the `keys` sets a curve's colour and marker, and the others its dashes."""
    firsts, others = (enumerate(_grouped(rows, each)) for each in (keys[:1], keys[1:]))
    return {
        first + other: {
            "color": COLOURS[index % len(COLOURS)],
            # Once the colours or the dashes are used up, the markers move on.
            "marker": MARKERS[(index + index // len(COLOURS) + 3 * (variant // len(_DASHES))) % len(MARKERS)],
            "linestyle": _DASHES[variant % len(_DASHES)],
        }
        for (index, first), (variant, other) in product(firsts, others)
    }


def _draw(axes: Axes, points: list[Row], x: str, column: str, look: dict[str, Any]) -> Any:
    """Return the curve's line.

    An error rate of 0 has no place on a logarithmic axis. Beside a point with errors, an open triangle marks
    its upper bound.
    """
    if isinstance(points[0][x], str):
        look = look | {"linestyle": "none"}
    else:
        points = sorted(points, key=lambda each: each[x])
    places = [each[x] for each in points]
    values, lows, highs = (
        np.array([each.get(column + end, np.nan) for each in points]) for end in ("", "_low", "_high")
    )
    if metric_of(column).kind == "errors":
        clean = values == 0
        marked = clean & (np.convolve(~clean, [1, 0, 1])[1:-1] > 0)
        axes.plot(places, np.where(marked, highs, np.nan), "v", color=look["color"], fillstyle="none")
        lows[clean] = values[clean] = np.nan
    axes.vlines(places, lows, highs, color=look["color"], alpha=0.5)
    return axes.plot(places, values, markersize=4, **look)[0]


def _scale_error_rates(axes: Axes, column: str, rows: list[Row]) -> None:
    rates = [each[column] for each in rows if each[column] > 0]
    bounds = [bound for each in rows if (bound := each.get(column + "_high", 0)) > 0]
    if rates:
        axes.set(yscale="log", ylim=(min(rates + bounds) / 3, min(3 * max(rates), 1.2)))
    else:
        axes.text(0.5, 0.5, "no errors at any point", ha="center", transform=axes.transAxes)


def _scale_x(axes: Axes, values: list[Any]) -> None:
    """Logarithmic for values such as 16, 32, 64 and 128, and with whole ticks for whole numbers."""
    if isinstance(values[0], str):
        for each in axes.figure.axes:
            each.tick_params("x", labelrotation=20)
    elif len(values) > 3 and min(values) > 0 and np.diff(np.log(sorted(values))).min() >= np.log(1.9):
        axes.set_xscale("log")
        axes.set_xticks(values, list(map(cell_text, values)))
        axes.set_xticks([], minor=True)
    elif all(float(value).is_integer() for value in values):
        axes.locator_params("x", integer=True, steps=[1, 2, 5, 10])

"""Charts: the same data as a PNG and as a CSV."""

import csv
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from peach_mimo.files.atomic import replacing

# The colours are Okabe and Ito's, which colour-blind readers can tell apart.
BLUE = "#0072B2"
# A colour and a marker for the first word of a curve's name, so that an estimator keeps its look.
_LOOKS = {
    "MMSE": ("#000000", ""),
    "MVU": ("#999999", "x"),
    "Diagonalized": ("#009E73", "^"),
    "PEACH": ("#E69F00", "s"),
    "W-PEACH": ("#D55E00", "o"),
    "Online": ("#CC79A7", "+"),
    "Angular": ("#56B4E9", "d"),
    "Preconditioned": (BLUE, "."),
}
_DASHES = ("-", "--", ":", "-.")
_SHAPES = "ovP^"
_LEGEND_INCHES = 2.6


@dataclass
class Chart:
    """Curves in panels: `panels[panel][curve][x]` is y. A curve's name begins with its estimator's."""

    title: str
    x_label: str
    y_label: str
    log_x: bool = False
    log_y: bool = False
    panels: dict[str, dict[str, dict[float, float]]] = field(default_factory=dict)

    def add(self, panel: str, curve: str, x: float, y: float) -> None:
        self.panels.setdefault(panel, {}).setdefault(curve, {})[x] = float(y)

    def save(self, stem: Path) -> None:
        with (
            replacing(stem.with_suffix(".csv")) as path,
            path.open("w", newline="", encoding="utf-8") as file,
        ):
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(["panel", "curve", self.x_label, self.y_label])
            for panel, curves in self.panels.items():
                writer.writerows(
                    [panel, name, x, f"{y:.7g}"] for name in curves for x, y in curves[name].items()
                )
        save_figure(self._draw(), stem.with_suffix(".png"))

    def _draw(self) -> Figure:
        panel_inches = 4 if len(self.panels) > 1 else 5.6
        figure = new_figure(self.title, _LEGEND_INCHES + panel_inches * len(self.panels), 4.2)
        row = figure.subplots(1, len(self.panels), squeeze=False)[0]
        legend = {}
        for axes, (panel, curves) in zip(row, self.panels.items(), strict=True):
            drawn = Counter[str]()  # how many curves each estimator has in this panel so far
            for name, points in curves.items():
                estimator = name.replace(",", " ").split()[0]
                look = _look(estimator, drawn[estimator], len(points))
                (legend[name],) = axes.plot(list(points), list(points.values()), **look)
                drawn[estimator] += 1
            axes.set(title=panel, xlabel=self.x_label, xscale="log" if self.log_x else "linear")
            axes.set(yscale="log" if self.log_y else "linear")
            if not self.log_x:
                axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, steps=[1, 2, 5, 10]))
            axes.grid(alpha=0.3)
        row[0].set_ylabel(self.y_label)
        figure.legend(legend.values(), legend, loc="outside right center", frameon=False)
        return figure


def _look(estimator: str, variant: int, points: int) -> dict[str, Any]:
    """An estimator's curves share their colour. Lines differ by their dashes, and single points by shape."""
    colour, marker = _LOOKS.get(estimator, ("#555555", "*"))
    variant %= len(_DASHES)
    if points == 1:
        return {"color": colour, "linestyle": "none", "marker": _SHAPES[variant], "markersize": 7}
    return {"color": colour, "linestyle": _DASHES[variant], "marker": marker, "markersize": 4}


def new_figure(title: str, width: float, height: float) -> Figure:
    """The sizes are in inches. It is not pyplot's, and so needs no display."""
    figure = Figure((width, height), layout="constrained")
    figure.suptitle(title)
    return figure


def save_figure(figure: Figure, path: Path) -> None:
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=90, format=path.suffix[1:] or "png")

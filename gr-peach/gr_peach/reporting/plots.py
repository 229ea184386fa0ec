"""Charts: the same data as a PNG and as a CSV."""

import csv
from dataclasses import dataclass, field
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from peach_mimo.files.atomic import replacing

BLUE = "#0072B2"
# Okabe and Ito's palette, which colour-blind readers can tell apart. An estimator keeps its look everywhere.
_LOOKS = {
    "MMSE": ("#000000", ""),
    "MVU": ("#999999", "x"),
    "Diagonalized": ("#009E73", "^"),
    "PEACH": ("#E69F00", "s"),
    "W-PEACH": ("#D55E00", "o"),
    "Online": ("#CC79A7", "+"),
    "Angular": ("#56B4E9", "d"),
    "Channel": ("#0072B2", "d"),
    "Preconditioned": ("#0072B2", "."),
    "gr-peach": ("#0072B2", "o"),
    "least": ("#999999", "x"),
    "true": ("#000000", ""),
}
_DASHES = ("-", "--", ":", "-.")


@dataclass
class Chart:
    """Curves in panels. A curve's name begins with its estimator's."""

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
        figure = Figure(
            (2.6 + (4 if len(self.panels) > 1 else 5.6) * len(self.panels), 4.2), layout="constrained"
        )
        row = figure.subplots(1, len(self.panels), squeeze=False)[0]
        legend = {}
        for axes, (panel, curves) in zip(row, self.panels.items(), strict=True):
            families = [name.replace(",", " ").split()[0] for name in curves]
            for index, (name, points) in enumerate(curves.items()):
                colour, marker = _LOOKS.get(families[index], ("#555555", "*"))
                dash = _DASHES[families[:index].count(families[index]) % len(_DASHES)]
                if len(points) == 1:
                    marker = "ovP^"[_DASHES.index(dash)]
                style = dash if len(points) > 1 else "none"
                (legend[name],) = axes.plot(
                    list(points),
                    list(points.values()),
                    c=colour,
                    ls=style,
                    marker=marker,
                    ms=4 if len(points) > 1 else 7,
                )
            axes.set(title=panel, xlabel=self.x_label, xscale="log" if self.log_x else "linear")
            axes.set(yscale="log" if self.log_y else "linear")
            if not self.log_x:
                axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, steps=[1, 2, 5, 10]))
            axes.grid(alpha=0.3)
        row[0].set_ylabel(self.y_label)
        figure.suptitle(self.title)
        figure.legend(legend.values(), legend, loc="outside right center", frameon=False)
        return figure


def new_figure(title: str, width: float, height: float) -> Figure:
    """The sizes are in inches. It is not pyplot's, and so needs no display."""
    figure = Figure((width, height), layout="constrained")
    figure.suptitle(title)
    return figure


def save_figure(figure: Figure, path: Path) -> None:
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=90, format=path.suffix[1:] or "png")

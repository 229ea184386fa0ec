"""`gr-peach demo cell`: one narrow band, in which each user has its own angle and power."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from peach_mimo.learning.window import MIN_FRAMES
from peach_mimo.scenarios import Cell
from peach_mimo.scenarios.score import Score

from ..reporting.output import table
from .scores import HEADER, Settings, defaults, draw_users, halves, run, score_cells, score_figures

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DEFAULTS = defaults(Cell, "n_rx", "n_tx", "snr_db", "power_range_db", "degree") | {"frames": 1000}
_LABELS = {
    "mvu": "least squares",
    "wpeach": "W-PEACH, one polynomial",
    "wpeach_per_user": "W-PEACH, one for each user",
    "mmse": "MMSE",
    "learned": "gr-peach",
}
_STATISTICS = dict.fromkeys(_LABELS, "true") | {"mvu": "none", "learned": "learned"}


def _title(settings: Settings) -> str:
    strongest_db = settings["snr_db"] + settings["power_range_db"] * (settings["n_tx"] > 1)
    return (
        "{n_rx} antennas, {n_tx} users at SNRs from {0:g} to {snr_db:g} dB, degree {degree}, {frames} frames"
    ).format(strongest_db, **settings)


def measure(settings: Settings) -> dict[str, Score]:
    return run(Cell, settings, list(_LABELS), **halves(settings["frames"], 2 * MIN_FRAMES))


def figures(scores: dict[str, Score]) -> dict[str, dict[str, Any]]:
    return {name: score_figures(score) for name, score in scores.items()}


def text(settings: Settings, scores: dict[str, Score]) -> str:
    rows = [[_LABELS[name], _STATISTICS[name], *score_cells(score)] for name, score in scores.items()]
    return (
        f"{_title(settings)}\n\n{table(['estimator', 'statistics', *HEADER], rows)}\n\n"
        "gr-peach learns from the noisy pilots in the first half of the frames. The second half is scored.\n"
        "The SINR is that of the data, after the MMSE combiner."
    )


def draw(settings: Settings, scores: dict[str, Score]) -> Figure:
    from ..reporting import plots

    figure = plots.new_figure(_title(settings), 11, 4.8)
    panels = figure.subplots(1, 2)
    labels = _LABELS | {"mmse": "MMSE, true statistics", "learned": "gr-peach, learned statistics"}
    draw_users(panels, {labels[name]: score for name, score in scores.items()})
    for panel in panels:
        panel.set_xlabel("user, from the strongest to the weakest")
    return figure

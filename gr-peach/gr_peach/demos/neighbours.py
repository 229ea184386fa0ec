"""`gr-peach demo neighbours`: 5G NR users, and as many of a neighbouring cell on the same PRBs.

The first half of the slots is left to learning. The same slots of the second half are scored in every case.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

import peach_mimo as pm
from peach_mimo.scenarios import Neighbours
from peach_mimo.scenarios.neighbours import SILENT_PERIOD
from peach_mimo.scenarios.score import Score

from ..reporting.output import progress, table
from . import nr
from .scores import Settings, defaults, halves, run, score_figures

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DEFAULTS = defaults(
    Neighbours, "n_rx", "n_tx", "snr_db", "speed_kmh", "mcs", "neighbour_power_db", "neighbour_angle_deg"
) | {"frames": 16}
_CASES = {"unknown": "unknown", "known": "known", "reused": "reused", "reused_not_told": "reused, not told"}
_LABELS = {
    "least_squares": "least squares",
    "wpeach": "W-PEACH",
    "auto": "gr-peach",
    "true_channel": "true channels",
}
_NAMES = {"least_squares": "mvu", "auto": "grid"}  # in JSON, where they differ

Scores = dict[str, dict[str, Score]]  # by case, and then by estimator


def _title(settings: Settings) -> str:
    return (
        "{0}\n{n_tx} neighbours at {neighbour_power_db:g} dB over our users, "
        "each {neighbour_angle_deg:g} degrees from the user on its DM-RS port"
    ).format(nr.title(settings), **settings)


def measure(settings: Settings) -> Scores:
    scores, slots = {}, halves(settings["frames"], 2)  # The first slot may be silent.
    with progress(len(_CASES), "case") as bar:
        for case in _CASES:
            scores[case] = run(Neighbours, settings, list(_LABELS), pilots=case, **slots)
            bar.update()
    return scores


def figures(scores: Scores) -> dict[str, dict[str, Any]]:
    def with_sinrs(score: Score) -> dict[str, Any]:
        sinrs = {"sinr_db": float(score.user_sinr_db.mean()), "stated_sinr_db": score.stated_sinr_db}
        return score_figures(score) | sinrs

    return {
        case: {_NAMES.get(name, name): with_sinrs(score) for name, score in own.items()}
        for case, own in scores.items()
    }


def _cells(score: Score) -> list[str]:
    nmse_db = score.nmse_db if score.has_error else np.nan
    values = nmse_db, score.user_sinr_db.mean(), score.user_sinr_db.min(), score.stated_sinr_db
    return [f"{value:.1f} dB" if np.isfinite(value) else "-" for value in values]


def text(settings: Settings, scores: Scores) -> str:
    rows = [
        [f"{_CASES[case]}: {_LABELS[name]}", *_cells(score)]
        for case, own in scores.items()
        for name, score in own.items()
    ]
    header = ["neighbours' pilots: estimator", "NMSE", "measured SINR", "of the worst user", "stated SINR"]
    return (
        f"{_title(settings)}\n\n{table(header, rows)}\n\n"
        "Unknown and known pilots have another sequence than ours, and reused pilots are ours. For known\n"
        "and reused pilots the receiver has the neighbours' grants. For reused pilots our users are also\n"
        f"silent in 1 slot of {SILENT_PERIOD}. SINRs are means over the users. The true channels are those\n"
        "of both cells. The first half of the slots is left to learning."
    )


def draw(settings: Settings, scores: Scores) -> Figure:
    from ..reporting import plots

    figure = plots.new_figure(_title(settings), 13, 4.6)
    panels = figure.subplots(1, len(scores), sharey=True)
    for panel, (case, own) in zip(panels, scores.items(), strict=True):
        pm.plot.user_errors({_LABELS[name]: score.user_sinr_db for name, score in own.items()}, panel)
        panel.set(title=_CASES[case], ylabel="measured SINR (dB)")
        panel.label_outer()
        panel.get_legend().remove()
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    return figure

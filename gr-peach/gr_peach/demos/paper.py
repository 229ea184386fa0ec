"""`gr-peach demo`: the paper's pilot-contamination scenario, run as a flowgraph."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING

from peach_mimo import checks, paper_link

from ..comparing import comparison
from ..comparing.comparison import Errors
from ..reporting.output import LABELS
from ..running import flowgraph
from .scores import Settings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MMSE_BLOCKS = ("mmse_estimator", "mmse_truth", "mmse_probe")

DEFAULTS = {
    "n_rx": 100,
    "n_tx": 10,
    "snr_db": 5.0,
    "contamination": 0.1,
    "degree": 4,
    "frames": 3000,
    "seed": 0,
}


def _title(settings: Settings) -> str:
    return (
        "{n_rx} x {n_tx} antennas, SNR {snr_db:g} dB, contamination {contamination:g}, degree {degree}, "
        "{frames} frames"
    ).format(**settings)


def measure(settings: Settings) -> Errors:
    # The blocks would refuse these too, but only after the flowgraph has been compiled.
    checks.integer("frames", settings["frames"], 1, 10**12)
    checks.integer("degree", settings["degree"], 0, checks.MAX_DEGREE)
    link = paper_link(*(settings[name] for name in ("n_rx", "n_tx", "snr_db", "contamination")))
    too_large_for_mmse = bool(link.interferers) and link.n_rx * link.n_tx > checks.MAX_DENSE
    with flowgraph.logs_to_stderr():
        _, top_block_class = flowgraph.build(
            flowgraph.example("pilot_contamination"), without=_MMSE_BLOCKS if too_large_for_mmse else ()
        )
        top_block = top_block_class(**settings)
        if too_large_for_mmse:
            print(
                f"MMSE is left out: its dense filter is limited to {checks.MAX_DENSE} values", file=sys.stderr
            )
        return comparison.compare(top_block, settings["frames"])


def figures(scores: Errors) -> Errors:
    return scores


def text(settings: Settings, scores: Errors) -> str:
    return f"{_title(settings)}\n\n{comparison.error_table(scores)}"


def draw(settings: Settings, scores: Errors) -> Figure:
    from ..reporting import plots

    figure = plots.new_figure(_title(settings), 8, 4.2)
    axes = figure.subplots()
    labels = [LABELS[name] for name in scores]
    measured = [errors["measured_nmse_db"] for errors in scores.values()]
    predicted = [errors["predicted_nmse_db"] for errors in scores.values()]
    bars = axes.barh(labels, measured, 0.6, color=plots.BLUE, alpha=0.7, label="measured")
    axes.bar_label(bars, fmt="%.2f", padding=8)
    axes.plot(predicted, labels, "kD", ms=5, label="predicted")
    axes.set_xlabel("NMSE (dB); further left is better")
    axes.margins(x=0.12)
    axes.invert_yaxis()
    axes.grid(axis="x", alpha=0.3)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure

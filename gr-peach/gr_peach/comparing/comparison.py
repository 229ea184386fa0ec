"""Scores the estimators of a flowgraph in which each NAME_estimator feeds a NAME_probe."""

from typing import Any

from peach_mimo.metrics import decibels

from ..reporting.output import LABELS, print_json, table
from ..running.flowgraph import run_to_end


def compare(top_block: Any, frames: int, truth: Any = None) -> dict[str, dict[str, float]]:
    names = [name for name in LABELS if hasattr(top_block, f"{name}_probe")]
    probes = [getattr(top_block, f"{name}_probe") for name in names]
    run_to_end(top_block, lambda: min(probe.frames() for probe in probes), frames)
    return {
        name: {
            "measured_nmse_db": float(decibels(probe.nmse())),
            "predicted_nmse_db": float(
                decibels(getattr(top_block, f"{name}_estimator").estimator().nmse(truth))
            ),
        }
        for name, probe in zip(names, probes, strict=True)
    }


def report(title: str, document: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print_json(document)
        return
    header, estimators = ["estimator", "measured NMSE", "predicted NMSE"], document["estimators"]
    rows = [
        [LABELS[name], f"{figures['measured_nmse_db']:.2f} dB", f"{figures['predicted_nmse_db']:.2f} dB"]
        for name, figures in estimators.items()
    ]
    if all("worst_user" in figures for figures in estimators.values()):
        header.append("worst user's NMSE")
        for row, figures in zip(rows, estimators.values(), strict=True):
            row.append("{worst_user_nmse_db:.2f} dB (user {worst_user})".format(**figures))
    print(title, table(header, rows), sep="\n\n")

"""Scores the estimators of a flowgraph in which each NAME_estimator feeds a NAME_probe."""

from typing import Any

import peach_mimo as pm
from peach_mimo.metrics import decibels

from ..reporting.output import LABELS, table
from ..running.flowgraph import run_to_end

# For each estimator's name in LABELS: "measured_nmse_db" and "predicted_nmse_db", and for a wideband channel
# also "worst_user_index" and "worst_user_nmse_db".
Errors = dict[str, dict[str, Any]]


def compare(top_block: Any, frames: int, truth: pm.Link | None = None) -> Errors:
    """Run the flowgraph to its end. Errors are predicted under `truth`, or else under each one's own link."""
    probes = {
        name: getattr(top_block, f"{name}_probe") for name in LABELS if hasattr(top_block, f"{name}_probe")
    }
    run_to_end(top_block, lambda: min(probe.frames() for probe in probes.values()), frames)
    errors = {}
    for name, probe in probes.items():
        estimator = getattr(top_block, f"{name}_estimator").estimator()
        errors[name] = {
            "measured_nmse_db": float(decibels(probe.nmse())),
            "predicted_nmse_db": float(decibels(estimator.nmse(truth))),
        }
    return errors


def error_table(errors: Errors) -> str:
    header = ["estimator", "measured NMSE", "predicted NMSE"]
    rows = [
        [LABELS[name], f"{figures['measured_nmse_db']:.2f} dB", f"{figures['predicted_nmse_db']:.2f} dB"]
        for name, figures in errors.items()
    ]
    if all("worst_user" in figures for figures in errors.values()):
        header.append("worst user's NMSE")
        for row, figures in zip(rows, errors.values(), strict=True):
            row.append("{worst_user_nmse_db:.2f} dB (user {worst_user_index})".format(**figures))
    return table(header, rows)

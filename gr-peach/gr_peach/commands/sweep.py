"""Simulate a scenario over a grid of settings. Write the results as a CSV, and plot them.

The settings are a small TOML file, in which each list is swept. docs/sweeps.md has all keys.

  scenario = "nr"                  # or paper, cell, neighbours, downlink
  estimator = ["auto", "least_squares", "true_channel"]
  snr_db = [-10, -8, -6, -4]
  n_rx = 32

An interrupted sweep resumes when it is run again. The results do not depend on the workers.

example: gr-peach sweep degree
example: gr-peach sweep mine.toml --out results.csv --scheduler tcp://127.0.0.1:8786
"""

import argparse
import sys
from pathlib import Path

from peach_mimo.sweeps.plan import EXAMPLES, Plan, read_plan
from peach_mimo.sweeps.sweep import outputs, run_plan
from peach_mimo.sweeps.table import Row, cell_text, metric_of

from ..reporting.output import add_json_flag, print_json, table


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("settings", metavar="FILE.toml", help=f"or an example: {', '.join(EXAMPLES)}")
    parser.add_argument(
        "--out",
        type=Path,
        metavar="FILE.csv",
        help="the plot and the finished trials go beside it (default: the sweep's name, in this folder)",
    )
    parser.add_argument("--workers", type=int, help="processes on this machine (default: one for each core)")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on the workers of this Dask scheduler")
    add_json_flag(parser)


def run(arguments: argparse.Namespace) -> None:
    plan = read_plan(arguments.settings)
    out = arguments.out or Path(Path(arguments.settings).stem + ".csv")
    _, picture, journal = outputs(out)
    try:
        rows = run_plan(plan, out, arguments.workers, arguments.scheduler)
    except KeyboardInterrupt:
        if journal.exists():
            print(f"The finished trials are in {journal}. The same command resumes.", file=sys.stderr)
        raise
    if arguments.json:
        print_json({"csv": str(out), "plot": str(picture), "rows": rows})
    else:
        print(f"{_summary(plan, rows)}\n\nWrote {out} and {picture}, from the settings in {plan.source}")


def _summary(plan: Plan, rows: list[Row]) -> str:
    """The swept settings, and the plotted metrics with their intervals."""
    keys = [*(plan.axes or ["estimator"]), "trials"]
    header = keys + [title for metric in plan.metrics for title in (metric, "95% interval")]
    lines = [
        [cell_text(row[key]) for key in keys] + [cell for each in plan.metrics for cell in _cells(row, each)]
        for row in rows
    ]
    return table(header, lines)


def _cells(row: Row, metric: str) -> tuple[str, str]:
    form = "#.3g" if metric_of(metric).kind == "errors" else ".2f"
    value, low, high = (format(row.get(metric + end, float("nan")), form) for end in ("", "_low", "_high"))
    return value.replace("nan", "-"), "-" if low == "nan" else f"{low} to {high}"

"""A sweep's result: a row for each point, with all its settings. docs/formats.md describes the columns."""

import csv
import math
from pathlib import Path
from typing import Any

import numpy as np

from ..files.atomic import replacing
from ..scenarios.cell_file import CellFile
from ..scenarios.score import METRICS, Metric
from .intervals import measured
from .point import Point

Row = dict[str, Any]

WORST = "_worst_user"  # ends the name of a metric's column for the worst user
_VERSION = 1
_START_BYTES = 16  # of a table, which hold its first heading even if a spreadsheet has saved it again
_DIGITS = 6  # significant ones, of a measured value
_COUNTED = {"ber": "bit", "bler": "block"}


def metric_of(column: str) -> Metric:
    """What a column measures, over all users or for the worst."""
    return METRICS[column.removesuffix(WORST)]


def row(scenario: str, point: Point) -> Row:
    found: Row = {"scenario": scenario}
    found |= {
        key: str(value) if isinstance(value, CellFile) else value for key, value in point.settings.items()
    }
    found["trials"] = len(point.trials)
    for name in point.scenario.METRICS:
        sums = np.array([trial[name] for trial in point.trials])
        for suffix, value in zip(("", "_low", "_high", WORST), measured(METRICS[name], sums), strict=True):
            found[name + suffix] = float(f"{value:.{_DIGITS}g}")
        if unit := _COUNTED.get(name):
            found[f"{unit}_errors"], found[f"{unit}s"] = map(int, sums.sum((0, 2)))
    return found | {"version": _VERSION}


def check_replaceable(path: Path) -> None:
    """The output's default name is that of the sweep's file, which a file of the user's own may share."""
    if path.is_file():
        with path.open("rb") as file:
            start = file.read(_START_BYTES)
        if start and b"scenario" not in start:
            raise ValueError(f"{path} exists, and is not a sweep's table; choose another output")


def save_csv(path: Path, rows: list[Row]) -> None:
    with replacing(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(rows[0])
        writer.writerows(map(cell_text, each.values()) for each in rows)


def cell_text(value: Any) -> str:
    """Empty for a value that does not exist, and with no ".0" on a whole number."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)

"""Tables, JSON and progress bars."""

import argparse
import json
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from tqdm import tqdm

from peach_mimo.files.atomic import check_output

LABELS = {
    "mmse": "MMSE",
    "mvu": "MVU",
    "diagonalized": "Diagonalized",
    "peach": "PEACH",
    "wpeach": "W-PEACH",
    "angular": "Angular",
    "preconditioned": "Preconditioned",
    "grid": "Grid",
}


def add_json_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON document instead of text")


def check_plot_path(path: Path) -> None:
    """Refuse, before any work is done, a plot that could not be saved."""
    check_output(path)
    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"the plot {path} must end in .png, .pdf or .svg")


def print_json(document: Any) -> None:
    print(json.dumps(_finite(document), indent=2, allow_nan=False))


def _finite(value: Any) -> Any:
    """JSON has no NaN; a figure that does not exist becomes null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Columns of text: the first aligned left, the others right."""
    lines = [header, *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "   ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]).rstrip()
        for line in lines
    )


def progress(total: int | None, unit: str, items: Iterable[Any] | None = None) -> Any:
    """A bar on standard error, shown only on a terminal. A loop over it gives the `items`."""
    return tqdm(items, total=total, unit=unit, disable=None, leave=False)

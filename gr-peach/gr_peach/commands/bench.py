"""Measure speed and memory on this machine, and say which targets are met.

docs/performance.md describes the method. It takes five to twenty minutes; close other programs first.

example: gr-peach bench --only period
"""

import argparse
import os
import platform
from dataclasses import asdict
from importlib import import_module
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_info

from peach_mimo.files.atomic import check_output

from ..benchmark import wideband
from ..benchmark.measure import Figure
from ..reporting.output import add_json_flag, print_json, progress, table
from ..running import runtime
from ..running.flowgraph import logs_to_stderr

_SECTIONS = (
    "period",
    "tradeoff",
    "regimes",
    "scale",
    "wideband",
    "replay",
    "nr",
    "neighbours",
    "downlink",
    "growth",
    "sweep",
    "stream",
    "chain",
    "live",
)
_IN_FLOWGRAPHS = {"stream", "live"}
_ON_A_CELL = ("wideband", "nr", "downlink")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--only", nargs="+", choices=_SECTIONS, default=_SECTIONS, help="the sections to run")
    parser.add_argument(
        "--plot", type=Path, metavar="FILE.png", help="draw error against time, with a CSV beside it"
    )
    parser.add_argument(
        "--sionna", type=Path, metavar="PYTHON", help="an interpreter that has Sionna, to compare with"
    )
    parser.add_argument(
        "--cell",
        type=Path,
        metavar="FILE",
        help="path gains of 8 users for wideband, nr and downlink, instead of drawn ones",
    )
    add_json_flag(parser)


def run(arguments: argparse.Namespace) -> None:
    names = _sections(arguments)
    if _IN_FLOWGRAPHS.intersection(names):
        runtime.require_gnuradio()
    if arguments.plot:
        check_output(arguments.plot)
    if arguments.cell:
        wideband.load_cell(arguments.cell)  # A bad file is refused before minutes of other sections.
    options = dict.fromkeys(_ON_A_CELL, (arguments.sionna, arguments.cell)) | {
        "tradeoff": (arguments.sionna, arguments.plot)
    }
    sections: dict[str, list[Figure]] = {}
    with progress(len(names), "section") as bar, logs_to_stderr():
        for name in names:
            bar.set_description(name)
            sections[name] = import_module(f"..benchmark.{name}", __package__).measure(*options.get(name, ()))
            bar.update()
    machine = _machine()
    if arguments.json:
        rows = {name: [asdict(f) | {"met": f.met} for f in figures] for name, figures in sections.items()}
        print_json({"machine": machine, "sections": rows})
        return
    print(", ".join(f"{key} {value}" for key, value in machine.items()))
    for name, figures in sections.items():
        for case, group in groupby(figures, lambda figure: figure.case):
            print("", table([f"{name}: {case}", "", "", ""], map(_row, group)), sep="\n")


def _sections(arguments: argparse.Namespace) -> list[str]:
    """Those asked for, and those without which an option would do nothing."""
    names = list(arguments.only)
    if arguments.cell and not set(_ON_A_CELL).intersection(names):
        names.append("wideband")
    if arguments.plot or (arguments.sionna and not {"wideband", "nr"}.intersection(names)):
        names.append("tradeoff")
    return list(dict.fromkeys(names))


def _row(figure: Figure) -> list[str]:
    bound = f"≥ {figure.at_least:g}" if figure.at_least is not None else f"≤ {figure.at_most or 0:g}"
    target = "" if figure.met is None else f"target {bound}: {'met' if figure.met else 'MISSED'}"
    value = f"{figure.value:.0f}" if abs(figure.value) >= 100 else f"{figure.value:.3g}"
    return [f"  {figure.name}", f"{value} {figure.unit}", figure.accuracy, target]


def _machine() -> dict[str, Any]:
    libraries = [f"{i['internal_api']} {i['version']}" for i in threadpool_info() if i["user_api"] == "blas"]
    return {
        "cores": os.cpu_count(),
        "python": platform.python_version(),
        "numpy": np.__version__,
        "blas": libraries[0] if libraries else "unknown",
    }

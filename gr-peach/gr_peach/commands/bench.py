"""Measure speed and memory on this machine, and say which targets are met.

docs/performance.md describes the method. Close other programs first.

example: gr-peach bench --only period
"""

import argparse
import os
import platform
from dataclasses import asdict
from importlib import import_module
from itertools import groupby
from typing import Any

import numpy as np
from threadpoolctl import threadpool_info

from ..benchmark.measure import Figure
from ..output import add_json_flag, print_json, progress, table

_SECTIONS = ("period", "scale")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--only", nargs="+", choices=_SECTIONS, default=_SECTIONS, help="the sections to run")
    add_json_flag(parser)


def run(arguments: argparse.Namespace) -> None:
    sections: dict[str, list[Figure]] = {}
    with progress(len(arguments.only), "section") as bar:
        for name in arguments.only:
            sections[name] = import_module(f"..benchmark.{name}", __package__).measure()
            bar.update()
    machine = _machine()
    if arguments.json:
        rows = {name: [asdict(f) | {"met": f.met} for f in figures] for name, figures in sections.items()}
        print_json({"machine": machine, "sections": rows})
        return
    print(", ".join(f"{key} {value}" for key, value in machine.items()))
    for name, figures in sections.items():
        for case, group in groupby(figures, lambda figure: figure.case):
            print("", table([f"{name}: {case}", "", ""], map(_row, group)), sep="\n")


def _row(figure: Figure) -> list[str]:
    bound = f"≥ {figure.at_least:g}" if figure.at_least is not None else f"≤ {figure.at_most or 0:g}"
    target = "" if figure.met is None else f"target {bound}: {'met' if figure.met else 'MISSED'}"
    value = f"{figure.value:.0f}" if abs(figure.value) >= 100 else f"{figure.value:.3g}"
    return [f"  {figure.name}", f"{value} {figure.unit}", target]


def _machine() -> dict[str, Any]:
    libraries = [f"{i['internal_api']} {i['version']}" for i in threadpool_info() if i["user_api"] == "blas"]
    return {
        "cores": os.cpu_count(),
        "python": platform.python_version(),
        "numpy": np.__version__,
        "blas": libraries[0] if libraries else "unknown",
    }

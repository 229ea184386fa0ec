"""The finished trials of a sweep, one JSON object to a line, so that an interrupted sweep resumes."""

import json
import os
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from ..scenarios.cell_file import CellFile
from .plan import Plan
from .point import Point, Trial

_FORMAT = "gr-peach sweep trials"
_VERSION = 1


class Journal:
    """Opening it hands the trials that the file has to their points in the `plan`.

    A trial is stored with all its settings, and counts only for the point that has just those. A plan may
    add values to a list or drop some. If it has changed a setting instead, the file is refused, since it is
    then another sweep's. Another `release` may only read the file.
    """

    def __init__(self, path: Path, plan: Plan, release: str) -> None:
        self._path, self._plan = path, plan
        self._header = {"format": _FORMAT, "version": _VERSION, "release": release, "scenario": plan.scenario}
        content = path.read_bytes() if path.exists() else b""
        whole = content[: content.rfind(b"\n") + 1]  # A kill may have cut the last line short.
        self._resume(whole.splitlines())
        self._has_header = bool(whole)
        if len(whole) < len(content):
            os.truncate(path, len(whole))

    def _resume(self, lines: list[bytes]) -> None:
        points, releases = {_key(_identity(point)): point for point in self._plan.points}, set()
        stored: dict[str, set[Any]] = {}  # each setting's values
        for number, line in enumerate(lines, 1):
            try:
                entry, problem = json.loads(line), ""
                if number == 1 or "format" in entry:  # Two runs at once may both have written a header.
                    problem = self._other_header(entry)
                    releases.add(entry["release"])
                else:
                    for key, value in entry["settings"].items():
                        stored.setdefault(key, set()).add(value)
                    if point := points.get(_key(entry["settings"])):
                        point.add(int(entry["trial"]), _checked(entry["sums"], point))
            except (ValueError, KeyError, TypeError, AttributeError):
                problem = f"is damaged in line {number}, or is not a sweep's"
            if problem:
                self._refuse(problem)
        self._check_settings(stored)
        others = releases - {self._header["release"]}
        if others and not all(point.is_done for point in self._plan.points):
            self._refuse(f"has trials of the release {others.pop()}, which must not be mixed with new ones")

    def _refuse(self, problem: str) -> NoReturn:
        raise ValueError(
            f"{self._path} {problem}. Choose another output, or delete that file to start afresh"
        )

    def _other_header(self, header: dict[str, Any]) -> str:
        if header["format"] != _FORMAT or header["version"] > _VERSION:
            return "is not a sweep's, or is from a later release"
        if header["scenario"] != self._plan.scenario:
            return f"has trials of the scenario {header['scenario']}, which must not be mixed in"
        return ""

    def _check_settings(self, stored: dict[str, set[Any]]) -> None:
        ours = [_identity(point) for point in self._plan.points]
        changed = [
            f"{key} = {', '.join(sorted(map(str, values)))}"
            for key, values in stored.items()
            if values.isdisjoint(each.get(key) for each in ours)
        ]
        if changed:
            self._refuse(f"has trials with other settings ({'; '.join(changed)}), which must not be mixed in")

    def add(self, point: Point, number: int, trial: Trial) -> None:
        """It is on the disk when this returns."""
        entries = [{"settings": _identity(point), "trial": number, "sums": trial}]
        text = "".join(
            json.dumps(each) + "\n" for each in ([] if self._has_header else [self._header]) + entries
        )
        with self._path.open("ab") as file:
            file.write(text.encode())
            file.flush()
            os.fsync(file.fileno())
        self._has_header = True


def _identity(point: Point) -> dict[str, Any]:
    """Its settings, with a file's content as a part of its name."""
    return {
        key: f"{value} with the hash {value.digest}" if isinstance(value, CellFile) else value
        for key, value in point.settings.items()
    }


def _key(settings: dict[str, Any]) -> str:
    return json.dumps(settings, sort_keys=True)


def _checked(sums: dict[str, Any], point: Point) -> Trial:
    shape = 2, point.settings["n_tx"]
    return {name: np.array(sums[name], float).reshape(shape).tolist() for name in point.scenario.METRICS}

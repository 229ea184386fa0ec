"""What a sweep's file asks for. Every point is checked here, before any work starts."""

import math
import sys
from collections.abc import Mapping
from dataclasses import dataclass, fields
from difflib import get_close_matches
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from .. import checks
from ..files.atomic import PathLike
from ..files.decoding import decode
from ..files.variables import reading
from ..scenarios import SCENARIOS, Scenario
from ..scenarios.cell_file import CellFile
from ..scenarios.wideband import DRAWN
from .point import Point, StoppingRule
from .table import WORST

EXAMPLES = {path.stem: path for path in sorted(Path(__file__).with_name("examples").glob("*.toml"))}
_VERSION = 1
_MAX_POINTS = 10_000
_MAX_TRIALS = 10**6
_MAX_ERRORS = 10**15
_MAX_BYTES = 2**20  # A larger file is something else, given by mistake.
_MAX_PANELS = 8
_OWN_KEYS = ("version", "scenario", "errors", "min_trials", "max_trials", "plot", "x", "panels", "title")


@dataclass(frozen=True)
class Plan:
    """The `points` are all combinations of the `axes`: the settings that were given as lists."""

    scenario: str
    axes: list[str]
    points: list[Point]
    metrics: list[str]  # to plot
    x: str  # the setting along the plot's horizontal axis
    panels: str | None  # the setting that gets a panel for each value
    title: str
    source: Path | None  # the file that it was read from


def read_plan(settings: PathLike | Mapping[str, Any]) -> Plan:
    """From a dictionary, a file, or the name of an example."""
    if isinstance(settings, Mapping):
        return _plan(dict(settings), None)
    path = Path(settings) if Path(settings).is_file() else EXAMPLES.get(str(settings))
    if path is None:
        raise ValueError(f"the sweep {settings} is neither a file nor an example ({', '.join(EXAMPLES)})")
    with reading(path):
        checks.integer("the size of a sweep's file in bytes", path.stat().st_size, 0, _MAX_BYTES)
        given = _from_toml(decode(path.read_bytes()))
    try:
        return _plan(given, path)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _from_toml(text: str) -> dict[str, Any]:
    if sys.version_info >= (3, 11):
        import tomllib
    else:
        import tomli as tomllib
    try:
        return dict(tomllib.loads("\n".join(text.splitlines())))
    except tomllib.TOMLDecodeError as error:
        raise ValueError(
            f'it must be TOML, with lines such as scenario = "nr" and snr_db = [-5, 0.5]. {error}'
        ) from None


def _plan(given: dict[str, Any], source: Path | None) -> Plan:
    if checks.integer("version", given.get("version", 1), 1, 2**31) > _VERSION:
        raise ValueError("its format version is newer than this release reads; upgrade gr-peach")
    if "scenario" not in given:
        raise ValueError(
            f'it needs a line such as scenario = "nr", under no [heading]; there are {", ".join(SCENARIOS)}'
        )
    name = checks.choice("scenario", given["scenario"], SCENARIOS)
    kind = SCENARIOS[name]
    defaults = {"estimator": kind.ESTIMATORS[0], "seed": 0} | {f.name: f.default for f in fields(kind)}
    _check_keys(given, name, [*defaults, *_OWN_KEYS])
    if {"errors", "min_trials"} & given.keys() and not kind.error_metric():
        raise ValueError(f'the scenario "{name}" counts no errors, and so takes only max_trials')
    folder = source.parent if source else Path.cwd()
    values = {key: _values(key, given[key], defaults[key], folder) for key in given if key in defaults}
    if "cell" in values and (drawn := [key for key in DRAWN if key in values]):
        raise ValueError(f"a cell from a file has its own {drawn[0]}; leave that out")
    if (count := math.prod(map(len, values.values()))) > _MAX_POINTS:
        raise ValueError(f"the lists make {count} points, and a sweep may have {_MAX_POINTS}; shorten them")
    axes, rule = [key for key in values if len(values[key]) > 1], _rule(given)
    points = [
        _point(kind, defaults | dict(zip(values, each, strict=True)), axes, rule)
        for each in product(*values.values())
    ]
    x, panels = _layout(given, values, axes)
    title = given.get("title", f"scenario {name}")
    return Plan(name, axes, points, _plotted(given, kind), x, panels, str(title), source)


def _check_keys(given: dict[str, Any], scenario: str, known: list[str]) -> None:
    for key in given:
        if key not in known:
            raise ValueError(
                f'the scenario "{scenario}" has no key {key}.{_hint(key, known)} '
                f"Its keys are {', '.join(known)}"
            )


def _hint(key: str, known: list[str]) -> str:
    """What an unknown key may have meant."""
    if owners := [name for name, kind in SCENARIOS.items() if key in [each.name for each in fields(kind)]]:
        return f" That is a setting of {', '.join(owners)}."
    near = get_close_matches(str(key).lower(), known, 2)
    return f" Did you mean {' or '.join(near)}?" if near else ""


def _values(key: str, given: Any, default: Any, folder: Path) -> list[Any]:
    """A setting's values, of the type of its `default`, so that 5 and 5.0 are the same point."""
    if isinstance(given, Mapping):
        given = _steps(key, given)
    listed = given.tolist() if isinstance(given, np.ndarray | np.generic) else given
    listed = list(listed) if isinstance(listed, list | tuple | range) else [listed]
    values = [_value(key, each, default, folder) for each in listed]
    if not values or len(set(values)) < len(values):
        raise ValueError(f"{key} must list at least one value, and none twice, not {listed}")
    return values


def _value(key: str, value: Any, default: Any, folder: Path) -> Any:
    if key == "seed":
        return checks.seed(value)
    if isinstance(default, int | float):
        if isinstance(value, bool):
            raise ValueError(f"{key} must be a number, not {value}")
        number = checks.number(key, value) + 0.0  # which turns −0 into 0
        if isinstance(default, int) and not number.is_integer():
            raise ValueError(f"{key} must be a whole number, not {value}")
        return type(default)(number)
    if not isinstance(value, str | Path):
        raise ValueError(f"{key} must be a name in quotes, not {value!r}")
    return CellFile.open(str(value), folder) if key == "cell" else value


def _steps(key: str, given: Mapping[str, Any]) -> list[float]:
    if set(given) != {"from", "to", "step"}:
        raise ValueError(f"{key} must be a value, a list, or steps such as {{from = 0, to = 10, step = 2}}")
    first, last, step = (checks.number(f"{key}.{part}", given[part]) for part in ("from", "to", "step"))
    count = round((last - first) / step, 9) if step else -1  # Rounding must not lose the last value.
    if count < 0:
        sign = "negative" if last < first else "positive"
        raise ValueError(f"{key} needs a {sign} step to lead from {first:g} to {last:g}, not {step:g}")
    if count >= _MAX_POINTS:
        raise ValueError(f"{key} would have more than {_MAX_POINTS} values; take a larger step")
    return [round(first + index * step, 9) for index in range(int(count) + 1)]


def _rule(given: dict[str, Any]) -> StoppingRule:
    usual = StoppingRule()
    errors = checks.integer("errors", given.get("errors", usual.errors), 1, _MAX_ERRORS)
    least = checks.integer("min_trials", given.get("min_trials", usual.min_trials), 1, _MAX_TRIALS)
    most = checks.integer("max_trials", given.get("max_trials", max(least, usual.max_trials)), 1, _MAX_TRIALS)
    if least > most and "min_trials" in given:
        raise ValueError(f"min_trials is {least}, which is more than max_trials, {most}")
    return StoppingRule(errors, min(least, most), most)


def _point(kind: type[Scenario], settings: dict[str, Any], axes: list[str], rule: StoppingRule) -> Point:
    own = dict(settings)
    estimator, seed = own.pop("estimator"), own.pop("seed")
    if cell := settings.get("cell"):
        own |= {"n_rx": cell.n_rx, "n_tx": cell.n_tx}
        settings = settings | dict.fromkeys(DRAWN) | {"n_rx": cell.n_rx, "n_tx": cell.n_tx}
    try:
        scenario = kind(**own)
        scenario.check(estimator)
    except ValueError as error:
        where = ", ".join(f"{key} = {settings[key]}" for key in axes)
        raise ValueError(f"{error} (at the point {where})" if where else error) from None
    return Point(scenario, estimator, seed, settings, rule)


def _plotted(given: dict[str, Any], kind: type[Scenario]) -> list[str]:
    """By default the NMSE, and the last thing that the scenario measures."""
    names = given.get("plot", ["nmse_db", kind.METRICS[-1]])
    names = names if isinstance(names, list | tuple) and names else [names]
    known = [*kind.METRICS, *(name + WORST for name in kind.METRICS)]
    return list(dict.fromkeys(checks.choice("plot", name, known) for name in names))


def _layout(given: dict[str, Any], values: dict[str, list[Any]], axes: list[str]) -> tuple[str, str | None]:
    """The settings for `x` and `panels`. By default x is the longest list of numbers."""
    for key in "x", "panels":
        if key in given and given[key] not in axes:
            raise ValueError(
                f"{key} must name a setting that has a list of values, not {given[key]!r}; "
                f"this sweep has {', '.join(axes) or 'none'}"
            )
    if panels := given.get("panels"):
        checks.integer(f"the number of values of {panels}, for panels,", len(values[panels]), 1, _MAX_PANELS)
        if given.get("x") == panels:
            raise ValueError(f"x and panels both name {panels}; give them different settings")
    lengths = {
        key: (isinstance(values[key][0], int | float), len(values[key])) for key in axes if key != panels
    }
    usual = max(lengths, key=lengths.__getitem__, default="seed" if panels == "estimator" else "estimator")
    return given.get("x", usual), panels

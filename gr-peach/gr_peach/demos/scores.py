"""What the demos share: their settings, and a `Score` as JSON, as a table's cells and as a plot."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import peach_mimo as pm
from peach_mimo import checks
from peach_mimo.scenarios import Scenario, Uplink
from peach_mimo.scenarios.base import MAX_FRAMES
from peach_mimo.scenarios.score import Score

from ..reporting.output import progress

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Settings = Mapping[str, Any]

HEADER = ["NMSE", "worst user's NMSE", "worst user's SINR"]


def defaults(kind: type[Scenario], *names: str) -> dict[str, Any]:
    return {name: getattr(kind, name) for name in names} | {"seed": 0}


def run(kind: type[Scenario], settings: Settings, estimators: Sequence[str], **more: Any) -> dict[str, Score]:
    """One trial, with a bar over any slots. `more` has further or other settings."""
    arguments = {**settings, **more}
    seed = checks.seed(arguments.pop("seed"))
    scenario = kind(**arguments)
    if not isinstance(scenario, Uplink):
        return scenario.run(estimators, seed)
    with progress(scenario.warm_up + scenario.frames, "slot", scenario.slots(seed)) as slots:
        return scenario.score(estimators, slots)


def halves(frames: int, least: int) -> dict[str, int]:
    """The first half of the `frames` is left to learning, and the second is scored."""
    checks.integer("frames", frames, least, MAX_FRAMES)
    return {"warm_up": frames // 2, "frames": frames - frames // 2}


def score_figures(score: Score) -> dict[str, Any]:
    return {
        "nmse_db": score.nmse_db,
        "worst_user_nmse_db": float(score.user_nmse_db.max()),
        "worst_user_sinr_db": float(score.user_sinr_db.min()),
        "user_nmse_db": score.user_nmse_db.tolist(),
        "user_sinr_db": score.user_sinr_db.tolist(),
    }


def score_cells(score: Score) -> list[str]:
    """For a table, under `HEADER`."""
    errors = [f"{score.nmse_db:.1f} dB", f"{score.user_nmse_db.max():.1f} dB"]
    return [*(errors if score.has_error else ["-", "-"]), f"{score.user_sinr_db.min():.1f} dB"]


def draw_users(panels: Sequence[Axes], scores: Mapping[str, Score]) -> None:
    """Each user's NMSE on the first of two panels, and its SINR on the second."""
    errors, sinrs = panels
    pm.plot.user_errors(
        {label: each.user_nmse_db for label, each in scores.items() if each.has_error}, errors
    )
    errors.set_title("channel estimate: lower is better")
    pm.plot.user_errors({label: score.user_sinr_db for label, score in scores.items()}, sinrs)
    sinrs.set(title="data after the MMSE combiner: higher is better", ylabel="SINR (dB)")

"""`gr-peach demo neighbours`: 5G NR users, and as many of a neighbouring cell on the same PRBs.

The first half of the slots is left to learning. The same slots of the second half are scored in every case.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

import peach_mimo as pm
from peach_mimo import checks
from peach_mimo.metrics import decibels
from peach_mimo.receiver.result import Result
from peach_mimo.simulation.cell import sector_angles_deg

from ..comparing import nr_comparison
from ..comparing.two_cells import SILENT_PERIOD, Case, Slot, TwoCells
from ..reporting.output import progress, table
from . import nr
from .score import Score

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CASES = {
    "unknown": Case(reused=False, told=False),
    "known": Case(reused=False, told=True),
    "reused": Case(reused=True, told=True),
    "reused, not told": Case(reused=True, told=False),
}
ESTIMATORS = {"least squares": "least_squares", "W-PEACH": "wpeach", "gr-peach": "auto"}  # as in `Receiver`
TRUE = "true channels"
_NAMES = {"least squares": "mvu", "W-PEACH": "wpeach", "gr-peach": "grid", TRUE: "true_channel"}  # as in JSON


@dataclass(frozen=True)
class Settings(nr.Settings):
    n_tx: int = 4
    snr_db: float = 5.0  # so that the neighbours matter more than the noise
    frames: int = 16
    neighbour_power_db: float = 0.0
    neighbour_angle_deg: float = 20.0  # twice the angular spread: the users on one port overlap in part

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.integer("--frames", self.frames, 2, 10**6)  # The first may be silent.
        checks.number("--neighbour-power-db", self.neighbour_power_db, -60, 60)
        checks.number("--neighbour-angle-deg", self.neighbour_angle_deg, -180, 180)

    def __str__(self) -> str:
        return (
            f"{super().__str__()}\n{self.n_tx} neighbours at {self.neighbour_power_db:g} dB over our users, "
            f"each {self.neighbour_angle_deg:g} degrees from the user on its DM-RS port"
        )


class StatedScore(Score):
    """Also keeps the SINR that the receiver states."""

    def __init__(self, n_tx: int) -> None:
        super().__init__(n_tx)
        self._variances: list[Any] = []  # for each slot, each user's stated 1 / SINR

    def add(self, result: Result, slot: Slot) -> None:
        self.add_channels(result.H, slot.channel[..., : len(result.sinr_db)])
        self.add_symbols(result.symbols, slot.symbols)
        self._variances.append(10 ** (-result.sinr_db / 10))

    @property
    def sinr_db(self) -> float:
        """The mean of the users' measured SINRs in dB."""
        return float(self.user_sinr_db.mean())

    @property
    def stated_sinr_db(self) -> float:
        """The same of the stated ones, or NaN for the true channels."""
        return float(-decibels(np.mean(self._variances, 0)).mean()) if self._variances else np.nan

    def figures(self) -> dict[str, Any]:
        return super().figures() | {"sinr_db": self.sinr_db, "stated_sinr_db": self.stated_sinr_db}

    def cells(self) -> list[str]:
        nmse_db = self.nmse_db if self.has_error else np.nan
        values = nmse_db, self.sinr_db, self.user_sinr_db.min(), self.stated_sinr_db
        return [f"{value:.1f} dB" if np.isfinite(value) else "-" for value in values]


Scores = dict[str, dict[str, StatedScore]]  # by case, and then by estimator


def measure(settings: Settings, estimators: Collection[str] = ESTIMATORS) -> Scores:
    frame, angles = nr_comparison.cell_frame(settings.n_tx, settings.mcs), sector_angles_deg(settings.n_tx)
    cell = pm.CellChannel(
        settings.n_rx,
        2 * settings.n_tx,
        nr_comparison.CHANNEL_RATE,
        angles_deg=np.concatenate([angles, angles + settings.neighbour_angle_deg]),
        powers_db=np.repeat([0, settings.neighbour_power_db], settings.n_tx),
        delay_spreads=nr.DELAY_SPREAD,
        speeds_kmh=settings.speed_kmh,
        seed=settings.seed,
    )
    scores = {name: {label: StatedScore(settings.n_tx) for label in (*estimators, TRUE)} for name in CASES}
    with progress(len(CASES) * settings.frames, "slot") as bar:
        for name, case in CASES.items():
            cells = TwoCells(frame, cell, settings.snr_db, case)
            receivers = {
                label: pm.Receiver(frame, settings.n_rx, estimator=ESTIMATORS[label]) for label in estimators
            }
            for slot in cells.slots(settings.frames, settings.seed):
                results = {label: cells.receive(receiver, slot) for label, receiver in receivers.items()}
                if slot.number >= settings.frames // 2 and slot.number % SILENT_PERIOD:
                    for label, result in results.items():
                        scores[name][label].add(result, slot)
                    scores[name][TRUE].add_channels(*[slot.channel[..., : settings.n_tx]] * 2)
                    scores[name][TRUE].add_symbols(cells.with_true_channels(slot), slot.symbols)
                bar.update()
    return scores


def figures(scores: Scores) -> dict[str, dict[str, Any]]:
    return {
        name.replace(",", "").replace(" ", "_"): {
            _NAMES[label]: each.figures() for label, each in case.items()
        }
        for name, case in scores.items()
    }


def text(settings: Settings, scores: Scores) -> str:
    rows = [
        [f"{name}: {label}", *score.cells()] for name, case in scores.items() for label, score in case.items()
    ]
    header = ["neighbours' pilots: estimator", "NMSE", "measured SINR", "of the worst user", "stated SINR"]
    return (
        f"{settings}\n\n{table(header, rows)}\n\n"
        "Unknown and known pilots have another sequence than ours, and reused pilots are ours. For known\n"
        "and reused pilots the receiver has the neighbours' grants. For reused pilots our users are also\n"
        f"silent in 1 slot of {SILENT_PERIOD}. SINRs are means over the users. The true channels are those\n"
        "of both cells. The first half of the slots is left to learning."
    )


def draw(settings: Settings, scores: Scores) -> Figure:
    from ..reporting import plots

    figure = plots.new_figure(str(settings), 13, 4.6)
    panels = figure.subplots(1, len(scores), sharey=True)
    for panel, (name, case) in zip(panels, scores.items(), strict=True):
        pm.plot.user_errors({label: score.user_sinr_db for label, score in case.items()}, panel)
        panel.set(title=name, ylabel="measured SINR (dB)")
        panel.label_outer()
        panel.get_legend().remove()
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    return figure

"""`gr-peach demo downlink`: the rate of beams that are formed some time after the last uplink pilots."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import peach_mimo as pm
from peach_mimo import checks
from peach_mimo.frames import Array

from ..comparing import beams, nr_comparison
from ..reporting.output import progress, table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SPEEDS_KMH = 3, 15, 30, 60, 120
_SPREAD_DEG, _DELAY_SPREAD = 20, 200e-9  # of each user's paths, as in a city
_MAX_USERS = 8  # the DM-RS ports of type 1

Scores = dict[int, dict[str, Array]]  # by speed and by what the beams were formed from, each user's rate


@dataclass(frozen=True)
class Settings:
    n_rx: int = 64
    n_tx: int = 8
    snr_db: float = 0.0
    delay_ms: float = 1.5
    frames: int = 35
    seed: int = 0

    def __post_init__(self) -> None:
        checks.integer("--n-rx", self.n_rx, 1, 1024)
        checks.integer("--n-tx, the users that DM-RS of type 1 can separate,", self.n_tx, 1, _MAX_USERS)
        checks.number("--snr-db", self.snr_db, -40, 80)
        if checks.number("--delay-ms", self.delay_ms, 0, 1000) % beams.SLOT_MS:
            raise ValueError(f"--delay-ms must be whole slots of {beams.SLOT_MS} ms, not {self.delay_ms:g}")
        checks.integer("--frames", self.frames, 1, 10**6)
        checks.seed(self.seed)

    def __str__(self) -> str:
        return (
            f"Downlink: {self.n_rx} antennas, {self.n_tx} users, {self.delay_ms:g} ms after {self.frames} "
            f"uplink slots at an SNR of {self.snr_db:g} dB"
        )


def measure(settings: Settings) -> Scores:
    scores, ahead = {}, round(settings.delay_ms / beams.SLOT_MS)
    with progress(len(SPEEDS_KMH), "speed") as bar:
        for speed in SPEEDS_KMH:
            cell = pm.CellChannel(
                settings.n_rx,
                settings.n_tx,
                nr_comparison.CHANNEL_RATE,
                spreads_deg=_SPREAD_DEG,
                delay_spreads=_DELAY_SPREAD,
                speeds_kmh=speed,
                seed=settings.seed,
            )
            scores[speed] = beams.compare(cell, settings.snr_db, settings.frames, ahead, settings.seed)
            bar.update()
    return scores


def figures(scores: Scores) -> dict[str, dict[str, Any]]:
    return {
        name.replace(" ", "_"): {
            "speeds_kmh": list(scores),
            "sum_rates": [float(each[name].sum()) for each in scores.values()],
            "user_rates": [each[name].tolist() for each in scores.values()],
        }
        for name in scores[SPEEDS_KMH[0]]
    }


def text(settings: Settings, scores: Scores) -> str:
    rows = [
        [f"{speed} km/h", *(f"{rates.sum():.1f} ({rates.min():.1f})" for rates in each.values())]
        for speed, each in scores.items()
    ]
    return (
        f"{settings}\n\n{table(['speed', *scores[SPEEDS_KMH[0]]], rows)}\n\n"
        "The sum rate in b/s/Hz, and the worst user's, of regularized zero forcing from each of the three.\n"
        "The users have equal powers, and all the power on one antenna would give them an SNR of 10 dB."
    )


def draw(settings: Settings, scores: Scores) -> Figure:
    from ..reporting import plots

    figure = plots.new_figure(str(settings), 8, 4.4)
    axes = figure.subplots()
    for name in reversed(scores[SPEEDS_KMH[0]]):
        axes.plot(list(scores), [each[name].sum() for each in scores.values()], "o-", label=name)
    axes.set(xlabel="speed (km/h)", ylabel="sum rate (b/s/Hz)", ylim=(0, None), xticks=SPEEDS_KMH)
    axes.grid(alpha=0.3)
    axes.legend(title="beams from the", loc="lower left", frameon=False)
    return figure

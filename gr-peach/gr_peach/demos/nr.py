"""`gr-peach demo nr`: moving users send 5G NR slots through a fading cell.

Every slot is scored, also the first ones, in which gr-peach has learned nothing yet.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

import peach_mimo as pm
from peach_mimo import checks
from peach_mimo.receiver.result import Result

from ..comparing import nr_comparison
from ..comparing.nr_comparison import Slot
from ..reporting.output import progress, table
from .score import HEADER, Score, draw_users

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DELAY_SPREAD = 300e-9  # seconds, rms: usual in a city
_SLOT_SECONDS = 0.5e-3  # at the frame's 30 kHz
_MAX_USERS = 8  # the DM-RS ports of type 1
_MAX_MCS = 28  # the last in the 64-QAM table
_NAMES = {"least squares": "mvu", "gr-peach": "grid", "true channel": "true_channel"}  # as in JSON


@dataclass(frozen=True)
class Settings:
    n_rx: int = 32
    n_tx: int = 8
    snr_db: float = -5.0  # where MCS 14 begins to need a good estimate
    speed_kmh: float = 30.0
    mcs: int = 14
    frames: int = 12
    seed: int = 0

    def __post_init__(self) -> None:
        checks.integer("--n-rx", self.n_rx, 1, 1024)
        checks.integer("--n-tx, the users that DM-RS of type 1 can separate,", self.n_tx, 1, _MAX_USERS)
        checks.number("--snr-db", self.snr_db, -40, 80)
        checks.number("--speed-kmh", self.speed_kmh, 0, 1000)
        checks.integer("--mcs", self.mcs, 0, _MAX_MCS)
        checks.integer("--frames", self.frames, 1, 10**6)
        checks.seed(self.seed)

    def __str__(self) -> str:
        return (
            f"5G NR uplink: {self.n_rx} antennas, {self.n_tx} users at {self.speed_kmh:g} km/h, "
            f"SNR {self.snr_db:g} dB, MCS {self.mcs}, {nr_comparison.PRBS} PRBs, {self.frames} slots"
        )


class SlotScore(Score):
    """Also counts transport blocks. Each user sends one in a slot."""

    def __init__(self, n_tx: int) -> None:
        super().__init__(n_tx)
        self.slots = 0
        self.delivered = np.zeros(n_tx, int)  # each user's blocks that arrived with the bytes that were sent
        self._delivered_bits = 0

    def add(self, result: Result, slot: Slot) -> None:
        self.slots += 1
        self.add_channels(result.H, slot.channel)
        self.add_symbols(result.symbols, slot.symbols)
        for user, payload in enumerate(slot.payloads):
            if result.payloads[user] == payload:
                self.delivered[user] += 1
                self._delivered_bits += 8 * len(payload)

    @property
    def blocks_sent(self) -> int:
        return self.slots * len(self.delivered)

    @property
    def megabits_per_second(self) -> float:
        """Of all users together."""
        return self._delivered_bits / (self.slots * _SLOT_SECONDS) / 1e6

    def figures(self) -> dict[str, Any]:
        return super().figures() | {
            "blocks_sent": self.blocks_sent,
            "blocks_delivered": int(self.delivered.sum()),
            "user_blocks_delivered": self.delivered.tolist(),
            "megabits_per_second": self.megabits_per_second,
        }

    def cells(self) -> list[str]:
        delivered = f"{self.delivered.sum()} of {self.blocks_sent}"
        return [*super().cells(), delivered, f"{self.megabits_per_second:.1f}"]


def measure(settings: Settings) -> dict[str, SlotScore]:
    frame = nr_comparison.cell_frame(settings.n_tx, settings.mcs)
    cell = pm.CellChannel(
        settings.n_rx,
        settings.n_tx,
        nr_comparison.CHANNEL_RATE,
        delay_spreads=DELAY_SPREAD,
        speeds_kmh=settings.speed_kmh,
        seed=settings.seed,
    )
    receivers = nr_comparison.Receivers(frame, settings.n_rx, settings.snr_db)
    scores = {label: SlotScore(settings.n_tx) for label in _NAMES}
    with progress(settings.frames, "slot") as bar:
        for slot in nr_comparison.simulate(frame, cell, settings.snr_db, settings.frames, settings.seed):
            for label, result in receivers(slot).items():
                scores[label].add(result, slot)
            bar.update()
    return scores


def figures(scores: dict[str, SlotScore]) -> dict[str, dict[str, Any]]:
    return {_NAMES[label]: score.figures() for label, score in scores.items()}


def text(settings: Settings, scores: dict[str, SlotScore]) -> str:
    rows = [[label, *score.cells()] for label, score in scores.items()]
    return (
        f"{settings}\n\n{table(['estimator', *HEADER, 'blocks delivered', 'Mb/s'], rows)}\n\n"
        "All three use the same combiner and decoder. Least squares interpolates linearly, and is told\n"
        "the noise. gr-peach learns noise and statistics as it goes. All slots are scored, also its first.\n"
        "The blocks delivered differ only near the code's threshold; compare the SINR, or change --snr-db."
    )


def draw(settings: Settings, scores: dict[str, SlotScore]) -> Figure:
    from ..reporting import plots

    figure = plots.new_figure(str(settings), 13, 4.4)
    *panels, blocks = figure.subplots(1, 3)
    draw_users(panels, scores)
    shares = {
        f"{label}: {score.megabits_per_second:.1f} Mb/s": 100 * score.delivered / score.slots
        for label, score in scores.items()
    }
    pm.plot.user_errors(shares, blocks)
    blocks.set(title="transport blocks", ylabel="delivered (%)", ylim=(-4, 104))
    return figure

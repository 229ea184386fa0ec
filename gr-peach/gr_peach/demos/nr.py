"""`gr-peach demo nr`: moving users send 5G NR slots through a fading cell.

Every slot is scored, also the first ones, in which gr-peach has learned nothing yet.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import peach_mimo as pm
from peach_mimo.frames import Array
from peach_mimo.scenarios import Uplink
from peach_mimo.scenarios.score import Score
from peach_mimo.scenarios.slots import PRBS, SLOT_SECONDS, cell_frame

from ..reporting.output import table
from .scores import HEADER, Settings, defaults, draw_users, run, score_cells, score_figures

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DEFAULTS = defaults(Uplink, "n_rx", "n_tx", "snr_db", "speed_kmh", "mcs", "frames")
_LABELS = {"least_squares": "least squares", "auto": "gr-peach", "true_channel": "true channel"}
_NAMES = {"least squares": "mvu", "gr-peach": "grid", "true channel": "true_channel"}  # as in JSON


@dataclass(frozen=True)
class Delivery:
    """A score, and the size of the transport blocks that it has counted. Each user sends one in a slot."""

    score: Score
    block_bits: int

    @property
    def slots(self) -> int:
        return int(self.score.sums("bler")[1, 0])

    @property
    def delivered(self) -> Array:
        """Each user's blocks that arrived with the bytes that were sent."""
        return self.slots - self.score.sums("bler")[0].astype(int)

    @property
    def megabits_per_second(self) -> float:
        """Of all users together."""
        return float(self.delivered.sum() * self.block_bits / (self.slots * SLOT_SECONDS) / 1e6)

    def figures(self) -> dict[str, Any]:
        return score_figures(self.score) | {
            "blocks_sent": self.slots * len(self.delivered),
            "blocks_delivered": int(self.delivered.sum()),
            "user_blocks_delivered": self.delivered.tolist(),
            "megabits_per_second": self.megabits_per_second,
        }

    def cells(self) -> list[str]:
        delivered = f"{self.delivered.sum()} of {self.slots * len(self.delivered)}"
        return [*score_cells(self.score), delivered, f"{self.megabits_per_second:.1f}"]


def title(settings: Settings) -> str:
    return (
        "5G NR uplink: {n_rx} antennas, {n_tx} users at {speed_kmh:g} km/h, SNR {snr_db:g} dB, MCS {mcs}, "
        "{0} PRBs, {frames} slots"
    ).format(PRBS, **settings)


def measure(settings: Settings) -> dict[str, Delivery]:
    scores = run(Uplink, settings, list(_LABELS))
    block_bits = 8 * cell_frame(1, settings["mcs"]).payload_bytes[0]
    return {_LABELS[name]: Delivery(score, block_bits) for name, score in scores.items()}


def figures(scores: dict[str, Delivery]) -> dict[str, dict[str, Any]]:
    return {_NAMES[label]: score.figures() for label, score in scores.items()}


def text(settings: Settings, scores: dict[str, Delivery]) -> str:
    rows = [[label, *score.cells()] for label, score in scores.items()]
    return (
        f"{title(settings)}\n\n{table(['estimator', *HEADER, 'blocks delivered', 'Mb/s'], rows)}\n\n"
        "All three use the same combiner and decoder. Least squares interpolates linearly.\n"
        "gr-peach learns the statistics as it goes. All slots are scored, also its first.\n"
        "The blocks delivered differ only near the code's threshold; compare the SINR, or change --snr-db."
    )


def draw(settings: Settings, scores: dict[str, Delivery]) -> Figure:
    from ..reporting import plots

    figure = plots.new_figure(title(settings), 13, 4.4)
    *panels, blocks = figure.subplots(1, 3)
    draw_users(panels, {label: each.score for label, each in scores.items()})
    shares = {
        f"{label}: {score.megabits_per_second:.1f} Mb/s": 100 * score.delivered / score.slots
        for label, score in scores.items()
    }
    pm.plot.user_errors(shares, blocks)
    blocks.set(title="transport blocks", ylabel="delivered (%)", ylim=(-4, 104))
    return figure

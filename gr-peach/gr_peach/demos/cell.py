"""`gr-peach demo cell`: one narrow band, in which each user has its own angle and power.

In each frame the channel H is drawn anew. The users send DFT pilots, and then QPSK data at the same power,
which the MMSE combiner separates with each estimator's Ĥ. The first half of the frames serves for learning,
and the second half is scored. The combiner weighs in the error to expect of an MMSE estimate: by the learned
statistics for gr-peach, and by the true ones for all others, least squares included.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

import peach_mimo as pm
from peach_mimo import checks
from peach_mimo.learning.window import MIN_FRAMES
from peach_mimo.simulation.cell import sector_angles_deg
from peach_mimo.simulation.signals import white_noise

from ..reporting.output import table
from .score import HEADER, Score, draw_users

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SPREAD_DEG = 5  # of each user's angles, as seen from a mast; the `cell` flowgraph has the same
_DATA_LENGTH = 16  # symbols a frame. The SINR varies from frame to frame, so more would add little.
_LABELS = {
    "mvu": "least squares",
    "wpeach": "W-PEACH, one polynomial",
    "wpeach_per_user": "W-PEACH, one for each user",
    "mmse": "MMSE",
    "learned": "gr-peach",
}
_STATISTICS = {
    "mvu": "none",
    "wpeach": "true",
    "wpeach_per_user": "true",
    "mmse": "true",
    "learned": "learned",
}


@dataclass(frozen=True)
class Settings:
    n_rx: int = 64
    n_tx: int = 16
    snr_db: float = -10.0
    power_range_db: float = 35.0
    degree: int = 4
    frames: int = 1000
    seed: int = 0

    def __post_init__(self) -> None:
        checks.integer("--n-rx", self.n_rx, 1, 1024)
        checks.integer("--n-tx", self.n_tx, 1, 256)
        # Both together stay within what single precision can tell from the noise.
        checks.number("--snr-db", self.snr_db, -40, 40)
        checks.number("--power-range-db", self.power_range_db, 0, 60)
        checks.integer("--degree", self.degree, 0, checks.MAX_DEGREE)
        checks.integer("--frames", self.frames, 2 * MIN_FRAMES, checks.MAX_WINDOW)
        checks.seed(self.seed)

    def __str__(self) -> str:
        return (
            f"{self.n_rx} antennas, {self.n_tx} users at SNRs from {self.user_snrs_db[0]:g} to "
            f"{self.snr_db:g} dB, degree {self.degree}, {self.frames} frames"
        )

    @property
    def user_snrs_db(self) -> list[float]:
        """At one antenna, from the strongest user to the weakest."""
        return np.linspace(self.snr_db, self.snr_db + self.power_range_db, self.n_tx)[::-1].tolist()


def cell_link(settings: Settings) -> pm.Link:
    """Users evenly over a sector, in noise of variance 1. Each sends at unit power, pilots and data alike."""
    covariances = [
        10 ** (snr_db / 10) * pm.local_scattering_correlation(settings.n_rx, angle_deg, _SPREAD_DEG)
        for snr_db, angle_deg in zip(settings.user_snrs_db, sector_angles_deg(settings.n_tx), strict=True)
    ]
    return pm.Link(pm.dft_pilots(settings.n_tx, power=settings.n_tx), pm.PerUser(covariances), noise=1.0)


def measure(settings: Settings) -> dict[str, Score]:
    link = cell_link(settings)
    channels, pilots = link.draw(settings.frames, settings.seed)
    half = settings.frames // 2
    learner = pm.CovarianceLearner(link.pilots, link.n_rx, noise=link.noise, window=half)
    learner.update(pilots[:half])
    channels, pilots = channels[half:], pilots[half:]
    frames = len(channels)
    estimators = {
        "mvu": pm.MVU(link),
        "wpeach": pm.WPEACH(link, settings.degree),
        "wpeach_per_user": pm.WPEACH(link, settings.degree, per_user=True),
        "mmse": pm.MMSE(link),
        "learned": pm.choose_estimator(learner.link(), frames=frames),
    }

    generator = np.random.default_rng([settings.seed, 1])  # apart from the channel's draws
    sent = generator.choice(pm.constellation("qpsk"), (frames, link.n_tx, _DATA_LENGTH))
    noise = white_noise(generator, frames * link.n_rx, _DATA_LENGTH).reshape(frames, link.n_rx, _DATA_LENGTH)
    data = channels @ sent + noise
    scores = {}
    for name, estimator in estimators.items():
        estimates = estimator(pilots)
        symbols = pm.Combiner(estimator.link, "mmse")(estimates, data)
        scores[name] = Score(link.n_tx)
        scores[name].add_channels(estimates, channels)
        scores[name].add_symbols(symbols.swapaxes(1, 2), sent.swapaxes(1, 2))
    return scores


def figures(scores: dict[str, Score]) -> dict[str, dict[str, Any]]:
    return {name: score.figures() for name, score in scores.items()}


def text(settings: Settings, scores: dict[str, Score]) -> str:
    rows = [[_LABELS[name], _STATISTICS[name], *score.cells()] for name, score in scores.items()]
    return (
        f"{settings}\n\n{table(['estimator', 'statistics', *HEADER], rows)}\n\n"
        "gr-peach learns from the noisy pilots in the first half of the frames. The second half is scored.\n"
        "The SINR is that of the data, after the MMSE combiner."
    )


def draw(settings: Settings, scores: dict[str, Score]) -> Figure:
    from ..reporting import plots

    figure = plots.new_figure(str(settings), 11, 4.8)
    panels = figure.subplots(1, 2)
    labels = _LABELS | {"mmse": "MMSE, true statistics", "learned": "gr-peach, learned statistics"}
    draw_users(panels, {labels[name]: score for name, score in scores.items()})
    for panel in panels:
        panel.set_xlabel("user, from the strongest to the weakest")
    return figure

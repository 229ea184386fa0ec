"""`gr-peach demo downlink`: the rate of beams that are formed some time after the last uplink pilots."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from peach_mimo.frames import Array
from peach_mimo.scenarios import Downlink

from ..reporting.output import progress, table
from .scores import Settings, defaults, run

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DEFAULTS = defaults(Downlink, "n_rx", "n_tx", "snr_db", "delay_ms", "frames")
SPEEDS_KMH = 3, 15, 30, 60, 120

Scores = dict[int, dict[str, Array]]  # by speed and by what the beams were formed from, each user's rate


def _title(settings: Settings) -> str:
    return (
        "Downlink: {n_rx} antennas, {n_tx} users, {delay_ms:g} ms after {frames} uplink slots at an SNR of "
        "{snr_db:g} dB"
    ).format(**settings)


def measure(settings: Settings) -> Scores:
    scores = {}
    with progress(len(SPEEDS_KMH), "speed") as bar:
        for speed in SPEEDS_KMH:
            found = run(Downlink, settings, ["last_estimate", "prediction", "true_channel"], speed_kmh=speed)
            scores[speed] = {name.replace("_", " "): score.sums("rate")[0] for name, score in found.items()}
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
        f"{_title(settings)}\n\n{table(['speed', *scores[SPEEDS_KMH[0]]], rows)}\n\n"
        "The sum rate in b/s/Hz, and the worst user's, of regularized zero forcing from each of the three.\n"
        "The users have equal powers, and all the power on one antenna would give them an SNR of 10 dB."
    )


def draw(settings: Settings, scores: Scores) -> Figure:
    from ..reporting import plots

    figure = plots.new_figure(_title(settings), 8, 4.4)
    axes = figure.subplots()
    for name in reversed(scores[SPEEDS_KMH[0]]):
        axes.plot(list(scores), [each[name].sum() for each in scores.values()], "o-", label=name)
    axes.set(xlabel="speed (km/h)", ylabel="sum rate (b/s/Hz)", ylim=(0, None), xticks=SPEEDS_KMH)
    axes.grid(alpha=0.3)
    axes.legend(title="beams from the", loc="lower left", frameon=False)
    return figure

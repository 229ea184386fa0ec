"""The seven result figures. Each function fills in a chart, and calls `tick` as it goes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

import peach_mimo as pm
from peach_mimo.metrics import decibels

from ..reporting.plots import Chart

NMSE = "NMSE (dB)"
CONTAMINATIONS = (0, 0.1, 1)
DEGREES = range(17)
SNRS_DB = (-10, -5, 0, 5, 10, 20, 30)
SNR_DB = 5  # wherever the paper does not vary it
FIGURE_2_DEGREE = 10
WINDOW = 100  # frames: the paper's T, for Algorithm 1
_MEASURED_FRAMES = 400
_STATISTICS_SECONDS = 5  # the paper's τ_s: how long the statistics last
_ARRAY_SHARES = (0.25, 0.5, 0.75, 1, 1.5, 2)  # of the study's antennas, in figure 3
_SAMPLE_SHARES = (1 / 16, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 1)  # of the channel's dimension, in figure 5
_FIXED: dict[str, Callable[[pm.Link], pm.Estimator]] = {
    "MMSE": pm.MMSE,
    "MVU": pm.MVU,
    "Diagonalized": pm.Diagonalized,
    "Angular": pm.Angular,
    "Preconditioned": pm.PreconditionedPEACH,
}
_POLYNOMIALS: dict[str, Callable[..., pm.Estimator]] = {"PEACH": pm.PEACH, "W-PEACH": pm.WPEACH}

# Each link keeps its exact spectrum, so the figures share links.
_shared_link = cache(pm.paper_link)


@dataclass(frozen=True)
class Study:
    """The array's size, which is the paper's by default, and what to call after each step."""

    n_rx: int = 100
    n_tx: int = 10
    tick: Callable[[], object] = lambda: None

    def link(self, snr_db: float, contamination: float) -> pm.Link:
        return _shared_link(self.n_rx, self.n_tx, snr_db, contamination)


def panel(contamination: float) -> str:
    return f"contamination {contamination:g}"


@cache
def _fixed_db(link: pm.Link) -> dict[str, float]:
    """The predicted NMSE of the estimators that have no degree."""
    return {name: _predicted_db(build(link)) for name, build in _FIXED.items()}


def _all_db(link: pm.Link, degree: int) -> dict[str, float]:
    return _fixed_db(link) | {
        name: _predicted_db(kind(link, degree, "exact")) for name, kind in _POLYNOMIALS.items()
    }


def _predicted_db(estimator: pm.Estimator, truth: pm.Link | None = None) -> float:
    return float(decibels(estimator.nmse(truth)))


def _measured_db(estimator: pm.Estimator, truth: pm.Link, seed: int = 0) -> float:
    """The NMSE of frames that follow one window. Relative to tr(R), as predictions are."""
    channels, received = truth.draw(WINDOW + _MEASURED_FRAMES, seed)
    errors = (estimator(received) - channels)[WINDOW:]
    return float(decibels((np.abs(errors) ** 2).sum() / len(errors) / truth.channel.trace()))


def against_degree(study: Study) -> Chart:
    chart = Chart("Figure 1: error against the degree, at 5 dB", "degree L", NMSE)
    for contamination in CONTAMINATIONS:
        for degree in DEGREES:
            for name, error in _all_db(study.link(SNR_DB, contamination), degree).items():
                chart.add(panel(contamination), name, degree, error)
        study.tick()
    return chart


def against_snr(study: Study) -> Chart:
    chart = Chart("Figure 2: error against the SNR, at L = 10", "SNR (dB)", NMSE)
    for contamination in CONTAMINATIONS:
        for snr_db in SNRS_DB:
            for name, error in _all_db(study.link(snr_db, contamination), FIGURE_2_DEGREE).items():
                chart.add(panel(contamination), name, snr_db, error)
            study.tick()
    return chart


def against_antennas(study: Study) -> Chart:
    chart = Chart("Figure 3: error against the array size, at 5 dB", "receive antennas", NMSE)
    for n_rx in (round(study.n_rx * share) for share in _ARRAY_SHARES):
        link = _shared_link(n_rx, study.n_tx, SNR_DB, 0)
        for name in ("MMSE", "Angular"):
            chart.add(panel(0), name, n_rx, _predicted_db(_FIXED[name](link)))
        for name, kind in _POLYNOMIALS.items():
            for degree in (2, 4, 8):
                chart.add(panel(0), f"{name}, L = {degree}", n_rx, _predicted_db(kind(link, degree, "exact")))
        study.tick()
    return chart


def online_weights(study: Study) -> Chart:
    chart = Chart(
        f"Figure 4: weights from a window of {WINDOW} frames, measured without contamination",
        "SNR (dB)",
        NMSE,
    )
    for snr_db in SNRS_DB:
        link = study.link(snr_db, 0)
        for degree in (2, 4, 8):
            for name, estimator in {
                "MMSE": pm.MMSE(link),
                "W-PEACH, exact": pm.WPEACH(link, degree, "exact"),
                "Online, stable": pm.OnlineWPEACH(link, degree, WINDOW),
                "Online, as printed": pm.OnlineWPEACH(link, degree, WINDOW, "printed"),
            }.items():
                chart.add(f"L = {degree}", name, snr_db, _measured_db(estimator, link))
        study.tick()
    return chart


def imperfect_statistics(study: Study) -> Chart:
    truth = _shared_link(study.n_rx, 4, SNR_DB, 0)
    chart = Chart(
        f"Figure 5: R estimated from N channel samples, {study.n_rx} x 4 at 5 dB, L = 8", "samples N", NMSE
    )
    builders: dict[str, Callable[[pm.Link], pm.Estimator]] = {
        "MMSE": pm.MMSE,
        "Diagonalized": pm.Diagonalized,
        "Angular": pm.Angular,
        "W-PEACH": partial(pm.WPEACH, degree=8, weights="exact"),
        "Online": partial(pm.OnlineWPEACH, degree=8, window=WINDOW),
    }
    known = {name: _measured_db(build(truth), truth) for name, build in builders.items()}
    for count in (round(truth.channel.size * share) for share in _SAMPLE_SHARES):
        kappa = pm.theory.optimal_kappa(truth.channel, count)
        estimated = truth.replace(channel=pm.shrinkage_covariance(truth.draw(count, seed=1)[0], kappa))
        for name, build in builders.items():
            chart.add(panel(0), f"{name}, true R", count, known[name])
            chart.add(panel(0), f"{name}, estimated R", count, _measured_db(build(estimated), truth))
        study.tick()
    return chart


def operations(study: Study, number: int, degree: int) -> Chart:
    title = f"Figure {number}: operations at L = {degree}, with statistics that last {_STATISTICS_SECONDS} s"
    chart = Chart(title, "receive antennas", "complex operations a second", log_y=True)
    for frames in (50, 100):
        for name in ("MMSE", "MVU", "PEACH", "W-PEACH"):
            for n_rx in range(10, 201, 10):
                count = pm.theory.flops(name.lower().replace("-", ""), n_rx, 10, frames, degree)
                chart.add(f"Q = {frames}", name, n_rx, count / _STATISTICS_SECONDS)
    study.tick()
    return chart


FIGURES: dict[str, Callable[[Study], Chart]] = {
    "fig1_degree": against_degree,
    "fig2_snr": against_snr,
    "fig3_antennas": against_antennas,
    "fig4_online": online_weights,
    "fig5_statistics": imperfect_statistics,
    "fig6_operations": partial(operations, number=6, degree=2),
    "fig7_operations": partial(operations, number=7, degree=4),
}
# How often each figure calls `tick`, in their order.
TICKS = sum(
    (
        len(CONTAMINATIONS),
        len(CONTAMINATIONS) * len(SNRS_DB),
        len(_ARRAY_SHARES),
        len(SNRS_DB),
        len(_SAMPLE_SHARES),
        1,
        1,
    )
)

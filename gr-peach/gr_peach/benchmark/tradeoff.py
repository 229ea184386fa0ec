"""Error against time for one period at 100 x 10, for every estimator and optionally for Sionna."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from threadpoolctl import threadpool_limits

import peach_mimo as pm
from peach_mimo.frames import Array

from ..reporting.plots import Chart
from .measure import Figure, race, run_sionna
from .period import Builder, Period

_CURVES: dict[str, dict[str, Builder]] = {
    "MMSE, precomputed filter": {"": pm.MMSE},
    "MVU": {"": pm.MVU},
    "Diagonalized": {"": pm.Diagonalized},
    "Angular": {"": pm.Angular},
    "Preconditioned": {"": pm.PreconditionedPEACH},
    "PEACH, L = 0 to 16": {f"PEACH, L = {d}": partial(pm.PEACH, degree=d) for d in (0, 2, 4, 8, 16)},
    "W-PEACH, L = 0 to 16": {f"W-PEACH, L = {d}": partial(pm.WPEACH, degree=d) for d in (0, 2, 4, 8, 16)},
}


def measure(sionna: Path | None = None, plot: Path | None = None) -> list[Figure]:
    period = Period(100, 10)
    work: dict[str, Callable[[], Array]] = {"MMSE, dense Cholesky": period.cholesky}
    curve_of = {}
    for curve, points in _CURVES.items():
        for name, build in points.items():
            work[name or curve], curve_of[name] = partial(period.from_factors, build), curve
    with threadpool_limits(1, "blas"):
        results = {name: (time, work[name]()) for name, time in race(work, 3).items()}
    if sionna:
        results["Sionna LMMSE"] = _sionna(period, sionna)

    chart = Chart("New statistics and 50 frames, 100 x 10, one thread", "time (ms)", "NMSE (dB)", log_x=True)
    figures = []
    for name, (time, estimates) in results.items():
        error = period.error_db(estimates)
        chart.add("5 dB, contamination 0.1", curve_of.get(name, name), round(1e3 * time, 2), error)
        figures += [
            Figure(period.case, f"{name}: time", 1e3 * time, "ms"),
            Figure(period.case, f"{name}: NMSE", error, "dB"),
        ]
    if plot:
        chart.save(plot)
    return figures


def _sionna(period: Period, python: Path) -> tuple[float, Array]:
    link, amplitude = period.link, period.link.pilots[0, 0].real
    noise = link.disturbance_covariance.diagonal().mean() / amplitude**2
    tx, rx = period.factors[0]
    inputs = {"despread": period.received / amplitude, "tx": tx, "rx": rx, "noise": noise}
    result = run_sionna(python, "sionna_peer.py", inputs)
    return float(result["seconds"]), result["estimates"]

"""The cases that do not favour polynomials: fixed statistics, full covariances, and single frames."""

from collections.abc import Callable
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import peach_mimo as pm
from peach_mimo.frames import Array

from .measure import Figure, race
from .period import BASELINE, CONTENDERS, FRAMES, Builder, Period

_DEGREE = 4


def measure() -> list[Figure]:
    period = Period(100, 10)
    builders = {name: entry[0] for name, entry in CONTENDERS.items()}
    with threadpool_limits(1, "blas"):
        return [*_fixed(period, builders), *_unstructured(period, builders), *_efficiency(period)]


def _times(case: str, work: dict[str, Callable[[], Array]]) -> list[Figure]:
    return [Figure(case, name, 1e3 * time, "ms") for name, time in race(work, 3).items()]


def _full(link: pm.Link) -> Callable[[], pm.Link]:
    """Builds the same link from ready-made full matrices, so that none of its structure can be used."""
    channel, interference = link.channel.dense(), sum(each.dense() for each in link.interferers)
    return lambda: pm.Link(link.pilots, channel, [interference])


def _fixed(period: Period, builders: dict[str, Builder]) -> list[Figure]:
    built: dict[str, pm.Estimator] = {"precomputed dense filter": pm.MMSE(period.link)}
    built |= {name: build(period.link) for name, build in builders.items()}
    built["W-PEACH, L = 4, on full matrices"] = pm.WPEACH(_full(period.link)(), _DEGREE)
    return [
        figure
        for what, frames in (
            (f"{FRAMES} frames", period.received),
            ("latency of one frame", period.received[0]),
        )
        for figure in _times(
            f"{period.case}, fixed statistics, {what}", {n: partial(e, frames) for n, e in built.items()}
        )
    ]


def _unstructured(period: Period, builders: dict[str, Builder]) -> list[Figure]:
    make = _full(period.link)
    link = make()
    work: dict[str, Callable[[], Array]] = {BASELINE: period.cholesky}
    work["checking the Link, which the lines below need first"] = lambda: make().pilots
    work |= {name: partial(_fresh, build, link, period.received) for name, build in builders.items()}
    return _times(f"{period.case}, one period on full matrices", work)


def _fresh(build: Builder, link: pm.Link, received: Array) -> Array:
    return build(link.replace())(received)


def _efficiency(period: Period) -> list[Figure]:
    """Counts the complex products of the Kronecker form; the real form does them in fewer operations."""
    link, side = period.link, 1000
    matrix = np.random.default_rng(0).standard_normal((side, 2 * side), np.float32).view(np.complex64)
    estimator, frames = pm.WPEACH(link, _DEGREE), link.draw(10 * FRAMES)[1]
    times = race({"cgemm": lambda: matrix @ matrix, "W-PEACH": lambda: estimator(frames)}, 3)
    values = len(frames) * (_DEGREE * len(period.factors) + 1) * link.n_rx * link.n_tx
    peak, case = 8 * side**3 / times["cgemm"], f"{period.case}, W-PEACH, L = 4, against cgemm"
    complex_form, real_form = (values * (rx * link.n_rx + 8 * link.n_tx) / times["W-PEACH"] for rx in (8, 4))
    return [
        Figure(case, f"cgemm at {side} x {side}", peak / 1e9, "GFLOP/s"),
        Figure(case, "share, by the operations that it does", 100 * real_form / peak, "%"),
        Figure(case, "share, by those that complex products would need", 100 * complex_form / peak, "%"),
    ]

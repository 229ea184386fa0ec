"""One sweep on one worker and on two, by the clock on the wall, with the workers' start."""

import time

import peach_mimo as pm
from peach_mimo import kernels

from .measure import Figure

_SWEEP = {"scenario": "nr", "estimator": ["auto", "least_squares"], "snr_db": [-8, -6, -4], "max_trials": 10}


def measure() -> list[Figure]:
    kernels.load()  # The first use of all compiles them, which neither run must be charged with.
    rows, times = [], []
    for workers in 1, 2:
        start = time.perf_counter()
        rows.append(pm.sweep(_SWEEP, workers=workers))
        times.append(time.perf_counter() - start)
    case = f"{sum(row['trials'] for row in rows[0])} trials of NR at 32 x 8"
    accuracy = "the same rows" if rows[0] == rows[1] else "THE ROWS DIFFER"
    return [
        Figure(case, "one worker", times[0], "s"),
        Figure(case, "two workers", times[1], "s", accuracy=accuracy),
        Figure(case, "two over one", times[0] / times[1], "times as fast", at_least=1.6),
    ]

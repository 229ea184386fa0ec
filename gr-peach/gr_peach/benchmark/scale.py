"""Time and memory on large arrays."""

import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import peach_mimo as pm
from peach_mimo.metrics import decibels

from .measure import Figure, seconds
from .period import CONTAMINATION, FRAMES, SNR_DB


def measure() -> list[Figure]:
    # A process of its own, so that its peak memory is this work's alone.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_largest).result()


def peak_megabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # Linux carries ru_maxrss over from the parent process.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def _largest() -> list[Figure]:
    results = {}

    def work() -> None:
        link = pm.paper_link(1024, 16, SNR_DB, CONTAMINATION)
        channels, received = link.draw(FRAMES)
        estimator = pm.WPEACH(link, 4)
        results["measured"] = (abs(estimator(received) - channels) ** 2).mean()
        results["predicted"] = estimator.nmse()

    case = "1024 x 16, W-PEACH, L = 4"
    return [
        Figure(case, "simulate, estimate and predict", seconds(work), "s"),
        Figure(case, "peak memory of the process", peak_megabytes(), "MB", at_most=1000),
        *(Figure(case, f"{kind} NMSE", float(decibels(nmse)), "dB") for kind, nmse in results.items()),
    ]

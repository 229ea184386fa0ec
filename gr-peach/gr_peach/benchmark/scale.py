"""Time and memory on large arrays."""

import multiprocessing
import resource
import sys
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from threadpoolctl import threadpool_limits

import peach_mimo as pm
from peach_mimo.frames import Array
from peach_mimo.metrics import decibels

from .measure import Figure, race, seconds
from .period import CONTAMINATION, CONTENDERS, FRAMES, SNR_DB, Builder


def measure() -> list[Figure]:
    # A process of its own, so that its peak memory is this work's alone.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        largest = pool.submit(_largest).result()
    return [*largest, *_growth()]


def _growth() -> list[Figure]:
    """From 100 x 10 to 1000 x 10."""
    case = "100 x 10 to 1000 x 10"
    links = [pm.paper_link(n_rx, 10, SNR_DB, CONTAMINATION) for n_rx in (100, 1000)]
    batches = [link.draw(FRAMES)[1] for link in links]
    cells = 1 + len(links[0].interferers)
    given = [
        16 * cells * (link.n_rx**2 + link.n_tx**2) + y.nbytes for link, y in zip(links, batches, strict=True)
    ]
    figures = []
    for name, (build, _, _) in CONTENDERS.items():
        small, large = (_allocated(build, link, y) for link, y in zip(links, batches, strict=True))
        figures.append(
            Figure(
                case, f"{name}: growth of memory", large / small, "x", at_most=round(given[1] / given[0], 1)
            )
        )
    with threadpool_limits(1, "blas"):
        short, long = race(
            {str(link): partial(pm.Angular(link), y) for link, y in zip(links, batches, strict=True)}
        ).values()
    return [*figures, Figure(case, "Angular: growth of the time a frame", long / short, "x", at_most=15)]


def _allocated(build: Builder, link: pm.Link, received: Array) -> int:
    """The peak of what building from the factors and estimating one batch allocate."""
    factors = [
        (cell.tx, cell.rx) for cell in (link.channel, *link.interferers) if isinstance(cell, pm.Kronecker)
    ]
    tracemalloc.start()
    own, *others = (pm.Kronecker(*pair) for pair in factors)
    build(pm.Link(link.pilots, own, others))(received)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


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

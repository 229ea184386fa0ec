"""Sharing work between the cores. The parts are the same on any machine, and so are the results."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import numpy as np

from .. import checks

SWITCH = "GR_PEACH_THREADS"  # Set this variable to use another number of threads than there are cores.

Part = TypeVar("Part")
Outcome = TypeVar("Outcome")
_local = threading.local()


def thread_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    given = os.environ.get(SWITCH, str(cores))
    return checks.integer(SWITCH, int(given) if given.isdecimal() else given, 1, 1024)


@cache
def _pool(helpers: int, process: int) -> ThreadPoolExecutor:
    """A forked process has none of its parent's threads, and gets a pool of its own."""
    return ThreadPoolExecutor(helpers, "gr-peach worker")


def each(work: Callable[[Part], Outcome], parts: Sequence[Part]) -> list[Outcome]:
    """`work` on all parts. This thread takes its share, so busy cores cost nothing but the handing over."""
    helpers = thread_count() - 1 if len(parts) > 1 and not getattr(_local, "inside", False) else 0
    if not helpers:
        return [work(part) for part in parts]
    outcomes: dict[int, Outcome] = {}
    waiting, errors = iter(range(len(parts))), np.geterr()

    def take_parts() -> None:
        _local.inside = True
        try:
            with np.errstate(**errors):
                for index in waiting:
                    outcomes[index] = work(parts[index])
        finally:
            _local.inside = False

    futures = [_pool(helpers, os.getpid()).submit(take_parts) for _ in range(min(helpers, len(parts) - 1))]
    take_parts()
    for future in futures:
        if not future.cancel():
            future.result()
    return [outcomes[index] for index in range(len(parts))]


def slices(count: int, step: int) -> list[slice]:
    """As few as cover `count` with at most `step` in each, and about equally long."""
    parts = -(-count // max(step, 1))
    return [slice(count * part // parts, count * (part + 1) // parts) for part in range(parts)]

"""Sharing work between the cores. The parts are the same on any machine, and so are the results."""

import os
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from .. import checks

SWITCH = "GR_PEACH_THREADS"  # Set this variable to use another number of threads than there are cores.
_MOST_THREADS = 1024  # More is taken to be a mistake.
_FEWEST_VALUES = 2**17  # With fewer, threads spend more on handing each other the GIL than they gain.

Part = TypeVar("Part")
Outcome = TypeVar("Outcome")


def thread_count() -> int:
    """The value of `SWITCH`, or else the number of cores that this process may use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    given = os.environ.get(SWITCH, str(cores))
    return checks.integer(SWITCH, int(given) if given.isdecimal() else given, 1, _MOST_THREADS)


def one_blas_thread() -> AbstractContextManager[object]:
    """Keep BLAS to one thread in the whole process, unless the user has set a number in the environment.

    Its threads spin between calls, and so take the cores from ours.
    """
    user_has_chosen = any(f"{name}_NUM_THREADS" in os.environ for name in ("OPENBLAS", "MKL", "OMP"))
    return nullcontext() if user_has_chosen else threadpool_limits(1, "blas")


@cache
def _pool(workers: int, process: int) -> ThreadPoolExecutor:
    """A forked process has none of its parent's threads, and gets a pool of its own."""
    return ThreadPoolExecutor(workers, "gr-peach worker")


def each(work: Callable[[Part], Outcome], parts: Sequence[Part], values: int | None = None) -> list[Outcome]:
    """`work` on all parts, with the outcomes in order. `work` may itself call `each`.

    This thread takes parts too, and never waits for a worker that has not begun. So busy cores cost nothing
    but the handing over, and nested calls cannot block each other. Give the `values` that are worked on
    if those may be too few to be worth sharing.
    """
    workers = thread_count() - 1 if len(parts) > 1 and (values is None or values >= _FEWEST_VALUES) else 0
    if not workers:
        return [work(part) for part in parts]
    outcomes: dict[int, Outcome] = {}
    waiting = iter(range(len(parts)))  # All threads draw from it, so each part is taken once.
    errors = np.geterr()  # Each thread has its own settings.

    def take_parts() -> None:
        with np.errstate(**errors):
            for index in waiting:
                outcomes[index] = work(parts[index])

    futures = [_pool(workers, os.getpid()).submit(take_parts) for _ in range(min(workers, len(parts) - 1))]
    take_parts()
    for future in futures:
        if not future.cancel():
            future.result()
    return [outcomes[index] for index in range(len(parts))]


def ahead(
    work: Callable[[Part], Outcome], parts: Sequence[Part], values: int
) -> Generator[Outcome, None, None]:
    """`work` on the parts in turn. Another thread does the next one while the caller has an outcome.

    `values` is the size of the arrays that both mostly work on. Small ones are not worth a second thread.
    """
    if len(parts) < 2 or values < _FEWEST_VALUES or (workers := thread_count() - 1) == 0:
        yield from map(work, parts)
        return
    outcome, errors = work(parts[0]), np.geterr()

    def take(part: Part) -> Outcome:
        with np.errstate(**errors):
            return work(part)

    for part in parts[1:]:
        future = _pool(workers, os.getpid()).submit(take, part)
        try:
            yield outcome
        except BaseException:  # The caller has given up, and its data must not be worked on any more.
            if not future.cancel():
                wait([future])
            raise
        outcome = work(part) if future.cancel() else future.result()
    yield outcome


def slices(count: int, step: int) -> list[slice]:
    """Cover `count` by about equal parts of at most `step`. Their number divides evenly among two cores."""
    parts = -(-count // max(step, 1))
    if 1 < parts < count:
        parts += parts % 2
    return [slice(count * part // parts, count * (part + 1) // parts) for part in range(parts)]

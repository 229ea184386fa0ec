"""Keeps BLAS on one thread while any block runs: the scheduler already has a thread for each block.

A thread count that the user set in the environment is left alone.
"""

import os
import threading
from contextlib import ExitStack

from threadpoolctl import threadpool_limits

_lock = threading.Lock()
_running: set[int] = set()
_limit = ExitStack()


def enter(block: object) -> None:
    chosen = any(f"{name}_NUM_THREADS" in os.environ for name in ("OPENBLAS", "MKL", "OMP"))
    with _lock:
        if not _running and not chosen:
            _hold()
        _running.add(id(block))


def leave(block: object) -> None:
    with _lock:
        _running.discard(id(block))
        if not _running:
            _limit.close()


def _hold() -> None:
    """threadpoolctl lets only the thread that set a limit lift it, and blocks stop in any order."""
    held, released = threading.Event(), threading.Event()

    def keep() -> None:
        try:
            with threadpool_limits(1, "blas"):
                held.set()
                released.wait()
        finally:
            held.set()

    keeper = threading.Thread(target=keep, name="gr-peach BLAS limit", daemon=True)
    keeper.start()
    held.wait()
    _limit.callback(keeper.join)
    _limit.callback(released.set)

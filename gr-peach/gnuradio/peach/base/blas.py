"""Keeps BLAS on one thread while any block runs: the scheduler already has a thread for each block.

A thread count that the user set in the environment is left alone.
"""

import threading
from contextlib import ExitStack

from peach_mimo.kernels.parallel import one_blas_thread

_lock = threading.Lock()
_running: set[int] = set()  # the ids of the blocks between their start and their stop
_limit = ExitStack()  # Closing it gives BLAS its threads back.


def enter(block: object) -> None:
    """A block starts. The first to do so sets the limit."""
    with _lock:
        if not _running:
            _set_limit()
        _running.add(id(block))


def leave(block: object) -> None:
    """A block stops. The last to do so lifts the limit."""
    with _lock:
        _running.discard(id(block))
        if not _running:
            _limit.close()


def _set_limit() -> None:
    """Set the limit in a thread of its own, which lasts until `_limit` is closed.

    threadpoolctl lets only the thread that set a limit lift it, and blocks stop in any order.
    """
    held, released = threading.Event(), threading.Event()

    def keep() -> None:
        try:
            with one_blas_thread():
                held.set()
                released.wait()
        finally:
            held.set()

    keeper = threading.Thread(target=keep, name="gr-peach BLAS limit", daemon=True)
    keeper.start()
    held.wait()
    _limit.callback(keeper.join)
    _limit.callback(released.set)

"""Where trials run: in loky's pool of processes on this machine, or on a Dask cluster.

Both are a `concurrent.futures.Executor`, and do all the scheduling. A worker takes one core.
"""

import logging
import os
import signal
import socket
import threading
import time
from abc import ABC, abstractmethod
from concurrent.futures import Future
from functools import cache
from importlib import metadata
from typing import Any
from urllib.parse import urlsplit

from threadpoolctl import threadpool_limits

from ..kernels import parallel
from .point import Point, Trial, run_trial

_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"), "1")
_CONNECT_SECONDS = 10
_PATIENCE_SECONDS = 60  # for a cluster that has no worker
_MOST_DEATHS = 3  # of local workers, with no trial finished in between
_LOUD_LOGGERS = "tornado.application", "distributed.client", "distributed.batched"
_RESUME = "Run the sweep again to resume it"


@cache
def release() -> str:
    try:
        return metadata.version("gr-peach")
    except metadata.PackageNotFoundError:
        return "unknown"


class Workers(ABC):
    _executor: Any

    @abstractmethod
    def count(self) -> int:
        """How many trials can run at once, at present."""

    def submit(self, point: Point, number: int) -> "Future[Trial]":
        future: Future[Trial] = self._executor.submit(
            _work, release(), point.scenario, point.estimator, point.seed, number
        )
        return future

    @abstractmethod
    def result(self, future: "Future[Trial]") -> Trial | None:
        """Of a future that is done. None means that the trial was lost, and must be submitted again."""

    @abstractmethod
    def close(self) -> None:
        """Trials that still run are given up."""


class LocalWorkers(Workers):
    """Unlike the standard library's pool, loky's needs no `if __name__ == "__main__"` in a user's script."""

    def __init__(self, count: int) -> None:
        self._count, self._deaths = count, 0
        self._start()

    def _start(self) -> None:
        from loky import ProcessPoolExecutor

        self._executor = ProcessPoolExecutor(
            self._count, initializer=_follow, initargs=(os.getpid(),), env=_ONE_THREAD
        )
        self._own: set[Future[Trial]] = set()  # the futures of this pool

    def count(self) -> int:
        return self._count

    def submit(self, point: Point, number: int) -> "Future[Trial]":
        from loky import BrokenProcessPool

        try:
            future = super().submit(point, number)
        except BrokenProcessPool as error:
            future = Future()
            future.set_exception(error)
        self._own.add(future)
        return future

    def result(self, future: "Future[Trial]") -> Trial | None:
        """A worker that dies breaks the whole pool, and a new one takes over."""
        from loky import BrokenProcessPool

        is_own = future in self._own
        self._own.discard(future)
        if not isinstance(future.exception(), BrokenProcessPool):
            self._deaths = 0
            return future.result()
        if is_own:
            self._deaths += 1
            if self._deaths == _MOST_DEATHS:
                raise OSError(
                    f"workers were killed {_MOST_DEATHS} times in a row, most likely for lack of memory; use "
                    f"fewer workers or smaller sizes. {_RESUME}"
                )
            self.close()
            self._start()
        return None

    def close(self) -> None:
        self._executor.shutdown(kill_workers=True)


class DaskWorkers(Workers):
    """Dask itself gives the trials of a worker that dies to another."""

    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise ValueError("a scheduler needs Dask; install it with: pip install distributed") from None
        try:
            _check_greeting(address)
            self._client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise ValueError(
                f"no Dask scheduler answers at {address} ({error}); start one with `dask scheduler`, and "
                "give the address that it prints, whose port is 8786 by default"
            ) from None
        self._address, self._executor = address, self._client.get_executor(pure=False)
        # These log a broken connection with a traceback. The sweep reports it in one message.
        self._loggers = {logger: logger.disabled for logger in map(logging.getLogger, _LOUD_LOGGERS)}
        for logger in self._loggers:
            logger.disabled = True
        self._count, self._asked, self._staffed = 0, -float("inf"), time.monotonic()

    def count(self) -> int:
        """Workers may come and go, so the scheduler is asked once a second."""
        now = time.monotonic()
        if now > self._asked + 1:
            try:
                self._count, self._asked = sum(self._client.nthreads().values()), now
            except Exception:  # Dask raises many kinds while its connection breaks.
                raise self._lost() from None
        if self._count:
            self._staffed = now
        elif now > self._staffed + _PATIENCE_SECONDS:
            raise OSError(
                f"the scheduler has had no worker for {_PATIENCE_SECONDS} s; start one with "
                f"`dask worker {self._address}`. {_RESUME}"
            )
        return self._count

    def submit(self, point: Point, number: int) -> "Future[Trial]":
        try:
            return super().submit(point, number)
        except Exception:  # Dask raises many kinds while its connection breaks.
            raise self._lost() from None

    def result(self, future: "Future[Trial]") -> Trial:
        from distributed import KilledWorker

        if future.cancelled():
            raise self._lost()
        error = future.exception()
        if isinstance(error, KilledWorker):
            raise OSError(f"a trial has killed several workers, most likely for lack of memory. {_RESUME}")
        if isinstance(error, ImportError) or (isinstance(error, RuntimeError) and "deserializ" in str(error)):
            raise ValueError(
                f"the cluster cannot load a trial; install gr-peach {release()} for the scheduler and "
                "every worker"
            )
        return future.result()

    def _lost(self) -> OSError:
        return OSError(f"the scheduler at {self._address} is gone, or has cancelled the trials. {_RESUME}")

    def close(self) -> None:
        try:
            self._client.close(timeout=_CONNECT_SECONDS)
        finally:
            for logger, was_disabled in self._loggers.items():
                logger.disabled = was_disabled


def _check_greeting(address: str) -> None:
    """A scheduler speaks first. Dask would wait for ever on a port that does not, such as the dashboard's."""
    place = urlsplit(address if "://" in address else f"tcp://{address}")
    if place.scheme != "tcp" or not place.hostname or not place.port:
        return
    try:
        connection = socket.create_connection((place.hostname, place.port), _CONNECT_SECONDS)
    except ConnectionRefusedError:  # It may be starting, and Dask tries again for a while.
        return
    with connection:
        connection.recv(1)


def _follow(parent: int) -> None:
    """Leave Ctrl-C to the sweep, which ends its workers. If the sweep is killed and cannot, end too."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


@cache
def _take_one_core() -> None:
    """Rounding in BLAS depends on its number of threads, so this also keeps all workers' results alike."""
    os.environ[parallel.SWITCH] = "1"
    threadpool_limits(1, "blas")


def _work(expected_release: str, *trial: Any) -> Trial:
    """What a worker runs."""
    if release() != expected_release:
        raise ValueError(f"a worker has gr-peach {release()}; install {expected_release} on every host")
    _take_one_core()
    return run_trial(*trial)

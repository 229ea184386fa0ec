"""Timing, running a peer, and the record of one measurement."""

import os
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any, TypeVar
from unittest.mock import patch

import numpy as np
from threadpoolctl import threadpool_limits

from peach_mimo.frames import Array
from peach_mimo.kernels import parallel

Outcome = TypeVar("Outcome")


@dataclass(frozen=True)
class Figure:
    case: str
    name: str
    value: float
    unit: str
    at_least: float | None = None
    at_most: float | None = None
    accuracy: str = ""  # from the same run as a time

    @property
    def met(self) -> bool | None:
        if self.at_least is not None:
            return bool(self.value >= self.at_least)
        return None if self.at_most is None else bool(self.value <= self.at_most)


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def cgemm_seconds() -> float:
    """A unit that suits any machine: the processor time to multiply two 1000 x 1000 complex64 matrices."""
    matrix = np.ones((1000, 1000), np.complex64)
    return min(timed(np.matmul, matrix, matrix)[1] for _ in range(5))


def timed(work: Callable[..., Outcome], *arguments: Any) -> tuple[Outcome, float]:
    """Its outcome, and the processor seconds that it took."""
    start = time.process_time()
    return work(*arguments), time.process_time() - start


@contextmanager
def one_thread() -> Iterator[None]:
    """For BLAS, and for the receiver's own sharing of work."""
    with threadpool_limits(1, "blas"), patch.dict(os.environ, {parallel.SWITCH: "1"}):
        yield


def race(contenders: Mapping[str, Callable[[], object]], rounds: int = 5) -> dict[str, float]:
    """Median seconds of each contender. They take turns, so that a slow spell of the machine hits all.

    In its turn a contender repeats for a tenth of a second, and so runs with warm caches as in a stream.
    """
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, work in contenders.items():
            turn = [seconds(work)]
            while sum(turn) < 0.1:
                turn.append(seconds(work))
            times[name].append(median(turn))
    return {name: median(values) for name, values in times.items()}


def run_sionna(python: Path, script: str, inputs: Mapping[str, Any]) -> dict[str, Array]:
    """Run a script of this folder on Sionna's own interpreter. Arrays go there and back as .npz files."""
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "inputs.npz"), Path(folder, "result.npz")
        np.savez(source, **inputs)
        path = Path(__file__).with_name(script)
        run = subprocess.run([python, "-I", path, source, target], capture_output=True, text=True)
        if run.returncode:
            reason = (run.stderr.strip().splitlines() or ["no message"])[-1]
            raise ValueError(
                f"{python} could not run Sionna ({reason}); docs/performance.md says how to install it"
            )
        with np.load(target) as result:
            return dict(result)

"""The Packet Receiver behind a radio: the highest rate with nothing lost, the delay, and a second thread.

Each run is a new process, so the receiver has learned nothing and has no FFT plans.
"""

import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from statistics import median
from typing import NamedTuple
from unittest.mock import patch

import numpy as np

from peach_mimo.frames import Array
from peach_mimo.kernels import parallel

from ..running import runtime
from .chain import BURSTS, Case
from .measure import Figure

_CASES = (Case(8, 2, True), 2000), (Case(64, 8, True), 300), (BURSTS, 600)  # each with its number of frames
_STEP, _MOST_STEPS = 0.85, 12  # from one rate to the next lower one
_LONGEST_DELAY = 0.5  # seconds, for the last frame. With more, only the buffers have saved a short run.
_ROUNDS = 3  # on one thread and on two, in turns
_GAIN_TARGET = 1.6


class Run(NamedTuple):
    lost_samples: int
    arrivals: (
        Array  # of each payload, (frames, users), in seconds from the first sample; NaN if it never came
    )

    @property
    def accuracy(self) -> str:
        return f"{np.isfinite(self.arrivals).mean():.1%} of the payloads"


class Signal:
    """So many frames of a `case`, in a file in that `folder`. `ends` has the position after each frame."""

    def __init__(self, case: Case, count: int, folder: Path) -> None:
        self._case, self._file = case, folder / "samples.npy"
        payloads, parts = zip(*case.frames(count + 1), strict=True)  # The last one only lets the others end.
        self._payloads, self.ends = payloads[:count], np.cumsum([len(each) for each in parts[:count]])
        np.save(self._file, np.concatenate(parts, dtype=np.complex64))

    def run(self, rate: float = 0, threads: int | None = None) -> Run:
        """With a `rate` of 0, as fast as the receiver takes the samples."""
        from .radio import play  # It needs GNU Radio.

        settings = {parallel.SWITCH: str(threads)} if threads else {}
        with patch.dict(os.environ, settings), ProcessPoolExecutor(1, get_context("spawn")) as process:
            outcome = process.submit(play, self._case, self._file, rate).result()
        arrivals = [[outcome.arrivals.get(each, np.nan) for each in own] for own in self._payloads]
        return Run(outcome.lost_samples, np.array(arrivals))


def measure() -> list[Figure]:
    runtime.require_gnuradio()
    figures = []
    for case, count in _CASES:
        with tempfile.TemporaryDirectory() as folder:
            figures += _figures(str(case), Signal(case, count, Path(folder)))
    return figures


def _figures(name: str, signal: Signal) -> list[Figure]:
    runs = [[signal.run(threads=threads) for threads in (1, 2)] for _ in range(_ROUNDS)]
    one, two = (median(float(np.nanmax(run.arrivals)) for run in own) for own in zip(*runs, strict=True))
    gain = Figure(
        name, "two threads over one", one / two, "times", _GAIN_TARGET, accuracy=runs[-1][1].accuracy
    )
    for rate in signal.ends[-1] / min(one, two) * _STEP ** np.arange(_MOST_STEPS):
        run = signal.run(rate)
        delays = run.arrivals - signal.ends[:, None] / rate
        if not run.lost_samples and np.nanmax(delays[-len(delays) // 20 :], initial=0) < _LONGEST_DELAY:
            return [
                Figure(name, "highest rate with nothing lost", rate / 1e6, "MS/s", accuracy=run.accuracy),
                Figure(name, "delay at that rate: median", 1e3 * float(np.nanmedian(delays)), "ms"),
                Figure(name, "delay at that rate: longest", 1e3 * float(np.nanmax(delays)), "ms"),
                gain,
            ]
    raise RuntimeError(f"{name} lost samples even at {rate / 1e6:.2g} MS/s; close other programs")

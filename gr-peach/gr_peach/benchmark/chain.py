"""The receiver blocks with their defaults: samples a second, beside release 0.1 and beside bare FFTs."""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

import peach_mimo as pm
from peach_mimo.frames import Array
from peach_mimo.kernels import fourier
from peach_mimo.simulation.air import Air

from ..running import runtime
from .chain_runner import link_and_frame
from .measure import Figure, race

_RELEASE = "5a9a7c8"  # 0.1
_VALUES = 2**25  # samples over all antennas, which then repeat. They hold more frames than a fit uses.
_LEARNING_SECONDS, _SECONDS = 12, 12  # that a receiver runs before it is timed, and while it is
_RELEASE_LEARNING_SECONDS = 3
_TURNS = 16  # into which the timed seconds are cut
_LONGEST_PAUSE = 200  # samples
_OFFSET = 1e-3  # cycles a sample
_OFDM_TARGET, _SINGLE_CARRIER_TARGET = 5, 3  # times the rate of release 0.1


class Rate(NamedTuple):
    samples_per_second: float  # sustained, at each antenna
    lost_seconds: float  # to learning at the start


@dataclass(frozen=True)
class Case:
    n_rx: int
    n_tx: int
    ofdm: bool

    def __str__(self) -> str:
        return f"{self.n_rx} x {self.n_tx}, {'OFDM' if self.ofdm else 'single carrier'}"

    def samples(self, values: int = _VALUES, uneven: bool = False) -> Array:
        """Whole frames of QPSK, each through a new channel: (samples, n_rx). `uneven` adds pauses."""
        link, frame = link_and_frame(self.n_rx, self.n_tx, self.ofdm)
        air, rng = Air(frame, [1, 0.5, 0.25] if self.ofdm else [1], 0), np.random.default_rng(0)
        shape = values // (frame.length * self.n_rx), 1, frame.data_length, self.n_tx
        sent = rng.choice(pm.constellation("qpsk"), shape)
        pauses = rng.integers(_LONGEST_PAUSE, size=len(sent)) * uneven
        padded = (
            np.pad(frame.modulate(data), ((0, 0), (0, pause), (0, 0)))
            for data, pause in zip(sent, pauses, strict=True)
        )
        return np.concatenate([air(link, each, _OFFSET)[0][0] for each in padded])

    def rates(self, samples: Array, release: Path | None = None) -> list[Rate]:
        """Ours, and that of the packages in the folder `release`.

        The receivers take turns, so that a slow spell of the machine hits both.
        """
        with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
            samples.tofile(path := Path(folder, "samples.cf32"))
            sources = {None: _LEARNING_SECONDS} | ({release: _RELEASE_LEARNING_SECONDS} if release else {})
            runners = []
            for source, seconds in sources.items():
                runners.append(stack.enter_context(_running(self, path, source)))
                runners[-1].take_turn(seconds)
            for _ in range(_TURNS):
                for runner in runners:
                    runner.take_turn(_SECONDS / _TURNS)
            return [runner.rate() for runner in runners]


class _Runner:
    """A flowgraph in a process of its own, which is suspended between its turns."""

    def __init__(self, case: Case, process: "subprocess.Popen[str]") -> None:
        self._case, self._process = case, process
        self._progress = [(0.0, self._received())]  # the seconds that it has run, and its samples by then

    def take_turn(self, seconds: float) -> None:
        self._process.send_signal(signal.SIGCONT)
        start = time.perf_counter()
        time.sleep(seconds)
        received = self._received()
        self._process.send_signal(signal.SIGSTOP)
        self._progress.append((self._progress[-1][0] + time.perf_counter() - start, received))

    def rate(self) -> Rate:
        times, counts = np.transpose(self._progress[1:])
        if not counts[-1] > counts[0]:
            raise RuntimeError(f"the receiver gave no frames at {self._case}")
        rate = (counts[-1] - counts[0]) / (times[-1] - times[0])
        return Rate(rate, max(times[0] - counts[0] / rate, 0))

    def _received(self) -> int:
        questions, answers = self._process.stdin, self._process.stdout
        assert questions is not None
        assert answers is not None
        with suppress(BrokenPipeError):
            os.write(questions.fileno(), b"\n")
        printed = ""
        for line in answers:
            if line.startswith("received "):
                return int(line.split()[1])
            printed += line
        raise RuntimeError(f"the receiver failed at {self._case}: {printed.strip()[-500:]}")


@contextmanager
def _running(case: Case, samples: Path, source: Path | None) -> Iterator[_Runner]:
    search_path = os.pathsep.join(filter(None, [str(source or ""), os.environ.get("PYTHONPATH")]))
    words = samples, case.n_rx, case.n_tx, "ofdm" if case.ofdm else "single"
    with subprocess.Popen(
        [sys.executable, str(Path(__file__).with_name("chain_runner.py")), *map(str, words)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        env=os.environ | {"PYTHONPATH": search_path},
    ) as process:
        try:
            yield _Runner(case, process)
        finally:
            process.kill()


def measure() -> list[Figure]:
    runtime.require_gnuradio()
    figures = []
    with tempfile.TemporaryDirectory() as folder:
        release = _checked_out(Path(folder))
        for case in (Case(*size, ofdm) for ofdm in (True, False) for size in ((8, 2), (64, 8))):
            samples, name = case.samples(), str(case)
            rates = case.rates(samples, release)
            in_ffts = rates[0].samples_per_second * _fft_seconds(samples)
            figures += [
                *_compared(name, rates, _OFDM_TARGET if case.ofdm else _SINGLE_CARRIER_TARGET),
                Figure(name, "lost to learning at the start", rates[0].lost_seconds, "s"),
                Figure(name, "share of the time that bare FFTs would take", 100 * in_ffts, "%"),
                *_compared(
                    f"{name}, frames at odd times", case.rates(case.samples(uneven=True), release), None
                ),
            ]
    return figures


def _compared(name: str, rates: Sequence[Rate], target: float | None) -> list[Figure]:
    ours, *others = (each.samples_per_second for each in rates)
    figures = [Figure(name, "samples at each antenna", ours / 1e6, "MS/s")]
    for before in others:
        figures.append(Figure(name, "release 0.1", before / 1e6, "MS/s"))
        figures.append(Figure(name, "against release 0.1", ours / before, "times", at_least=target))
    return figures


def _checked_out(folder: Path) -> Path | None:
    """The sources of release 0.1, from the history of this checkout."""
    archive = folder / "release.zip"
    command = ["git", "archive", "--output", str(archive), _RELEASE, "gr-peach"]
    try:
        subprocess.run(command, cwd=Path(__file__).parents[3], capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        print("release 0.1 is not raced; that needs git, and a checkout with its history", file=sys.stderr)
        return None
    shutil.unpack_archive(archive, folder)
    return folder / "gr-peach"


def _fft_seconds(samples: Array, size: int = 64) -> float:
    """For one sample of all antennas, on the receiver's threads, with nothing read from memory."""
    shape = len(samples) // size, size, samples.shape[1]
    work = partial(
        fourier.transform, shape, lambda _, buffer: buffer.view(np.float32).fill(1), lambda *_: None
    )
    return race({"FFT": work}, 3)["FFT"] / (shape[0] * size)

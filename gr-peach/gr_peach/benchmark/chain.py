"""The receiver blocks with their defaults: samples a second, beside release 0.1 and beside bare FFTs."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from functools import partial
from pathlib import Path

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
_SECONDS, _RELEASE_SECONDS = 24, 8  # The second half gives the rate.
_LONGEST_PAUSE = 200  # samples
_OFFSET = 1e-3  # cycles a sample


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

    def run(
        self, samples: Array, seconds: float = _SECONDS, source: Path | None = None
    ) -> tuple[float, float]:
        """The sustained samples a second, and the seconds that the start lost.

        `source` holds the packages of another release.
        """
        search_path = os.pathsep.join(filter(None, [str(source or ""), os.environ.get("PYTHONPATH")]))
        with tempfile.TemporaryDirectory() as folder:
            samples.tofile(path := Path(folder, "samples.cf32"))
            words = path, self.n_rx, self.n_tx, "ofdm" if self.ofdm else "single", seconds
            command = [sys.executable, str(Path(__file__).with_name("chain_runner.py")), *map(str, words)]
            run = subprocess.run(
                command, capture_output=True, text=True, env=os.environ | {"PYTHONPATH": search_path}
            )
        if run.returncode:
            raise RuntimeError(f"the receiver failed at {self}: {run.stderr.strip()[-500:]}")
        times, counts = np.transpose(json.loads(run.stdout.splitlines()[-1]))
        rate, ahead = np.polyfit(times[len(times) // 2 :], counts[len(times) // 2 :], 1)
        if not counts[-1] > counts[len(times) // 2]:
            raise RuntimeError(f"the receiver gave no frames at {self}")
        return rate, max(-ahead / rate, 0)


def measure() -> list[Figure]:
    runtime.require_gnuradio()
    figures = []
    with tempfile.TemporaryDirectory() as folder:
        release = _checked_out(Path(folder))
        for case in (Case(*size, ofdm) for ofdm in (True, False) for size in ((8, 2), (64, 8))):
            samples, name = case.samples(), str(case)
            rate, lost = case.run(samples)
            figures += [
                Figure(name, "samples at each antenna", rate / 1e6, "MS/s"),
                Figure(name, "lost to learning at the start", lost, "s"),
                Figure(
                    name,
                    "share of the time that bare FFTs would take",
                    100 * rate * _fft_seconds(samples),
                    "%",
                ),
            ]
            uneven = case.run(case.samples(uneven=True), _SECONDS / 2)[0]
            figures.append(Figure(name, "frames at odd times: samples at each antenna", uneven / 1e6, "MS/s"))
            if release is not None:
                before, target = case.run(samples, _RELEASE_SECONDS, release)[0], 5 if case.ofdm else 3
                figures.append(Figure(name, "release 0.1", before / 1e6, "MS/s"))
                figures.append(Figure(name, "against release 0.1", rate / before, "times", at_least=target))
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

"""`gr-peach replay --learn` on a long file, as a command of its own, start-up included."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import peach_mimo as pm
from peach_mimo.frames import Array

from .measure import Figure

_ROWS, _ANTENNAS, _MOST_SECONDS = 20_000, 4, 5
_TURNS_DEG = {"steady statistics": 0, "a user that crosses the sector": 120}  # from the first row to the last
_SPREAD_DEG = 10


def measure() -> list[Figure]:
    figures = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "channels.npy")
        for name, turn_deg in _TURNS_DEG.items():
            np.save(path, moving_user(_ROWS, _ANTENNAS, turn_deg))
            command = [sys.executable, "-m", "gr_peach", "replay", str(path), "--learn", "--json"]
            start = time.perf_counter()
            output = subprocess.run(command, capture_output=True, check=True).stdout
            elapsed, case = time.perf_counter() - start, f"{_ROWS} rows of {_ANTENNAS} antennas, {name}"
            error = json.loads(output)["estimators"]["mmse"]["measured_nmse_db"]
            figures.append(Figure(case, "time", elapsed, "s", at_most=_MOST_SECONDS))
            figures.append(Figure(case, "MMSE: NMSE", error, "dB"))
    return figures


def moving_user(rows: int, n_rx: int, turn_deg: float) -> Array:
    """(rows, n_rx): independent fading on a linear array, around an angle that turns evenly."""
    link = pm.Link([[1]], pm.local_scattering_correlation(n_rx, 0, _SPREAD_DEG))
    sines = np.sin(np.radians(np.linspace(-turn_deg / 2, turn_deg / 2, rows)))
    return link.draw(rows, seed=1)[0][..., 0] * np.exp(1j * np.pi * np.outer(sines, np.arange(n_rx)))

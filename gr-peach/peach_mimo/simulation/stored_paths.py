"""Paths whose gains another simulator has sampled in time."""

import math

import numpy as np
from scipy.interpolate import make_interp_spline

from ..files.path_file import PathFile
from ..frames import Array

# Gains that turn by a quarter of a cycle in a time step turn by 0.05 rad in a piece: an error of −70 dB.
_PIECES_PER_STEP = 32


class StoredPaths:
    """A cubic spline through the gains of a file. Those of a single time stand still, and never end."""

    def __init__(self, file: PathFile) -> None:
        count = len(file.gains)
        self.n_rx, self.delays = file.gains.shape[-1], file.delays
        if count == 1:
            self.first_time, self.last_time, self.linear_time = -math.inf, math.inf, math.inf
            self._spline = make_interp_spline([0, 1], np.repeat(file.gains, 2, 0), k=0)
        else:
            times = file.first_time + file.time_step * np.arange(count)
            self.first_time, self.last_time = float(times[0]), float(times[-1])
            self.linear_time = file.time_step / _PIECES_PER_STEP
            self._spline = make_interp_spline(times, file.gains, k=min(3, count - 1))

    def set_speeds(self, speeds_kmh: Array, time: float) -> None:
        raise ValueError("the users' speeds are part of the file's gains; export a file at the new speeds")

    def gains(self, times: Array) -> Array:
        """(times, users, paths, n_rx), for `times` in seconds."""
        return np.asarray(self._spline(times), np.complex64)

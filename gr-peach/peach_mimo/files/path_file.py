"""A file of path gains and delays, as channel simulators and ray tracers give them."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .. import checks
from ..frames import Array
from .atomic import PathLike
from .reader import array_names, read_array
from .variables import reading

# Seconds: one NR slot at 30 kHz, from two steps early, because a spline is least accurate at its ends.
_DEFAULT_TIMES = {"time_step": 0.5e-3, "first_time": -1e-3}
_LAYOUT = "gains, (times, users, paths, antennas), and delays, (users, paths)"


@dataclass(frozen=True)
class PathFile:
    gains: Array  # (times, users, paths, antennas)
    delays: Array  # (users, paths), in seconds
    time_step: float  # seconds between the gains' times
    first_time: float  # of the first gains, in seconds from the start of the stream


def read_paths(path: PathLike) -> PathFile:
    """Read `gains`, `delays`, and `time_step` and `first_time` where the file has them."""
    names = array_names(path)
    if not {"gains", "delays"} <= set(names):
        found = ", ".join(names) or "no named arrays"
        raise ValueError(f"cannot read {path}: it has {found}. Save {_LAYOUT}, in one .npz or .mat file")
    gains, delays = read_array(path, "gains"), read_array(path, "delays")
    given = {name: read_array(path, name) for name in _DEFAULT_TIMES if name in names}
    with reading(Path(path)):
        gains = _checked_gains(gains, delays.shape)
        times = _DEFAULT_TIMES | {name: _seconds(name, value) for name, value in given.items()}
        file = PathFile(gains, _checked_delays(delays, gains), **times)
        _check_times(file)
        return file


def _checked_gains(gains: Array, delays_shape: tuple[int, ...]) -> Array:
    padded = gains.reshape(gains.shape + (1,) * (4 - gains.ndim))  # MATLAB drops last axes of length 1.
    if padded.ndim != 4 or padded.shape[1:3] != delays_shape or not gains.size:
        raise ValueError(f"it must hold {_LAYOUT}, not {gains.shape} and {delays_shape}; reorder the axes")
    checks.integer("the number of users", padded.shape[1], 1, checks.MAX_TX)
    checks.integer("the number of antennas", padded.shape[3], 1, checks.MAX_RX)
    return checks.constant("gains", padded)


def _checked_delays(delays: Array, gains: Array) -> Array:
    """Simulators fill up their arrays with paths of no power, at any delay. Those get the delay 0."""
    delays = np.where(gains.any((0, 3)), delays, 0)
    if np.iscomplex(delays).any() or not np.isfinite(delays).all() or (delays.real < 0).any():
        raise ValueError(
            "delays must be real, finite and not negative; set the gains of paths that do not exist to 0"
        )
    return delays.real.astype(float)


def _seconds(name: str, value: Array) -> float:
    if value.size != 1:
        raise ValueError(f"{name} must be one number of seconds, not an array of shape {value.shape}")
    return checks.number(name, value.item())


def _check_times(file: PathFile) -> None:
    if file.time_step <= 0:
        raise ValueError(f"time_step must be a positive number of seconds, not {file.time_step:g}")
    last_time = file.first_time + file.time_step * (len(file.gains) - 1)
    if len(file.gains) > 1 and not file.first_time <= 0 < last_time:
        raise ValueError(
            f"its gains run from {file.first_time:g} to {last_time:g} s, but the stream starts at 0 s; "
            "save first_time = 0 in the file, and its time_step"
        )

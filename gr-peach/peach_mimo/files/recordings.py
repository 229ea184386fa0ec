"""Multichannel recordings: SigMF, or any array that `read_array` takes."""

import json
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime, timezone
from pathlib import Path
from typing import Any

import numpy as np

from .. import checks
from ..frames import Array
from .atomic import PathLike
from .axes import arrange
from .reader import open_array
from .text import decode
from .variables import reading

_SIGMF_SUFFIXES = (".sigmf", ".sigmf-meta", ".sigmf-data")
_LEAST_COUNTS = {"core:num_channels": 1, "core:sample_start": 0, "core:global_index": 0}
Time = tuple[int, float]  # whole and fractional seconds, as UHD keeps them


@dataclass(frozen=True)
class Recording:
    n_rx: int
    length: int
    read: Callable[[int, int], Array]  # (start, stop) to (samples, n_rx)
    files: tuple[Path, ...]
    sample_rate: float | None = None
    times: dict[int, Time] = field(default_factory=dict)  # where time starts, or jumps


def open_recording(
    path: PathLike,
    n_rx: int | None = None,
    variable: str | None = None,
    axes: str | None = None,
    shortest: int = 1,
) -> Recording:
    """Open a recording without reading it. An axis below `shortest` is known not to be time."""
    source = Path(path)
    if source.suffix in _SIGMF_SUFFIXES or (not source.exists() and Path(f"{source}.sigmf-meta").exists()):
        with reading(source):
            recording = _sigmf(source)
        if n_rx not in (None, recording.n_rx):
            raise ValueError(f"{source} has {recording.n_rx} channels, not {n_rx}")
    else:
        array = open_array(source, variable, raw_shape=(n_rx and (-1, n_rx)) or None)
        if array.dtype.kind != "c":
            raise ValueError(f"{source} holds real samples, and the receiver needs complex ones")
        if array.ndim > 2:
            raise ValueError(f"{source} must have shape (samples, rx) or (rx, samples), not {array.shape}")
        if (
            n_rx is None
            and array.ndim == 2
            and not axes
            and min(array.shape) < max(shortest, max(array.shape) / 4)
        ):
            n_rx = min(array.shape)
        samples = arrange(array, source, ("samples", "rx"), axes, {"rx": n_rx} if n_rx else {})
        recording = Recording(
            samples.shape[1], len(samples), lambda a, b: samples[a:b].astype(np.complex64), (source,)
        )
    checks.integer(f"the number of antennas in {source}", recording.n_rx, 1, checks.MAX_RX)
    return recording


def _sigmf(path: Path) -> Recording:
    from sigmf import sigmffile  # Only SigMF files need it, and it is slow to import.

    files: tuple[Path, ...]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if path.suffix == ".sigmf":
            file, files = sigmffile.fromfile(str(path), skip_checksum=True), (path,)
        else:
            meta = (
                path.with_suffix(".sigmf-meta")
                if path.suffix in _SIGMF_SUFFIXES
                else Path(f"{path}.sigmf-meta")
            )
            fields = _metadata(meta)
            data = meta.with_name(fields["global"].get("core:dataset", meta.stem + ".sigmf-data"))
            if not data.is_file() or not data.stat().st_size:
                raise ValueError(f"its samples, {data}, are missing")
            file, files = (
                sigmffile.SigMFFile(metadata=fields, data_file=str(data), skip_checksum=True),
                (meta, data),
            )
    if not file.get_global_field("core:datatype").startswith("c"):
        raise ValueError("it holds real samples, and the receiver needs complex ones")
    captures = file.get_captures()
    if any(capture.get("core:header_bytes") for capture in captures):
        raise ValueError("it has headers between its samples (core:header_bytes), which are not supported")
    n_rx, rate = int(file.get_global_field("core:num_channels", 1)), file.get_global_field("core:sample_rate")
    rate = None if rate is None else checks.number("core:sample_rate", rate, 1e-9)

    def read(start: int, stop: int) -> Array:
        return np.asarray(file.read_samples(start, stop - start), np.complex64).reshape(-1, n_rx)

    return Recording(n_rx, int(file.sample_count), read, files, rate, _times(captures, rate))


def _metadata(path: Path) -> dict[str, Any]:
    """With its counts as integers: some programs write 4 as 4.0 or "4"."""
    fields = json.loads(decode(path.read_bytes()))
    if not isinstance(fields, dict) or "core:datatype" not in fields.get("global", {}):
        raise ValueError('SigMF metadata needs a "global" object with core:datatype')
    for part in (fields["global"], *fields.get("captures", [])):
        for key in part.keys() & _LEAST_COUNTS:
            value = int(part[key]) if str(part[key]).isdecimal() else part[key]
            part[key] = checks.integer(key, value, _LEAST_COUNTS[key], 2**63)
    return fields


def _times(captures: list[dict[str, Any]], rate: float | None) -> dict[int, Time]:
    """A capture states its time, or core:global_index, which counts lost samples too, implies it."""
    times: dict[int, Time] = {}
    last_index, (seconds, fraction) = 0, (0, 0.0)
    for capture in captures:
        start = int(capture.get("core:sample_start", 0))
        index = int(capture.get("core:global_index", start))
        if "core:datetime" in capture:
            stamp = capture["core:datetime"].replace("Z", "+00:00")
            digits = "".join(re.findall(r"\.\d+", stamp))  # More than datetime would keep.
            moment = datetime.fromisoformat(stamp.replace(digits, ""))
            seconds = int((moment if moment.tzinfo else moment.replace(tzinfo=timezone.utc)).timestamp())
            fraction = float("0" + digits)
        elif "core:global_index" in capture and rate:
            carry, fraction = divmod(fraction + (index - last_index) / rate, 1)
            seconds += int(carry)
        else:
            continue
        times[start], last_index = (seconds, fraction), index
    return times

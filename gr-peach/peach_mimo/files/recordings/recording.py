"""A recording, whatever its format; and several as the antennas of one."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path

import numpy as np

from ... import checks
from ...frames import Array

Time = tuple[int, float]  # whole and fractional seconds, as UHD keeps them

_PIECE_VALUES = 2**21  # samples times antennas: 16 MiB
# The files of one recording may differ in length by the larger of these two.
_LENGTH_SHARE = 0.5  # of the longest
_BUFFERED_SAMPLES = 2**16  # as many as a writer may hold back when it is killed


@dataclass(frozen=True, eq=False, repr=False)
class Recording:
    """What `open_recording` returns: an array's samples, which stay in their files until they are read.

    n_rx         antennas
    length       samples of each antenna
    sample_rate  in Hz, or None if it is not known
    times        by sample number: the time at the first sample and wherever it jumps, as whole and fractional
                 seconds. It is empty if no time is known
    frequencies  by sample number: the centre frequency in Hz, wherever a new one is stated
    gaps         the numbers of the samples before which some were lost
    files        the paths of all files that it is read from
    """

    n_rx: int
    length: int
    _read: Callable[[int, int], Array]
    files: tuple[Path, ...]
    sample_rate: float | None = None
    times: dict[int, Time] = field(default_factory=dict)
    gaps: tuple[int, ...] = ()
    frequencies: dict[int, float] = field(default_factory=dict)

    @property
    def breaks(self) -> list[int]:
        """The numbers of the samples before which some were lost, or the radio was retuned, in order."""
        retunes = list(self.frequencies)[1:]
        return sorted(at for at in {*self.gaps, *retunes} if 0 < at < self.length)

    def read(self, start: int = 0, stop: int | None = None) -> Array:
        """Some of the samples: (count, n_rx), complex64. The full scale of integers is 1.

        start  the number of the first
        stop   the number after the last; by default, and at most, the `length`
        """
        start = checks.integer("start", start, 0, self.length)
        stop = self.length if stop is None else min(checks.integer("stop", stop, start, 2**63), self.length)
        checks.fits("those samples", (stop - start) * self.n_rx)
        return self._read(start, stop) if stop > start else np.zeros((0, self.n_rx), np.complex64)

    def pieces(self) -> Iterator[tuple[Array, bool]]:
        """All samples, a few megabytes at a time, and for each piece whether a break lies before it."""
        step, breaks = max(_PIECE_VALUES // self.n_rx, 1), self.breaks
        for first, end in pairwise([0, *breaks, self.length]):
            for start in range(first, end, step):
                follows_a_break = start == first and first > 0
                yield self.read(start, min(start + step, end)), follows_a_break

    def __repr__(self) -> str:
        rate = f" at {self.sample_rate / 1e6:g} MS/s" if self.sample_rate else ""
        return f"Recording({self.n_rx} antennas, {self.length} samples{rate})"


def later(time: Time, seconds: float) -> Time:
    carry, fraction = divmod(time[1] + seconds, 1)
    return time[0] + int(carry), fraction


def seconds_between(earlier: Time, time: Time) -> float:
    return time[0] - earlier[0] + time[1] - earlier[1]


def side_by_side(parts: Sequence[Recording]) -> Recording:
    """Recordings that began on the same sample, as the antennas of one. It ends with the shortest."""
    if len(parts) == 1:
        return parts[0]
    first = parts[0]
    shortest = min(parts, key=lambda part: part.length)
    longest = max(parts, key=lambda part: part.length)
    if spare := longest.length - shortest.length:
        lengths = " and ".join(f"{part.files[-1]} has {part.length} samples" for part in (shortest, longest))
        if spare > max(_LENGTH_SHARE * longest.length, _BUFFERED_SAMPLES):
            raise ValueError(f"{lengths}; give the files of one recording, and leave out one that failed")
        warnings.warn(f"{lengths}; all antennas end with the shortest", stacklevel=2)
    for part in parts[1:]:
        _check_alike(first, part, shortest.length)
    return Recording(
        sum(part.n_rx for part in parts),
        shortest.length,
        lambda start, stop: np.hstack([part.read(start, stop) for part in parts]),
        files=tuple(file for part in parts for file in part.files),
        sample_rate=next((part.sample_rate for part in parts if part.sample_rate), None),
        times=first.times,
        gaps=first.gaps,
        frequencies=first.frequencies,
    )


def _check_alike(first: Recording, other: Recording, length: int) -> None:
    """Refuse two files whose first `length` samples cannot have been taken together."""
    both, rate = f"{first.files[-1]} and {other.files[-1]}", first.sample_rate
    if rate and other.sample_rate and not np.isclose(rate, other.sample_rate, rtol=1e-6, atol=0):
        raise ValueError(f"{both} have the sample rates {rate:g} and {other.sample_rate:g}; an array has one")
    if apart := [at for at in set(first.gaps) ^ set(other.gaps) if at < length]:
        raise ValueError(
            f"only one of {both} lost samples before sample {min(apart)}, so from there on they are not "
            "aligned; record all antennas in one stream"
        )
    if rate and 0 in first.times and 0 in other.times:
        lead = seconds_between(first.times[0], other.times[0])
        if abs(lead) * rate > 0.5:
            warnings.warn(
                f"{both} are dated {abs(lead):.3g} s apart, but are taken to begin together", stacklevel=2
            )

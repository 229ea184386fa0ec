"""I and Q of each antenna in turn, in stretches of a file. Most formats are that, and a description."""

import os
import warnings
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np

from ... import checks
from ...frames import Array


@dataclass(frozen=True)
class SampleType:
    """`part` is the type of I and of Q. Integers are scaled so that full scale is 1."""

    part: np.dtype[Any]
    middle: float | None = None  # of unsigned integers; by default half their range

    @property
    def size(self) -> int:
        """Bytes in one antenna's sample."""
        return 2 * self.part.itemsize

    def complex(self, parts: Array) -> Array:
        """(…, 2) to complex64 of the shape (…)."""
        with np.errstate(over="ignore", invalid="ignore"):
            values = parts.astype(np.float32, order="C")
        if self.part.kind in "iu":
            full_scale = 2.0 ** (8 * self.part.itemsize - 1)
            if self.part.kind == "u":
                values -= self.middle or full_scale
            values /= full_scale
        return values.view(np.complex64)[..., 0]


class Stretches:
    """The samples in some stretches of a file, read as if they lay back to back.

    stretches  the first byte and the number of bytes of each. The file may end inside the last, as it does if
               its writer was killed
    firsts     the number of each stretch's first sample, and then the `length`
    length     samples in all
    """

    def __init__(self, path: Path, kind: SampleType, n_rx: int, stretches: Sequence[tuple[int, int]]) -> None:
        self._path, self._kind = path, kind
        self._n_rx = checks.integer("the number of antennas", n_rx, 1, checks.MAX_RX)
        self._item = kind.size * n_rx  # bytes in a sample of all antennas
        size = path.stat().st_size
        held = [max(min(count, size - first), 0) for first, count in stretches]  # bytes really there
        self._offsets = [first for first, _ in stretches]
        self.firsts = [0, *accumulate(count // self._item for count in held)]
        self.length = self.firsts[-1]
        if not self.length:
            raise ValueError(f"it holds no whole sample, which for {n_rx} antennas has {self._item} bytes")
        if any(count % self._item for count in held) or sum(held) < sum(count for _, count in stretches):
            warnings.warn(
                f"{path} is cut short, and its {self.length} whole samples are read. If it should not be, "
                f"check that it has {n_rx} antennas and {kind.size} bytes for each",
                stacklevel=2,
            )

    def read(self, start: int, stop: int) -> Array:
        """(stop − start, n_rx), complex64."""
        data = np.empty((stop - start, self._item), np.uint8)
        index = bisect_right(self.firsts, start) - 1  # of the stretch
        with self._path.open("rb") as file:
            at = start
            while at < stop:
                end = min(self.firsts[index + 1], stop)
                file.seek(self._offsets[index] + (at - self.firsts[index]) * self._item, os.SEEK_SET)
                if file.readinto(data[at - start : end - start].reshape(-1).data) < (end - at) * self._item:
                    raise ValueError(f"{self._path} became shorter while it was being read")
                at, index = end, index + 1
        return self._kind.complex(data.view(self._kind.part).reshape(-1, self._n_rx, 2))

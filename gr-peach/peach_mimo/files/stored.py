"""An array that stays in its file. Unlike a memory map, it takes no address space and no resident memory."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..frames import Array


@dataclass(frozen=True)
class Stored:
    """It offers as much of an array as readers need: `transpose`, `[..., None]` and `[start:stop]`."""

    path: Path
    offset: int  # of the first value, in bytes
    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    strides: tuple[int, ...]  # in bytes, as NumPy's

    @classmethod
    def packed(
        cls, path: Path, offset: int, dtype: np.dtype[Any], shape: tuple[int, ...], fortran: bool = False
    ) -> Stored:
        """An array without gaps, in C order or in `fortran` order."""
        strides = (math.prod(shape[:axis] if fortran else shape[axis + 1 :]) for axis in range(len(shape)))
        return cls(path, offset, dtype, shape, tuple(dtype.itemsize * stride for stride in strides))

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def field(self, name: str) -> Stored:
        """One field of a record array. The field's own axes come last."""
        assert self.dtype.fields is not None
        dtype, offset = self.dtype.fields[name][:2]
        inner = Stored.packed(self.path, self.offset + offset, dtype.base, dtype.shape)
        return replace(inner, shape=self.shape + inner.shape, strides=self.strides + inner.strides)

    def transpose(self, order: Sequence[int]) -> Stored:
        return replace(
            self, shape=tuple(self.shape[i] for i in order), strides=tuple(self.strides[i] for i in order)
        )

    def __getitem__(self, index: Any) -> Any:
        if index == (..., None):
            return replace(self, shape=(*self.shape, 1), strides=(*self.strides, 0))
        start, stop, _ = index.indices(len(self))
        part = replace(
            self, offset=self.offset + start * self.strides[0], shape=(stop - start, *self.shape[1:])
        )
        return part._read(self.strides[0])

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.asarray(self._read(max(self.strides, default=0)), dtype)

    def _read(self, widest: int) -> Array:
        """Axes with strides up to `widest` are read in one run, once for each place on the other axes."""
        if not self.size:
            return np.zeros(self.shape, self.dtype)
        outer = [axis for axis, stride in enumerate(self.strides) if stride > widest]
        inner = [axis for axis in range(self.ndim) if axis not in outer]
        span = self.dtype.itemsize + sum((self.shape[axis] - 1) * self.strides[axis] for axis in inner)
        runs = np.empty((*(self.shape[axis] for axis in outer), span), np.uint8)
        with self.path.open("rb") as file:
            for place in np.ndindex(runs.shape[:-1]):
                skipped = sum(at * self.strides[axis] for at, axis in zip(place, outer, strict=True))
                file.seek(self.offset + skipped)
                if file.readinto(runs[place].data) < span:
                    raise ValueError(f"{self.path} became shorter while it was being read")
        # The inner axes keep the file's strides, and the outer ones step from run to run.
        strides = dict(enumerate(self.strides)) | dict(zip(outer, runs.strides, strict=False))
        return np.ndarray(self.shape, self.dtype, runs, strides=tuple(strides.values()))

"""srsRAN's dump of received grids: complex64, each slot as (ports, 14, carriers), placed by the log."""

import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ... import checks
from ...frames import Array
from ...waveforms.nr.numerology import PRB_CARRIERS, SYMBOLS
from ..atomic import PathLike

_TYPE = np.dtype("<c8")


class Dump:
    """The grids of the `slots` that the file holds whole. Each is read when it is asked for by its index.

    offsets  by the slot's number, where its `size` complex values begin
    """

    def __init__(self, path: PathLike, offsets: Mapping[int, int], size: int, prbs: int) -> None:
        self._path, self._offsets, self._size = Path(path), offsets, size
        self.carriers = PRB_CARRIERS * prbs
        ports, spare = divmod(size, SYMBOLS * self.carriers)
        if spare:
            raise ValueError(
                f"the log's slots have {size} values, which is no whole number of ports with {prbs} PRBs; "
                "give --frame with the carrier's prbs"
            )
        self.n_rx = checks.integer("the number of ports in the dump", ports, 1, checks.MAX_RX)
        length = self._path.stat().st_size // _TYPE.itemsize
        self.slots = sorted(slot for slot, offset in offsets.items() if offset + size <= length)
        if not self.slots:
            raise ValueError(f"{path} holds none of the log's slots; give the dump and the log of one run")
        if cut := len(offsets) - len(self.slots):
            warnings.warn(f"{path} ends before the last {cut} of the log's slots", stacklevel=2)

    def __len__(self) -> int:
        return len(self.slots)

    def __getitem__(self, index: int) -> Array:
        """(14, carriers, n_rx)"""
        offset = self._offsets[self.slots[index]] * _TYPE.itemsize
        values = np.fromfile(self._path, _TYPE, self._size, offset=offset)
        return values.reshape(self.n_rx, SYMBOLS, self.carriers).transpose(1, 2, 0)

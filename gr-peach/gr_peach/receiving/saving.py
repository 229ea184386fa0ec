"""The files that `gr-peach receive` writes as the frames come."""

import math
from pathlib import Path

import numpy as np

import peach_mimo as pm
from peach_mimo.files.recorder import VERSION, Recorder, record_type
from peach_mimo.receiver.result import Result
from peach_mimo.sync.clock import Clock
from peach_mimo.waveforms.frame import coded

from .roster import Roster

_MOST_RECORD_VALUES = 2**24  # in one slot's record, with a column for each layer of each RNTI in a file


class Saving:
    """Writes the files `estimates` and `symbols`, and into the folder `payloads`. Any may be None."""

    def __init__(
        self, roster: Roster, n_rx: int, estimates: Path | None, symbols: Path | None, payloads: Path | None
    ) -> None:
        self._roster, self._folder = roster, payloads
        if estimates and symbols and estimates.resolve() == symbols.resolve():
            raise ValueError("--out and --symbols name the same file; give each its own")
        self._estimates = self._symbols = None
        if estimates:
            carriers = () if roster.carrier.carriers == 1 else (roster.carrier.carriers,)
            self._estimate_type = record_type(self._shape("--out", *carriers, n_rx))
            self._estimates = Recorder(estimates, self._estimate_type)
        if symbols:
            shape = self._shape("--symbols", roster.data_length)
            self._symbol_type = record_type(shape, {"symbols": "<c8", "noise_variance": "<f4"})
            self._symbols = Recorder(symbols, self._symbol_type)
        if payloads is not None:
            if not isinstance(roster.carrier, pm.NRFrame):
                coded(roster.carrier)  # It refuses a frame without a code.
            if not payloads.parent.is_dir() or (payloads.exists() and not _is_empty_folder(payloads)):
                raise ValueError(f"--payloads needs a new or empty folder in one that exists, not {payloads}")

    def _shape(self, flag: str, *column: int) -> tuple[int, ...]:
        columns = len(self._roster.columns)
        if not self._roster.is_fixed and (values := math.prod(column) * columns) > _MOST_RECORD_VALUES:
            raise ValueError(
                f"{flag} gives each of the {columns} layers in the file of grants a column, which makes "
                f"{values} values a slot, past the limit of {_MOST_RECORD_VALUES}; leave {flag} out, or "
                "give a part of the grants"
            )
        return *column, columns

    def add(self, result: Result, clock: Clock) -> None:
        seconds, fraction = clock.time(result.start, result._frame.length) or (0, np.nan)
        header, seats = (VERSION, result.number, seconds, fraction), self._roster.seats(result._frame)
        if self._estimates is not None:
            record = np.array([(*header, 0)], self._estimate_type)
            record["H"][..., seats.columns] = result._first_channel()[..., seats.layers]
            self._estimates.append(record)
        if self._symbols is not None:
            record = np.array([(*header, 0, np.inf)], self._symbol_type)
            for name, values in ("symbols", result.symbols), ("noise_variance", result.noise_variance):
                record[name][0][: len(values), seats.columns] = values[:, seats.layers]
            self._symbols.append(record)
        if self._folder is not None:
            for user, row in seats.pairs:
                if (payload := result.payloads[user]) is not None and not result.duplicate[user]:
                    self._folder.mkdir(exist_ok=True)
                    name = f"rnti{self._roster.rntis[row]}_frame{result.number:06}.bin"
                    (self._folder / name).write_bytes(payload)

    def finish(self) -> None:
        """Put the files in place. Until this call, existing ones stay as they were."""
        for recorder in self._estimates, self._symbols:
            if recorder is not None:
                recorder.finish()


def _is_empty_folder(path: Path) -> bool:
    return path.is_dir() and not any(path.iterdir())

"""The files that `gr-peach receive` writes as the frames come."""

import math
from pathlib import Path

import peach_mimo as pm
from peach_mimo.files.recorder import Recorder
from peach_mimo.files.recordings.recording import Recording
from peach_mimo.files.records import estimate_record, set_radio, symbol_record
from peach_mimo.frames import Array
from peach_mimo.receiver.result import Result
from peach_mimo.sync.clock import Clock
from peach_mimo.waveforms.frame import coded
from peach_mimo.waveforms.layout import carrier_frequencies

from .inputs import Inputs
from .roster import Roster

_MOST_RECORD_VALUES = 2**24  # in one slot's record, with a column for each layer of each RNTI in a file


class Saving:
    """Writes the files `estimates` and `symbols`, and into the folder `payloads`. Any may be None."""

    def __init__(
        self,
        inputs: Inputs,
        roster: Roster,
        estimates: Path | None,
        symbols: Path | None,
        payloads: Path | None,
    ) -> None:
        self._inputs, self._roster, self._folder = inputs, roster, payloads
        if estimates and symbols and estimates.resolve() == symbols.resolve():
            raise ValueError("--out and --symbols name the same file; give each its own")
        self._estimates = self._symbols = None
        if estimates:
            _, *antennas = self._shape("--out", roster.carrier.carriers, inputs.source.n_rx)
            self._blank_estimate = estimate_record(carrier_frequencies(roster.carrier), *antennas)
            self._estimates = Recorder(estimates, self._blank_estimate.dtype)
        if symbols:
            if not roster.carrier.symbols:
                raise ValueError(
                    "a frame of pilots only has no symbols to save; give --out for its estimates"
                )
            self._blank_symbols = symbol_record(*self._shape("--symbols", roster.data_length))
            self._symbols = Recorder(symbols, self._blank_symbols.dtype)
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
        seats = self._roster.seats(result._frame)
        if self._estimates is not None:
            record = _dated(self._blank_estimate, result, clock)
            set_radio(record, self._inputs.sample_rate, self._inputs.centre_frequency(result))
            if isinstance(self._inputs.source, Recording):
                record["sample_offset"] = result.start
            record["H"][..., seats.columns] = result._first_channel()[..., seats.layers]
            self._estimates.append(record)
        if self._symbols is not None:
            record = _dated(self._blank_symbols, result, clock)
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


def _dated(blank: Array, result: Result, clock: Clock) -> Array:
    """A copy of the `blank` record, with the frame's number, and its time if that is known."""
    record = blank.copy()
    record["frame"] = result.number
    if time := clock.time(result.start, result._frame.length):
        record["rx_seconds"], record["rx_fraction"] = time
    return record


def _is_empty_folder(path: Path) -> bool:
    return path.is_dir() and not any(path.iterdir())

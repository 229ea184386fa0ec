"""What `gr-peach receive` does with a recording."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import groupby

import numpy as np

import peach_mimo as pm
from peach_mimo.coding.constellations import nearest
from peach_mimo.files.recordings.recording import Recording
from peach_mimo.frames import Array, energy
from peach_mimo.kernels.parallel import one_blas_thread
from peach_mimo.metrics import decibels
from peach_mimo.receiver.result import Result
from peach_mimo.sync.clock import Clock

from ..reporting.output import progress
from .angle_delay import AngleDelay
from .blocks import Blocks
from .inputs import Inputs
from .roster import Roster
from .saving import Saving
from .tally import Tally

EVM_MODULATION = "qpsk"  # where none is stated
_KEPT_SYMBOLS = 5000  # of each user; enough for a plot of its constellation
_MOST_PLOTTED = 8  # users side by side; more would be too small to read


@contextmanager
def receiving() -> Iterator[None]:
    """The receiver shares out the cores itself, and a NaN in the samples is counted, not warned of."""
    with one_blas_thread(), np.errstate(invalid="ignore", over="ignore"):
        yield


@dataclass
class FirstLook:
    """For the plot: a user's first `channel`, (carriers, n_rx), and `symbols` of one `modulation`."""

    channel: Array
    modulation: str
    symbols: Array


class Reception:
    """Runs a receiver over the `inputs`, and keeps what the report needs.

    Each user's EVM is taken against the nearest symbol of its code, or else of the frame's modulation.
    """

    def __init__(
        self, inputs: Inputs, roster: Roster, saving: Saving, angle_delay: AngleDelay, list_blocks: bool
    ) -> None:
        self._inputs, self.roster, self._saving, self._angle_delay = inputs, roster, saving, angle_delay
        self.receiver, self.clock = inputs.receiver(), Clock(inputs.sample_rate)
        # For each user: Σ |symbol − nearest|², the symbols in that sum, and those left out for NaN or Inf.
        self._squared_errors = np.zeros(len(roster.rntis))
        self._measured, self._skipped = np.zeros((2, len(roster.rntis)), int)
        self.tally, self.blocks = Tally(roster), Blocks(roster, list_blocks)
        self.first_looks: dict[int, FirstLook] = {}  # by the user's row
        self.first_slot: int | None = None  # with grants: of the first grid, or the first found in samples
        self.missing_slots = sum(bool(each.grants) for each in inputs.scheduled.values())  # so far

    @property
    def evm_db(self) -> list[float]:
        means = self._squared_errors / np.where(self._measured, self._measured, np.nan)
        return [float(decibels(each)) for each in means]

    @property
    def total_evm_db(self) -> float:
        """Over the symbols of all users."""
        return float(decibels(self._squared_errors.sum() / (self._measured.sum() or np.nan)))

    @property
    def bad_symbols(self) -> int:
        return int(self._skipped.max(initial=0))

    def run_grids(self, numbers: Sequence[int]) -> None:
        """`numbers` has the slot of each grid."""
        self.first_slot, frame = numbers[0], self._inputs.frame
        assert isinstance(frame, pm.NRFrame)
        assert self.receiver._slots
        to_come = [each for each in reversed(self._inputs.scheduled.values()) if each.slot >= numbers[0]]
        with progress(len(numbers), "slot") as bar:
            for index, number in enumerate(numbers):
                while to_come and to_come[-1].slot <= number:
                    if (scheduled := to_come.pop()).slot < number:
                        self.receiver._slots.miss(frame._with_users(scheduled.grants))
                if result := self._inputs.receive_grid(self.receiver, index, number):
                    self._take([result], Clock(0))
                bar.update()
        self._saving.finish()

    def run(self, recording: Recording) -> None:
        """If it fails or is interrupted, an existing output stays as it was."""
        clock = self.clock
        times = recording.times or {0: (0, 0.0)}  # for a sample's number, the whole and fractional seconds
        done = 0
        with progress(recording.length, "sample") as bar:
            for samples, after_a_break in recording.pieces():
                if done in times:
                    clock.stamp(done, *times[done])
                elif done in recording.gaps:
                    clock.forget()
                if after_a_break:
                    self.receiver.mark_break()
                if results := self.receiver(samples):
                    self._take(results, clock)
                    clock.forget(results[-1].start)
                done += len(samples)
                bar.update(len(samples))
        self._saving.finish()

    def _take(self, results: list[Result], clock: Clock) -> None:
        for result in results:
            scheduled = self._inputs.scheduled.get(result._count) if self._inputs.grants else None
            if scheduled:
                self.first_slot = scheduled.slot if self.first_slot is None else self.first_slot
                self.missing_slots -= bool(scheduled.grants)
            self.tally.add(result)
            self.blocks.add(result, scheduled)
            self._saving.add(result, clock)
            self._angle_delay.add(result)
        for frame, alike in groupby(results, lambda each: each._frame):
            if frame.symbols:
                self._measure_symbols(frame, list(alike))

    def _measure_symbols(self, frame: pm.Frame, results: list[Result]) -> None:
        for user, row in self.roster.seats(frame).pairs:
            modulation = frame._codes[user].modulation if frame._codes else frame.modulation or EVM_MODULATION
            if row not in self.first_looks and len(self.first_looks) < _MOST_PLOTTED:
                channel = results[0]._first_channel()[..., frame._layers[user].start].copy()
                self.first_looks[row] = FirstLook(channel, modulation, np.zeros(0, np.complex64))
            # In coded frames a user may stay silent. NaN is counted wherever it falls.
            sent = [
                each
                for each in results
                if each.present[user] or not each.payloads or np.isnan(each.sinr_db[user])
            ]
            if not sent:
                continue
            symbols = np.ravel([result.symbols[frame._places[user]] for result in sent])
            good = symbols[np.isfinite(symbols)]
            self._squared_errors[row] += energy((good - nearest(good, modulation))[None])[0]
            self._measured[row] += len(good)
            self._skipped[row] += len(symbols) - len(good)
            if (look := self.first_looks.get(row)) and look.modulation == modulation:
                look.symbols = np.concatenate([look.symbols, symbols[: _KEPT_SYMBOLS - len(look.symbols)]])

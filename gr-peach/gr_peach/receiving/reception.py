"""What `gr-peach receive` does with a recording."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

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
from .saving import Saving, rntis
from .tally import Tally

_KEPT_SYMBOLS = 5000  # of each user; enough for a plot of its constellation


@contextmanager
def _receiving() -> Iterator[None]:
    """The receiver shares out the cores itself, and a NaN in the samples is counted, not warned of."""
    with one_blas_thread(), np.errstate(invalid="ignore", over="ignore"):
        yield


class Reception:
    """Runs a `receiver` over a recording or over grids, and keeps what the report needs.

    Each user's EVM is taken against the nearest symbol of its code, or else of the `modulation`.
    """

    def __init__(self, receiver: pm.Receiver, modulation: str, saving: Saving) -> None:
        self.receiver, self._saving = receiver, saving
        self.frame = frame = receiver._frame
        self.modulations = [code.modulation for code in frame._codes] or [modulation] * frame.n_users
        # For each user: Σ |symbol − nearest|², the symbols in that sum, and those left out for NaN or Inf.
        self._squared_errors = np.zeros(frame.n_users)
        self._measured, self._skipped = np.zeros((2, frame.n_users), int)
        self.tally = Tally(frame.n_users)
        self.transport_blocks: list[dict[str, Any]] = []
        self.first_symbols = [np.zeros(0, np.complex64)] * frame.n_users
        self.first_channel: Array | None = None  # (carriers, n_rx, n_tx)

    @property
    def evm_db(self) -> list[float]:
        means = self._squared_errors / np.where(self._measured, self._measured, np.nan)
        return [float(decibels(each)) for each in means]

    @property
    def bad_symbols(self) -> int:
        return int(self._skipped.max())

    def run_grids(self, grids: Any) -> None:
        with progress(len(grids), "slot") as bar, _receiving():
            for index in range(len(grids)):
                self._take([self.receiver.from_grid(grids[index : index + 1][0])], Clock(0))
                bar.update()
        self._saving.finish()

    def run(self, recording: Recording, sample_rate: float) -> None:
        """If it fails or is interrupted, an existing output stays as it was."""
        clock = Clock(sample_rate)
        times = recording.times or {0: (0, 0.0)}  # for a sample's number, the whole and fractional seconds
        done = 0
        with progress(recording.length, "sample") as bar, _receiving():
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
            self.tally.add(result)
            self._saving.add(result, clock)
            self._list_transport_blocks(result)
        self._measure_symbols(results)
        if self.first_channel is None:
            self.first_channel = results[0]._first_channel()

    def _list_transport_blocks(self, result: Result) -> None:
        slot = result.number if result.slot is None else result.slot
        for rnti, payload in zip(rntis(self.frame), result.payloads, strict=False):
            digest = None if payload is None else hashlib.sha256(payload).hexdigest()
            self.transport_blocks.append(
                {"slot": slot, "rnti": rnti, "crc_ok": bool(digest), "sha256": digest}
            )

    def _measure_symbols(self, results: list[Result]) -> None:
        for user, place in enumerate(self.frame._places):
            # In coded frames a user may stay silent. NaN is counted wherever it falls.
            sent = [
                each
                for each in results
                if each.present[user] or not each.payloads or np.isnan(each.sinr_db[user])
            ]
            if not sent:
                continue
            symbols, kept = np.ravel([result.symbols[place] for result in sent]), self.first_symbols[user]
            good = symbols[np.isfinite(symbols)]
            self._squared_errors[user] += energy((good - nearest(good, self.modulations[user]))[None])[0]
            self._measured[user] += len(good)
            self._skipped[user] += len(symbols) - len(good)
            self.first_symbols[user] = np.concatenate([kept, symbols[: _KEPT_SYMBOLS - len(kept)]])

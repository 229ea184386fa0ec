"""What `gr-peach receive` does with a recording, and its picture."""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np

import peach_mimo as pm
from peach_mimo.coding.constellations import SymbolErrors
from peach_mimo.files.recordings.recording import Recording
from peach_mimo.frames import Array
from peach_mimo.metrics import decibels
from peach_mimo.receiver.clock import Clock
from peach_mimo.receiver.result import Result

from ..reporting.output import progress
from .saving import Saving, rntis
from .tally import Tally

_PLOTTED_SYMBOLS = 5000
_PLOTTED_USERS = 8


class Reception:
    """Runs a `receiver` over a recording or over grids, and keeps what the report needs.

    Each user's EVM is taken against the nearest symbol of its code, or else of the `modulation`.
    """

    def __init__(self, frame: pm.Frame, n_rx: int, method: str, modulation: str, saving: Saving) -> None:
        self._frame, self._saving, self.receiver = frame, saving, pm.Receiver(frame, n_rx, method=method)
        self._modulations = [code.modulation for code in frame._codes] or [modulation] * frame.n_users
        self._errors = [SymbolErrors(1, each, 0) for each in self._modulations]
        self.tally = Tally(frame.n_users)
        self.transport_blocks: list[dict[str, Any]] = []
        self._symbols = [np.zeros(0, np.complex64)] * frame.n_users
        self._channel: Array | None = None

    @property
    def evm_db(self) -> list[float]:
        return [float(decibels(each.evm[0])) for each in self._errors]

    @property
    def bad_symbols(self) -> int:
        return max(each.skipped for each in self._errors)

    def run_grids(self, grids: Any) -> None:
        with progress(len(grids), "slot") as bar, np.errstate(invalid="ignore", over="ignore"):
            for index in range(len(grids)):
                self._take([self.receiver.from_grid(grids[index : index + 1][0])], Clock(0))
                bar.update()
        self._saving.finish()

    def run(self, recording: Recording, sample_rate: float) -> None:
        """If it fails or is interrupted, an existing output stays as it was."""
        clock, times, done = Clock(sample_rate), recording.times or {0: (0, 0.0)}, 0
        with progress(recording.length, "sample") as bar, np.errstate(invalid="ignore", over="ignore"):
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
            slot = result.number if result.slot is None else result.slot
            for rnti, payload in zip(rntis(self._frame), result.payloads, strict=False):
                digest = None if payload is None else hashlib.sha256(payload).hexdigest()
                self.transport_blocks.append(
                    {"slot": slot, "rnti": rnti, "crc_ok": bool(digest), "sha256": digest}
                )
        for user, place in enumerate(self._frame._places):
            # In coded frames a user may stay silent. NaN is counted wherever it falls.
            sent = [
                each
                for each in results
                if each.present[user] or not each.payloads or np.isnan(each.sinr_db[user])
            ]
            if not sent:
                continue
            symbols, kept = np.ravel([result.symbols[place] for result in sent]), self._symbols[user]
            self._errors[user].update(symbols[:, None])
            self._symbols[user] = np.concatenate([kept, symbols[: _PLOTTED_SYMBOLS - len(kept)]])
        if self._channel is None:
            self._channel = results[0]._first_channel()

    def plot(self, path: Path) -> None:
        from matplotlib.figure import Figure

        from ..reporting.plots import save_figure

        frame, users = self._frame, min(self._frame.n_users, _PLOTTED_USERS)
        assert self._channel is not None
        powers = np.abs(self._channel.swapaxes(1, 2)[:, [layers.start for layers in frame._layers]]) ** 2
        gains = np.where(powers > 0, decibels(powers), np.nan)
        figure = Figure((3.6 * users + 0.5, 7), layout="constrained")
        for user, (top, bottom) in enumerate(figure.subplots(2, users, squeeze=False).T):
            symbols, points = self._symbols[user], pm.constellation(self._modulations[user])
            top.plot(symbols.real, symbols.imag, ".", ms=1.5, alpha=0.5)
            top.plot(points.real, points.imag, "k+")
            title = f"user {user + 1}: EVM {self.evm_db[user]:.1f} dB"
            top.set(title=title, xlim=(-1.6, 1.6), ylim=(-1.6, 1.6), aspect="equal", xlabel="I", ylabel="Q")
            if frame.carriers > 1:
                bottom.plot(getattr(frame, "active", range(frame.carriers)), gains[:, user], lw=1)
                bottom.set(xlabel="subcarrier", title="first frame, each antenna")
            else:
                bottom.plot(gains[0, user], ".-")
                bottom.set(xlabel="antenna", title="first frame")
            bottom.set_ylabel("estimated gain (dB)")
            bottom.grid(alpha=0.3)
        save_figure(figure, path)

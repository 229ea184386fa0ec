"""What `gr-peach receive` does with a recording, and its picture."""

from pathlib import Path

import numpy as np

import peach_mimo as pm
from peach_mimo.coding.constellations import SymbolErrors
from peach_mimo.files.recorder import VERSION, Recorder, record_type
from peach_mimo.files.recordings import Recording
from peach_mimo.frames import Array
from peach_mimo.metrics import decibels
from peach_mimo.receiver.clock import Clock
from peach_mimo.receiver.result import Result

from .output import progress
from .tally import Tally

_PIECE_VALUES = 2**20
_PLOTTED_SYMBOLS = 5000
_PLOTTED_USERS = 8


class Reception:
    """Runs a `receiver` over a recording. `errors` then has each user's EVM against the nearest symbol."""

    def __init__(self, frame: pm.Frame, n_rx: int, method: str, modulation: str, out: Path | None) -> None:
        self._frame, self._modulation = frame, modulation
        self.receiver, self.errors = (
            pm.Receiver(frame, n_rx, method=method),
            SymbolErrors(frame.n_tx, modulation, 0),
        )
        self.tally = Tally(frame.n_tx)
        self._record = record_type((frame.carriers, n_rx, frame.n_tx)[frame.carriers == 1 :])
        self._recorder = None if out is None else Recorder(out, self._record)
        self._symbols = np.zeros((0, frame.n_tx), np.complex64)
        self._channel: Array | None = None

    def run(self, recording: Recording, sample_rate: float) -> None:
        """If it fails or is interrupted, an existing output stays as it was."""
        clock, times = Clock(recording.sample_rate or sample_rate), recording.times or {0: (0, 0.0)}
        step = max(_PIECE_VALUES // recording.n_rx, 1)
        starts = sorted({*range(0, recording.length, step), *(at for at in times if at < recording.length)})
        with progress(recording.length, "sample") as bar, np.errstate(invalid="ignore", over="ignore"):
            for start, stop in zip(starts, [*starts[1:], recording.length], strict=True):
                if start in times and clock.stamp(start, *times[start]):
                    self.receiver.mark_break()
                if results := self.receiver(recording.read(start, stop)):
                    self._take(results, clock)
                    clock.forget(results[-1].start)
                bar.update(stop - start)
        if self._recorder is not None:
            self._recorder.finish()

    def _take(self, results: list[Result], clock: Clock) -> None:
        for result in results:
            self.tally.add(result)
        symbols = np.concatenate([result.symbols for result in results])
        self.errors.update(symbols)
        self._symbols = np.concatenate([self._symbols, symbols[: _PLOTTED_SYMBOLS - len(self._symbols)]])
        if self._channel is None:
            self._channel = results[0]._first_channel()
        if self._recorder is not None:
            records = np.zeros(len(results), self._record)
            for index, result in enumerate(results):
                time = clock.time(result.start, self._frame.length) or (0, np.nan)
                records[index] = (
                    VERSION,
                    result.number,
                    *time,
                    result._first_channel().reshape(self._record["H"].shape),
                )
            self._recorder.append(records)

    def plot(self, path: Path) -> None:
        from matplotlib.figure import Figure

        from .plots import save_figure

        frame, users = self._frame, min(self._frame.n_tx, _PLOTTED_USERS)
        assert self._channel is not None
        gains = decibels(np.abs(self._channel.swapaxes(1, 2)) ** 2)
        figure = Figure((3.6 * users + 0.5, 7), layout="constrained")
        points = pm.constellation(self._modulation)
        for user, (top, bottom) in enumerate(figure.subplots(2, users, squeeze=False).T):
            symbols = self._symbols[:, user]
            top.plot(symbols.real, symbols.imag, ".", ms=1.5, alpha=0.5)
            top.plot(points.real, points.imag, "k+")
            title = f"user {user + 1}: EVM {decibels(self.errors.evm)[user]:.1f} dB"
            top.set(title=title, xlim=(-1.6, 1.6), ylim=(-1.6, 1.6), aspect="equal", xlabel="I", ylabel="Q")
            if isinstance(frame, pm.OFDMFrame):
                bottom.plot(frame.active, gains[:, user], lw=1)
                bottom.set(xlabel="subcarrier", title="first frame, each antenna")
            else:
                bottom.plot(gains[0, user], ".-")
                bottom.set(xlabel="antenna", title="first frame")
            bottom.set_ylabel("estimated gain (dB)")
            bottom.grid(alpha=0.3)
        save_figure(figure, path)

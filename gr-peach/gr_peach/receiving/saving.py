"""The files that `gr-peach receive` writes as the frames come."""

from pathlib import Path

import numpy as np

import peach_mimo as pm
from peach_mimo.files.recorder import VERSION, Recorder, record_type
from peach_mimo.receiver.result import Result
from peach_mimo.sync.clock import Clock
from peach_mimo.waveforms.frame import coded


class Saving:
    """Writes the files `estimates` and `symbols`, and into the folder `payloads`. Any may be None."""

    def __init__(
        self, frame: pm.Frame, n_rx: int, estimates: Path | None, symbols: Path | None, payloads: Path | None
    ) -> None:
        self._frame, self._folder = frame, payloads
        if estimates and symbols and estimates.resolve() == symbols.resolve():
            raise ValueError("--out and --symbols name the same file; give each its own")
        carriers = () if frame.carriers == 1 else (frame.carriers,)
        self._estimate_type = record_type((*carriers, n_rx, frame.n_tx))
        self._symbol_type = record_type(
            (frame.data_length, frame.n_tx), {"symbols": "<c8", "noise_variance": "<f4"}
        )
        self._estimates = Recorder(estimates, self._estimate_type) if estimates else None
        self._symbols = Recorder(symbols, self._symbol_type) if symbols else None
        if payloads is not None:
            coded(frame)  # It refuses a frame without a code.
            if not payloads.parent.is_dir() or (payloads.exists() and not _is_empty_folder(payloads)):
                raise ValueError(f"--payloads needs a new or empty folder in one that exists, not {payloads}")

    def add(self, result: Result, clock: Clock) -> None:
        seconds, fraction = clock.time(result.start, self._frame.length) or (0, np.nan)
        header = VERSION, result.number, seconds, fraction
        if self._estimates is not None:
            channel = result._first_channel().reshape(self._estimate_type["H"].shape)
            self._estimates.append(np.array([(*header, channel)], self._estimate_type))
        if self._symbols is not None:
            self._symbols.append(
                np.array([(*header, result.symbols, result.noise_variance)], self._symbol_type)
            )
        for rnti, payload in zip(rntis(self._frame), result.payloads, strict=False):
            if self._folder is not None and payload is not None:
                self._folder.mkdir(exist_ok=True)
                (self._folder / f"rnti{rnti}_frame{result.number:06}.bin").write_bytes(payload)

    def finish(self) -> None:
        """Put the files in place. Until this call, existing ones stay as they were."""
        for recorder in self._estimates, self._symbols:
            if recorder is not None:
                recorder.finish()


def rntis(frame: pm.Frame) -> list[int]:
    """The users of other coded frames are scrambled as if they had the RNTIs 1, 2 …"""
    return frame.rntis if isinstance(frame, pm.NRFrame) else list(range(1, frame.n_users + 1))


def _is_empty_folder(path: Path) -> bool:
    return path.is_dir() and not any(path.iterdir())

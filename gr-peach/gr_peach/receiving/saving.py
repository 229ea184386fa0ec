"""The files that `gr-peach receive` writes as the frames come."""

from pathlib import Path

import numpy as np

import peach_mimo as pm
from peach_mimo.files.recorder import VERSION, Recorder, record_type
from peach_mimo.receiver.clock import Clock
from peach_mimo.receiver.result import Result
from peach_mimo.waveforms.frame import coded


class Saving:
    """Of `estimates` and `symbols`, which are files, and `payloads`, a folder. Any may be None."""

    def __init__(
        self, frame: pm.Frame, n_rx: int, estimates: Path | None, symbols: Path | None, payloads: Path | None
    ) -> None:
        self._frame, self._folder = frame, payloads
        shape = frame.data_length, frame.n_tx
        types = (
            record_type((frame.carriers, n_rx, frame.n_tx)[frame.carriers == 1 :]),
            record_type(shape, {"symbols": "<c8", "noise_variance": "<f4"}),
        )
        if estimates and symbols and estimates.resolve() == symbols.resolve():
            raise ValueError("--out and --symbols name the same file; give each its own")
        pairs = zip((estimates, symbols), types, strict=True)
        self._recorders = [(Recorder(path, record), record) for path, record in pairs if path]
        if payloads is not None:
            coded(frame)
            if not payloads.parent.is_dir() or (payloads.exists() and not _is_empty_folder(payloads)):
                raise ValueError(f"--payloads needs a new or empty folder in one that exists, not {payloads}")

    def add(self, result: Result, clock: Clock) -> None:
        time = clock.time(result.start, self._frame.length) or (0, np.nan)
        for recorder, record in self._recorders:
            arrays = (
                [result._first_channel().reshape(record["H"].shape)]
                if "H" in (record.names or ())
                else [result.symbols, result.noise_variance]
            )
            recorder.append(np.array([(VERSION, result.number, *time, *arrays)], record))
        for rnti, payload in zip(rntis(self._frame), result.payloads, strict=False):
            if self._folder is not None and payload is not None:
                self._folder.mkdir(exist_ok=True)
                (self._folder / f"rnti{rnti}_frame{result.number:06}.bin").write_bytes(payload)

    def finish(self) -> None:
        """Until now, an existing file has stayed as it was."""
        for recorder, _ in self._recorders:
            recorder.finish()


def rntis(frame: pm.Frame) -> list[int]:
    """The users of other coded frames are scrambled as if they had the RNTIs 1, 2 …"""
    return frame.rntis if isinstance(frame, pm.NRFrame) else list(range(1, frame.n_users + 1))


def _is_empty_folder(path: Path) -> bool:
    return path.is_dir() and not any(path.iterdir())

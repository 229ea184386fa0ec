"""A file of path gains as a setting. It is known by its content, so that a changed file is noticed."""

import hashlib
from dataclasses import dataclass
from pathlib import Path

from ..simulation.cell import CellChannel
from .slots import CHANNEL_RATE

_DIGEST_LENGTH = 16  # hexadecimal digits


@dataclass(frozen=True)
class CellFile:
    name: str  # as the user wrote it
    path: Path  # absolute, since a worker has its own working folder
    digest: str
    n_rx: int
    n_tx: int
    seconds: float  # how long its gains last

    @staticmethod
    def open(name: str, folder: Path) -> "CellFile":
        """Read and check the file of that `name`, which may be relative to the `folder`."""
        path = (folder / Path(name).expanduser()).resolve()
        channel = CellChannel.from_file(path, CHANNEL_RATE)
        return CellFile(name, path, _digest(path), channel.n_rx, channel.n_tx, channel._paths.last_time)

    def channel(self) -> CellChannel:
        if not self.path.is_file() or _digest(self.path) != self.digest:
            raise ValueError(
                f"the cell {self.path} is missing on a worker, or has changed; put the same file at that "
                "path on every host"
            )
        return CellChannel.from_file(self.path, CHANNEL_RATE)

    def __str__(self) -> str:
        return self.name


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()[:_DIGEST_LENGTH]

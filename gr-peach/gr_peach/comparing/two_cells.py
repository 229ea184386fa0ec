"""NR slots of our cell and of a neighbouring one, with as many users on the same PRBs and DM-RS ports."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

import peach_mimo as pm
from peach_mimo.frames import Array
from peach_mimo.receiver.result import Result
from peach_mimo.simulation.signals import white_noise

from .nr_comparison import PRBS, response

SILENT_PERIOD = 4  # slots. Where the neighbours' statistics need it, our users leave out the first of each.
_FIRST_RNTI = 101  # of the neighbours; ours count from 1
_PILOT_NOISE = 1e-9  # of the combiner's link, so that it allows for no estimation error


@dataclass(frozen=True)
class Case:
    """Whether the neighbours send our very DM-RS, and whether the receiver is given their grants."""

    reused: bool
    told: bool


@dataclass(frozen=True)
class Slot:
    """One simulated slot. Our users come first, and then the neighbours."""

    number: int
    is_silent: bool  # whether our users send nothing
    symbols: Array  # our users' data, (data_length, n_tx)
    channel: Array  # (14, carriers, n_rx, 2 n_tx)
    grid: Array  # (14, carriers, n_rx)


class TwoCells:
    """Our users send the `frame`, from `cell_frame`. The `cell` holds them and then the neighbours."""

    def __init__(self, frame: pm.NRFrame, cell: pm.CellChannel, snr_db: float, case: Case) -> None:
        self._frame, self._cell, self._noise, self._case = frame, cell, 10 ** (-snr_db / 10), case
        self._grants = [
            grant
            | {"rnti": _FIRST_RNTI + user, "dmrs": grant["dmrs"] | {"scrambling_id": int(not case.reused)}}
            for user, grant in enumerate(frame._arguments()["users"])
        ]

    def slots(self, count: int, seed: int) -> Iterator[Slot]:
        """Consecutive slots. Payloads and noise are the same in every case."""
        generator, frames = np.random.default_rng(seed), (self._frame, pm.NRFrame(self._grants, PRBS))
        for number in range(count):
            is_silent = self._case.reused and self._case.told and number % SILENT_PERIOD == 0
            payloads = [[generator.bytes(size) for size in frame.payload_bytes] for frame in frames]
            ours, theirs = (frame.grid(each, number) for frame, each in zip(frames, payloads, strict=True))
            sent = np.dstack([ours * (not is_silent), theirs])
            channel = response(self._cell, number, self._frame.carriers, 1e3 * self._frame.spacing_khz)
            grid = (channel @ sent[..., None])[..., 0]
            grid += white_noise(generator, grid[..., 0].size, self._cell.n_rx, self._noise).reshape(
                grid.shape
            )
            yield Slot(number, is_silent, self._frame.encode(payloads[0]), channel, grid)

    def receive(self, receiver: pm.Receiver, slot: Slot) -> Result:
        """The `receiver` is told what the case allows."""
        return receiver.from_grid(
            slot.grid,
            slot.number,
            grants=[] if slot.is_silent else None,
            neighbours=self._grants if self._case.told else [],
        )

    def with_true_channels(self, slot: Slot) -> Array:
        """Our users' symbols, (data_length, n_tx), from an MMSE combiner with both cells' true channels."""
        n_rx, users = slot.channel.shape[2:]
        link = pm.Link(np.eye(users), pm.Diagonal(np.ones((n_rx, users))), noise=_PILOT_NOISE)
        rows = ~self._frame.dmrs().any((1, 2))  # the symbols with data
        symbols = pm.Combiner(link, noise=self._noise)(slot.channel[rows], slot.grid[rows][..., None])
        return symbols.reshape(-1, users)[:, : self._frame.n_tx]

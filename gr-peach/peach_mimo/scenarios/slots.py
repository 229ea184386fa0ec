"""NR slots through a cell, as resource grids: Y = H x + white noise, on each symbol and carrier."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..detection.equalizer import Equalizer
from ..frames import Array
from ..simulation.cell import CellChannel
from ..simulation.signals import white_noise
from ..waveforms.nr.frame import NRFrame
from ..waveforms.nr.numerology import SYMBOLS

CHANNEL_RATE = 122.88e6  # so far above the band that the channel's delay filters are flat over it
PRBS = 24  # a channel of 10 MHz at 30 kHz
SPACING, SLOT_SECONDS = 30e3, 0.5e-3  # of `cell_frame`
MAX_USERS = 8  # its DM-RS ports


def cell_frame(users: int = MAX_USERS, mcs: int = 14, prbs: int = PRBS) -> NRFrame:
    """Users on the same PRBs at 30 kHz, with double-symbol DM-RS of type 1 in two positions."""
    return NRFrame([{"rnti": user + 1, "mcs": mcs, "dmrs": {"length": 2}} for user in range(users)], prbs)


@dataclass(frozen=True)
class Slot:
    """One simulated slot. In the `channel`, any neighbours follow the frame's users."""

    frame: NRFrame
    number: int
    payloads: list[bytes]  # each user's transport block; empty if our users are silent
    channel: Array  # (14, carriers, n_rx, users and neighbours)
    grid: Array  # (14, carriers, n_rx)

    @cached_property
    def symbols(self) -> Array:
        """The data that our users have sent, (data_length, n_tx)."""
        return self.frame.encode(self.payloads)

    @property
    def own_channel(self) -> Array:
        return self.channel[..., : self.frame.n_tx]

    def with_true_channels(self, snr_db: float) -> tuple[Array, list[bytes | None]]:
        """The symbols and payloads that the receiver's equalizer and decoder give, told all channels."""
        n_rx, users = self.channel.shape[2:]
        equalizer = Equalizer("mmse", 10 ** (-snr_db / 10) * np.eye(n_rx), np.zeros((n_rx, n_rx)))
        rows = ~self.frame.dmrs().any((1, 2))  # Each data symbol is a frame to the equalizer.
        modes = np.ascontiguousarray(self.channel[rows].swapaxes(2, 3), np.complex64)[:, :, :, None]
        data = self.grid[rows, None].astype(np.complex64)
        found = equalizer(np.ones((1, users, 1), np.complex64), modes, np.ones(data.shape[1:3]), data)
        symbols, variances = (np.moveaxis(each, 1, -1).reshape(-1, users) for each in found)
        payloads = [
            code.decode(code.recover(code.soft_bits(symbols[:, [user]], variances[:, [user]])))
            for user, code in enumerate(self.frame._codes)
        ]
        return symbols[:, : self.frame.n_tx], payloads


def response(cell: CellChannel, slot: int, carriers: int) -> Array:
    """H in that slot, (14, carriers, n_rx, n_tx). `cell` runs at CHANNEL_RATE."""
    frequencies = (np.arange(carriers) - carriers // 2) * SPACING
    times = (slot + np.arange(SYMBOLS) / SYMBOLS) * SLOT_SECONDS
    # A receiver's timing would take out the delay that the channel's filters add to every path.
    without_latency = np.exp(2j * np.pi * frequencies * cell.latency / CHANNEL_RATE).astype(np.complex64)
    return cell.response(times, frequencies) * without_latency[:, None, None]


def simulate(
    frame: NRFrame,
    cell: CellChannel,
    snr_db: float,
    count: int,
    seed: int = 0,
    neighbours: NRFrame | None = None,
    silent_period: int = 0,
) -> Iterator[Slot]:
    """Consecutive slots with random payloads. `cell` runs at CHANNEL_RATE.

    neighbours     what the cell's further users send
    silent_period  our users leave out the first of every so many slots, and with 0 none
    """
    generator, frames = np.random.default_rng(seed), [frame, neighbours] if neighbours else [frame]
    for number in range(count):
        payloads = [[generator.bytes(size) for size in each.payload_bytes] for each in frames]
        sent = np.dstack([each.grid(own, number) for each, own in zip(frames, payloads, strict=True)])
        if silent_period and number % silent_period == 0:
            sent[..., : frame.n_tx], payloads[0] = 0, []
        channel = response(cell, number, frame.carriers)
        noise = white_noise(generator, SYMBOLS * frame.carriers, cell.n_rx, 10 ** (-snr_db / 10))
        grid = (channel @ sent[..., None])[..., 0] + noise.reshape(SYMBOLS, frame.carriers, -1)
        yield Slot(frame, number, payloads[0], channel, grid)

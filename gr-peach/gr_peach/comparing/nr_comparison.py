"""NR slots through a cell, received with our estimate, with least squares and with the true channel.

All three go through the same combiner, soft bits and decoder. Only the two others are told the noise.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

import peach_mimo as pm
from peach_mimo.frames import Array
from peach_mimo.grid.estimate import Channels
from peach_mimo.grid.interference import Interference
from peach_mimo.grid.least_squares import LeastSquares
from peach_mimo.grid.pilots import Layout
from peach_mimo.receiver.estimation import Estimate
from peach_mimo.receiver.path import Path
from peach_mimo.receiver.result import Result
from peach_mimo.simulation.signals import white_noise
from peach_mimo.sync.grids import slot_grids
from peach_mimo.waveforms.layout import bands
from peach_mimo.waveforms.nr.numerology import SYMBOLS

CHANNEL_RATE = 122.88e6  # so far above the band that the channel's delay filters are flat over it
PRBS = 24  # a channel of 10 MHz at 30 kHz
_SLOT_TIMES_SPACING = 15  # A slot lasts 1 ms at 15 kHz, and half as long at twice the spacing.


def cell_frame(users: int = 8, mcs: int = 14) -> pm.NRFrame:
    """Up to 8 users on the same 24 PRBs at 30 kHz, with double-symbol DM-RS of type 1 in two positions."""
    return pm.NRFrame([{"rnti": user + 1, "mcs": mcs, "dmrs": {"length": 2}} for user in range(users)], PRBS)


@dataclass(frozen=True)
class Slot:
    """One simulated slot: grid = channel · what was sent + white noise, on each symbol and carrier."""

    frame: pm.NRFrame
    payloads: list[bytes]  # each user's transport block
    channel: Array  # (14, carriers, n_rx, n_tx)
    grid: Array  # (14, carriers, n_rx)

    @property
    def symbols(self) -> Array:
        """The data that was sent, (data_length, n_tx)."""
        return self.frame.encode(self.payloads)


def response(cell: pm.CellChannel, slot: int, carriers: int, spacing: float) -> Array:
    """H in that slot, (14, carriers, n_rx, n_tx). `cell` runs at CHANNEL_RATE, and `spacing` is in Hz."""
    frequencies = (np.arange(carriers) - carriers // 2) * spacing
    times = (slot + np.arange(SYMBOLS) / SYMBOLS) * _SLOT_TIMES_SPACING / spacing
    # A receiver's timing would take out the delay that the channel's filters add to every path.
    without_latency = np.exp(2j * np.pi * frequencies * cell.latency / CHANNEL_RATE).astype(np.complex64)
    return cell.response(times, frequencies) * without_latency[:, None, None]


def simulate(
    frame: pm.NRFrame, cell: pm.CellChannel, snr_db: float, count: int, seed: int = 0
) -> Iterator[Slot]:
    """Consecutive slots with random payloads. `cell` runs at CHANNEL_RATE."""
    generator, spacing = np.random.default_rng(seed), 1e3 * frame.spacing_khz
    for number in range(count):
        channel = response(cell, number, frame.carriers, spacing)
        payloads = [generator.bytes(size) for size in frame.payload_bytes]
        sent = frame.grid(payloads, frame.slot + number)
        noise = white_noise(generator, frame.symbols * frame.carriers, cell.n_rx, 10 ** (-snr_db / 10))
        grid = (channel @ sent[..., None])[..., 0] + noise.reshape(frame.symbols, frame.carriers, -1)
        yield Slot(frame, payloads, channel, grid)


class Receivers:
    """Decodes consecutive slots in the three ways. The frame's users must all share its whole band."""

    def __init__(self, frame: pm.NRFrame, n_rx: int, snr_db: float) -> None:
        self._ours = pm.Receiver(frame, n_rx)
        self._noise = 10 ** (-snr_db / 10)
        self._path = Path(frame, bands(frame), n_rx, "mmse")
        self._white = replace(Interference.unknown(n_rx), level=self._noise)

    def __call__(self, slot: Slot) -> dict[str, Result]:
        ours = self._ours.from_grid(slot.grid)
        grids = slot_grids(slot.frame, slot.grid.astype(np.complex64), ours.start, ours.slot or 0, 0.0, 0)

        def decode_with(channels: Channels) -> Result:
            estimates = [Estimate(channels, channels, self._white)]
            decoded = self._path.decode(estimates, grids.data, grids.offsets)
            return next(
                self._path.results(grids.arrivals, estimates, decoded, grids.data, grids.offsets, ours.number)
            )

        symbols = slot.frame._dmrs_symbols
        least_squares = LeastSquares(Layout(slot.frame.dmrs(ours.slot)[symbols], symbols, SYMBOLS))

        return {
            "gr-peach": ours,
            "least squares": decode_with(least_squares(grids.pilots[:, symbols], self._noise)),
            "true channel": decode_with(_as_estimate(slot.channel, self._noise)),
        }


def _as_estimate(channel: Array, noise: float) -> Channels:
    """The true channel in the form of an estimate without error. Each symbol is a time mode of its own."""
    symbols, carriers, n_rx, n_tx = channel.shape
    basis = np.repeat(np.eye(symbols, dtype=np.complex64)[:, None], n_tx, 1)  # (symbols, n_tx, modes)
    modes = np.ascontiguousarray(channel.transpose(1, 3, 0, 2))  # (carriers, n_tx, modes, n_rx)
    errors = np.zeros((symbols, carriers, n_tx), np.float32)
    return Channels(basis, modes[None], errors, np.zeros((n_rx, n_rx)), noise, np.zeros(n_tx, bool))

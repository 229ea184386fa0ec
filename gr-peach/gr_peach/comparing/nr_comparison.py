"""NR slots through a cell, received with our estimate, with least squares and with the true channel.

All three go through the same combiner, soft bits and decoder. Only the two others are told the noise.
"""

from collections.abc import Iterator

import numpy as np

import peach_mimo as pm
from peach_mimo.frames import Array
from peach_mimo.grid.estimate import Channels
from peach_mimo.grid.least_squares import LeastSquares
from peach_mimo.receiver.disturbance import Disturbance
from peach_mimo.receiver.nr.arrival import BandEstimate
from peach_mimo.receiver.nr.chain import SlotChain
from peach_mimo.receiver.nr.synchronizer import Cut
from peach_mimo.receiver.result import Result
from peach_mimo.simulation.signals import white_noise

CHANNEL_RATE = 122.88e6  # so far above the band that the channel's delay filters are flat over it


def cell_frame(users: int = 8, mcs: int = 14) -> pm.NRFrame:
    """Up to 8 users on the same 24 PRBs at 30 kHz, with double-symbol DM-RS of type 1 in two positions."""
    return pm.NRFrame([{"rnti": user + 1, "mcs": mcs, "dmrs": {"length": 2}} for user in range(users)], 24)


def slots(
    frame: pm.NRFrame, cell: pm.CellChannel, snr_db: float, count: int, seed: int = 0
) -> Iterator[tuple[Array, Array]]:
    """Each slot's received grid, with random payloads, and its true channel. `cell` runs at CHANNEL_RATE."""
    rng, spacing = np.random.default_rng(seed), 1e3 * frame.spacing_khz
    frequencies = (np.arange(frame.carriers) - frame.carriers // 2) * spacing
    without_latency = np.exp(2j * np.pi * frequencies * cell.latency / CHANNEL_RATE).astype(np.complex64)
    for number in range(count):
        times = (number + np.arange(frame.symbols) / frame.symbols) * 15 / spacing
        channel = cell.response(times, frequencies) * without_latency[:, None, None]
        sent = frame.grid([rng.bytes(size) for size in frame.payload_bytes], frame.slot + number)
        noise = white_noise(rng, frame.symbols * frame.carriers, cell.n_rx, 10 ** (-snr_db / 10))
        yield (channel @ sent[..., None])[..., 0] + noise.reshape(frame.symbols, frame.carriers, -1), channel


def compare(
    frame: pm.NRFrame, cell: pm.CellChannel, snr_db: float, count: int, seed: int = 0
) -> Iterator[dict[str, Result]]:
    """Each contender's result, slot by slot. The frame's users must all share its whole band."""
    ours, noise = pm.Receiver(frame, cell.n_rx), 10 ** (-snr_db / 10)
    chain = SlotChain(frame, cell.n_rx, "mmse", 0.05, 1e-10, background=False)
    (band,), white = chain.bands, Disturbance.unknown(cell.n_rx)
    least_squares = LeastSquares(band.covers.astype(complex), band.pilot_symbols, frame.symbols)
    for grid, channel in slots(frame, cell, snr_db, count, seed):
        result = ours.from_grid(grid)
        cut = Cut(result.start, result.slot or 0, 0.0)
        others = {
            "least squares": least_squares(band.despread(grid, cut.slot)[None], noise),
            "true channel": _exact(channel, noise),
        }
        decoded = {
            name: chain.decode(grid, cut, [BandEstimate(band, each, white)]) for name, each in others.items()
        }
        yield {"gr-peach": result, **decoded}


def _exact(channel: Array, noise: float) -> Channels:
    """With each symbol as a time mode of its own."""
    symbols, carriers, n_rx, n_tx = channel.shape
    basis = np.repeat(np.eye(symbols, dtype=np.complex64)[:, None], n_tx, 1)
    modes, errors = (
        np.ascontiguousarray(channel.transpose(1, 3, 0, 2)),
        np.zeros((symbols, carriers, n_tx), np.float32),
    )
    return Channels(basis, modes[None], errors, np.zeros((n_rx, n_rx)), noise, np.zeros(n_tx, bool))

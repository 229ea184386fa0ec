"""NR slots for the tests: schedules, payloads, and channels that share no code with the receiver."""

import numpy as np

import peach_mimo as pm
from support.naive import gaussian


def cell(users=4, prbs=8, mcs=10, **frame):
    return pm.NRFrame([{"rnti": 100 + user, "mcs": mcs} for user in range(users)], prbs, **frame)


def payloads(frame, rng):
    return [rng.bytes(size) for size in frame.payload_bytes]


def slots(frame, count, rng, first=0):
    """The payloads of each slot, and all samples: (samples, n_tx)."""
    sent = [payloads(frame, rng) for _ in range(count)]
    parts = [frame.modulate(frame.encode(each)[None], first + index)[0] for index, each in enumerate(sent)]
    return sent, np.concatenate(parts)


def echoes(samples, n_rx, rng, snr_db=20, lead=0, offset=0.0):
    """Three paths, after `lead` samples of silence, at an `offset` in cycles a sample, or one a layer."""
    padded = np.pad(samples, ((lead, 8), (0, 0)))
    padded = padded * np.exp(2j * np.pi * np.arange(len(padded))[:, None] * offset)
    paths = (
        np.roll(padded, lag, 0) @ gaussian(rng, samples.shape[1], n_rx) * 0.8 * 0.6**lag for lag in range(3)
    )
    return sum(paths) + 10 ** (-snr_db / 20) * gaussian(rng, len(padded), n_rx)


def flat(grid, n_rx, rng, snr_db=25):
    received = grid @ gaussian(rng, grid.shape[2], n_rx)
    return received + 10 ** (-snr_db / 20) * gaussian(rng, *received.shape)

"""Two cells on one carrier, slot by slot, and how a receiver is scored on our cell's users."""

import numpy as np

import peach_mimo as pm
from support.urban import SPACING, SYMBOL, adjoint, db, gaussian


class Rays:
    """A cell of `users` with 12 paths each, to a linear array. It is called as `urban.Cell` is."""

    def __init__(self, n_rx, users, seed=0, doppler=50.0):
        rng = np.random.default_rng(seed)
        self.delays = rng.exponential(2e-7, (users, 12)).clip(0, 1.5e-6)
        self.dopplers = doppler * np.cos(rng.uniform(0, 2 * np.pi, (users, 12)))
        sines = rng.uniform(-0.9, 0.9, (users, 1, 1)) + 0.1 * rng.normal(size=(users, 12, 1))
        gains = gaussian(rng, users, 12, 1)
        self.gains = (
            gains
            / np.linalg.norm(gains, axis=1, keepdims=True)
            * np.exp(1j * np.pi * sines * np.arange(n_rx))
        )

    def slot(self, number, carriers):
        times, frequencies = (14 * number + np.arange(14)) * SYMBOL, np.arange(carriers) * SPACING
        in_time = np.exp(2j * np.pi * times[:, None, None] * self.dopplers)[..., None] * self.gains
        return (np.exp(-2j * np.pi * frequencies[:, None] * self.delays[:, None]) @ in_time).transpose(
            0, 2, 3, 1
        )


def grants(count, first_rnti=1, mcs=14, **dmrs):
    return [{"rnti": first_rnti + user, "mcs": mcs, "dmrs": dmrs} for user in range(count)]


def with_true_channels(frame, channels, sends, received):
    """Our symbols after unbiased LMMSE combining, in unit noise. A layer counts where it `sends` anything."""
    channels = channels * sends[:, :, None]
    matched = adjoint(channels)
    inverse = np.linalg.inv(matched @ channels + np.eye(channels.shape[3]))
    gains = np.maximum(1 - np.einsum("tfuu->tfu", inverse).real, 1e-9)
    return ((inverse @ (matched @ received[..., None]))[..., 0] / gains)[..., : frame.n_tx]


def run(receiver, frame, theirs, own, other, kind, snr_db=5, inr_db=5, slots=16, seed=0, spoil=None):
    """Means over the last three slots, in dB for each of our layers; and the last result.

    kind  "unknown": the receiver is told nothing of the grants `theirs`
          "known": it is given them
          "silent": the same, and our users are silent in every fourth slot
    """
    rng, their_frame, rows = np.random.default_rng(seed), pm.NRFrame(theirs, frame.prbs), []
    for slot in range(slots):
        silent, payloads = (
            kind == "silent" and slot % 4 == 0,
            [rng.bytes(size) for size in frame.payload_bytes],
        )
        ours = frame.grid(payloads, slot)
        sent = np.dstack(
            [ours * (not silent), their_frame.grid([rng.bytes(n) for n in their_frame.payload_bytes], slot)]
        )
        pairs = (own, snr_db), (other, inr_db)
        channels = np.concatenate(
            [cell.slot(slot, frame.carriers) * 10 ** (level / 20) for cell, level in pairs], -1
        )
        received = (channels @ sent[..., None])[..., 0] + gaussian(rng, *channels.shape[:3])
        told = {} if kind == "unknown" else {"grants": [] if silent else None, "neighbours": theirs}
        result = receiver.from_grid(spoil(received, slot, rng) if spoil else received, slot, **told)
        assert all(got in (None, want) for got, want in zip(result.payloads, payloads, strict=not silent))
        if slot >= slots - 3:
            data, is_data = frame.encode(payloads), (ours != 0) & (frame.dmrs(slot) == 0)
            best = abs(with_true_channels(frame, channels, sent != 0, received) - ours) ** 2
            true = channels[..., : frame.n_tx] * ours.any(0)[:, None]
            rows.append(
                [
                    -db(np.mean(abs(result.symbols - data) ** 2, 0, where=data != 0)),
                    -db(np.mean(best, (0, 1), where=is_data)),
                    -db(np.mean(result.noise_variance, 0, where=data != 0)),
                    db(np.sum(abs(result.H - true) ** 2, (0, 1, 2)) / np.sum(abs(true) ** 2, (0, 1, 2))),
                ]
            )
    return dict(zip(("sinr", "best", "stated", "nmse"), np.mean(rows, 0), strict=True)), result

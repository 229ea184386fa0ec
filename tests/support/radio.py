"""What real radios do to a frame, and how much EVM the receiver may lose to each.

Each case is compared with its twin that has no impairment: same channel, data and noise. It holds if every
frame is found once, nothing else is, and no user loses more than the allowance.
"""

import os
import tempfile
import threading
from dataclasses import dataclass, replace

import numpy as np
import pmt

import peach_mimo as pm
from gnuradio import blocks, gr, peach

LEAD = 300  # samples before the first frame


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / 2**0.5


def resampled(signal, positions, half=16):
    base = np.floor(positions).astype(int)
    padded, result = np.pad(signal, half + 1), 0
    for tap in range(1 - half, half + 1):
        lag = positions - base - tap
        weight = np.sinc(lag) * np.cos(np.pi * lag / (2 * half)) ** 2
        result = result + padded[np.clip(base + tap + half + 1, 0, len(padded) - 1)] * weight
    return result


@dataclass(frozen=True)
class Scene:
    """16-QAM over a static channel: four taps for OFDM, else one. Tuples cycle over the users."""

    ofdm: bool = True
    n_rx: int = 16
    n_tx: int = 2
    snr_db: float = 20
    frames: int = 60
    symbols: int = 20  # OFDM symbols; single-carrier frames have ten times as many
    gain_db: tuple = (0,)
    seed: int = 1
    # Impairments. Levels are in dB against one user's power at one antenna.
    carrier: tuple = (0,)  # offsets in subcarrier spacings, that is in 1/64 cycles a sample
    clock_ppm: tuple = (0,)
    delay: tuple = (0,)  # samples
    dc_db: float = -np.inf
    tone_db: float = -np.inf  # from one direction, at `tone_at` spacings
    tone_at: float = 0
    jammer_db: float = -np.inf  # white, from one direction
    bad_antenna_db: float = -np.inf  # extra noise at one antenna
    change: str = (
        ""  # at two thirds of the run the last user "joins", all users "move", or antenna "phases" jump
    )

    @property
    def frame(self):
        pilots = pm.dft_pilots(self.n_tx, power=self.n_tx)
        if self.ofdm:
            return pm.OFDMFrame(pilots, self.symbols, silence=200)
        return pm.SingleCarrierFrame(pilots, 10 * self.symbols, silence=200)

    def signals(self):
        """Received samples, (samples, n_rx); the symbols sent; and where each frame starts."""
        rng, frame = np.random.default_rng(self.seed), self.frame
        profile = np.array([1, 0.5, 0.25, 0.1] if self.ofdm else [1.0])
        taps, earlier = (
            gaussian(rng, 2, len(profile), self.n_tx, self.n_rx)
            * (profile / profile.sum())[:, None, None] ** 0.5
        )
        data = rng.choice(pm.constellation("16qam"), (self.frames, frame.data_length, self.n_tx))
        sent = np.pad(frame.modulate(data).reshape(-1, self.n_tx).astype(complex), ((LEAD, LEAD), (0, 0)))
        time, starts = np.arange(len(sent)), LEAD + np.arange(self.frames) * (frame.length + frame.silence)
        before = time < starts[2 * self.frames // 3] - frame.silence // 2
        gain, carrier, ppm, delay = (
            np.resize(v, self.n_tx) for v in (self.gain_db, self.carrier, self.clock_ppm, self.delay)
        )
        for user in range(self.n_tx):
            if ppm[user] or delay[user]:
                sent[:, user] = resampled(sent[:, user], time * (1 + ppm[user] * 1e-6) - delay[user])
        sent *= 10 ** (gain / 20) * np.exp(2j * np.pi * np.outer(time, carrier / 64))
        turns = 1j ** rng.integers(4, size=self.n_rx)
        earlier = {
            "": taps,
            "move": earlier,
            "phases": taps * turns,
            "joins": taps * (np.arange(self.n_tx) < self.n_tx - 1)[:, None],
        }[self.change]
        received = np.where(
            before[:, None],
            *(
                sum(np.roll(sent, lag, 0) @ tap for lag, tap in enumerate(channel))
                for channel in (earlier, taps)
            ),
        )

        def at(level_db):
            return (frame.occupancy * 10 ** (level_db / 10)) ** 0.5

        received += 10 ** (-self.snr_db / 20) * gaussian(rng, *received.shape)
        received += at(self.dc_db) * np.exp(2j * np.pi * rng.random(self.n_rx))
        received += at(self.tone_db) * np.outer(
            np.exp(2j * np.pi * self.tone_at / 64 * time), gaussian(rng, self.n_rx)
        )
        received += at(self.jammer_db) * np.outer(gaussian(rng, len(time)), gaussian(rng, self.n_rx))
        received[:, 3] += at(self.bad_antenna_db) * gaussian(rng, len(time))
        return received.astype(np.complex64), data, (starts + delay.min()) / (1 + ppm.mean() * 1e-6)

    def evm_db(self):
        """Each user's EVM over the last third of the frames, or a string that says what went wrong."""
        samples, data, starts = self.signals()
        symbols, found = receive(samples, self.frame)
        if len(found) != len(starts) or abs(found - starts).max() > 24:
            placed = sum(abs(found - start).min(initial=1e9) <= 24 for start in starts)
            return f"{placed} of {len(starts)} frames found, and {len(found) - placed} false ones"
        return 10 * np.log10(np.mean(abs(symbols - data)[2 * self.frames // 3 :] ** 2, (0, 1)))


def receive(samples, frame, seconds=60):
    """Run a receiver block with its defaults. Return (frames, data_length, n_tx), and the frames' starts."""
    n_rx, n_tx = samples.shape[1], frame.n_tx
    link = pm.Link(frame.pilots, pm.Diagonal(np.ones((n_rx, n_tx))))
    receiver = (peach.ofdm_receiver if isinstance(frame, pm.OFDMFrame) else peach.mimo_receiver)(link, frame)
    with tempfile.NamedTemporaryFile() as file:
        samples.astype(np.complex64).tofile(file.name)
        top, sink = gr.top_block(), blocks.vector_sink_c(n_tx)
        top.connect(blocks.file_source(8 * n_rx, file.name), receiver, sink)
        top.connect((receiver, 1), blocks.null_sink(8 * n_rx * n_tx))
        runner = threading.Thread(target=top.wait, daemon=True)
        top.start()
        runner.start()
        runner.join(seconds)
    if runner.is_alive():
        print(
            f"the receiver hangs at {n_rx} x {n_tx}, {frame.carriers} carriers, {frame.symbols} symbols",
            flush=True,
        )
        os._exit(1)
    starts = sorted(pmt.to_python(tag.value) for tag in sink.tags() if str(tag.key) == "sample_offset")
    return np.array(sink.data(), np.complex64).reshape(-1, frame.data_length, n_tx), np.array(starts)


OFDM, SINGLE = Scene(), Scene(ofdm=False)
LONG_RUN = {"frames": 195, "symbols": 4}
CASES = [  # name, twin, impairment, allowance in dB
    ("carrier offset of 0.48 spacings", OFDM, {"carrier": (0.48,)}, 0.5),
    ("carrier offset of 2 ppm at 2.45 GHz and 250 kS/s", OFDM, {"carrier": (-1.25,)}, 0.5),
    ("carrier offset of 20 ppm at 2.45 GHz and 1 MS/s", OFDM, {"carrier": (3.14,)}, 0.5),
    ("carrier offset of 20 ppm, single carrier", SINGLE, {"carrier": (-3.14,)}, 0.5),
    ("each user's own carrier, ±1 ppm at 5 MS/s", OFDM, {"carrier": (0.23, 0.17)}, 7),
    (
        "each user's own carrier, four users",
        replace(OFDM, n_tx=4),
        {"carrier": (0.03, -0.03, 0.01, -0.01)},
        7,
    ),
    ("each user's own carrier, single carrier", SINGLE, {"carrier": (0.03, -0.03)}, 3),
    (
        "sample clock 20 ppm off, long frames",
        replace(OFDM, symbols=200, frames=15),
        {"clock_ppm": (20,), "carrier": (0.15,)},
        1.5,
    ),
    ("a weak user ten samples early", replace(OFDM, gain_db=(-15, 0)), {"delay": (0, 10)}, 1.5),
    ("DC offset", replace(OFDM, carrier=(0.3,)), {"dc_db": 10}, 1),
    ("DC offset, single carrier", replace(SINGLE, carrier=(0.3,)), {"dc_db": 0}, 1),
    ("a spur outside the band", replace(OFDM, carrier=(0.13,)), {"tone_db": 0, "tone_at": 30.3}, 2),
    ("a spur inside the band", replace(OFDM, carrier=(0.13,)), {"tone_db": 0, "tone_at": 10.4}, 2),
    ("a wideband interferer", OFDM, {"jammer_db": 5}, 2),
    ("a wideband interferer, single carrier", SINGLE, {"jammer_db": 5}, 2),
    ("one noisy antenna", OFDM, {"bad_antenna_db": 10}, 1),
    ("change: a user joins", replace(OFDM, **LONG_RUN), {"change": "joins"}, 1),
    ("change: a user joins, single carrier", replace(SINGLE, **LONG_RUN), {"change": "joins"}, 1),
    ("change: the users move", replace(OFDM, **LONG_RUN), {"change": "move"}, 1),
    ("change: antenna phases jump", replace(OFDM, **LONG_RUN), {"change": "phases"}, 1),
]

"""A long run of the receiver, with changing statistics, bad frames and lost samples.

It ends with status 1 unless every frame is accounted for and memory stays flat.
usage: .venv/bin/python scripts/soak.py [FRAMES]
"""

import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import gnuradio.gr as gr
import numpy as np

import peach_mimo as pm
from gnuradio import peach
from gr_peach.benchmark.scale import peak_megabytes
from gr_peach.flowgraph import run_to_end
from peach_mimo.frames import Array
from peach_mimo.simulation.air import Air

N_RX, N_TX, SYMBOLS = 8, 2, 32
BATCH, STATISTICS_LAST = 500, 20_000  # frames
FRAME = pm.SingleCarrierFrame(pm.dft_pilots(N_TX, power=N_TX), SYMBOLS)
QPSK = pm.constellation("qpsk")
SHIFTS = 2 * np.arange(SYMBOLS)


def link_at(frame: int) -> pm.Link:
    angle = 50 * np.sin(frame // STATISTICS_LAST)
    return pm.Link(
        FRAME.pilots, pm.Kronecker(np.eye(N_TX), pm.local_scattering_correlation(N_RX, angle, 20)), noise=1e-3
    )


def stream(frames: int) -> Iterator[Array]:
    """Each frame carries its own number. In each batch one frame gets a NaN, and one loses its end."""
    air, generator = Air(FRAME, [1], 0), np.random.default_rng(0)
    for first in range(0, frames, BATCH):
        data = generator.choice(QPSK, (BATCH, SYMBOLS, N_TX))
        data[:, :16, 0] = QPSK[(first + np.arange(BATCH)[:, None]) >> SHIFTS[:16] & 3]
        samples = air(link_at(first), FRAME.modulate(data), 1e-3)[0]
        samples[100, 64, 3] = np.nan
        yield np.delete(
            samples.reshape(-1, N_RX), 301 * FRAME.length - np.arange(1, generator.integers(24, 34)), 0
        )


class Source(gr.sync_block):
    def __init__(self, frames: int) -> None:
        super().__init__("source", None, [(np.complex64, (N_RX,))])
        self.batches, self.left = stream(frames), np.zeros((0, N_RX))

    def work(self, inputs: list[Array], outputs: list[Array]) -> int:
        if not len(self.left):
            self.left = next(self.batches, self.left)
        count = min(len(self.left), len(outputs[0]))
        outputs[0][:count], self.left = self.left[:count], self.left[count:]
        return count or -1


class Ledger(gr.sync_block):
    """Reads the frame numbers back."""

    def __init__(self, frames: int) -> None:
        super().__init__("ledger", [(np.complex64, (N_TX,))], None)
        self.set_output_multiple(SYMBOLS)
        self.seen = np.full(frames, 0, np.uint8)  # np.zeros takes its pages later, which looks like growth.
        self.counts, self.memory = Counter[str](), [0.0] * 11

    def work(self, inputs: list[Array], outputs: list[Array]) -> int:
        frames = inputs[0].reshape(-1, SYMBOLS, N_TX)[:, :16, 0]
        good = frames[np.isfinite(frames).all(1)]
        numbers = ((good.real > 0) + 2 * (good.imag > 0) << SHIFTS[:16]).sum(1)
        np.add.at(self.seen, numbers[numbers < len(self.seen)], 1)
        self.counts.update(out=len(frames), bad=len(frames) - len(good))
        self.memory[10 * self.counts["out"] // len(self.seen)] = peak_megabytes()
        return len(inputs[0])


def main(frames: int) -> int:
    started, batches = time.monotonic(), frames // BATCH
    with tempfile.TemporaryDirectory() as folder:
        source, receiver, ledger = Source(frames), peach.mimo_receiver(link_at(0), FRAME), Ledger(frames)
        sink, top_block = peach.estimate_sink(link_at(0), Path(folder, "estimates.npy")), gr.top_block()
        top_block.connect(source, receiver, ledger)
        top_block.connect((receiver, 1), sink)
        run_to_end(top_block, receiver.frames, frames)
        recorded = pm.read_array(Path(folder, "estimates.npy"), "frame")

    place = np.arange(frames) % BATCH
    untouched = ledger.seen[(place != 100) & (place != 300)]
    early, late = ledger.memory[1], max(ledger.memory)
    print(f"{frames} frames sent in {time.monotonic() - started:.0f} s")
    print(f"{batches} had a NaN, and {batches} were cut short")
    print(f"{receiver.frames()} found, {receiver.dropped_frames()} dropped, {ledger.counts['bad']} NaN")
    print(f"{(untouched == 1).sum()} of {len(untouched)} untouched frames decoded to their own number, once")
    print(f"{len(recorded)} estimates recorded")
    print(f"peak memory {early:.0f} MB after a fifth, {late:.0f} MB at the end")
    accounted = (
        receiver.frames() + receiver.dropped_frames() == frames
        and receiver.frames() == ledger.counts["out"] == len(recorded)
        and ledger.counts["bad"] == batches
        and (untouched == 1).all()
    )
    return 0 if accounted and late < 1.1 * early else 1


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) // BATCH * BATCH if sys.argv[1:] else 1_000_000))

"""A long run with packets: moving users that come and go, free-running radios, NaN and lost samples.

It ends with status 1 unless every packet is delivered right or counted as lost, and memory stays flat.
usage: .venv/bin/python scripts/soak.py [FRAMES]
"""

import hashlib
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import gnuradio.gr as gr
import numpy as np
import pmt

import peach_mimo as pm
from gnuradio import peach
from gr_peach.benchmark.scale import peak_megabytes
from gr_peach.running.flowgraph import run_to_end
from peach_mimo.frames import Array

N_RX, USERS, SAMPLE_RATE = 8, 3, 1e6
FRAME = pm.OFDMFrame(pm.dft_pilots(USERS, power=USERS), 12, modulation="16qam", code_rate=0.5)
BATCH = 100  # frames. Each has a NaN or lost samples, and at its start a user may come or go.
CHANGE = 0.3  # the chance that a user decides anew in a batch
AWAY = 0.25  # the chance that it then stays away
LONGEST_PACKET = 400  # bytes
MOST_LOST = 3000  # samples in one gap: a few frames
LOAD = 0.8  # the share of a batch that packets fill
MEMORY_GROWTH = 1.1  # allowed between a fifth of the run and its end


def packet(user: int, sequence: int) -> bytes:
    """Its bytes follow from its number, so that nothing need be kept to check them."""
    stream = hashlib.shake_128(f"{user} {sequence}".encode()).digest(2 + LONGEST_PACKET)
    return stream[2:][: int.from_bytes(stream[:2], "big") % (LONGEST_PACKET + 1)]


def damaged(samples: Array, batch: int, rng: np.random.Generator) -> Array:
    """Odd batches get a NaN on one antenna, and even ones lose some samples."""
    at = rng.integers(len(samples))
    if batch % 2:
        samples[at, 3] = np.nan
        return samples
    return np.delete(samples, slice(at, at + rng.integers(1, MOST_LOST)), 0)


class Air(gr.sync_block):
    """The source of the array's samples.

    sent    how many packets each user has sent
    on_air  in how many frames each user was there
    memory  the process's peak in MB, after each batch
    """

    def __init__(self, frames: int) -> None:
        super().__init__("air", None, [(np.complex64, (N_RX,))])
        self.batches, self.left = self._batches(frames), np.zeros((0, N_RX))
        self.sent = [0] * USERS
        self.on_air = np.zeros(USERS, int)
        self.memory: list[float] = []

    def _batches(self, frames: int) -> Iterator[Array]:
        transmitter, rng = pm.PacketTransmitter(FRAME), np.random.default_rng(0)
        there = np.ones(USERS, bool)
        stages = (
            pm.UserImpairments(
                USERS,
                SAMPLE_RATE,
                carrier_offsets_hz=[-150, 0, 200],
                clock_errors_ppm=10,
                delay_samples=[0, 2, 4],
                linewidths_hz=0.1,
                powers_db=[0, -4, -8],
            ),
            pm.CellChannel(N_RX, USERS, SAMPLE_RATE, spreads_deg=15, speeds_kmh=3, snr_db=25),
            pm.ArrayImpairments(N_RX, SAMPLE_RATE, carrier_offset_hz=20e3, dc_db=-5, interferer_db=-5),
        )
        for batch in range(frames // BATCH + 1):
            closing = batch == frames // BATCH
            if closing:
                # All come back, so that the numbers show what was lost at the end.
                samples = np.concatenate([transmitter.burst(), *(transmitter.closing() for _ in range(4))])
            else:
                self._queue(transmitter)
                there = np.where(rng.random(USERS) < CHANGE, rng.random(USERS) > AWAY, there)
                samples = np.concatenate([transmitter.next_frame() for _ in range(BATCH)]) * there
                self.on_air += BATCH * there
            for stage in stages:
                samples = stage(samples)
            self.memory.append(peak_megabytes())
            yield samples if closing else damaged(samples, batch, rng)

    def _queue(self, transmitter: pm.PacketTransmitter) -> None:
        for user, size in enumerate(FRAME.payload_bytes):
            while transmitter.waiting[user] < LOAD * BATCH * size:
                transmitter.send(user, packet(user, self.sent[user]))
                self.sent[user] += 1

    def work(self, inputs: list[Array], outputs: list[Array]) -> int:
        if not len(self.left):
            self.left = next(self.batches, self.left)
        count = min(len(self.left), len(outputs[0]))
        outputs[0][:count], self.left = self.left[:count], self.left[count:]
        return count or -1  # WORK_DONE


class Ledger(gr.basic_block):
    """Counts the packets that are `right` and in order, and those that are `wrong`."""

    def __init__(self) -> None:
        super().__init__("ledger", None, None)
        self.right, self.wrong, self._last = [0] * USERS, 0, [-1] * USERS
        self.message_port_register_in(pmt.intern("in"))
        self.set_msg_handler(pmt.intern("in"), self.check)

    def check(self, message: Any) -> None:
        fields, data = pmt.to_python(pmt.car(message)), bytes(pmt.u8vector_elements(pmt.cdr(message)))
        user, sequence = fields["user"], fields["sequence"]
        if sequence > self._last[user] and data == packet(user, sequence):
            self.right[user] += 1
        else:
            self.wrong += 1
        self._last[user] = sequence


def main(frames: int) -> int:
    started, air, ledger = time.monotonic(), Air(frames), Ledger()
    receiver, top_block = peach.packet_receiver(FRAME, N_RX), gr.top_block(catch_exceptions=False)
    with tempfile.TemporaryDirectory() as folder:
        link, path = pm.Link(FRAME.pilots, np.eye(N_RX * USERS)), Path(folder, "estimates.npy")
        top_block.connect(air, receiver, peach.evm_probe(USERS, "16qam"))
        top_block.connect((receiver, 1), peach.estimate_sink(link, path, FRAME.carriers))
        for user in range(USERS):
            top_block.msg_connect(receiver, f"out{user}", ledger, "in")
        run_to_end(top_block, receiver.frames, frames)
        recorded = len(pm.read_array(path, "frame"))

    early, late, lost = air.memory[len(air.memory) // 5], air.memory[-1], receiver.lost_packets()
    print(f"{frames} frames sent in {time.monotonic() - started:.0f} s")
    print(f"{receiver.frames()} found, {receiver.dropped_frames()} dropped, {recorded} estimates recorded")
    for user in range(USERS):
        print(
            f"user {user}: on the air for {air.on_air[user] / frames:.1%} of the frames. Of {air.sent[user]} "
            f"packets, {ledger.right[user]} ({ledger.right[user] / air.sent[user]:.1%}) arrived and "
            f"{lost[user]} were counted as lost"
        )
    print(
        f"all: of {sum(air.sent)} packets, {sum(ledger.right)} arrived and {sum(lost)} were counted as lost"
    )
    print(f"{ledger.wrong} packets were wrong")
    print(f"peak memory {early:.0f} MB after a fifth, {late:.0f} MB at the end")
    accounted = np.array_equal(np.add(ledger.right, lost), air.sent) and recorded == receiver.frames()
    return 0 if accounted and not ledger.wrong and late < MEMORY_GROWTH * early else 1


if __name__ == "__main__":
    asked = int(sys.argv[1]) if sys.argv[1:] else 100_000
    sys.exit(main(max(asked // BATCH, 1) * BATCH))

"""One run of the Packet Receiver behind a stand-in for a radio, which overflows as UHD's source does."""

import time
from dataclasses import dataclass
from pathlib import Path

import gnuradio.gr as gr
import numpy as np
import pmt

from gnuradio import peach
from gnuradio.peach.base.block import RX_TIME
from gnuradio.peach.base.messages import pdu_bytes, time_to_pmt, user_ports
from peach_mimo.frames import Array

from .chain import Case

_BUFFER_SECONDS = 0.1  # of signal that the radio holds. If more is waiting, all of it is lost.
_PACKET_SECONDS = 1e-3  # how long the radio waits for more samples


@dataclass(frozen=True)
class Outcome:
    lost_samples: int
    arrivals: dict[bytes, float]  # when each payload came out, in seconds from the first sample


class Radio(gr.sync_block):
    """Gives the `samples` at that `rate`, from its first call on. With a rate of 0, it never waits."""

    def __init__(self, samples: Array, rate: float) -> None:
        super().__init__("radio", None, [(np.complex64, samples.shape[1:])])
        self._samples, self._rate, self._position, self.started = samples, rate, 0, 0.0

    def work(self, inputs: list[Array], outputs: list[Array]) -> int:
        if self._position == len(self._samples):
            return int(gr.WORK_DONE)
        is_first, due = not self.started, len(self._samples)
        self.started = self.started or time.perf_counter()
        if self._rate:
            time.sleep(_PACKET_SECONDS)
            sampled = int((time.perf_counter() - self.started) * self._rate)
            due = min(sampled, due)
            if (overflows := sampled - self._position > _BUFFER_SECONDS * self._rate) or is_first:
                self._position = due - 1 if overflows else 0
                self.add_item_tag(
                    0, self.nitems_written(0), RX_TIME, time_to_pmt(0, self._position / self._rate)
                )
        ready = self._samples[self._position : due][: len(outputs[0])]
        outputs[0][: len(ready)] = ready
        self._position += len(ready)
        return len(ready)


class Stopwatch(gr.basic_block):
    def __init__(self) -> None:
        super().__init__("stopwatch", None, None)
        self.times: dict[bytes, float] = {}
        self.message_port_register_in(pmt.intern("in"))
        self.set_msg_handler(pmt.intern("in"), self.note)

    def note(self, pdu: object) -> None:
        self.times[pdu_bytes(pdu)] = time.perf_counter()


def play(case: Case, file: Path, rate: float) -> Outcome:
    """The samples in a .npy `file`. In a new process, it is a cold start."""
    radio, stopwatch, flowgraph = Radio(np.load(file), rate), Stopwatch(), gr.top_block()
    receiver = peach.packet_receiver(case.frame, case.n_rx, packets=False, sample_rate=rate)
    flowgraph.connect(radio, receiver)
    for port in user_ports("out", case.n_tx):
        flowgraph.msg_connect(receiver, str(port), stopwatch, "in")
    flowgraph.run()
    return Outcome(
        receiver.lost_samples(), {data: at - radio.started for data, at in stopwatch.times.items()}
    )

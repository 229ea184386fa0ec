"""The OFDM receiver behind a source that keeps a radio's pace: the delay from a frame's end to its result."""

import time

import numpy as np

from peach_mimo.frames import Array

from ..running import runtime
from .chain import Case
from .chain_runner import link_and_frame
from .measure import Figure

_LOAD = 0.7  # of the measured rate
_SECONDS, _SETTLING = 60, 20  # The first frames, which the receiver learns from, come on top.
_PACKET_SECONDS = 1e-3  # how long the source waits for more samples


def measure() -> list[Figure]:
    runtime.require_gnuradio()
    figures = []
    for case in Case(8, 2, True), Case(64, 8, True):
        samples, name = case.samples(), f"{case}, at {_LOAD:.0%} of its rate"
        rate = _LOAD * case.rates(samples)[0].samples_per_second
        ends, delays = paced(case, samples, rate, _SETTLING + _SECONDS)
        thirds = np.array_split(delays := 1e3 * delays[ends > _SETTLING], 3)
        growth = np.median(thirds[-1]) - np.median(thirds[0])
        figures += [
            Figure(name, "samples at each antenna", rate / 1e6, "MS/s"),
            Figure(name, "delay: median", float(np.median(delays)), "ms"),
            Figure(name, "delay: 99th percentile", float(np.percentile(delays, 99)), "ms"),
            # A receiver that was 1% too slow would fall behind by 400 ms.
            Figure(name, "backlog: growth from the first third to the last", growth, "ms", at_most=100),
        ]
    return figures


def paced(case: Case, samples: Array, rate: float, seconds: float) -> tuple[Array, Array]:
    """For each frame: when its last sample was due, and how much later its last symbol came out."""
    import gnuradio.gr as gr

    from gnuradio import peach

    link, frame = link_and_frame(case.n_rx, case.n_tx, case.ofdm)
    arrivals: list[float] = []
    total = int(seconds * rate)

    class Radio(gr.sync_block):
        def work(self, inputs: list[Array], outputs: list[Array]) -> int:
            time.sleep(_PACKET_SECONDS)
            sent = self.nitems_written(0)
            due = min(int((time.perf_counter() - start) * rate), total) - sent
            ready = samples[sent % len(samples) :][: min(due, len(outputs[0]))]
            outputs[0][: len(ready)] = ready
            return len(ready) if sent < total else int(gr.WORK_DONE)

    class Stopwatch(gr.sync_block):
        def work(self, inputs: list[Array], outputs: list[Array]) -> int:
            frames = (self.nitems_read(0) + len(inputs[0])) // frame.data_length
            arrivals.extend([time.perf_counter() - start] * (frames - len(arrivals)))
            return len(inputs[0])

    chain = (
        Radio("radio", None, [(np.complex64, (case.n_rx,))]),
        peach.ofdm_receiver(link, frame),
        Stopwatch("stopwatch", [(np.complex64, (case.n_tx,))], None),
    )
    top_block = gr.top_block()
    top_block.connect(*chain)
    start = time.perf_counter()
    top_block.run()
    if len(arrivals) < total // frame.length - 1:
        raise RuntimeError(f"the receiver gave {len(arrivals)} of {total // frame.length} frames at {case}")
    ends = np.arange(1, len(arrivals) + 1) * frame.length / rate
    return ends, np.array(arrivals) - ends

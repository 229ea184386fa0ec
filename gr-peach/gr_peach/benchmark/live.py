"""The OFDM receiver behind a source that keeps a radio's pace: the delay from a frame's end to its result."""

import time

import numpy as np

import peach_mimo as pm
from peach_mimo.frames import Array

from ..running import runtime
from .chain import Case
from .measure import Figure, one_thread

_LOAD = 0.5  # of the rate that the library reaches on one thread
_VALUES = 2**26  # samples over all antennas: 512 MiB
_SETTLING = 0.25  # the share of the run in which the receiver learns, and whose delays do not count
_PACKET_SECONDS = 1e-3  # how long the source waits for more samples


def measure() -> list[Figure]:
    runtime.require_gnuradio()
    figures = []
    for case in Case(8, 2, True), Case(64, 8, True):
        count, name = _VALUES // (case.frame.length * case.n_rx), f"{case}, at {_LOAD:.0%} of its rate"
        with one_thread():
            rate = _LOAD * case.run(count)[0]
        thirds = np.array_split(delays := 1e3 * paced(case, count, rate)[round(_SETTLING * count) :], 3)
        growth = np.median(thirds[-1]) - np.median(thirds[0])
        figures += [
            Figure(name, "samples at each antenna", rate / 1e6, "MS/s"),
            Figure(name, "delay: median", float(np.median(delays)), "ms"),
            Figure(name, "delay: 99th percentile", float(np.percentile(delays, 99)), "ms"),
            Figure(name, "backlog: growth from the first third to the last", growth, "ms", at_most=100),
        ]
    return figures


def paced(case: Case, count: int, rate: float) -> Array:
    """For each of `count` frames: how long after its last sample was due its last symbol came out."""
    import gnuradio.gr as gr

    from gnuradio import peach

    frame, parts = case.frame, [samples for _, samples in case.frames(count + 1)]
    samples, ends = np.concatenate(parts), np.cumsum([len(each) for each in parts[:count]]) / rate
    arrivals: list[float] = []

    class Radio(gr.sync_block):
        def work(self, inputs: list[Array], outputs: list[Array]) -> int:
            time.sleep(_PACKET_SECONDS)
            sent = self.nitems_written(0)
            ready = samples[sent : int((time.perf_counter() - start) * rate)][: len(outputs[0])]
            outputs[0][: len(ready)] = ready
            return len(ready) if sent < len(samples) else int(gr.WORK_DONE)

    class Stopwatch(gr.sync_block):
        def work(self, inputs: list[Array], outputs: list[Array]) -> int:
            frames = (self.nitems_read(0) + len(inputs[0])) // frame.data_length
            arrivals.extend([time.perf_counter() - start] * (frames - len(arrivals)))
            return len(inputs[0])

    chain = (
        Radio("radio", None, [(np.complex64, (case.n_rx,))]),
        peach.ofdm_receiver(pm.paper_link(case.n_rx, case.n_tx), frame),
        Stopwatch("stopwatch", [(np.complex64, (case.n_tx,))], None),
    )
    top_block = gr.top_block()
    top_block.connect(*chain)
    start = time.perf_counter()
    top_block.run()
    if len(arrivals) < count:
        raise RuntimeError(f"the receiver gave {len(arrivals)} of {count} frames at {case}")
    return np.array(arrivals[:count]) - ends

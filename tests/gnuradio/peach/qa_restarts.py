"""Sources and sinks over a lock and unlock, and over a stop and start; and timed bursts."""

import time

import numpy as np
import pmt
import pytest

import peach_mimo as pm
from gnuradio import blocks, peach
from support import nr
from support.flow import Graph, end_messages, post, until
from support.naive import gaussian

FRAME = pm.OFDMFrame(pm.dft_pilots(1), 20, modulation="16qam", code_rate=0.5)
PDU = pmt.cons(pmt.PMT_NIL, pmt.init_u8vector(3, [1, 2, 3]))


def relock(graph):
    graph.lock()
    graph.unlock()


def restart(graph):
    graph.stop()
    graph.join()
    graph.start()


either_way = pytest.mark.parametrize("interrupt", [relock, restart])


class Slow(blocks.throttle):
    """So that a short stream is still under way when it is interrupted."""

    def __init__(self, vlen, rate):
        super().__init__(8 * vlen, rate)
        self.set_max_noutput_items(int(rate / 200))


@either_way
def test_a_file_is_sent_once(interrupt, tmp_path):
    data = np.random.default_rng(0).bytes(150_000)
    (tmp_path / "file").write_bytes(data)
    graph, transmitter, receiver = Graph(), peach.packet_transmitter(FRAME), peach.packet_receiver(FRAME, 2)
    graph.chain(transmitter, peach.cell_channel(2, 1, 1e6, snr_db=30), receiver)
    graph.msg_connect(peach.file_pdu_source(tmp_path / "file"), "pdus", transmitter, "in")
    messages = graph.messages(receiver, "out")
    graph.start()
    until(messages)
    interrupt(graph)
    graph.join()
    places = [data.index(bytes(pmt.u8vector_elements(pmt.cdr(each)))) // 1500 for each in messages()]
    assert places == sorted(set(places))
    assert places[-1] == 99
    assert interrupt is restart or len(places) == 100  # Only a stop loses what is in the buffers.


@either_way
def test_a_recording_goes_on_and_tells_its_time_anew(interrupt, tmp_path):
    np.save(tmp_path / "ramp.npy", np.arange(300_000, dtype=np.complex64)[:, None])
    graph, source = Graph(), peach.recording_source(tmp_path / "ramp.npy", 1, sample_rate=1e6)
    sink = graph.sink(graph.chain(source, Slow(1, 1e6)))
    graph.start()
    until(source.position)
    interrupt(graph)
    graph.join()
    played = sink.data().real.ravel()
    assert np.diff(played).min() == 1
    assert played[-1] == 299_999
    assert interrupt is restart or len(played) == 300_000
    seconds, fraction = sink.tags("rx_time")[0]  # Items are counted from 0 again, so this is the second tag.
    resumed = round((seconds + fraction) * 1e6)
    assert resumed > 0
    np.testing.assert_array_equal(played[resumed - 300_000 :], np.arange(resumed, 300_000))


@either_way
def test_a_sounding_is_sent_once(interrupt):
    graph, length = Graph(), pm.ArraySounding(FRAME, 3).length
    sink = graph.sink(peach.sounding_source(FRAME, 3))
    graph.chain(blocks.null_source(8), Slow(1, 1e4), blocks.null_sink(8))  # It keeps the flowgraph running.
    with graph:
        until(lambda: len(sink.data()) == length)
        interrupt(graph)
        time.sleep(0.1)
    assert len(sink.data()) == length


@either_way
@pytest.mark.parametrize("suffix", ["npy", pytest.param("mat", marks=pytest.mark.slow)])
def test_replayed_channels_go_on_and_the_sink_keeps_its_frames(interrupt, suffix, tmp_path):
    link, snapshots = pm.paper_link(4, 2), gaussian(np.random.default_rng(0), 400, 4, 2)
    graph, channel = Graph(), peach.channel_replay(link, 0, snapshots)
    sink = peach.estimate_sink(link, path := tmp_path / f"h.{suffix}")
    graph.chain(blocks.null_source(16), Slow(2, 2000), blocks.head(16, 2000), channel, blocks.null_sink(32))
    graph.chain((channel, 1), sink)
    graph.start()
    until(lambda: sink.frames() > 20)
    interrupt(graph)
    graph.join()
    saved = pm.read_array(path)
    places = [int(np.argmin(abs(snapshots[:, 0, 0] - each[0, 0]))) for each in saved]
    assert places == sorted(set(places))
    assert (places[:20], places[-1]) == (list(range(20)), 399)


def test_a_lock_waits_for_a_throttle(tmp_path):
    rng = np.random.default_rng(0)
    clean = np.pad(nr.slots(FRAME, 60, rng)[1], ((0, 500), (0, 0)))
    np.save(tmp_path / "air.npy", clean + 0.01 * gaussian(rng, len(clean), 2))
    graph, receiver = Graph(), peach.packet_receiver(FRAME, 2, packets=False)
    graph.chain(peach.recording_source(tmp_path / "air.npy", 2), blocks.throttle(16, 1e5), receiver)
    graph.start()
    until(receiver.frames)
    relock(graph)
    graph.join()
    assert receiver.delivered_packets()[0] >= 59  # The recording may pause within a frame.


def test_a_lock_does_not_wait_for_a_stream_that_cannot_pause():
    graph, transmitter = Graph(), peach.packet_transmitter(FRAME, continuous=True)
    graph.chain(transmitter, blocks.null_sink(8))
    graph.chain(blocks.null_source(8), peach.user_impairments(1, 1e6), blocks.null_sink(8))
    with graph:
        until(transmitter.frames)
        began = time.monotonic()
        relock(graph)
        assert time.monotonic() - began < 1.9
        frames = transmitter.frames()
        until(lambda: transmitter.frames() > frames)


@pytest.mark.parametrize(("frame", "rate"), [(FRAME, 1e4), (nr.cell(1, 4, 5), 0)])
def test_timed_bursts_lead_the_clock_and_never_overlap(frame, rate):
    readings = iter([1000.0, 1000.0, 2000.98, 3.0])  # The clock is set back at last.
    graph = Graph()
    transmitter = peach.packet_transmitter(frame, clock=lambda: next(readings), sample_rate=rate)
    sink = graph.sink(transmitter)
    graph.start()
    for count in (1, 2, 3, 4):
        post(transmitter, "in", PDU)
        until(lambda count=count: len(sink.tags("tx_eob")) == count)
    end_messages(transmitter)
    graph.join()
    times = sink.tags("tx_time")
    assert times.keys() == sink.tags("tx_sob").keys()
    assert all(0 <= fraction < 1 for _, fraction in times.values())
    first, second, third, fourth = map(sum, times.values())
    duration = sorted(times)[1] / (rate or frame.sample_rate)
    assert (first, third, fourth) == pytest.approx((1000.05, 2001.03, 3.05), abs=1e-9)
    assert 0 < second - first - duration < 1e-3


@either_way
def test_a_burst_that_was_interrupted_starts_anew_with_a_time(interrupt):
    readings = iter([50.0, 7.0])  # The radio's time may have been set meanwhile.
    graph = Graph()
    transmitter = peach.packet_transmitter(FRAME, True, clock=lambda: next(readings), sample_rate=1e6)
    sink = graph.sink(graph.chain(transmitter, Slow(1, 1e6)))
    with graph:
        until(lambda: sink.tags("tx_time"))
        interrupt(graph)
        until(lambda: sum(sink.tags("tx_time")[0]) == pytest.approx(7.05))


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        ({"clock": time.time}, "give the sample_rate"),
        ({"clock": 5.0, "sample_rate": 1e6}, "must be a function"),
        ({"clock": time.time, "sample_rate": 1e6, "lead_time": -1}, "lead_time"),
    ],
)
def test_timed_bursts_refuse(options, phrase):
    with pytest.raises(ValueError, match=phrase):
        peach.packet_transmitter(FRAME, **options)

"""Small flowgraphs, wired the obvious way, that once gave wrong results."""

import numpy as np
import pmt
import pytest

import peach_mimo as pm
from gnuradio import blocks, digital, peach
from support.cells import db
from support.flow import Graph, tag
from support.naive import gaussian

pytestmark = pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])


def test_probe_behind_synchronizer(seed):
    """The paper's comparison on OFDM reads as it does without the synchronizer."""
    link = pm.paper_link(32 + 4 * seed, 4, snr_db=5, contamination=0.1, snr_sets="noise")
    frame, read = pm.OFDMFrame(link.pilots, symbols=4, silence=40), []
    data = np.random.default_rng(seed).choice(pm.constellation("qpsk"), (60 * frame.data_length, 4))
    for stages in [], [peach.frame_synchronizer(frame, link.n_rx)]:
        graph, probe = Graph(), peach.mse_probe(link)
        channel = peach.multipath_channel(link, frame, profile=[1, 0.5, 0.25, 0.1])
        estimating = peach.frame_demodulator(frame, link.n_rx), peach.wpeach_estimator(link, 4)
        graph.chain(graph.source(data), peach.frame_modulator(frame), channel, *stages, *estimating, probe)
        graph.chain((channel, 1), (probe, 1))
        graph.finish()
        read.append(db(probe.nmse()))
    assert read[1] == pytest.approx(read[0], abs=0.5)


def test_stock_ofdm(seed):
    """GNU Radio's own transmitter, on four antennas."""
    rng, graph = np.random.default_rng(seed), Graph()
    packets = (
        blocks.vector_source_b(list(rng.bytes(40 * 92))),
        blocks.stream_to_tagged_stream(1, 1, 92, "len"),
    )
    sink = graph.sink(graph.chain(*packets, digital.ofdm_tx(packet_length_tag_key="len", bps_payload=2)))
    graph.finish()
    sent = sink.data().reshape(40, -1)
    sent = np.pad(np.pad(sent / sent.std(), ((0, 0), (600, 0))).ravel(), (0, 2000))
    samples = np.stack(
        [np.convolve(sent, taps, "same") for taps in gaussian(rng, 4, 3) * [0.8, 0.4, 0.15]], 1
    )
    results = pm.Receiver(pm.load_frame("gnuradio"), 4)(samples + 0.05 * gaussian(rng, *samples.shape))
    assert [each.decoded[0] for each in results] == 40 * [True]


def test_overflow_in_silence(seed):
    """A radio loses samples between two frames, and says so with `rx_time`. The block counts them."""
    rng, frame, lost = (
        np.random.default_rng(seed),
        pm.OFDMFrame(pm.dft_pilots(1), 10, silence=3000),
        12345 + seed,
    )
    sent = frame.modulate(rng.choice(pm.constellation("qpsk"), (4, frame.data_length, 1))).reshape(-1, 1)
    samples, middle = sent @ gaussian(rng, 1, 2) + 0.05 * gaussian(rng, len(sent), 2), len(sent) // 2 - 1500
    tags = [
        tag(place, "rx_time", pmt.make_tuple(pmt.from_uint64(0), pmt.from_double(due / 1e6)))
        for place, due in ((0, 0), (middle, middle + lost))
    ]
    graph, receiver = Graph(), peach.ofdm_receiver(pm.paper_link(2, 1), frame, sample_rate=1e6)
    graph.sink(graph.chain(graph.source(samples, tags), receiver))
    graph.finish()
    assert (receiver.frames(), receiver.lost_samples()) == (4, lost)

"""Frames of pilots only through the blocks, and what the Estimate Sink saves of them."""

import numpy as np
import pmt
import pytest
from scipy.io import loadmat

import peach_mimo as pm
from gnuradio import blocks, peach
from support.flow import Graph, tag
from support.paths import LEAD, RATE, over_the_paths, true_channel

LINK = pm.paper_link(8, 2)
FRAME = pm.OFDMFrame(LINK.pilots, 0, silence=120)
PERIOD = FRAME.length + FRAME.silence


def recording(graph, receiver, samples, path, frame):
    graph.chain(samples, receiver, blocks.null_sink(8 * frame.n_tx))
    graph.chain((receiver, 1), peach.estimate_sink(LINK, path, frame=frame))


@pytest.mark.parametrize("cuts", [None, [700, 31]])
def test_the_sink_saves_the_radios_time_rate_and_frequency_with_each_frame(cuts, tmp_path):
    graph, receiver, retune = Graph(cuts), peach.ofdm_receiver(LINK, FRAME), LEAD + 4 * PERIOD - 50
    time = pmt.make_tuple(pmt.from_uint64(100), pmt.from_double(0.25))
    tags = [
        tag(0, "rx_rate", RATE),
        tag(0, "rx_time", time),
        tag(0, "rx_freq", 2.4e9),
        tag(retune, "rx_freq", 5e9),
    ]
    recording(
        graph, receiver, graph.source(over_the_paths(FRAME, 7, lost=[2]), tags), tmp_path / "h.npz", FRAME
    )
    graph.finish()
    saved = np.load(tmp_path / "h.npz")
    early = LEAD - saved["sample_offset"][0]
    np.testing.assert_array_equal(
        saved["sample_offset"], LEAD - early + PERIOD * np.array([0, 1, 3, 4, 5, 6])
    )
    np.testing.assert_allclose(saved["rx_fraction"], 0.25 + saved["sample_offset"] / RATE, rtol=1e-12)
    assert saved["centre_frequency"].tolist() == [2.4e9] * 3 + [5e9] * 3
    assert (saved["axes"], set(saved["sample_rate"])) == ("frames,carriers,rx,tx", {RATE})
    np.testing.assert_array_equal(saved["frequencies"], np.tile(FRAME.active * 312.5e3, (6, 1)))
    assert pm.nmse_db(saved["H"][-1], true_channel(FRAME, early / RATE)) < -25


@pytest.mark.parametrize("kind", ["multipath", "cell", "single_carrier"])
def test_the_modulator_sends_pilots_without_an_input(kind, tmp_path):
    frame = pm.SingleCarrierFrame(pm.dft_pilots(2, 32), 0, silence=30) if kind == "single_carrier" else FRAME
    receiver = (peach.ofdm_receiver if frame is FRAME else peach.mimo_receiver)(LINK, frame, sample_rate=1e6)
    channel = (
        peach.cell_channel(8, 2, 1e6, frame=frame) if kind == "cell" else peach.multipath_channel(LINK, frame)
    )
    graph, head = Graph(), blocks.head(8 * 2, 10 * (frame.length + frame.silence))
    recording(
        graph, receiver, graph.chain(peach.frame_modulator(frame), head, channel), tmp_path / "h.npy", frame
    )
    display = peach.receiver_display(frame, 8)
    for port in 0, 1:
        graph.chain((receiver, port), (display, port))
    graph.finish()
    saved = np.load(tmp_path / "h.npy")
    assert (len(saved), receiver.decoded_frames(), set(saved["sample_rate"])) == (10, 10, {1e6})
    assert np.isnan(saved["centre_frequency"]).all()
    shown = display._history.snapshot()
    assert (shown.frames, shown.present.tolist()) == (10, [10, 10])


def test_the_stage_blocks_refuse_to_track_no_data():
    with pytest.raises(ValueError, match="pilots only"):
        peach.phase_tracker(FRAME)


def test_a_second_run_adds_to_the_file(tmp_path):
    graph, source = Graph(), blocks.vector_source_c([1] * 52 * 16, False, 16, [tag(0, "rx_rate", RATE)])
    graph.chain(source, peach.estimate_sink(LINK, tmp_path / "h.mat", frame=FRAME))
    for _ in range(2):
        source.rewind()
        graph.finish()
    saved = loadmat(tmp_path / "h.mat", squeeze_me=True)
    assert (saved["axes"], saved["frequencies"][:, -1].tolist()) == ("frames,carriers,rx,tx", [8.125e6] * 2)


def test_an_nr_frame_gives_the_sink_its_layers_carriers_and_rate(tmp_path):
    frame, graph = pm.NRFrame([{"rnti": 1, "mcs": 3}], prbs=2, carrier_frequency=3.5e9), Graph()
    graph.chain(graph.source(np.ones((48, 8))), peach.estimate_sink(LINK, tmp_path / "h.npy", frame=frame))
    graph.finish()
    saved = np.load(tmp_path / "h.npy")
    assert (saved["H"].shape, saved["centre_frequency"][1]) == ((2, 24, 8, 1), 3.5e9)
    np.testing.assert_array_equal(saved["frequencies"][1], 1e3 * frame.spacing_khz * np.arange(-12, 12))
    with pytest.raises(ValueError, match="the frame has 24"):
        peach.estimate_sink(LINK, tmp_path / "other.npy", 52, frame=frame)

"""The User Impairments and Array Impairments blocks in real flowgraphs."""

import numpy as np
import pytest

import peach_mimo as pm
from gnuradio import blocks, peach
from support.flow import Graph, tag
from support.naive import gaussian, nmse_db

RATE = 1e6
SAMPLES = gaussian(np.random.default_rng(0), 3001, 3)
MARKS = {0: 0, 1: 1, 307: 2, 1234: 3, 2990: 4}
LINK = pm.Link(pm.dft_pilots(2, power=2), np.eye(16), noise=0.001)
any_cuts = pytest.mark.parametrize("cuts", [None, [1, 7, 300]])


def through(block, cuts):
    graph = Graph(cuts)
    graph.chain(graph.source(SAMPLES, [tag(at, value=value) for at, value in MARKS.items()]), block)
    out = graph.sink(block)
    graph.finish()
    assert len(out.block.tags()) == len(MARKS)
    return out


@any_cuts
@pytest.mark.parametrize("ppm", [[0], [-9000], [9000, 0, -50]])
def test_the_users_are_the_librarys_and_tags_follow_the_fastest(cuts, ppm):
    options = {
        "carrier_offsets_hz": [900, -2000, 0],
        "clock_errors_ppm": ppm,
        "delay_samples": [0, 2.6, 41],
        "linewidths_hz": 100,
        "powers_db": [0, -6, 3],
        "seed": 9,
    }
    out = through(peach.user_impairments(3, RATE, **options), cuts)
    np.testing.assert_allclose(out.data(), pm.UserImpairments(3, RATE, **options)(SAMPLES), atol=1e-5)
    assert out.tags() == {round(at / (1 + max(ppm) * 1e-6)): value for at, value in MARKS.items()}


@any_cuts
def test_the_array_is_the_librarys_and_passes_tags(cuts):
    options = {
        "carrier_offset_hz": 700,
        "dc_db": -5,
        "spur_db": 3,
        "spur_offset_hz": -1e5,
        "spur_angle_deg": 20,
        "interferer_db": 1,
        "interferer_angle_deg": -35,
        "noisy_antennas": [2],
        "antenna_noise_db": -3,
        "jump_sample": 1000,
        "gain_step_db": -6,
        "phase_jumps_deg": [10, -90, 170],
        "seed": 9,
    }
    out = through(peach.array_impairments(3, RATE, **options), cuts)
    np.testing.assert_allclose(out.data(), pm.ArrayImpairments(3, RATE, **options)(SAMPLES), atol=1e-5)
    assert out.tags() == MARKS


def test_an_endless_stream_ends_when_the_clocks_are_too_far_apart(capfd):
    graph, block = Graph(), peach.user_impairments(2, RATE, clock_errors_ppm=[10000, -10000])
    graph.chain(blocks.null_source(16), block, blocks.null_sink(16))
    graph.finish()
    assert block.nitems_written(0) == pytest.approx(65536 / 0.02, abs=10)
    assert "".join(capfd.readouterr()).count("drifted 65536 samples apart") == 1


def test_frames_stay_in_step_with_the_kronecker_channel():
    sent = np.random.default_rng(0).choice(pm.constellation("qpsk"), (10 * 20, 2))
    graph, extractor = Graph(), peach.pilot_extractor(LINK, 20)
    combiner = peach.combiner(LINK, 20, "zf")
    graph.chain(
        graph.source(sent),
        peach.pilot_inserter(LINK, 20),
        peach.user_impairments(2, RATE, carrier_offsets_hz=[100, -100], linewidths_hz=1, powers_db=[0, -3]),
        peach.kronecker_channel(LINK, 20),
        peach.array_impairments(8, RATE, dc_db=-40),
        extractor,
        peach.mvu_estimator(LINK),
        combiner,
    )
    graph.chain((extractor, 1), (combiner, 1))
    out = graph.sink(combiner)
    graph.finish()
    assert max(nmse_db(out.data()[:, user], sent[:, user]) for user in range(2)) < -25


@pytest.mark.parametrize("channel", ["multipath", "cell"])
@pytest.mark.parametrize("waveform", ["single carrier", "ofdm"])
def test_the_receivers_decode_through_them(waveform, channel):
    if waveform == "ofdm":
        frame = pm.OFDMFrame(LINK.pilots, 4, silence=40)
        receiver, timing = peach.ofdm_receiver, {"delay_samples": [2, 3.5], "clock_errors_ppm": [20, -20]}
    else:  # With one sample a symbol, a fractional delay would mix the symbols.
        frame = pm.SingleCarrierFrame(LINK.pilots, 100, silence=40)
        receiver, timing = peach.mimo_receiver, {"delay_samples": 3}
    sent = np.random.default_rng(0).choice(pm.constellation("qpsk"), (6 * frame.data_length, 2))
    graph = Graph()
    last = graph.chain(
        graph.source(sent),
        peach.frame_modulator(frame),
        peach.user_impairments(2, RATE, carrier_offsets_hz=[30, -30], powers_db=[0, -3], **timing),
        peach.multipath_channel(LINK, frame)
        if channel == "multipath"
        else peach.cell_channel(8, 2, RATE, delay_spreads=0, snr_db=30),
        peach.array_impairments(8, RATE, carrier_offset_hz=1000, dc_db=-30),
        receiver(LINK, frame),
    )
    out = graph.sink(last)
    graph.finish()
    received = out.data()
    assert len(received) >= 5 * frame.data_length  # The filter may hold back the end of the last frame.
    assert max(nmse_db(received[:, user], sent[: len(received), user]) for user in range(2)) < -18

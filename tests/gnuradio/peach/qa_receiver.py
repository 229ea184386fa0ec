"""The receive chain, from the modulator to the probes and files."""

import numpy as np
import pmt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import loadmat

import peach_mimo as pm
from gnuradio import blocks, peach
from peach_mimo.simulation.air import Air
from support.flow import Graph, tag
from support.naive import gaussian, nmse_db

RECEIVERS = {pm.SingleCarrierFrame: peach.mimo_receiver, pm.OFDMFrame: peach.ofdm_receiver}
SMALL = pm.paper_link(6, 2).replace(pilots=pm.dft_pilots(2, power=2), noise=0.001)
FRAMES = {"single": pm.SingleCarrierFrame(SMALL.pilots, 200), "ofdm": pm.OFDMFrame(SMALL.pilots, 3)}
both = pytest.mark.parametrize("frame", FRAMES.values(), ids=FRAMES)


def qpsk(count, frame):
    return np.random.default_rng(0).choice(pm.constellation("qpsk"), (count, frame.data_length, frame.n_tx))


def on_air(frame, sent):
    return Air(frame, [1], 0)(SMALL, frame.modulate(sent), 0.002)[0].reshape(-1, 6)


def receive(frame, samples, cuts=None, tags=(), **options):
    graph, receiver = Graph(cuts), RECEIVERS[type(frame)](SMALL, frame, **options)
    graph.chain(graph.source(samples, tags), receiver)
    symbols, estimates = graph.sink(receiver), graph.sink(receiver, 1)
    graph.finish()
    assert (
        len(symbols.data()) / frame.data_length == len(estimates.data()) / frame.carriers == receiver.frames()
    )
    return symbols, estimates, receiver


@pytest.mark.parametrize(
    ("snr_db", "least"), [(20, 1000), (-9, 990)], ids=["20 dB a user", "0 dB an antenna"]
)
@pytest.mark.parametrize("kind", ["single", pytest.param("ofdm", marks=pytest.mark.slow)])
def test_a_thousand_frames_at_64_by_8(kind, snr_db, least):
    link = pm.paper_link(64, 8).replace(pilots=pm.dft_pilots(8, power=8), noise=10 ** (-snr_db / 10))
    frame = pm.OFDMFrame(link.pilots, 1) if kind == "ofdm" else pm.SingleCarrierFrame(link.pilots, 48)
    channel = peach.multipath_channel(link, frame, [1, 0.5, 0.2] if kind == "ofdm" else [1], 137, 0.2 / 64)
    graph, probe, sent = Graph(), peach.evm_probe(8), qpsk(1000, frame).reshape(-1, 8)
    source = graph.source(sent)
    graph.chain(source, peach.frame_modulator(frame), channel)
    if snr_db > 0:
        receiver = RECEIVERS[type(frame)](link, frame)
        graph.chain(channel, receiver, probe)
        graph.chain(graph.source(sent), (probe, 1))
    else:
        receiver = peach.frame_synchronizer(frame, 64)
        graph.chain(channel, receiver, blocks.null_sink(8 * 64))
    graph.finish(110)
    assert least <= receiver.frames() <= 1000
    assert snr_db < 0 or (probe.symbols(), probe.symbol_error_rate()) == (len(sent), 8 * [0])


@both
@settings(max_examples=4)
@given(st.lists(st.integers(30, 900), min_size=1, max_size=3))
def test_the_chain_does_not_depend_on_the_cuts(frame, cuts):
    samples = on_air(frame, qpsk(20, frame))
    for whole, pieces in zip(receive(frame, samples)[:2], receive(frame, samples, cuts)[:2], strict=True):
        np.testing.assert_allclose(pieces.data(), whole.data(), atol=2e-3)
        assert pieces.tags("sample_offset") == whole.tags("sample_offset")


@both
@settings(max_examples=4)
@given(st.lists(st.integers(1, 300), min_size=1, max_size=3))
def test_modulator_and_channel_do_not_depend_on_the_cuts(frame, cuts):
    link, results = pm.paper_link(6, 2, 10, 0.3), []
    for graph in (Graph(), Graph(cuts)):
        channel = peach.multipath_channel(link, frame, [1, 0.3], 11, 0.01)
        graph.chain(graph.source(qpsk(5, frame).reshape(-1, 2)), peach.frame_modulator(frame), channel)
        samples, truth = graph.sink(channel), graph.sink(channel, 1)
        graph.finish()
        assert samples.tags() == {11 + i * frame.length: i for i in range(5)}
        results.append(np.append(samples.data(), truth.data()))
    np.testing.assert_allclose(*results, atol=1e-3)


@both
@pytest.mark.parametrize("learn", [True, False])
@pytest.mark.parametrize("method", ["mmse", "zf"])
def test_a_gap_costs_its_frames_and_nothing_slips(frame, learn, method):
    sent = qpsk(30, frame)
    samples = np.delete(on_air(frame, sent), slice(int(12.5 * frame.length), int(14.1 * frame.length)), 0)
    symbols, _, receiver = receive(frame, samples, learn=learn, method=method)
    assert receiver.dropped_frames() <= 1
    decoded = symbols.data().reshape(-1, frame.data_length, 2)
    for kept, expected in ((decoded[:12], sent[:12]), (decoded[-15:], sent[15:])):
        assert max(map(nmse_db, kept, expected)) < -10


@both
def test_bad_samples_spoil_only_their_own_frames(frame):
    sent = qpsk(40, frame)
    samples = on_air(frame, sent).reshape(40, frame.length, 6)
    samples[..., 4] = 0  # a dead antenna
    samples[11, -20, 0], samples[14, 64 if frame.carriers == 1 else 250, 1] = np.nan, np.inf
    samples[20] = 0
    samples[25] = samples[25].view(np.float32).clip(-0.3, 0.3).view(np.complex64)
    symbols, estimates, _ = receive(frame, samples.reshape(-1, 6))
    numbers = [round(offset / frame.length) for offset in symbols.tags("sample_offset").values()]
    assert numbers == [n for n in range(40) if n != 20]
    assert [numbers[at // frame.data_length] for at in symbols.tags("bad_frame")] == [11, 14]
    assert {numbers[at // frame.carriers] for at in estimates.tags("bad_frame")} == {14}
    for number, decoded in zip(numbers, symbols.data().reshape(39, -1, 2), strict=True):
        assert number in (11, 14, 25) or nmse_db(decoded, sent[number]) < -8


def clock(seconds, fraction):
    return pmt.make_tuple(pmt.from_uint64(seconds), pmt.from_double(fraction))


def test_rx_time_dates_each_frame_and_marks_a_break():
    frame = FRAMES["single"]
    samples = np.delete(on_air(frame, qpsk(5, frame)), [2 * 266 + 260], 0)
    times = {0: (7, 0.5), 300: (7, 0.8), 2 * 266 + 260: (8, 0.293)}
    tags = [
        tag(0, "rx_rate", 1000.0),
        tag(5, "rx_time", "nonsense"),
        *(tag(at, "rx_time", clock(*t)) for at, t in times.items()),
    ]
    symbols, _, receiver = receive(frame, samples, tags=tags)
    assert [sum(time) for time in symbols.tags("rx_time").values()] == pytest.approx(
        [7.5, 7.766, 8.298, 8.564]
    )
    assert receiver.dropped_frames() == 1


def test_ofdm_estimates_use_both_correlations():
    link = pm.paper_link(32, 2).replace(pilots=SMALL.pilots, noise=1.0)
    frame, graph = pm.OFDMFrame(link.pilots, 1), Graph()
    channel, demodulator = (
        peach.multipath_channel(link, frame, [1, 0.5, 0.2]),
        peach.frame_demodulator(frame, 32),
    )
    graph.chain(
        graph.source(qpsk(20, frame).reshape(-1, 2)), peach.frame_modulator(frame), channel, demodulator
    )
    smoother = graph.chain(demodulator, peach.subcarrier_smoother(link, frame))
    chains = (
        (demodulator, peach.mvu_estimator),
        (smoother, peach.mvu_estimator),
        (smoother, peach.channel_estimator),
    )
    sinks, truth = (
        [graph.sink(graph.chain(source, kind(link))) for source, kind in chains],
        graph.sink(channel, 1),
    )
    graph.finish()
    plain, across_carriers, both = (nmse_db(sink.data(), truth.data()) for sink in sinks)
    assert plain == pytest.approx(-6, abs=0.6)
    assert across_carriers < plain - 6
    assert both < across_carriers - 0.3


@settings(max_examples=5)
@given(st.lists(st.integers(1, 40), min_size=1, max_size=3), st.sampled_from(["mr", "zf", "mmse"]))
def test_combiner_and_evm_probe_equal_the_library(cuts, method):
    channels, rng = SMALL.draw(9)[0], np.random.default_rng(0)
    sent = rng.choice(pm.constellation("16qam"), (9, 2, 7))
    data = channels @ sent + 0.3 * gaussian(rng, 9, 6, 7)
    graph, combiner, probe = Graph(cuts), peach.combiner(SMALL, 7, method), peach.evm_probe(2, "16qam", 20)
    graph.chain(graph.frames(channels), combiner, probe)
    graph.chain(graph.source(data.swapaxes(1, 2).reshape(-1, 6)), (combiner, 1))
    graph.chain(graph.source(sent.swapaxes(1, 2).reshape(-1, 2)), (probe, 1))
    symbols, levels = graph.sink(combiner), graph.sink(probe, dtype=np.float32)
    graph.finish()
    expected = pm.Combiner(SMALL, method)(channels, data).swapaxes(1, 2).reshape(-1, 2)
    np.testing.assert_allclose(symbols.data(), expected, atol=1e-4)
    evm_db = 10 * np.log10(np.mean(abs(expected - sent.swapaxes(1, 2).reshape(-1, 2))[-20:] ** 2, 0))
    np.testing.assert_allclose([probe.evm_db(), levels.data()[-1]], [evm_db, evm_db], atol=1e-3)


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".mat"])
@pytest.mark.parametrize("cuts", [None, [1, 3]])
def test_the_sink_records_numbers_and_times(suffix, cuts, tmp_path):
    path, channels, graph = tmp_path / f"out{suffix}", SMALL.draw(12)[0], Graph(cuts)
    tags = [tag(3, value=41), tag(3, "rx_time", clock(2**33, 0.25))]
    graph.chain(graph.frames(channels, tags=tags), peach.estimate_sink(SMALL, path, carriers=3))
    graph.finish()
    stored = loadmat(path, squeeze_me=True) if suffix == ".mat" else np.load(path)
    np.testing.assert_array_equal(stored["H"], channels.reshape(4, 3, 6, 2))
    np.testing.assert_array_equal(pm.read_array(path), stored["H"])
    assert (stored["frame"].tolist(), stored["rx_seconds"][1], stored["version"][0]) == (
        [0, 41, 2, 3],
        2**33,
        2,
    )
    np.testing.assert_array_equal(stored["rx_fraction"], [np.nan, 0.25, np.nan, np.nan])
    assert list(tmp_path.iterdir()) == [path]


def test_the_source_plays_sigmf_with_its_times():
    graph, source = Graph(), peach.recording_source(peach.variable.sample("uplink.sigmf-meta"), 4)
    out = graph.sink(source)
    graph.finish()
    stored = np.fromfile(peach.variable.sample("uplink.sigmf-data"), "<i2").astype(np.float32) / 32768
    np.testing.assert_array_equal(out.data().ravel(), stored.view(np.complex64))
    assert (out.tags("rx_rate"), out.tags("rx_time")) == ({0: 1e6}, {0: (1767225600, 0.0)})


def test_mismatched_parts_fail_at_once():
    with pytest.raises(ValueError, match="3 transmit antennas, but the frame has 2 users"):
        peach.ofdm_receiver(pm.paper_link(6, 3), FRAMES["ofdm"])
    with pytest.raises(TypeError, match="SingleCarrierFrame, not OFDMFrame"):
        peach.mimo_receiver(SMALL, FRAMES["ofdm"])

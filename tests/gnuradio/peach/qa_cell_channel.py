"""The Cell Channel block in real flowgraphs."""

import numpy as np
import pytest

import peach_mimo as pm
from gnuradio import peach
from support.flow import Graph, tag, until
from support.naive import gaussian, nmse_db

RATE = 1e6
SENT = gaussian(np.random.default_rng(0), 3001, 3)


@pytest.fixture
def file(tmp_path):
    """5 antennas and 3 users, for 2 ms."""
    rng = np.random.default_rng(1)
    np.savez(tmp_path / "cell.npz", gains=gaussian(rng, 7, 3, 4, 5), delays=rng.random((3, 4)) * 1e-5)
    return tmp_path / "cell.npz"


@pytest.mark.parametrize("cuts", [None, [1, 7, 300]])
def test_it_is_the_library_channel_and_passes_tags(cuts):
    options = {
        "carrier_frequency": 2e9,
        "angles_deg": [-10, 20, 45],
        "spreads_deg": 4,
        "delay_spreads": 1e-6,
        "powers_db": [0, -3, 3],
        "speeds_kmh": [3, 50, 200],
        "snr_db": 7,
        "seed": 9,
    }
    graph, block = Graph(cuts), peach.cell_channel(5, 3, RATE, **options)
    marks = {0: 0, 1234: 1, 3000: 2}
    graph.chain(graph.source(SENT, [tag(at, value=value) for at, value in marks.items()]), block)
    out = graph.sink(block)
    graph.finish()
    np.testing.assert_allclose(out.data(), pm.CellChannel(5, 3, RATE, **options)(SENT), atol=1e-5)
    assert out.tags() == marks
    assert len(out.block.tags()) == len(marks)


def test_an_endless_stream_ends_with_the_file(file, capfd):
    graph, block = Graph(), peach.cell_channel(5, 3, RATE, snr_db=5, seed=2, file=file)
    graph.chain(graph.source(SENT, repeat=True), block)
    out = graph.sink(block)
    graph.finish()
    expected = pm.CellChannel.from_file(file, RATE, snr_db=5, seed=2)(SENT[:2001])
    np.testing.assert_allclose(out.data(), expected, atol=1e-5)
    assert "the file's gains end here" in "".join(capfd.readouterr())


def test_a_file_of_another_size(file):
    with pytest.raises(ValueError, match="has 5 antennas and 3 users; set n_rx and n_tx"):
        peach.cell_channel(3, 5, RATE, file=file)


def test_a_slider_moves_the_users_without_a_jump():
    graph, block = Graph([200]), peach.cell_channel(2, 1, RATE, speeds_kmh=0, snr_db=np.inf)
    graph.chain(graph.source(np.ones(200), repeat=True), block)
    out = graph.sink(block)
    with graph:
        for speed in (0, 100, 30, 0):
            block.set_speeds_kmh(speed)
            goal = block.nitems_written(0) + 5000
            until(lambda goal=goal: block.nitems_written(0) > goal)
    steps = abs(np.diff(out.data()[50:], axis=0))
    assert 2e-4 < steps.max() < 1e-2  # 100 km/h turns a ray by up to 2e-3 rad a sample.
    assert max(steps[:1000].max(), steps[-1000:].max()) < 1e-5


def test_changes_that_cannot_be_made_are_logged_and_ignored(capfd):
    graph, block = Graph(), peach.cell_channel(5, 3, RATE)
    block.set_snr_db(3)
    block.set_snr_db("loud")
    block.set_speeds_kmh([1, 2])
    graph.chain(graph.source(SENT), block)
    out = graph.sink(block)
    graph.finish()
    np.testing.assert_allclose(out.data(), pm.CellChannel(5, 3, RATE, snr_db=3)(SENT), atol=1e-5)
    assert "".join(capfd.readouterr()).count("ignored") == 2


def test_the_receiver_decodes_through_it():
    link = pm.Link(pm.dft_pilots(2, power=2), np.eye(16), noise=0.001)
    frame = pm.OFDMFrame(link.pilots, 3)
    sent = np.random.default_rng(0).choice(pm.constellation("qpsk"), (6 * frame.data_length, 2))
    graph, receiver = Graph(), peach.ofdm_receiver(link, frame)
    channel = peach.cell_channel(8, 2, RATE, delay_spreads=500e-9, snr_db=30)
    graph.chain(graph.source(sent), peach.frame_modulator(frame), channel, receiver)
    out = graph.sink(receiver)
    graph.finish()
    received = out.data()
    assert len(received) >= 5 * frame.data_length  # The latency may cut the last frame short.
    assert max(nmse_db(received[:, user], sent[: len(received), user]) for user in range(2)) < -20


@pytest.mark.parametrize("cuts", [None, [1, 7, 300]])
def test_neighbours_come_on_a_second_input_and_follow_the_setters(cuts, capfd):
    theirs = gaussian(np.random.default_rng(1), len(SENT), 2)
    graph, block = Graph(cuts), peach.cell_channel(5, 3, RATE, neighbours=2)
    block.set_neighbour_power_db(-4)
    block.set_neighbour_angle_deg(12)
    block.set_neighbour_angle_deg(np.nan)
    graph.chain(graph.source(SENT, [tag(5)]), block)
    graph.chain(graph.source(theirs, [tag(9)], repeat=True), (block, 1))
    out = graph.sink(block)
    graph.finish()
    library = pm.CellChannel(5, 3, RATE, neighbours=2, neighbour_power_db=-4, neighbour_angle_deg=12)
    np.testing.assert_allclose(out.data(), library(SENT, theirs), atol=1e-5)
    assert list(out.tags()) == [5]
    assert "ignored a new angle of the neighbours" in "".join(capfd.readouterr())


@pytest.mark.parametrize(("lead", "cuts"), [(0, None), (0, [1, 333]), (150, [1, 333])])
def test_the_true_channel_is_the_response_at_each_frames_first_data_symbol(lead, cuts):
    frame, options = pm.OFDMFrame(pm.dft_pilots(3), 2, silence=50), {"speeds_kmh": 200, "delay_spreads": 1e-6}
    graph, block = Graph(cuts), peach.cell_channel(5, 3, RATE, frame=frame, **options)
    starts = lead + 850 * np.arange(4)
    graph.chain(graph.source(SENT, [tag(start) for start in starts] if lead else []), block)
    samples, truth = graph.sink(block), graph.sink(block, 1)
    graph.finish()
    library = pm.CellChannel(5, 3, RATE, **options)
    expected = library.response((starts + 8 * 80 + 16 + 31.5 + 8) / RATE, frame.active * RATE / 64)
    # Before the first tag, frames are counted from the first sample. That gives one more.
    found = truth.data().reshape(-1, 52, 3, 5)[bool(lead) :]
    np.testing.assert_allclose(found, expected.swapaxes(2, 3), atol=1e-5)
    np.testing.assert_allclose(samples.data(), library(SENT), atol=1e-5)


def test_the_true_channel_ends_with_the_file(file):
    frame, graph = pm.OFDMFrame(pm.dft_pilots(3), 2), Graph()
    block = peach.cell_channel(5, 3, RATE, file=file, frame=frame)
    graph.chain(graph.source(SENT, repeat=True), block)
    samples, truth = graph.sink(block), graph.sink(block, 1)
    graph.finish()
    assert (len(samples.data()), len(truth.data())) == (2001, 2 * frame.carriers)


def test_what_cannot_be_is_refused(file):
    for options, phrase in (
        ({"frame": pm.SingleCarrierFrame(pm.dft_pilots(3), 50)}, "single carrier; give an OFDMFrame"),
        ({"frame": pm.OFDMFrame(pm.dft_pilots(2), 2)}, "set n_tx to frame.n_tx"),
        ({"file": file, "neighbours": 1}, "leave out either file or neighbours"),
        ({"neighbours": -1}, "neighbours must be"),
    ):
        with pytest.raises(ValueError, match=phrase):
            peach.cell_channel(5, 3, RATE, **options)
    graph, block = Graph(), peach.cell_channel(5, 3, RATE)
    graph.chain(graph.source(SENT), block)
    graph.sink(block), graph.sink(block, 1)
    with pytest.raises(peach.BlockError, match="give the block the frame"):
        graph.run()

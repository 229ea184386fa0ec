"""The pilot inserter, the channels and the pilot extractor."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import peach_mimo as pm
from gnuradio import blocks, peach
from support.flow import Graph, tag
from support.naive import KINDS, gaussian, random_link, vec

LINK = random_link()
cuts = st.lists(st.integers(1, 30), min_size=1, max_size=5)


def data(frames, length, n_tx=3):
    return gaussian(np.random.default_rng(1), frames * length, n_tx).astype(np.complex64)


def uplink(link, frames, length, make_channel=None, cuts=None):
    graph = Graph(cuts)
    channel = make_channel() if make_channel else peach.kronecker_channel(link, length, 5)
    inserter, extractor = peach.pilot_inserter(link, length), peach.pilot_extractor(link, length)
    graph.chain(graph.source(data(frames, length, link.n_tx)), inserter, channel, extractor)
    sinks = graph.sink(extractor), graph.sink(extractor, 1), graph.sink(channel, 1)
    graph.finish()
    return [sink.data() for sink in sinks]


@settings(max_examples=8)
@given(cuts)
def test_inserter_frames_the_data_and_moves_its_tags(cuts):
    graph, sent = Graph(cuts), data(9, 5)
    out = graph.sink(graph.chain(graph.source(sent, [tag(7, "mark", 1)]), peach.pilot_inserter(LINK, 5)))
    graph.finish()
    frames = out.data().reshape(9, 9, 3)
    np.testing.assert_allclose(frames[:, :4], np.broadcast_to(LINK.pilots.T, (9, 4, 3)), rtol=1e-6)
    np.testing.assert_array_equal(frames[:, 4:].reshape(-1, 3), sent)
    assert out.tags() == {9 * i: i for i in range(9)}
    assert out.tags("mark") == {15: 1}


def test_inserter_without_data_is_a_source_of_pilots():
    graph = Graph()
    channel, extractor = peach.kronecker_channel(LINK, 0, 5), peach.pilot_extractor(LINK, 0)
    out = graph.sink(graph.chain(peach.pilot_inserter(LINK, 0), blocks.head(24, 40), channel, extractor))
    graph.finish()
    np.testing.assert_allclose(out.data(), vec(LINK.draw(10, 5)[1]), atol=1e-4)


@settings(max_examples=8)
@given(st.sampled_from(KINDS), cuts)
def test_channel_does_not_depend_on_the_cuts(kind, cuts):
    link, results = random_link(kind), []
    for graph in (Graph(), Graph(cuts)):
        channel = graph.chain(graph.source(data(12, 9)), peach.kronecker_channel(link, 5, 2))
        sinks = graph.sink(channel), graph.sink(channel, 1)
        graph.finish()
        results.append(np.concatenate([sink.data().reshape(12, -1) for sink in sinks], 1))
    np.testing.assert_allclose(*results, atol=1e-4)


@settings(max_examples=8)
@given(cuts)
def test_extractor_follows_tags_and_drops_only_short_frames(cuts):
    items = data(60, 1, 7)
    graph, extractor = Graph(cuts), peach.pilot_extractor(LINK, 5)
    tags = [tag(at, value=at) for at in (3, 12, 25, 30, 45, 55)] + [tag(14, "early", 1), tag(19, "late", 2)]
    graph.chain(graph.source(items, tags), extractor)
    pilots, payload = graph.sink(extractor), graph.sink(extractor, 1)
    graph.finish()
    whole = (3, 12, 30, 45)
    np.testing.assert_array_equal(pilots.data(), [items[at : at + 4].ravel() for at in whole])
    np.testing.assert_array_equal(payload.data(), np.concatenate([items[at + 4 : at + 9] for at in whole]))
    assert pilots.tags() == dict(enumerate(whole))
    assert payload.tags() == {5 * i: at for i, at in enumerate(whole)}
    assert (pilots.tags("early"), payload.tags("late"), extractor.dropped_frames()) == ({1: 1}, {8: 2}, 1)


@pytest.mark.parametrize(("frames", "length"), [(1, 1), (701, 2), (3, 70001)])
def test_a_finite_stream_loses_no_frame_whatever_its_length(frames, length):
    link = random_link("one term", n_rx=3, n_tx=2, means=False).replace(noise=0)
    pilots, payload, channels = uplink(link, frames, length)
    channels = channels.reshape(frames, 2, 3)
    np.testing.assert_allclose(pilots.reshape(frames, 4, 3), link.pilots.T @ channels, atol=1e-4)
    np.testing.assert_allclose(
        payload.reshape(frames, -1, 3), data(frames, length, 2).reshape(frames, -1, 2) @ channels, atol=1e-4
    )


def test_interferers_send_our_pilots_and_then_data_of_their_own():
    link = pm.Link(pm.dft_pilots(2, 3), np.eye(8), [2 * np.eye(8)], noise=0)
    pilots, payload, channels = uplink(link, 1500, 6)
    channels = channels.reshape(-1, 2, 4)
    foreign = pilots.reshape(-1, 3, 4) - link.pilots.T @ channels
    theirs = np.linalg.pinv(link.pilots.T) @ foreign
    np.testing.assert_allclose(link.pilots.T @ theirs, foreign, atol=1e-4)
    assert np.mean(abs(theirs) ** 2) == pytest.approx(2, rel=0.05)
    ours = data(1500, 6, 2).reshape(-1, 6, 2)
    symbols = (payload.reshape(-1, 6, 4) - ours @ channels) @ np.linalg.pinv(theirs)
    np.testing.assert_allclose(abs(symbols), 1, atol=1e-3)
    assert abs(np.mean(symbols * ours.conj())) < 0.03


@pytest.mark.parametrize(("repeat", "played"), [(False, [0, 1, 2, 3, 4]), (True, [0, 1, 2, 3, 4, 0, 1, 2])])
@pytest.mark.parametrize("cuts", [None, [3, 1]])
def test_replay_plays_the_snapshots(repeat, played, cuts):
    link, snapshots = (
        random_link("one term", means=False).replace(noise=0),
        gaussian(np.random.default_rng(0), 5, 7, 3),
    )
    pilots, _, channels = uplink(
        link, 8, 2, lambda: peach.channel_replay(link, 2, snapshots, repeat=repeat), cuts
    )
    np.testing.assert_allclose(channels, vec(snapshots[played]), atol=1e-6)
    np.testing.assert_allclose(pilots, vec(snapshots[played] @ link.pilots), atol=1e-5)


def test_bad_arguments_fail_at_once():
    with pytest.raises(ValueError, match="snapshots must have shape"):
        peach.channel_replay(LINK, 2, np.ones((5, 3, 7)))
    with pytest.raises(ValueError, match="data_length"):
        peach.pilot_inserter(LINK, -1)
    with pytest.raises(TypeError, match=r"must be a peach_mimo\.Link"):
        peach.pilot_extractor("link", 4)


@pytest.mark.parametrize(
    ("extracted", "combined", "phrase"),
    [
        (8, 8, None),
        (4, 4, "only 4 are passed on"),
        (8, 4, "not 4 symbols long"),
        (8, 16, "not 16 symbols long"),
    ],
)
@pytest.mark.parametrize("cuts", [None, [1, 7, 30]])
def test_data_lengths_that_differ_are_warned_of(extracted, combined, phrase, cuts, capfd):
    link, graph = pm.paper_link(4, 2), Graph(cuts)
    extractor, combiner = peach.pilot_extractor(link, extracted), peach.combiner(link, combined)
    sent = graph.source(np.ones((20 * 8, 2)))
    graph.chain(sent, peach.pilot_inserter(link, 8), peach.kronecker_channel(link, 8), extractor)
    graph.sink(graph.chain(extractor, peach.mvu_estimator(link), combiner))
    graph.chain((extractor, 1), (combiner, 1))
    graph.finish()
    log = "".join(capfd.readouterr())
    assert phrase in log if phrase else "warning" not in log

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import peach_mimo as pm
from gnuradio import peach
from support import cells
from support.flow import Graph, tag, until
from support.naive import vec

LINK = pm.paper_link(12, 2, 5, 0.5)
CHANNELS, RECEIVED = LINK.draw(70)
SILENT = (lambda h, y: y - h @ LINK.pilots)(*LINK.draw(70, 1))


@settings(max_examples=6)
@given(st.lists(st.integers(1, 25), min_size=1, max_size=3), st.sampled_from([0, 1, 3]))
def test_in_line_it_is_the_library_on_a_fixed_schedule(cuts, silent_period):
    graph = Graph(cuts)
    learner = peach.covariance_learner(LINK, window=40, period=20, silent_period=silent_period or 1)
    out = graph.sink(
        graph.chain(graph.frames(RECEIVED, tags=[tag(33, value=7)]), learner, peach.mmse_estimator(LINK))
    )
    if silent_period:
        graph.chain(graph.frames(SILENT[: -(-70 // silent_period)]), (learner, 1))
    graph.finish()
    expected = []
    for start, stop in zip([0, 8, 16, 20, 40, 60], [8, 16, 20, 40, 60, 70], strict=True):
        library = pm.CovarianceLearner(LINK.pilots, 12, 1.0, window=40)
        library.update(RECEIVED[:start])
        library.update_silent(SILENT[: -(-start // silent_period) if silent_period else 0])
        expected.append(pm.MMSE(library.link())(RECEIVED[start:stop]))
    np.testing.assert_allclose(out.data(), vec(np.concatenate(expected)), atol=1e-4)
    np.testing.assert_allclose(out.data()[:8], vec(pm.MVU(LINK)(RECEIVED[:8])), atol=1e-4)
    assert out.tags() == {33: 7}


@pytest.mark.parametrize("background", [False, True])
def test_messages_reach_an_estimator_beside_it(background):
    blank, truth, graph = pm.Link(LINK.pilots, np.eye(24)), LINK.replace(interferers=[]), Graph()
    learner, estimator = (
        peach.covariance_learner(blank, background=background),
        peach.wpeach_estimator(blank, 10),
    )
    source = graph.frames(truth.draw(500)[1], repeat=True)
    graph.chain(source, learner)
    graph.chain(source, estimator)
    graph.msg_connect(learner, "link", estimator, "link")
    with graph:
        until(lambda: estimator.estimator().nmse(truth) < 1.05 * pm.MMSE(truth).nmse())


def test_a_finite_graph_with_messages_ends_and_saves(tmp_path):
    graph, learner = Graph(), peach.covariance_learner(LINK, "kronecker", file=tmp_path / "learned.npz")
    estimator, source = peach.mmse_estimator(LINK), graph.frames(RECEIVED)
    graph.chain(source, learner)
    graph.chain(source, estimator)
    graph.msg_connect(learner, "link", estimator, "link")
    out = graph.sink(estimator)
    graph.finish()
    assert len(out.data()) == 70
    library = pm.CovarianceLearner(LINK.pilots, 12, 1.0, "kronecker")
    library.update(RECEIVED)
    np.testing.assert_allclose(
        pm.load_link(tmp_path / "learned.npz").channel.dense(), library.link().channel.dense()
    )


@pytest.mark.parametrize(("weights", "form"), [("online", "stable"), ("printed", "printed")])
def test_online_weights_on_the_wpeach_block(weights, form):
    graph = Graph([3, 1, 8])
    out = graph.sink(graph.chain(graph.frames(RECEIVED), peach.wpeach_estimator(LINK, 1, weights, 20)))
    graph.finish()
    np.testing.assert_allclose(out.data(), vec(pm.OnlineWPEACH(LINK, 1, 20, form)(RECEIVED)), atol=1e-3)


def through_a_change(users, change, estimator, wiring="tags", cuts=None, **options):
    """The excess in dB over least squares in the 30 frames after a change; the blocks; their sinks."""
    before, after = cells.changed(users, change)
    parts = cells.draw(before, 213), cells.draw(after, 30, 1)
    received, blank = (
        np.concatenate([part[1] for part in parts]),
        cells.cell(users * 0 + np.eye(users.shape[1])),
    )
    graph, learner, block = (
        Graph(cuts),
        peach.covariance_learner(blank, period=100, **options),
        estimator(blank),
    )
    source = graph.frames(received)
    tags = graph.sink(graph.chain(source, learner))
    graph.chain(learner if wiring == "tags" else source, block)
    if wiring == "messages":
        graph.msg_connect(learner, "link", block, "link")
    out = graph.sink(block)
    graph.finish()
    estimates = out.data().reshape(243, len(users), -1).swapaxes(1, 2)[213:]
    ours, plain = (cells.errors(each, parts[1][0]) for each in (estimates, pm.MVU(blank)(parts[1][1])))
    return cells.db(ours / plain), learner, block, tags, out


@pytest.mark.parametrize(("n_rx", "n_tx"), [pytest.param(64, 16, marks=pytest.mark.slow), (32, 6), (8, 4)])
@pytest.mark.parametrize("change", cells.CHANGES)
def test_after_a_change_no_user_is_worse_off_than_with_least_squares(change, n_rx, n_tx):
    excess_db, learner, _, tags, _ = through_a_change(
        cells.covariances(n_rx, n_tx), change, peach.channel_estimator
    )
    assert excess_db.max() < 0.5
    assert 1 in tags.tags("restart")[213]
    assert 213 in tags.tags("link")
    assert learner.restarts()[1] == 1
    assert change == "phases" or sum(learner.restarts()) == 1


@pytest.mark.parametrize(
    ("wiring", "options"), [("messages", {}), ("tags", {"background": True}), ("tags", {"stride": 5})]
)
def test_the_estimator_covers_for_a_learner_that_is_late(wiring, options):
    users = cells.covariances(32, 3, snrs_db=(25, 5))
    assert through_a_change(users, "joins", peach.mmse_estimator, wiring, [20], **options)[0].max() < 0.5


def test_a_restart_does_not_depend_on_the_cuts():
    users = cells.covariances(8, 3, snrs_db=(10, 0))
    whole, pieces = (
        through_a_change(users, "phases", peach.mmse_estimator, cuts=cuts) for cuts in (None, [3, 11])
    )
    assert list(whole[3].tags("restart")) == list(pieces[3].tags("restart")) != []
    np.testing.assert_allclose(whole[4].data(), pieces[4].data(), atol=1e-3)


def test_an_estimator_tags_and_counts_the_users_that_contradict_its_link():
    before, after = cells.changed(cells.covariances(32, 3), "moves")
    received = np.concatenate([cells.draw(before, 5)[1], cells.draw(after, 2)[1]])
    graph, block = Graph(), peach.wpeach_estimator(cells.cell(before).replace(check=True), 6, per_user=True)
    out = graph.sink(graph.chain(graph.frames(received), block))
    graph.finish()
    assert {at: list(users) for at, users in out.tags("mismatch").items()} == {5: [1], 6: [1]}
    assert block.mismatches() == [0, 2, 0]


def test_the_links_noise_may_differ_between_antennas():
    noise = pm.Diagonal(np.arange(1, 13)[:, None] * np.ones(2))
    graph, learner = Graph(), peach.covariance_learner(LINK.replace(noise=noise))
    graph.chain(graph.frames(RECEIVED), learner)
    graph.finish()
    np.testing.assert_array_equal(learner.link().noise.diagonal(), noise.diagonal())

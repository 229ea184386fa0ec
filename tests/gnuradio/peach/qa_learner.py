import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import peach_mimo as pm
from gnuradio import peach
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

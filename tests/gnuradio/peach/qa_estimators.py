"""The estimator blocks and the MSE probe."""

import os
import threading
from functools import partial

import numpy as np
import pmt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import peach_mimo as pm
from gnuradio import blocks, peach
from gnuradio.peach.estimators.base import EstimatorBlock
from support import python
from support.flow import Graph, post, tag, until
from support.naive import KINDS, Model, random_link, vec

LINK = random_link()
CHANNELS, RECEIVED = LINK.draw(37)
PAIRS = {
    "mmse": (peach.mmse_estimator, pm.MMSE, ()),
    "mvu": (peach.mvu_estimator, pm.MVU, ()),
    "diagonalized": (peach.diagonalized_estimator, pm.Diagonalized, ()),
    "peach": (peach.peach_estimator, pm.PEACH, (3,)),
    "wpeach": (peach.wpeach_estimator, pm.WPEACH, (3,)),
    "per user": (partial(peach.peach_estimator, per_user=True), partial(pm.PEACH, per_user=True), (3,)),
    "angular": (peach.angular_estimator, pm.Angular, ()),
    "preconditioned": (peach.preconditioned_estimator, pm.PreconditionedPEACH, (0.1, 9)),
    "chosen": (peach.channel_estimator, pm.choose_estimator, (0.1, 9)),
}
cuts = st.lists(st.integers(1, 9), min_size=1, max_size=4)


@pytest.mark.parametrize("name", PAIRS)
@settings(max_examples=4)
@given(cuts)
def test_block_equals_library_however_the_stream_is_cut(name, cuts):
    block, estimator, arguments = PAIRS[name]
    graph = Graph(cuts)
    out = graph.sink(graph.chain(graph.frames(RECEIVED, tags=[tag(11, value=4)]), block(LINK, *arguments)))
    graph.finish()
    np.testing.assert_allclose(out.data(), vec(estimator(LINK, *arguments)(RECEIVED)), atol=1e-4)
    assert out.tags() == {11: 4}


def test_an_estimator_is_a_sink_with_a_method_and_a_message():
    graph, block = Graph(), peach.mmse_estimator(LINK)
    assert block.estimate() is None
    graph.chain(graph.frames(RECEIVED), block)
    messages = graph.messages(block, "estimate")
    with graph:
        until(lambda: len(messages()) == 37)
    expected = pm.MMSE(LINK)(RECEIVED)[-1]
    np.testing.assert_allclose(block.estimate(), expected, atol=1e-5)
    about, values = pmt.to_python(messages()[-1])
    assert about == {"frame": 36, "n_rx": 7, "n_tx": 3}
    np.testing.assert_allclose(values, vec(expected), atol=1e-5)


@given(
    st.sampled_from(KINDS),
    st.integers(0, 99),
    st.integers(1, 5),
    st.integers(1, 3),
    st.integers(1, 4),
    st.booleans(),
)
def test_a_link_survives_the_wire(kind, seed, n_rx, n_tx, n_pilots, means):
    link = random_link(kind, seed, n_rx, n_tx, n_pilots, means)
    back = peach.link_from_pmt(pmt.deserialize_str(pmt.serialize_str(peach.link_to_pmt(link))))
    assert [type(term) for term in back.channel.terms] == [type(term) for term in link.channel.terms]
    for name in "PRShy":
        np.testing.assert_allclose(getattr(Model(back), name), getattr(Model(link), name), atol=1e-12)


def test_a_message_before_the_stream_applies_to_all_of_it():
    other, graph, block = random_link("full", 1), Graph(), peach.wpeach_estimator(LINK, 2)
    out = graph.sink(graph.chain(graph.frames(RECEIVED), block))
    post(block, "link", peach.link_to_pmt(other))
    graph.finish()
    np.testing.assert_allclose(out.data(), vec(pm.WPEACH(other, 2)(RECEIVED)), atol=1e-4)


@pytest.mark.parametrize("background", [False, True])
def test_degree_snr_and_contamination_change_while_running(background):
    link, graph = pm.paper_link(16, 2, 0, 1), Graph()
    inserter, channel = peach.pilot_inserter(link, 0), peach.kronecker_channel(link, 0)
    extractor, probe = peach.pilot_extractor(link, 0), peach.mse_probe(link, window=2000)
    estimator = peach.wpeach_estimator(link, 0, background=background)
    graph.chain(inserter, channel, extractor, estimator, probe)
    graph.chain((channel, 1), (probe, 1))
    better = pm.paper_link(16, 2, 15, 0.01)
    with graph:
        until(lambda: probe.nmse() == pytest.approx(pm.WPEACH(link, 0).nmse(), rel=0.05))
        for block in (inserter, channel, extractor, estimator, probe):
            block.set_link(better)
        estimator.set_degree(12)
        until(lambda: probe.nmse() == pytest.approx(pm.WPEACH(better, 12).nmse(), rel=0.05))


def test_refused_changes_are_logged_and_the_old_state_stays():
    script = """if True:
        import peach_mimo as pm
        from gnuradio import peach
        link = pm.paper_link(4, 2)
        for block in peach.wpeach_estimator(link, 2), peach.kronecker_channel(link, 1):
            block.set_link(pm.paper_link(5, 2))
            assert block.link() is link
        block = peach.peach_estimator(link, 2)
        block.set_degree(-3)
        assert block.estimator().degree == 2
    """
    result = python("-c", script)
    assert result.returncode == 0, result.stderr
    assert (result.stdout + result.stderr).count("ignored a new link: its size, Link(5 x 2") == 2
    assert "ignored a new degree: degree must be" in result.stdout + result.stderr


@settings(max_examples=6)
@given(st.sampled_from([0, 1, 5, 100]), cuts)
def test_probe_gives_the_running_nmse(window, cuts):
    estimates = pm.MVU(LINK)(RECEIVED)
    graph, probe = Graph(cuts), peach.mse_probe(LINK, window)
    graph.chain(graph.frames(estimates), probe)
    graph.chain(graph.frames(CHANNELS), (probe, 1))
    out, messages = graph.sink(probe, dtype=np.float32), graph.messages(probe, "nmse")
    users = graph.sink(probe, 1, np.float32)
    with graph:
        until(lambda: len(messages()) == len(out.data()) == len(users.data()) == 37)
    errors, powers = ((abs(x) ** 2).sum((1, 2)) for x in (estimates - CHANNELS, CHANNELS - LINK.channel_mean))
    spans = [slice(max(end - (window or end), 0), end) for end in range(1, 38)]
    expected = [errors[span].sum() / powers[span].sum() for span in spans]
    np.testing.assert_allclose(out.data()[:, 0], 10 * np.log10(expected), atol=1e-3)
    assert (probe.frames(), probe.nmse()) == (37, pytest.approx(expected[-1], rel=1e-4))
    assert pmt.to_python(messages()[-1])["nmse"] == probe.nmse()
    errors, powers = (
        (abs(x[spans[-1]]) ** 2).sum((0, 1)) for x in (estimates - CHANNELS, CHANNELS - LINK.channel_mean)
    )
    np.testing.assert_allclose(probe.nmse(per_user=True), errors / powers, rtol=1e-4)
    for levels in users.data()[-1], pmt.to_python(messages()[-1])["user_nmse_db"]:
        np.testing.assert_allclose(levels, 10 * np.log10(errors / powers), atol=1e-3)
    probe.reset()
    assert probe.frames() == 0


@pytest.mark.parametrize(
    ("sabotage", "message"),
    [
        ("channel = peach.kronecker_channel(link, 5)", "data_length of the pilot inserter"),
        ("estimator = fails_in_work(link)", "fails_in_work"),
        ("estimator = fails_at_start(link)", "division by zero"),
    ],
)
def test_a_failure_ends_the_run_with_its_message(sabotage, message):
    script = f"""if True:
        import peach_mimo as pm
        from gnuradio import blocks, gr, peach

        class fails_in_work(peach.mvu_estimator):
            def estimator(self):
                return 1 / 0

        class fails_at_start(peach.mvu_estimator):
            def _started(self):
                return 1 / 0

        link = pm.paper_link(4, 2)
        channel, estimator = peach.kronecker_channel(link, 4), peach.mvu_estimator(link)
        {sabotage}
        chain = [blocks.null_source(16), peach.pilot_inserter(link, 4), channel,
                 peach.pilot_extractor(link, 4), estimator]
        top_block = gr.top_block()
        top_block.connect(*chain)
        top_block.run()
    """
    result = python("-c", script, timeout=30)
    assert result.returncode == 1
    assert message in result.stderr


def test_large_vectors_come_in_large_batches():
    link, graph, sizes = pm.paper_link(256, 16), Graph(), []

    class Counting(peach.diagonalized_estimator):
        def general_work(self, inputs, outputs):
            sizes.append(super().general_work(inputs, outputs))
            return sizes[-1]

    graph.chain(
        blocks.null_source(8 * 4096), blocks.head(8 * 4096, 1001), Counting(link), blocks.null_sink(8 * 4096)
    )
    graph.finish()
    assert sum(sizes) == 1001
    assert max(sizes) > 64


def test_peach_says_once_that_it_is_worse_than_least_squares():
    script = """if True:
        import peach_mimo as pm
        from gnuradio import peach
        block = peach.peach_estimator(pm.paper_link(20, 2, 0), 4)
        print("fine so far", flush=True)
        for snr_db in 20, 25:
            block.set_link(pm.paper_link(20, 2, snr_db))
    """
    before, after = python("-c", script).stdout.split("fine so far")
    assert (before.count("worse than least squares"), after.count("worse than least squares")) == (0, 1)


def test_the_stream_runs_on_while_a_message_is_being_built():
    building, release = threading.Event(), threading.Event()

    def slowly(link):
        if link is not LINK:
            building.set()
            release.wait(30)
        return pm.MMSE(link)

    graph, block = Graph(), EstimatorBlock(slowly, LINK, background=False)
    graph.chain(graph.frames(RECEIVED, repeat=True), block)
    with graph:
        until(block.frames)
        post(block, "link", peach.link_to_pmt(LINK.replace(noise=7)))
        assert building.wait(30)
        before = block.frames()
        until(lambda: block.frames() > before + 20000)
        assert block.link() is LINK
        release.set()
        until(lambda: block.link().noise == 7)


def test_blas_has_one_thread_while_blocks_run():
    script = """if True:
        import peach_mimo as pm
        from gnuradio import blocks, gr, peach
        from threadpoolctl import threadpool_info

        def threads():
            return max(each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas")

        link, top_block, before = pm.paper_link(4, 2), gr.top_block(), threads()
        chain = blocks.null_source(64), peach.mvu_estimator(link), peach.mvu_estimator(link)
        top_block.connect(*chain)
        for _ in range(3):
            top_block.start()
            during = threads()
            top_block.stop()
            top_block.wait()
            print(during, threads() == before)
    """
    environment = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    assert python("-c", script, env=environment).stdout == 3 * "1 True\n"

"""Blocks that fail, blocks that nobody keeps, stops, and second runs."""

import gc
import signal
import subprocess
import sys
import threading
import time
import weakref

import numpy as np
import pytest

import peach_mimo as pm
from gnuradio import blocks, gr, peach
from gnuradio.peach.estimators.base import EstimatorBlock
from gr_peach.running import flowgraph
from support import python
from support.flow import Graph, post, until
from support.naive import vec

LINK = pm.paper_link(4, 2)
RECEIVED = LINK.draw(50)[1]


def source(repeat=False):
    return blocks.vector_source_c(vec(RECEIVED).ravel().tolist(), repeat, 8)


class failing(peach.mvu_estimator):
    def general_work(self, inputs, outputs):
        if self.frames() >= 20:
            raise ValueError("the cable is out")
        return super().general_work([inputs[0][:10]], outputs)


def failing_graph(path):
    """With a second branch that never ends by itself."""
    top = gr.top_block()
    top.connect(source(True), failing(LINK), peach.estimate_sink(LINK, path))
    top.connect(blocks.null_source(8), blocks.throttle(8, 1e4), blocks.null_sink(8))
    return top


def test_a_failure_ends_the_flowgraph_in_order_and_reaches_the_caller(tmp_path):
    with pytest.raises(peach.BlockError, match=r"failing.* failed: the cable is out") as caught:
        failing_graph(tmp_path / "h.mat").run()
    assert isinstance(caught.value.__cause__, ValueError)
    assert [path.name for path in tmp_path.iterdir()] == ["h.mat"]
    assert len(pm.read_array(tmp_path / "h.mat")) == 20


def test_what_a_failure_cut_short_does_not_replace_an_earlier_recording(tmp_path):
    (tmp_path / "h.npy").write_bytes(b"old")
    with pytest.raises(peach.BlockError):
        failing_graph(tmp_path / "h.npy").run()
    assert (tmp_path / "h.npy").read_bytes() == b"old"
    assert len(pm.read_array(*tmp_path.glob("h.*.partial.npy"))) == 20


class fails_once(EstimatorBlock):
    """At its first start, at its first stop, or in the handler of its first link message."""

    def __init__(self, where):
        self.where = where
        super().__init__(self.build, LINK, background=False)

    def fail_in(self, place):
        if place == self.where:
            self.where = None
            raise KeyError("ours")

    def build(self, link):
        if link is not LINK:
            self.fail_in("handler")
        return pm.MVU(link)

    def _started(self):
        self.fail_in("start")

    def _stopped(self):
        self.fail_in("stop")


@pytest.mark.parametrize("where", ["start", "stop", "handler"])
def test_a_failure_outside_the_work_in_a_hier_block(where):
    block, top = fails_once(where), gr.top_block()
    inner = gr.hier_block2("inner", *[gr.io_signature(1, 1, 64)] * 2)
    inner.connect(inner, block, inner)
    top.connect(source(repeat=where != "stop"), inner, blocks.null_sink(64))
    post(block, "link", peach.link_to_pmt(LINK))
    with pytest.raises(peach.BlockError, match="ours"):
        top.run()
    top.start()
    until(block.frames)
    top.stop()
    top.wait()


SCRIPT = """if True:
    import runpy, sys, time
    top = runpy.run_path(sys.argv[1])["failing_graph"](sys.argv[2])
"""


@pytest.mark.parametrize("rest", ["top.run()", "top.start(); time.sleep(3)"])
def test_a_script_ends_with_status_1(rest, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", ":".join(sys.path))
    result = python("-c", f"{SCRIPT}    del sys.modules['pytest']; {rest}", __file__, tmp_path / "h.npz")
    assert (result.returncode, "the cable is out" in result.stderr) == (1, True)
    assert len(pm.read_array(tmp_path / "h.npz")) == 20


FAILING_RECEIVER = """
from gnuradio import peach

class failing_receiver(peach.ofdm_receiver):
    def general_work(self, inputs, outputs):
        raise ValueError("the cable is out")

peach.ofdm_receiver = failing_receiver
"""


def test_the_companions_script_does_not_wait_at_its_prompt(tmp_path):
    graph = flowgraph.load(flowgraph.example("recording_receiver"))
    graph.options_block.params["run_options"].set_value("prompt")
    graph.rewrite()
    (generator := flowgraph.platform().Generator(graph, str(tmp_path))).write()
    script = tmp_path / "sabotaged.py"
    script.write_text(FAILING_RECEIVER + (tmp_path / generator.file_path).read_text())
    with subprocess.Popen([sys.executable, script], stdin=subprocess.PIPE, cwd=tmp_path) as process:
        try:
            assert process.wait(60) == 1
        finally:
            process.kill()


class pair(gr.hier_block2):
    def __init__(self):
        super().__init__("pair", *[gr.io_signature(1, 1, 64)] * 2)
        self.connect(self, peach.covariance_learner(LINK), peach.mvu_estimator(LINK), self)


def test_blocks_made_inline_live_as_long_as_their_flowgraph():
    top, sinks = gr.top_block(), [blocks.vector_sink_c(8) for _ in range(2)]
    top.connect(source(), estimator := peach.mmse_estimator(LINK), sinks[0])
    top.connect(source(), pair(), sinks[1])
    watched = weakref.ref(estimator)
    del estimator
    gc.collect()
    top.run()
    for sink, kind in zip(sinks, (pm.MMSE, pm.MVU), strict=True):
        np.testing.assert_allclose(sink.data(), vec(kind(LINK)(RECEIVED)).ravel(), atol=1e-5)
    del top
    until(lambda: gc.collect() >= 0 and watched() is None)


def test_a_block_that_was_swapped_out_is_let_go():
    top, ends, old = gr.top_block(), (source(True), blocks.null_sink(64)), peach.mvu_estimator(LINK)
    top.connect(ends[0], old, ends[1])
    top.start()
    top.lock()
    top.disconnect(ends[0], old, ends[1])
    top.connect(ends[0], new := peach.mmse_estimator(LINK), ends[1])
    watched = weakref.ref(old)
    del old
    gc.collect()
    top.unlock()
    until(new.frames)
    top.stop()
    top.wait()
    gc.collect()
    assert watched() is None


LEFT_OVER = {
    "the last frame was not sent: it had 3 of": lambda: peach.pilot_inserter(LINK, 5),
    "no item was tagged frame_start": lambda: peach.pilot_extractor(pm.paper_link(2, 2), 5),
    "an input had no share tag": lambda: peach.frame_aligner([5], [2]),
}


class stalling_source(gr.sync_block):
    """Gives three items, and then none, without ending."""

    def __init__(self):
        super().__init__("stalling source", [], [(np.complex64, (2,))])

    def work(self, inputs, outputs):
        time.sleep(0.01)
        outputs[0][:3] = 1
        return 3 - self.nitems_written(0)


def run_until_read(graph, block):
    graph.start()
    until(lambda: block.nitems_read(0) == 3)


@pytest.mark.parametrize("warning", LEFT_OVER)
def test_a_stop_or_an_unlock_inside_a_frame_is_silent(warning, capfd):
    graph, block = Graph(), LEFT_OVER[warning]()
    graph.sink(graph.chain(stalling_source(), block))
    run_until_read(graph, block)
    graph.stop()
    graph.join()
    run_until_read(graph, block)
    graph.lock()
    graph.unlock()
    graph.stop()
    graph.join()
    assert "warning" not in "".join(capfd.readouterr())


def test_ctrl_c_inside_a_frame_is_silent(capfd):
    graph, block = Graph(), peach.pilot_inserter(LINK, 5)
    graph.sink(graph.chain(stalling_source(), block))
    run_until_read(graph, block)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        threading.Timer(0.5, signal.raise_signal, [signal.SIGINT]).start()
        graph.wait()
    finally:
        signal.signal(signal.SIGINT, handler)
    assert "warning" not in "".join(capfd.readouterr())


@pytest.mark.parametrize("warning", LEFT_OVER)
def test_a_stream_that_ends_inside_a_frame_says_so(warning, capfd):
    graph = Graph()
    graph.sink(graph.chain(graph.source(np.ones((13, 2))), LEFT_OVER[warning]()))
    graph.finish()
    assert "".join(capfd.readouterr()).count(warning) == 1


@pytest.mark.parametrize("warning", list(LEFT_OVER)[1:])
def test_an_endless_stream_without_tags_says_so_while_it_runs(warning, capfd):
    graph, block = Graph(), LEFT_OVER[warning]()
    graph.sink(graph.chain(blocks.null_source(16), block))
    with graph:
        until(lambda: block.nitems_read(0) > 10**5)
        assert "".join(capfd.readouterr()).count(warning) == 1


def twice(path, between):
    graph, stream = Graph(), source()
    sink = graph.chain(stream, peach.estimate_sink(LINK, path))
    between(sink, first=True)
    graph.finish()
    between(sink, first=False)
    stream.rewind()
    graph.finish()


@pytest.mark.parametrize("name", ["h.npy", "h.mat"])
def test_an_abandoned_sink_keeps_the_old_file_in_a_second_run(name, tmp_path):
    (tmp_path / name).write_bytes(b"old")
    twice(tmp_path / name, lambda sink, first: first and sink.abandon())
    assert (tmp_path / name).read_bytes() == b"old"
    np.testing.assert_allclose(pm.read_array(*tmp_path.glob("*.partial.npy")), np.tile(RECEIVED, (2, 1, 1)))


@pytest.mark.parametrize("name", ["h.npy", "h.npz"])
def test_a_second_run_starts_afresh_if_the_first_output_was_moved_away(name, tmp_path):
    path, moved = tmp_path / name, tmp_path / f"first_{name}"
    twice(path, lambda _, first: first or path.rename(moved))
    for each in path, moved:
        np.testing.assert_allclose(pm.read_array(each), RECEIVED)

"""Bad frames, bad messages, restarts, and runs that end badly."""

import signal
import subprocess
import sys
import time

import numpy as np
import pmt
import pytest

import peach_mimo as pm
from gnuradio import blocks, peach
from support import python
from support.flow import Graph, post, until
from support.naive import nmse_db, random_link, vec

LINK = random_link()
CHANNELS, RECEIVED = LINK.draw(60)


@pytest.mark.parametrize("weights", ["probed", "online"])
def test_a_bad_frame_spoils_only_itself(weights):
    def run(received, channels):
        graph, learner = Graph([7, 2]), peach.covariance_learner(LINK, period=1000)
        estimator, probe, source = (
            peach.wpeach_estimator(LINK, 2, weights, 10),
            peach.mse_probe(LINK),
            graph.frames(received),
        )
        graph.chain(source, learner)
        graph.chain(source, estimator, probe)
        graph.chain(graph.frames(channels), (probe, 1))
        out = graph.sink(estimator)
        graph.finish()
        return out, learner, estimator, probe

    bad, spoiled = [0, 17, 59], RECEIVED.copy()
    spoiled[bad, 2, 1] = np.nan, np.inf, complex(0, -np.inf)
    out, *parts = run(spoiled, CHANNELS)
    clean, _, _, probe = run(np.delete(RECEIVED, bad, 0), np.delete(CHANNELS, bad, 0))
    assert list(out.tags("bad_frame")) == bad
    assert np.isnan(out.data()[bad]).all()
    np.testing.assert_allclose(np.delete(out.data(), bad, 0), clean.data(), atol=1e-3)
    assert [block.bad_frames() for block in parts] == [3, 3, 3]
    assert parts[2].nmse() == pytest.approx(probe.nmse(), rel=1e-4)
    assert np.isfinite(parts[0].link().channel.trace() + parts[1].estimate().sum())


def changed(name, value):
    return pmt.dict_add(peach.link_to_pmt(LINK), pmt.intern(name), value)


def test_malformed_links_are_logged_and_ignored(capfd):
    huge = pmt.make_tuple(pmt.init_u32vector(2, [2**31, 2**31]), pmt.make_c64vector(4, 1j))
    messages = [
        pmt.PMT_NIL,
        pmt.intern("link"),
        pmt.from_long(3),
        pmt.cons(pmt.make_dict(), pmt.make_c32vector(3, 0j)),
        pmt.cons(pmt.intern("link"), pmt.from_long(1)),
        pmt.to_pmt({"pilots": [1, 2]}),
        pmt.dict_delete(peach.link_to_pmt(LINK), pmt.intern("pilots")),
        changed("version", pmt.from_long(3)),
        changed("noise", pmt.from_double(float("nan"))),
        changed("noise", pmt.intern("loud")),
        changed("pilots", huge),
        changed("channel_0_rx", pmt.make_tuple()),
        peach.link_to_pmt(random_link(n_rx=5)),
        peach.link_to_pmt(LINK.replace(pilots=np.ones((3, 4)))),
    ]
    graph, block = Graph(), peach.mvu_estimator(LINK)
    out = graph.sink(graph.chain(graph.frames(RECEIVED), block))
    for message in messages:
        post(block, "link", message)
    graph.finish()
    np.testing.assert_allclose(out.data(), vec(pm.MVU(LINK)(RECEIVED)), atol=1e-5)
    assert "".join(capfd.readouterr()).count("ignored a") == len(messages)


def test_setters_from_another_thread_never_tear_a_frame():
    links, graph = (LINK, random_link("full", 1)), Graph()
    block = peach.wpeach_estimator(LINK, 1)
    out = graph.sink(
        graph.chain(graph.frames(RECEIVED[:1], repeat=True), blocks.throttle(8 * 28, 20000), block)
    )
    with graph:
        for step in range(200):
            block.set_link(links[step % 2])
            block.set_degree(1 + step // 3 % 2)
            time.sleep(0.002)
    whole = np.array([vec(pm.WPEACH(link, degree)(RECEIVED[0])) for link in links for degree in (1, 2)])
    distances = abs(out.data()[:, None] - whole).max(2)
    assert distances.min(1).max() < 1e-4


@pytest.mark.parametrize(
    ("how", "suffix"),
    [("stop", ".npy"), ("lock", ".mat")]
    + [pytest.param(*case, marks=pytest.mark.slow) for case in [("stop", ".mat"), ("lock", ".npy")]],
)
def test_a_restart_keeps_estimates_and_truth_together(how, suffix, tmp_path):
    link, graph = pm.paper_link(8, 2, 40), Graph()
    channel, probe, sink = (
        peach.kronecker_channel(link, 3),
        peach.mse_probe(link),
        peach.estimate_sink(link, tmp_path / f"h{suffix}"),
    )
    chain = (
        peach.pilot_inserter(link, 3),
        channel,
        peach.pilot_extractor(link, 3),
        peach.covariance_learner(link, period=5000),
    )
    estimator = graph.chain(blocks.null_source(16), *chain, peach.mmse_estimator(link))
    graph.chain(estimator, probe)
    graph.chain(estimator, sink)
    graph.chain((channel, 1), (probe, 1))
    with graph:
        for _ in range(3):
            goal = probe.frames() + 2000
            until(lambda goal=goal: probe.frames() > goal)
            if how == "lock":
                graph.lock()
                graph.unlock()
            else:
                graph.stop()
                graph.wait()
                graph.start()
        goal = probe.frames() + 20000
        until(lambda: probe.frames() > goal)
    assert probe.nmse() < 2e-4
    numbers = pm.read_array(tmp_path / f"h{suffix}", "frame").ravel()
    assert len(numbers) == sink.frames() > 6000
    assert (np.diff(numbers) > 0).all()


RECORDER = """if True:
    import resource, signal, sys
    import peach_mimo as pm
    from gnuradio import blocks, gr, peach
    link, top_block = pm.paper_link(4, 2), gr.top_block()
    sink = peach.estimate_sink(link, sys.argv[1])
    chain = blocks.vector_source_c(range(8), True, 8), blocks.throttle(64, 5000), sink
    top_block.connect(*chain)
    top_block.start()
    if sys.argv[2:]:
        resource.setrlimit(resource.RLIMIT_FSIZE, (600000, 600000))
    top_block.wait()
"""


def assert_readable(path):
    estimates = pm.read_array(path)
    assert len(estimates)
    assert nmse_db(vec(estimates) + 1e-9, np.broadcast_to(np.arange(8), (len(estimates), 8))) < -100


@pytest.mark.parametrize("existing", [False, True])
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_ctrl_c_or_a_kill_leaves_the_frames_readable(number, existing, tmp_path):
    path = tmp_path / "h.npy"
    if existing:
        path.write_bytes(b"old")
    with subprocess.Popen([sys.executable, "-c", RECORDER, path]) as process:
        try:
            until(lambda: any(file.stat().st_size > 300000 for file in tmp_path.iterdir()))
            process.send_signal(number)
            process.wait(30)
        finally:
            process.kill()
    if existing and number == signal.SIGKILL:
        assert path.read_bytes() == b"old"
        (path,) = tmp_path.glob("h.*.partial.npy")
    assert_readable(path)


def test_a_full_disk_ends_the_run_with_an_error(tmp_path):
    (tmp_path / "h.mat").write_bytes(b"old")
    result = python("-c", RECORDER, tmp_path / "h.mat", "limit", timeout=60)
    (partial,) = tmp_path.glob("h.*.partial.npy")
    assert result.returncode == 1
    assert "cannot write" in result.stderr
    assert str(partial) in result.stderr
    assert (tmp_path / "h.mat").read_bytes() == b"old"
    assert_readable(partial)


def test_no_block_writes_over_an_input(tmp_path):
    np.save(tmp_path / "in.npy", np.ones((100, 7), np.complex64))
    (tmp_path / "alias.npy").symlink_to(tmp_path / "in.npy")
    source = peach.recording_source(tmp_path / "in.npy", 7)
    for make in (peach.estimate_sink, peach.covariance_learner):
        with pytest.raises(ValueError, match="is also an input"):
            make(LINK, file=tmp_path / "alias.npy")
    assert source.position() == 0


def test_two_sinks_cannot_share_a_file(tmp_path):
    second = "b = peach.estimate_sink(link, sys.argv[1]); top_block.connect(chain[1], b); top_block.start()"
    result = python("-c", RECORDER.replace("top_block.start()", second), tmp_path / "h.npy", timeout=60)
    assert (result.returncode, "two blocks write to" in result.stderr) == (1, True)

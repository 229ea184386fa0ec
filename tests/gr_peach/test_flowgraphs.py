"""Every shipped flowgraph compiles with grcc and runs."""

import contextlib
import os
import re
import socket
import subprocess
import sys
import time
from pathlib import Path
from signal import SIGSTOP

import numpy as np
import pytest
import yaml
from scipy import signal

import peach_mimo as pm
from gnuradio import peach
from gnuradio.peach.variable import sample
from support import ROOT, nr, python
from support.examples import ENVIRONMENT, grcc, with_files_for_the_radio
from support.flow import Graph, until
from support.naive import gaussian

FLOWGRAPHS = sorted((ROOT / "flowgraphs").glob("*.grc"))


def run(name, folder, *words):
    result = python(grcc(ROOT / "flowgraphs" / f"{name}.grc", folder), *words, env=ENVIRONMENT, cwd=folder)
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("noise_limited", ["--n-rx", 20]),
        ("pilot_contamination", ["--n-rx", 20]),
        ("measured_replay", []),
        ("measured_learning", []),
    ],
)
def test_comparisons_print_what_they_predict(name, words, tmp_path):
    pairs = re.findall(r"measured +(\S+) dB, predicted +(\S+) dB", run(name, tmp_path, *words))
    assert len(pairs) >= 5
    for measured, predicted in pairs:
        assert float(measured) == pytest.approx(float(predicted), abs=0.6)


@pytest.mark.parametrize("path", FLOWGRAPHS, ids=lambda path: path.stem)
def test_each_flowgraph_has_a_note_and_a_test(path):
    assert "id: note" in path.read_text()
    assert any(
        f'"{path.stem}' in test.read_text() for test in (ROOT / "tests" / "gr_peach").glob("test_*.py")
    )


@pytest.mark.parametrize("path", FLOWGRAPHS, ids=lambda path: path.stem)
def test_each_flowgraph_fits_a_laptop_and_takes_new_blocks(path):
    blocks = yaml.safe_load(path.read_text())["blocks"]
    assert max(block["states"]["coordinate"][0] for block in blocks) < 1250
    for kind in {"peach_link", "peach_frame", "peach_nr_frame"} & {block["id"] for block in blocks}:
        assert f"{kind}_0" in [block["name"] for block in blocks if block["id"] == kind]


@pytest.mark.slow
def test_the_error_recovers_after_the_statistics_jump(tmp_path):
    errors = {
        int(frame): float(db)
        for frame, db in re.findall(r"frame +(\d+) +NMSE +(\S+)", run("statistics_jump", tmp_path))
    }
    assert errors[400] + 1 < errors[420] < errors[400] + 6
    assert max(errors[400], errors[540], errors[800]) < -8


def test_a_cell_prints_each_users_error(tmp_path):
    rows = re.findall(r"^ +\d+((?: +-?[\d.]+){7})$", run("cell", tmp_path, "--n-rx", 32, "--n-tx", 6), re.M)
    given, learned = np.array([row.split() for row in rows], float).reshape(2, 6, 7)
    snr_db, mvu, _, _, own, joint, mmse = given.T
    np.testing.assert_allclose(mvu, -snr_db, atol=0.4)
    assert (mmse < mvu - 4).all()
    assert (own - joint).max() < 0.1 < 3 < (joint - own).max()
    assert (learned[:, -1] - mmse).max() < 0.3


def test_wpeach_decodes_with_fewer_errors_than_mvu(tmp_path):
    errors = {
        name: int(count) for name, count in re.findall(r"(\w+) +(\d+) errors", run("uplink_ber", tmp_path))
    }
    assert 0 < max(errors["wpeach"], errors["chosen"]) < 0.7 * errors["mvu"]


def test_ofdm_loopback(tmp_path):
    assert re.fullmatch(
        r"frames: 50\nEVM .*\nsymbol error rate:( 0.0e\+00){4}\n", run("ofdm_loopback", tmp_path)
    )


def test_impaired_radios(tmp_path):
    printed = run("impaired_radios", tmp_path, "--frames", 10)
    assert re.fullmatch(r"frames: 10\nEVM .*\nsymbol error rate:( 0.0e\+00){4}\n", printed)


def test_sounding_finds_each_users_direction(tmp_path):
    angles = re.findall(r"strongest at (\S+) degrees", run("sounding", tmp_path))
    assert list(map(float, angles)) == pytest.approx([25, -40], abs=4)
    assert pm.read_array(tmp_path / "sounding.npz").shape == (50, 52, 16, 2)
    assert (tmp_path / "sounding.png").read_bytes().startswith(b"\x89PNG")


def test_nr_cell(tmp_path):
    rows = re.findall(r"^ +(\w+) +(\d+) +(\d+) +(\S+)$", run("nr_cell", tmp_path, "--packets", 10), re.M)
    assert rows == [*((user, "10", "0", "0.000") for user in "0123"), ("all", "40", "0", "0.000")]


def beside_neighbours(folder, words):
    """The NMSE and the SINR in dB, each of least squares, W-PEACH and the default."""
    printed = run("neighbours", folder, "--slots", 10, *words.split())
    assert "10 of 10 slots found" in printed
    return np.array(re.findall(r"(-?\d+\.\d) +(-?\d+\.\d) +\d+$", printed, re.M), float).T


def test_neighbours_that_reuse_our_pilots(tmp_path):
    nmse, sinr = beside_neighbours(tmp_path, "--pilots reused")
    assert nmse[0] - 3 > nmse[1] > nmse[2] + 3
    assert max(sinr[:2]) < sinr[2] - 1


@pytest.mark.slow
def test_the_parameters_of_the_neighbours_have_their_effect(tmp_path):
    unknown, known, weak, aligned = (
        beside_neighbours(tmp_path, f"--pilots {words}")[0]
        for words in ("unknown", "known", "known --power-db -20", "known --angle-deg 0")
    )
    assert known[2] < unknown[2] - 3
    assert weak[0] < known[0] - 3
    assert aligned[1] > known[1] + 2


def test_file_transfer(tmp_path):
    assert re.search(r"all +67 +0\n", run("file_transfer", tmp_path))
    for user, name in enumerate(["uplink.json", "channels_32x4.npy", "uplink.sigmf-data"]):
        assert (tmp_path / f"received{user}.bin").read_bytes() == Path(sample(name)).read_bytes()


def test_an_array_gets_the_stock_packets_that_one_antenna_loses(tmp_path):
    printed = run("stock_ofdm", tmp_path, "--packets", 40)
    sent, stock, ours = map(int, re.findall(r"^(?:packets|ofdm_rx|gr-peach) .*: (\d+)$", printed, re.M))
    assert 0 < stock < 0.9 * sent <= ours <= sent == 40


def tdd(folder, *words):
    """Each user's delivered packets, of 10, and its SINR in dB."""
    rows = re.findall(r"^ +\d +(\d+) +(\S+)$", run("tdd", folder, "--packets", 10, *words), re.M)
    assert len(rows) == 4
    return np.array(rows, float).T


def test_the_downlink_delivers_every_packet(tmp_path):
    delivered, sinr_db = tdd(tmp_path, "--speed", 30)
    assert (delivered == 10).all()
    assert sinr_db.min() > 18


@pytest.mark.slow
@pytest.mark.parametrize("switch", ["--predict", "--calibrate"])
def test_the_downlink_needs_prediction_and_calibration(switch, tmp_path):
    assert tdd(tmp_path, switch, 0)[1].mean() < 12


def test_recording_receiver(tmp_path):
    assert "frames: 4\n" in run("recording_receiver", tmp_path)
    assert pm.read_array(tmp_path / "estimates.npy").shape == (4, 52, 4, 2)


@pytest.mark.parametrize(
    "ppm", [pytest.param(0, marks=pytest.mark.slow), 20, pytest.param(-20, marks=pytest.mark.slow)]
)
def test_the_uhd_pair_works_with_files_in_the_radios_place(ppm, tmp_path):
    assert (
        python(with_files_for_the_radio("uhd_transmitter", "sink", tmp_path), "--frames", 12).returncode == 0
    )
    rng, sent = np.random.default_rng(0), [np.fromfile(tmp_path / f"sink{i}", np.complex64) for i in range(2)]
    assert np.abs(np.array(sent).view(np.float32)).max() < 1
    # One crystal sets the transmitter's carrier, 2.45 GHz, and its sample clock, 1 MS/s.
    sent = signal.resample(np.pad(sent, ((0, 0), (0, 500000 - len(sent[0])))), 500000 - ppm // 2, axis=1)
    sent *= np.exp(2j * np.pi * ppm * 2450 / 1e6 * np.arange(len(sent[0])))
    for i, samples in enumerate(gaussian(rng, 4, 2) @ sent + 0.003 * gaussian(rng, 4, len(sent[0]))):
        samples.astype(np.complex64).tofile(tmp_path / f"source{i}")
    result = python(with_files_for_the_radio("uhd_receiver", "source", tmp_path), cwd=tmp_path)
    assert "frames: 12\n" in result.stdout
    assert max(map(float, result.stdout.split("EVM (dB):")[1].split())) < -25


def free_ports(count):
    for first in range(21000 + os.getpid() % 500 * count, 32000, count):
        with contextlib.suppress(OSError), contextlib.ExitStack() as sockets:
            for port in range(first, first + count):
                sockets.enter_context(socket.socket()).bind(("127.0.0.1", port))
            return first
    raise OSError("no free ports")


def test_three_processes_give_the_result_of_one(tmp_path):
    port, worker = str(free_ports(6)), grcc(ROOT / "flowgraphs" / "zmq_worker.grc", tmp_path)
    with contextlib.ExitStack() as workers:
        for index in "01":
            process = workers.enter_context(
                subprocess.Popen([sys.executable, worker, "--index", index, "--port", port])
            )
            workers.callback(process.kill)
        assert "frames: 4\n" in run("zmq_front_end", tmp_path, "--port", port)

    frame, graph = pm.load_frame(sample("uplink.json")), Graph()
    link = pm.Link(frame.pilots, np.eye(8))
    demodulator, combiner = peach.frame_demodulator(frame, 4), peach.combiner(link, frame.symbols, "zf")
    graph.chain(
        peach.recording_source(sample("uplink.sigmf-meta"), 4),
        peach.frame_synchronizer(frame, 4),
        demodulator,
    )
    graph.chain(demodulator, peach.subcarrier_smoother(link, frame), peach.mvu_estimator(link), combiner)
    graph.chain((demodulator, 1), (combiner, 1))
    expected = graph.sink(graph.chain(combiner, peach.phase_tracker(frame)))
    graph.finish()
    np.testing.assert_allclose(
        np.fromfile(tmp_path / "symbols.cf32", np.complex64), expected.data().ravel(), atol=1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize("victim", ["worker", "front end"])
def test_a_killed_process_rejoins_at_the_next_whole_frame(victim, tmp_path):
    frame, count, symbols = pm.load_frame(sample("uplink.json")), 3000, tmp_path / "symbols.cf32"
    rng, numbers = np.random.default_rng(0), np.arange(count)
    data = rng.choice(pm.constellation("qpsk"), (count, frame.data_length, 2))
    data[:, :12, 0] = pm.constellation("qpsk")[3 * (numbers[:, None] >> np.arange(12) & 1)]
    np.save(tmp_path / "air.npy", nr.echoes(frame.modulate(data).reshape(-1, 2), 4, rng, 30, 50).astype("F"))
    port = ["--port", str(free_ports(6))]
    worker, front_end = (
        grcc(ROOT / "flowgraphs" / f"zmq_{name}.grc", tmp_path) for name in ("worker", "front_end")
    )
    commands = [
        [worker, "--index", "0"],
        [worker, "--index", "1"],
        [front_end, "--recording", "air.npy", "--frames", str(count), "--patience", "20"],
    ]
    with contextlib.ExitStack() as running:

        def start(words):
            process = subprocess.Popen(
                [sys.executable, *words, *port], cwd=tmp_path, stdout=subprocess.PIPE, text=True
            )
            running.callback(process.kill)
            return process

        processes, which = list(map(start, commands)), 1 if victim == "worker" else 2
        until(lambda: symbols.exists() and symbols.stat().st_size > 50 * data[0].size * 8)
        processes[which].send_signal(SIGSTOP)  # Frames then pile up for it, and are lost with it.
        time.sleep(0.5)
        processes[which].kill()
        processes[which].wait()
        processes[which] = start(commands[which])
        lost = int(re.search(r"^lost: (\d+)$", processes[2].communicate(timeout=90)[0], re.M)[1])
    received = np.fromfile(symbols, np.complex64).reshape(-1, *data.shape[1:])
    found = (received[:, :12, 0].real > 0) @ (1 << np.arange(12))
    assert np.abs(received - data[found]).max() < 0.5
    assert (np.diff(found) > 0).all()
    assert (len(found) + lost, found[-1]) == (count, count - 1)
    assert (lost > 0) == (victim == "worker")


@pytest.mark.parametrize("name", ["zmq_front_end", "zmq_worker"])
def test_zeromq_stays_on_loopback_by_default(name):
    graph = yaml.safe_load((ROOT / "flowgraphs" / f"{name}.grc").read_text())
    values = {block["name"]: block["parameters"].get("value") for block in graph["blocks"]}
    assert {values[host] for host in values.keys() & {"bind", "front_end", "worker0", "worker1"}} == {
        "'127.0.0.1'"
    }


@pytest.mark.slow
def test_a_short_soak_accounts_for_every_packet():
    lines = python(ROOT / "scripts" / "soak.py", 1000).stdout
    counts = np.array(re.findall(r"Of (\d+) packets, (\d+) .* and (\d+) were", lines), int)
    assert counts.shape == (3, 3)
    np.testing.assert_array_equal(counts[:, 0], counts[:, 1:].sum(1))
    assert counts[:, 1].sum() > 0.6 * counts[:, 0].sum()
    assert "\n0 packets were wrong" in lines

"""A sweep gives one CSV, whoever runs its trials and whatever happens to them. Dask stays on loopback."""

import csv
import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import numpy as np
import psutil
import pytest

import peach_mimo as pm
from gr_peach import cli
from peach_mimo.sweeps import plan, workers
from support import ROOT, gr_peach, python, refused

# Its points stop after different numbers of trials.
SWEEP = """
scenario = "nr"
n_rx = 8
n_tx = 2
prbs = 4
frames = 4
estimator = ["auto", "least_squares"]
snr_db = {from = -4, to = 2, step = 3}
errors = 30
min_trials = 2
max_trials = 12
"""
SMALL = {"scenario": "paper", "n_rx": 4, "n_tx": 2, "frames": 10, "snr_db": [0, 10], "max_trials": 3}


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    """The CSV of one process."""
    folder = tmp_path_factory.mktemp("one")
    (folder / "sweep.toml").write_text(SWEEP)
    result = gr_peach("sweep", "sweep.toml", "--workers", 1, cwd=folder)
    assert (result.returncode, result.stderr) == (0, "")
    assert (folder / "sweep.png").read_bytes().startswith(b"\x89PNG")
    return (folder / "sweep.csv").read_text()


@contextmanager
def started(folder, *words):
    """A Python program in a process group of its own, which is gone afterwards."""
    process = subprocess.Popen(
        [sys.executable, *map(str, words)],
        cwd=folder,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE if words[1] == "gr_peach" else subprocess.DEVNULL,
        text=True,
        start_new_session=True,
    )
    try:
        yield process
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.communicate()


def until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def lines(folder):
    journal = folder / "sweep.trials.jsonl"
    return journal.read_bytes().count(b"\n") if journal.exists() else 0


@contextmanager
def in_the_middle(folder, *options):
    """The sweep, once it has finished some more trials."""
    (folder / "sweep.toml").write_text(SWEEP)
    before = lines(folder)
    with started(folder, "-m", "gr_peach", "sweep", "sweep.toml", *options) as process:
        until(lambda: lines(folder) >= before + 4 or process.poll() is not None)
        assert process.poll() is None, process.stderr.read()
        yield process


def finishes(process, folder, expected):
    assert process.wait(90) == 0, process.stderr.read()
    assert (folder / "sweep.csv").read_text() == expected


def local_workers(process):
    return [
        child for child in psutil.Process(process.pid).children() if "LokyProcess" in str(child.cmdline())
    ]


def test_points_stop_at_enough_errors(expected):
    rows = list(csv.DictReader(expected.splitlines()))
    assert [(row["estimator"], row["snr_db"]) for row in rows[:3]] == [("auto", x) for x in ("-4", "-1", "2")]
    assert len({row["trials"] for row in rows}) > 2
    for row in rows:
        trials, errors, blocks = (int(row[key]) for key in ("trials", "block_errors", "blocks"))
        assert blocks == 8 * trials
        assert 30 <= errors < 38 or (errors < 30 and trials == 12)
        assert float(row["bler"]) == pytest.approx(errors / blocks, rel=1e-5)
        for metric in "nmse_db", "evm_db", "ber", "bler":
            assert float(row[f"{metric}_low"]) <= float(row[metric]) <= float(row[f"{metric}_high"])
            assert float(row[f"{metric}_worst_user"]) >= float(row[metric])


def test_two_processes_of_which_one_is_killed(expected, tmp_path):
    with in_the_middle(tmp_path, "--workers", 2) as process:
        local_workers(process)[0].kill()
        finishes(process, tmp_path, expected)


def test_it_resumes_after_ctrl_c_and_after_a_kill(expected, tmp_path):
    with in_the_middle(tmp_path, "--workers", 2) as process:
        children = local_workers(process)
        os.killpg(process.pid, signal.SIGINT)
        assert process.wait(20) == 130
        said = process.stderr.read()
        assert "resumes" in said
        assert "Traceback" not in said
        assert not psutil.wait_procs(children, 5)[1]
    with in_the_middle(tmp_path, "--workers", 1) as process:
        process.kill()
    journal = tmp_path / "sweep.trials.jsonl"
    kept = journal.read_bytes()
    journal.write_bytes(kept + b'{"settings": {"estim')
    with started(tmp_path, "-m", "gr_peach", "sweep", "sweep.toml", "--workers", 2) as process:
        finishes(process, tmp_path, expected)
    assert journal.read_bytes().startswith(kept)
    entries = [json.loads(line) for line in journal.read_text().splitlines()[1:]]
    assert len({json.dumps([each["settings"], each["trial"]]) for each in entries}) == len(entries)


@pytest.mark.slow
def test_workers_end_when_the_sweep_is_killed(tmp_path):
    with in_the_middle(tmp_path, "--workers", 2) as process:
        children = local_workers(process)
        process.kill()
        until(
            lambda: all(not each.is_running() or each.status() == psutil.STATUS_ZOMBIE for each in children)
        )


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextmanager
def scheduler(folder):
    port, file = free_port(), folder / "scheduler.json"
    words = "--host", "127.0.0.1", "--port", port, "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
    with started(folder, "-m", "dask", "scheduler", *words, "--scheduler-file", file) as process:
        until(file.exists)
        process.address = f"tcp://127.0.0.1:{port}"
        yield process


def worker(folder, address):
    words = "--host", "127.0.0.1", "--nthreads", 1, "--no-nanny", "--no-dashboard"
    return started(folder, "-m", "dask", "worker", address, *words, "--dashboard-address", "127.0.0.1:0")


def test_dask_with_an_interruption_and_a_worker_that_is_killed(expected, tmp_path):
    from distributed import Client

    with scheduler(tmp_path) as head, worker(tmp_path, head.address) as first, worker(tmp_path, head.address):
        with Client(head.address) as client:
            client.wait_for_workers(2, timeout=60)
        with in_the_middle(tmp_path, "--scheduler", head.address) as process:
            assert not psutil.Process(process.pid).children()
            process.send_signal(signal.SIGINT)
            assert process.wait(20) == 130
            assert "Traceback" not in process.stderr.read()
        with in_the_middle(tmp_path, "--scheduler", head.address) as process:
            first.kill()
            finishes(process, tmp_path, expected)


@pytest.mark.slow
def test_a_scheduler_that_dies_ends_the_sweep(tmp_path):
    with (
        scheduler(tmp_path) as head,
        worker(tmp_path, head.address),
        in_the_middle(tmp_path, "--scheduler", head.address) as process,
    ):
        head.kill()
        assert process.wait(90) == 2
        lines = process.stderr.read().splitlines()  # Dask may log the loss too.
        (message,) = (line for line in lines if "gr-peach sweep: the scheduler at" in line)
        assert "is gone" in message


def test_a_cluster_without_a_scheduler_or_workers(tmp_path, monkeypatch):
    monkeypatch.setattr(workers, "_CONNECT_SECONDS", 1)
    with pytest.raises(ValueError, match="no Dask scheduler answers"):
        pm.sweep(SMALL, scheduler=f"127.0.0.1:{free_port()}")
    with socket.create_server(("127.0.0.1", 0)) as silent, pytest.raises(ValueError, match="8786"):
        pm.sweep(SMALL, scheduler=f"tcp://127.0.0.1:{silent.getsockname()[1]}")
    monkeypatch.setattr(workers, "_CONNECT_SECONDS", 20)
    monkeypatch.setattr(workers, "_PATIENCE_SECONDS", 1)
    with scheduler(tmp_path) as head, pytest.raises(OSError, match="dask worker tcp"):
        pm.sweep(SMALL, scheduler=head.address)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"scenario": "paper", "n_rx": 32, "n_tx": 4, "estimator": ["auto", "learned"]},
        {"scenario": "cell", "n_rx": 32, "n_tx": 4, "estimator": ["auto", "learned"]},
        {"scenario": "neighbours", "n_rx": 16, "prbs": 8, "pilots": ["unknown", "reused"]},
        {"scenario": "downlink", "speed_kmh": [60, 90, 120]},
    ],
    ids=lambda settings: settings["scenario"],
)
def test_each_scenario_repeats_to_the_last_bit(settings, tmp_path):
    """The trials file has all digits, in the order in which the trials have ended."""

    def trials(count):
        pm.sweep(settings | {"max_trials": 3}, tmp_path / f"{count}.csv", workers=count)
        return sorted((tmp_path / f"{count}.trials.jsonl").read_text().splitlines())

    assert trials(1) == trials(2)


def test_a_script_needs_no_main_guard(tmp_path):
    (tmp_path / "mine.py").write_text(f"import peach_mimo as pm\nprint(len(pm.sweep({SMALL})))")
    assert python("mine.py", cwd=tmp_path).stdout == "2\n"
    assert [path.name for path in tmp_path.iterdir()] == ["mine.py"]


def test_a_sweep_grows_and_refuses_other_settings(tmp_path, monkeypatch):
    out, larger = (
        tmp_path / "sweep.csv",
        SMALL | {"snr_db": np.array([5.0, 0, 10]), "errors": 10**6, "max_trials": 6},
    )
    pm.sweep(SMALL, out, workers=1)
    assert lines(tmp_path) == 1 + 2 * 3
    assert pm.sweep(larger, out, workers=1)[1:] == pm.sweep(larger | {"snr_db": [0, 10]}, workers=1)
    assert lines(tmp_path) == 1 + 3 * 6
    assert pm.sweep(larger | {"snr_db": 10}, out) == pm.sweep(larger, out)[2:]
    assert lines(tmp_path) == 1 + 3 * 6
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for change, phrase in (
        ({"n_rx": 5}, "n_rx = 4"),
        ({"seed": 1}, "seed = 0"),
        ({"scenario": "cell"}, "paper"),
    ):
        with pytest.raises(ValueError, match=f"{phrase}.*must not be mixed"):
            pm.sweep(larger | change, out)
    monkeypatch.setattr(sys.modules["peach_mimo.sweeps.sweep"], "release", lambda: "9.0")
    with pytest.raises(ValueError, match="release"):
        pm.sweep(larger | {"max_trials": 7}, out)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_table_of_the_users_own_is_not_replaced(tmp_path):
    (out := tmp_path / "mine.csv").write_text("my,data\n")
    with pytest.raises(ValueError, match="not a sweep's table"):
        pm.sweep(SMALL, out)
    assert out.read_text() == "my,data\n"


@pytest.mark.parametrize(
    "layout",
    [
        'snr_db = [0, 40]\nplot = ["ber", "ber_worst_user", "evm_db"]',
        'estimator = ["mvu", "true_channel"]\nmodulation = ["bpsk", "16qam"]\nx = "modulation"',
        'estimator = ["mvu", "mmse"]\npanels = "estimator"',
    ],
)
def test_each_layout_is_drawn(layout, tmp_path, capsys):
    (file := tmp_path / "a.toml").write_text(
        f'scenario = "paper"\nn_rx = 8\nn_tx = 2\nmax_trials = 2\n{layout}'
    )
    assert cli.main(["sweep", str(file), "--out", str(tmp_path / "a.csv"), "--workers", "1"]) == 0
    assert "95% interval" in capsys.readouterr().out
    assert (tmp_path / "a.png").stat().st_size > 10000


def test_a_cell_from_a_file(tmp_path):
    def save(seed):
        gains = np.random.default_rng(seed).normal(0, 0.5, (1, 2, 2, 12)).view(complex)
        np.savez(tmp_path / "cell.npz", gains=gains.repeat(8, 0), delays=[[0, 2e-7], [0, 4e-7]])

    save(0)
    text = 'scenario = "nr"\ncell = "cell.npz"\nprbs = 4\nsnr_db = 20\nmax_trials = 2\nframes = '
    file, out = tmp_path / "sweep.toml", tmp_path / "sweep.csv"
    file.write_text(text + "3")
    (row,) = pm.sweep(file, out, workers=1)
    assert [row[key] for key in ("cell", "n_rx", "n_tx", "speed_kmh", "bler")] == ["cell.npz", 6, 2, None, 0]
    save(1)
    for ending, phrase in ("3", "hash"), ("9", "lasts 2.5 ms"), ("3\nn_rx = 6", "has its own n_rx"):
        file.write_text(text + ending)
        with pytest.raises(ValueError, match=phrase):
            pm.sweep(file, out)


@pytest.mark.parametrize(
    ("text", "phrase"),
    [
        ("", "needs a line such as"),
        ("scenario = nr", "must be TOML"),
        ('scenario = "nr"\nsnr = 3', "Did you mean snr_db?"),
        ('scenario = "nr"\nversion = 2', "upgrade"),
        ('scenario = "nr"\nn_tx = [2, 4, 9]', "at the point n_tx = 9"),
        ('scenario = "nr"\nn_rx = 2.5', "whole number"),
        ('scenario = "nr"\nsnr_db = [1, nan]', "finite"),
        ('scenario = "nr"\nsnr_db = [1, 1.0]', "none twice"),
        ('scenario = "nr"\nsnr_db = {from = 5, to = 0, step = 1}', "needs a negative step"),
        ('scenario = "nr"\nestimator = ["auto", "angular"]', "estimator must be one of"),
        ('scenario = "paper"\nestimator = "mmse"\nn_rx = [8, 1000]', "preconditioned"),
        ('scenario = "paper"\nplot = "bler"', "plot must be one of"),
        ('scenario = "paper"\nsnr_db = [1, 2]\nx = "n_rx"', "this sweep has snr_db"),
        ('scenario = "paper"\nsnr_db = [1, 2]\nx = "snr_db"\npanels = "snr_db"', "both name"),
        ('scenario = "paper"\nspeed_kmh = 3', "a setting of nr, neighbours, downlink"),
        ('scenario = "downlink"\nerrors = 3', "counts no errors"),
        ('scenario = "nr"\nn_rx = 2\nsnr_db = [20, 70]', "more users than antennas"),
        ('scenario = "paper"\nmin_trials = 9\nmax_trials = 3', "more than max_trials"),
        ('scenario = "downlink"\nprecoder = "zf"\nn_rx = [16, 4]', "n_rx = 4"),
        ('scenario = "neighbours"\npilots = "ours"', "reused_not_told"),
    ],
)
def test_a_bad_setting_is_refused_before_any_work(text, phrase, tmp_path, capsys):
    (file := tmp_path / "bad.toml").write_text(text)
    assert cli.main(["sweep", str(file), "--out", str(tmp_path / "out.csv")]) == 2
    assert phrase in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == [file]


@pytest.mark.parametrize(
    ("words", "phrase"),
    [
        ("missing.toml", "bler"),
        ("ber --out ber.png", "must end in .csv"),
        ("ber --out missing/ber.csv", "does not exist"),
        ("ber --workers 0", "workers"),
        ("ber --workers 2 --scheduler tcp://127.0.0.1:1", "only one"),
    ],
)
def test_bad_flags_are_refused(words, phrase, tmp_path):
    refused(gr_peach("sweep", *words.split(), cwd=tmp_path), phrase)


@pytest.mark.parametrize("name", plan.EXAMPLES)
def test_the_manuals_curves_have_the_points_of_their_examples(name):
    rows = list(csv.DictReader((ROOT / "docs" / "images" / f"{name}.csv").read_text().splitlines()))
    for row, point in zip(rows, plan.read_plan(name).points, strict=True):
        assert {key: type(value)(row[key]) for key, value in point.settings.items() if value is not None} == {
            key: value for key, value in point.settings.items() if value is not None
        }

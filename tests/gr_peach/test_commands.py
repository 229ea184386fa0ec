import argparse
import csv
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import yaml

import peach_mimo as pm
from gr_peach import cli
from gr_peach.benchmark import wideband
from gr_peach.benchmark.period import Cell, Period
from gr_peach.benchmark.replay import moving_user
from gr_peach.commands import bench
from gr_peach.comparing import comparison, learning_replay
from gr_peach.paper import verdicts
from gr_peach.running import flowgraph
from peach_mimo.scenarios import Cell as CellScenario
from support import ROOT, gr_peach, refused, shared

PAPERS = {"mmse", "mvu", "diagonalized", "peach", "wpeach"}


def document(*words, **options):
    result = gr_peach(*words, "--json", **options)
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


def test_demo_measures_what_it_predicts():
    estimators = document("demo")["estimators"]
    assert set(estimators) >= PAPERS
    for figures in estimators.values():
        assert figures["measured_nmse_db"] == pytest.approx(figures["predicted_nmse_db"], abs=0.1)
    assert estimators["mmse"]["predicted_nmse_db"] == pytest.approx(10 * np.log10(0.144562248), abs=1e-4)


def test_demo_passes_its_options_on():
    options = [
        "--n-rx",
        9,
        "--n-tx",
        3,
        "--snr-db",
        -4,
        "--contamination",
        0.5,
        "--degree",
        1,
        "--frames",
        40,
    ]
    first, again, other = (
        document("demo", *options, "--seed", seed)["estimators"]["wpeach"] for seed in (1, 1, 2)
    )
    expected = 10 * np.log10(pm.WPEACH(pm.paper_link(9, 3, -4, 0.5), 1).nmse())
    assert first["predicted_nmse_db"] == pytest.approx(expected, abs=1e-3)
    assert first == pytest.approx(again, abs=1e-4)
    assert first != pytest.approx(other, abs=1e-4)


def test_demo_cell_measures_what_theory_predicts():
    estimators, link = document("demo", "cell")["estimators"], CellScenario().link()
    for name, estimator in ("mvu", pm.MVU(link)), ("mmse", pm.MMSE(link)), ("wpeach", pm.WPEACH(link, 4)):
        predicted = 10 * np.log10(estimator.nmse(per_user=True))
        assert estimators[name]["user_nmse_db"] == pytest.approx(predicted, abs=0.4)
    assert estimators["learned"]["user_nmse_db"] == pytest.approx(estimators["mmse"]["user_nmse_db"], abs=0.5)
    sinr_db = {name: figures["worst_user_sinr_db"] for name, figures in estimators.items()}
    assert sinr_db["mmse"] + 0.1 > sinr_db["learned"] > sinr_db["mvu"] + 3


def test_demo_nr_lies_between_least_squares_and_the_true_channel():
    least_squares, ours, true = document("demo", "nr")["estimators"].values()
    assert least_squares["blocks_delivered"] < ours["blocks_delivered"] == true["blocks_delivered"] == 96
    # A block of 6144 bits from each of 8 users every half millisecond.
    assert ours["megabits_per_second"] == pytest.approx(8 * 6144 / 500)
    assert least_squares["worst_user_sinr_db"] + 1.5 < ours["worst_user_sinr_db"] < true["worst_user_sinr_db"]
    assert ours["worst_user_nmse_db"] < least_squares["worst_user_nmse_db"] - 6


def test_demo_neighbours_puts_estimators_and_knowledge_in_order(tmp_path):
    words = ["demo", "neighbours", "--n-rx", 16, "--n-tx", 2, "--frames", 6, "--plot", tmp_path / "sinr.png"]
    cases = document(*words)["estimators"]
    assert (tmp_path / "sinr.png").read_bytes().startswith(b"\x89PNG")
    for name in "unknown", "known", "reused":
        least_squares, wpeach, ours, true = cases[name].values()
        assert max(least_squares["sinr_db"], wpeach["sinr_db"]) < ours["sinr_db"] < true["sinr_db"]
        assert least_squares["nmse_db"] > wpeach["nmse_db"] > ours["nmse_db"]
        assert ours["stated_sinr_db"] == pytest.approx(ours["sinr_db"], abs=1)
    ours = {name: case["grid"] for name, case in cases.items()}
    assert ours["known"]["nmse_db"] < ours["unknown"]["nmse_db"] - 3
    assert ours["reused"]["sinr_db"] > ours["reused_not_told"]["sinr_db"] + 8


@pytest.mark.slow
def test_demo_downlink_shows_what_prediction_gains(tmp_path):
    words = ["demo", "downlink", "--n-rx", 16, "--n-tx", 4, "--frames", 16, "--plot", tmp_path / "rate.png"]
    rates = {
        name: each["sum_rates"]
        for name, each in json.loads(gr_peach(*words, "--json").stdout)["estimators"].items()
    }
    assert rates["last_estimate"][3] + 3 < rates["prediction"][3] < rates["true_channel"][3]
    assert rates["prediction"][0] > rates["true_channel"][0] - 0.5
    assert (tmp_path / "rate.png").stat().st_size > 10000
    assert "120 km/h" in gr_peach(*words[:6], "--frames", 2).stdout
    refused(gr_peach("demo", "downlink", "--delay-ms", 0.7), "whole slots")


@pytest.mark.parametrize(
    ("scenario", "frames", "row"),
    [("cell", 100, "gr-peach"), ("nr", 2, "true channel"), ("neighbours", 2, "reused: W-PEACH")],
)
def test_demos_print_a_table_and_follow_their_seed(scenario, frames, row, capsys):
    def printed(seed):
        assert cli.main(f"demo {scenario} --n-rx 6 --n-tx 2 --frames {frames} --seed {seed}".split()) == 0
        return capsys.readouterr().out

    assert printed(1) == printed(1) != printed(2)
    assert any(line.startswith(row) and " dB" in line for line in printed(1).splitlines())


@pytest.mark.parametrize(
    ("words", "bar"),
    [
        ("demo nr --n-rx 6 --n-tx 2 --frames 3", "0/3 [00:00<?, ?slot/s]"),
        ("demo neighbours --n-rx 6 --n-tx 2 --frames 3", "0/3 [00:00<?, ?slot/s]"),
        ("sweep small.toml", "0/2 [00:00<?, ?trial/s]"),
    ],
)
def test_a_terminal_shows_progress(words, bar, tmp_path, monkeypatch, capsys):
    (tmp_path / "small.toml").write_text('scenario = "paper"\nn_rx = 4\nmax_trials = 2')
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert cli.main(words.split()) == 0
    assert bar in capsys.readouterr().err


def test_replay_of_a_measured_walk():
    result = document("replay", shared("techtile/walk1.npy"), "--snr-db", 0)
    measured = {name: figures["measured_nmse_db"] for name, figures in result["estimators"].items()}
    assert result["frames"] == 263
    assert measured["mmse"] <= -4.8
    assert measured["wpeach"] <= measured["mmse"] + 0.3


def test_learning_replay_is_the_flowgraph(tmp_path):
    channels = pm.paper_link(6, 2).draw(300)[0]
    np.save(tmp_path / "h.npy", channels)
    _, graph = flowgraph.build(flowgraph.example("measured_learning"))
    top_block = graph(channels=str(tmp_path / "h.npy"), seed=3, scored=200)
    # Of its two links, the estimators' has only the sizes, and the measured one has correlations.
    links = [value for value in vars(top_block).values() if isinstance(value, pm.Link)]
    (measured,) = (link for link in links if np.triu(link.channel.dense(), 1).any())
    expected = comparison.compare(top_block, 300, truth=measured)
    actual = document("replay", tmp_path / "h.npy", "--learn", "--seed", 3)["estimators"]
    assert list(actual) == list(expected)
    for name, figures in expected.items():
        assert actual[name] == pytest.approx(figures, abs=0.002)


@pytest.mark.slow
@pytest.mark.parametrize("turn_deg", [0, 120])
def test_fewer_links_cost_a_long_replay_nothing(turn_deg):
    channels, errors = moving_user(4000, 4, turn_deg)[..., None], []
    for long_file in (10**6, 0):
        result = learning_replay.compare(channels, 0, 2, "auto", 0, 3900, long_file)
        errors.append(result["mmse"]["measured_nmse_db"])
    assert errors[1] < errors[0] + 0.02


def test_replay_can_learn():
    result = document("replay", shared("techtile/walk1.npy"), "--snr-db", 0, "--learn")
    assert result["frames"] == 427
    assert (
        result["estimators"]["mvu"]["measured_nmse_db"] - result["estimators"]["mmse"]["measured_nmse_db"]
        >= 4.4
    )


def test_reproduce_draws_seven_figures_with_their_data(tmp_path):
    result = document("reproduce", "--out", tmp_path / "new", "--n-rx", 8)
    assert len(result["figures"]) == 7
    for figure in map(Path, result["figures"]):
        assert figure.read_bytes().startswith(b"\x89PNG")
        assert len(figure.with_suffix(".csv").read_text().splitlines()) > 30
    rows = csv.reader((tmp_path / "new" / "fig1_degree.csv").read_text().splitlines())
    drawn = next(float(row[3]) for row in rows if row[:3] == ["contamination 0.1", "W-PEACH", "4"])
    assert drawn == pytest.approx(
        10 * np.log10(pm.WPEACH(pm.paper_link(8, 10, 5, 0.1), 4, "exact").nmse()), abs=1e-5
    )
    assert {claim["holds"] for claim in result["claims"]} == {True, False}
    (break_even,) = (claim for claim in result["claims"] if "M = 167" in claim["claim"])
    assert (break_even["verdict"], break_even["holds"]) == ("rounding", True)
    assert "168.75 | holds but for rounding |" in (tmp_path / "new" / "claims.md").read_text()


@pytest.mark.parametrize(
    ("claim", "words", "holds"),
    [
        (verdicts.by_size("", "", 357, stated=357), "holds", True),
        (verdicts.by_size("", "", 169, stated=167), "holds but for rounding", True),
        (verdicts.by_size("", "", 180, stated=167), "false", False),
        (verdicts.by_degree("", "", 1, stated=2), "holds", True),
        (verdicts.by_degree("", "", 2), "holds from L = 2", False),
        (verdicts.by_degree("", "", 17), "false", False),
        (verdicts.by_lead("", [3, 0.004]), "holds", True),
        (verdicts.by_lead("", [3, -0.08]), "a tie within 0.2 dB", False),
        (verdicts.by_lead("", [3, -0.3]), "false", False),
    ],
)
def test_verdicts_follow_their_rules(claim, words, holds):
    assert (claim.in_words, claim.holds) == (words, holds)


def test_replay_takes_several_transmitters_and_any_file_name(tmp_path):
    path = tmp_path / 'it\'s "x" ${y} $(z) ü.npy'
    np.save(path, 1e-6 * pm.paper_link(6, 2).draw(400)[0])
    result = gr_peach("replay", path, "--snr-db", 10)
    assert result.returncode == 0, result.stderr
    assert "6 x 2 antennas" in result.stdout
    assert float(
        next(line for line in result.stdout.splitlines() if line.startswith("MVU")).split()[1]
    ) == pytest.approx(-10, abs=0.3)


@pytest.mark.parametrize(
    ("words", "phrase"),
    [
        (["demo", "--n-rx", "0"], "--n-rx"),
        (["demo", "--degree", "-1"], "degree"),
        (["demo", "--frames", "0"], "--frames"),
        (["demo", "--snr-db", "nan"], "--snr-db"),
        (["demo", "--seed", "x"], "--seed"),
        (["demo", "city"], "invalid choice"),
        (["demo", "--mcs", "3"], "--mcs applies only to `demo nr`"),
        (["demo", "cell", "--contamination", "0"], "only to `demo paper`, not to `demo cell`"),
        (["demo", "nr", "--degree", "2"], "only to `demo paper` and `demo cell`"),
        (["demo", "nr", "--n-tx", "9"], "--n-tx"),
        (["demo", "neighbours", "--frames", "1"], "--frames"),
        (["demo", "neighbours", "--neighbour-power-db", "nan"], "--neighbour-power-db"),
        (["demo", "cell", "--frames", "3"], "--frames"),
        (["demo", "cell", "--plot", "cell.txt"], "must end in .png"),
        (["demo", "nr", "--plot", "missing/nr.png"], "does not exist"),
        (["replay", "missing.npy"], "missing.npy"),
        (["run", "missing.grc"], "noise_limited"),
        (["run", ROOT / "LICENSE"], "not a flowgraph"),
        (["run", "noise_limited", "--n-tx", "0"], "n_tx"),
        (["run", "noise_limited", "--frames", "-1"], "cannot take the arguments"),
        (["run", "noise_limited", "--colour", "red"], "--colour"),
    ],
)
def test_bad_input(words, phrase):
    refused(gr_peach(*words), phrase)


@pytest.mark.parametrize("command", cli._COMMANDS)
def test_help_has_an_example(command, capsys):
    with pytest.raises(SystemExit):
        cli.main([command, "--help"])
    assert f"example: gr-peach {command}" in capsys.readouterr().out


def edited(tmp_path, old, new):
    text = (ROOT / "flowgraphs" / "noise_limited.grc").read_text()
    assert old in text
    (tmp_path / "edited.grc").write_text(text.replace(old, new))
    return tmp_path / "edited.grc"


def test_run_passes_on_parameters_and_status(tmp_path):
    path = edited(tmp_path, "import math", "import math; sys.exit(self.frames)")
    assert gr_peach("run", path, "--frames", 7).returncode == 7
    assert [file.name for file in tmp_path.iterdir()] == ["edited.grc"]


def test_run_ends_when_somebody_elses_block_fails(tmp_path):
    graph = yaml.safe_load((ROOT / "flowgraphs" / "noise_limited.grc").read_text())
    graph["options"]["parameters"]["catch_exceptions"] = "True"
    code = (
        "import numpy\nfrom gnuradio import gr\nclass blk(gr.sync_block):\n"
        "    def __init__(self): gr.sync_block.__init__(self, 'mine', [numpy.complex64], None)\n"
        "    def work(self, inputs, outputs): raise RuntimeError('my own fault')\n"
    )
    graph["blocks"].append(
        {"name": "mine", "id": "epy_block", "parameters": {"_source_code": code}, "states": {}}
    )
    graph["connections"].append(["data", "0", "mine", "0"])
    (tmp_path / "failing.grc").write_text(yaml.safe_dump(graph))
    result = gr_peach("run", tmp_path / "failing.grc", "--n-rx", 4, timeout=60)
    assert result.returncode != 0
    assert "my own fault" in result.stderr


def test_run_names_an_unknown_block(tmp_path):
    refused(gr_peach("run", edited(tmp_path, "id: note", "id: no_such_block")), "no_such_block")


def test_run_reports_a_signal_but_not_its_own_time_limit(tmp_path):
    path = edited(tmp_path, "section: main_after_stop", "section: main_after_start")
    words = [path, "--frames", "1000000000", "--n-rx", "4"]
    assert gr_peach("run", "--seconds", 0.5, *words).returncode == 0
    with subprocess.Popen(
        [sys.executable, "-u", "-m", "gr_peach", "run", *words], stdout=subprocess.PIPE
    ) as process:
        try:
            process.stdout.readline()
            time.sleep(0.2)
            process.terminate()
            assert process.wait(30) == 128 + signal.SIGTERM
        finally:
            process.kill()


@pytest.mark.slow
def test_show_needs_a_display_and_run_does_not():
    headless = {
        k: v for k, v in os.environ.items() if k not in ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM")
    }
    refused(gr_peach("show", "live_view", env=headless), "no display", "gr-peach run live_view")
    refused(gr_peach("show", "cell", env=headless), "has no window", "gr-peach run cell")
    result = gr_peach("run", "--seconds", 3, "live_view", env=headless)
    assert result.returncode == 0, result.stderr


@pytest.mark.slow
@pytest.mark.parametrize("links_lead_to", ["this copy", "another copy", "nothing"])
def test_installed_blocks_bring_no_warnings(tmp_path, links_lead_to):
    home = {k: v for k, v in os.environ.items() if not k.startswith(("GRC_", "XDG_"))}
    home["HOME"] = str(tmp_path)
    links = Path(gr_peach("grc", "--install", env=home).stdout.splitlines()[-1].strip())
    assert list(links.glob("*.block.yml"))
    if links_lead_to != "this copy":
        for link in list(links.iterdir()):
            link.unlink()
            link.symlink_to(tmp_path / "other" / link.name)
    if links_lead_to == "another copy":
        shutil.copytree(ROOT / "grc", tmp_path / "other")
    # The user's own blocks, which lie beside the links, are still found.
    (links.parent / "mine.block.yml").write_text("id: my_note\nlabel: Mine\nfile_format: 1\n")
    result = gr_peach(
        "run", edited(tmp_path, "id: note", "id: my_note"), "--frames", 5, "--n-rx", 4, env=home
    )
    assert (result.returncode, result.stderr) == (0, "")


def test_the_benchmarks_baseline_is_the_mmse_estimate():
    period = Period(12, 3)
    np.testing.assert_allclose(period.cholesky(), period.from_factors(pm.MMSE), atol=1e-4)


def test_the_baselines_by_hand_are_accurate():
    period, cell = Period(100, 10), Cell(24, 5, shuffled=True)
    assert period.error_db(period.by_hand()) - period.error_db(period.cholesky()) < 0.04
    np.testing.assert_allclose(cell.by_hand(), pm.MMSE(cell.link)(cell.received), atol=5e-3)


@pytest.mark.slow
def test_the_wideband_benchmark_runs():
    sections = document("bench", "--only", "wideband")["sections"]
    assert list(sections) == ["wideband"]
    equal = {row["name"]: row["value"] for row in sections["wideband"] if "stronger" not in row["case"]}
    assert equal["default degree: NMSE"] == pytest.approx(equal["L = 8: NMSE"], abs=0.3)
    assert equal["default degree: NMSE"] < equal["L = 0: NMSE"] - 5
    assert equal["Grid, slot 10: NMSE"] < equal["Grid, slot 0: NMSE"] < -12


def test_the_wideband_benchmarks_pilots_are_nrs_but_for_the_sequence():
    theirs = np.load(shared("../cases/nr/cell.npz"))["grid"][0, [2, 3, 10, 11]]
    ours = wideband.dmrs(288, np.random.default_rng(0))[[2, 3, 10, 11]]
    covers = [each * each[:, ::2, :1].repeat(2, 1).conj() for each in (ours, theirs)]
    np.testing.assert_allclose(*covers, atol=1e-5)


@pytest.mark.parametrize(("times", "users", "message"), [(48, 3, "has 3 users"), (10, 8, "needs 0.02 s")])
def test_bench_refuses_a_cell_that_does_not_suit(tmp_path, times, users, message):
    np.savez(tmp_path / "cell.npz", gains=np.ones((times, users, 2, 4)), delays=np.zeros((users, 2)))
    refused(gr_peach("bench", "--only", "period", "--cell", tmp_path / "cell.npz"), message)


@pytest.mark.parametrize(
    ("words", "sections"),
    [
        ("--only period --sionna python", "period tradeoff"),
        ("--only wideband --sionna python", "wideband"),
        ("--only wideband --plot a.png", "wideband tradeoff"),
        ("--only period --cell a.npz", "period wideband"),
    ],
)
def test_an_option_of_bench_brings_a_section_that_uses_it(words, sections):
    bench.configure(parser := argparse.ArgumentParser())
    assert bench._sections(parser.parse_args(words.split())) == sections.split()


@pytest.mark.slow
@pytest.mark.timeout(400)
def test_the_receivers_benchmarks_run(tmp_path):
    from gr_peach.benchmark import chain, live

    rows = document("bench", "--only", "nr", timeout=300)["sections"]["nr"]
    assert rows[0]["name"] == "mean"
    assert all("100% of the blocks" in row["accuracy"] for row in rows if row["name"] == "mean")
    assert all(row["met"] for row in rows if row["case"] == "memory" or "stated" in row["name"])
    assert {row["name"]: row["value"] for row in rows}["1 dB above it: blocks in error"] == 0
    assert [chain.Case(8, 2, ofdm).run(40)[1] for ofdm in (True, False)] == [1, 1]
    signal = live.Signal(chain.Case(8, 2, True), 20, tmp_path)
    run = signal.run(rate=4e4)
    assert run.lost_samples == 0
    assert (run.arrivals > signal.ends[:, None] / 4e4).all()


@pytest.mark.slow
def test_the_benchmark_of_neighbours_runs():
    rows = document("bench", "--only", "neighbours")["sections"]["neighbours"]
    sinrs_db = [float(row["accuracy"].split()[1]) for row in rows if row["name"] == "a slot"]
    assert len(sinrs_db) == 4
    assert sinrs_db[0] > max(sinrs_db[1:]) > sinrs_db[0] - 2


@pytest.mark.slow
def test_bench_times_a_prediction_beside_its_rate():
    rows = document("bench", "--only", "downlink")["sections"]["downlink"]
    assert len(rows) == 6
    assert all(row["value"] > 0 for row in rows)
    assert "b/s/Hz" in rows[0]["accuracy"]

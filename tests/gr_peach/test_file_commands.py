"""`gr-peach estimate` and `gr-peach receive`."""

import json

import numpy as np
import pytest
from scipy.io import savemat

import peach_mimo as pm
from gnuradio.peach.variable import sample
from peach_mimo.simulation.air import Air
from support import gr_peach, python, refused, shared
from support.naive import gaussian, nmse_db

LINK = pm.paper_link(24, 3, 0).replace(pilots=pm.dft_pilots(3, 4))
CHANNELS, RECEIVED = LINK.draw(700)


@pytest.fixture
def folder(tmp_path):
    np.save(tmp_path / "y.npy", RECEIVED)
    savemat(tmp_path / "y.mat", {"Y": RECEIVED.transpose(1, 2, 0), "other": np.eye(2)})
    RECEIVED.swapaxes(1, 2).tofile(tmp_path / "y.cf32")
    np.savetxt(tmp_path / "p.csv", LINK.pilots, delimiter=",")
    np.savetxt(tmp_path / "r.txt", LINK.channel.dense(), "%.5g")
    pm.save_link(tmp_path / "link.npz", LINK)
    return tmp_path


@pytest.mark.parametrize(
    ("words", "rival", "slack_db"),
    [
        ("y.npy --pilots p.csv --out h.npy", pm.MVU, 0.001),
        ("y.mat --variable Y --pilots dft --n-tx 3 --statistics link.npz --out h.mat", pm.MMSE, 0.05),
        ("y.cf32 --axes frames,pilots,rx --statistics link.npz --out h.npz", pm.MMSE, 0.05),
        (
            "y.cf32 --variable=-1x4x24 --axes frames,pilots,rx --pilots p.csv "
            "--statistics r.txt --noise 1 --out h.npy",
            pm.MMSE,
            0.05,
        ),
        ("y.npy --pilots p.csv --learn --out h.npy", pm.MMSE, 0.1),
    ],
)
def test_estimate(words, rival, slack_db, folder):
    result = gr_peach("estimate", *words.split(), cwd=folder)
    assert (result.returncode, result.stderr) == (0, "")
    error = nmse_db(pm.read_array(folder / words.split()[-1]), CHANNELS)
    assert error == pytest.approx(nmse_db(rival(LINK)(RECEIVED), CHANNELS), abs=slack_db)


def test_learning_without_a_noise_level_says_that_it_is_least_squares(tmp_path):
    received = RECEIVED.copy()
    received[7, 1, 1] = np.inf
    np.save(tmp_path / "y.npy", received)
    result = gr_peach(
        "estimate", "y.npy", "--pilots", "identity", "--learn", "--out", "h.npy", "--json", cwd=tmp_path
    )
    assert "least squares: there are no spare pilots" in result.stderr
    assert json.loads(result.stdout)["bad_frames"] == 1
    received[7] = np.nan
    np.testing.assert_allclose(np.load(tmp_path / "h.npy"), received, atol=1e-5)


def test_estimate_streams_a_file_larger_than_its_memory_without_gnuradio(tmp_path):
    received = np.lib.format.open_memmap(tmp_path / "y.npy", "w+", np.complex64, (100_000, 64, 16))
    received[-1] = 4
    del received
    script = """if True:
        import resource, sys
        sys.modules["gnuradio"] = sys.modules["pmt"] = None
        from gr_peach import cli
        import gr_peach.commands.estimate
        used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + 400 * 2**20, used + 400 * 2**20))
        sys.exit(cli.main("estimate y.npy --pilots identity --n-tx 1 --out h.npy".split()))
    """
    result = python("-c", script, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    np.testing.assert_allclose(np.load(tmp_path / "h.npy", "r")[-2:, 0, 0], [0, 4], atol=1e-5)


@pytest.mark.parametrize(
    ("words", "phrase"),
    [
        ("y.npy --pilots p.csv --out y.npy", "also an input"),
        ("y.cf32 --statistics link.npz --out old.npy", "--axes"),
        ("y.npy --pilots y.mat --out old.npy", "--pilots-variable"),
        ("y.npy --pilots p.csv --pilot-power 9 --out old.npy", "apply only"),
        ("y.npy --out old.npy", "--pilots"),
        ("y.mat --pilots dft --out old.npy", "--variable"),
        ("y.npy --pilots r.txt --out old.npy", "72 pilots are needed"),
        ("y.npy --pilots p.csv --statistics r.txt --out old.npy", "--noise"),
        ("y.npy --pilots dft --statistics r.txt --noise 1 --out old.npy", "24 x 4 antennas"),
        ("y.npy --pilots dft --learn --window 1000000000 --out old.npy", "window"),
        ("y.npy --pilots dft --out nowhere/h.npy", "does not exist"),
        ("y.npy --pilots dft --out h.xlsx", "must end in"),
    ],
)
def test_a_refused_estimate_changes_no_file(words, phrase, folder):
    (folder / "old.npy").write_text("old")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    refused(gr_peach("estimate", *words.split(), cwd=folder), phrase)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


@pytest.mark.parametrize(
    ("name", "modulation", "least_squares", "release_0_1"),
    [
        ("rx_mimo_data_08_02", "qpsk", [-20.2, -15.5], [-23.0, -18.7]),
        ("mimo_60_145_try_3", "16qam", [-13.4, -14.4], [-13.6, -15.1]),
    ],
)
def test_over_the_air_recordings(name, modulation, least_squares, release_0_1):
    result = gr_peach(
        "receive", shared(f"renew/{name}.mat"), "--frame", "renew", "--modulation", modulation, "--json"
    )
    document = json.loads(result.stdout)
    gains = np.subtract(least_squares, document["evm_db"])
    assert document["frames"] == 1
    assert gains.min() >= 0
    assert gains.mean() >= 0.3
    assert np.less_equal(document["evm_db"], release_0_1).all()


def test_receive_writes_estimates_and_a_plot(tmp_path):
    words = [
        sample("uplink.sigmf-meta"),
        "--frame",
        sample("uplink.json"),
        "--out",
        "h.npz",
        "--plot",
        "h.png",
    ]
    result = gr_peach("receive", *words, cwd=tmp_path)
    assert "frames decoded: 4" in result.stdout
    stored = np.load(tmp_path / "h.npz")
    assert stored["H"].shape == (4, 52, 4, 2)
    np.testing.assert_allclose(np.diff(stored["rx_fraction"]), 1220e-6, atol=4e-6)
    assert (tmp_path / "h.png").stat().st_size > 10000


def test_receive_takes_raw_single_carrier_frames_and_finds_none_in_noise(tmp_path):
    (tmp_path / "f.json").write_text(
        '{"kind": "single_carrier", "users": 3, "pilots": "dft", "n_pilots": 4, "data_length": 90}'
    )
    frame, rng = pm.load_frame(tmp_path / "f.json"), np.random.default_rng(0)
    sent = frame.modulate(rng.choice(pm.constellation("8psk"), (12, 90, 3)))
    Air(frame, [1], 0)(LINK.replace(noise=1e-3), sent, 0.001)[0].tofile(tmp_path / "air.iq")
    gaussian(rng, 5000, 24).astype(np.complex64).tofile(tmp_path / "noise.iq")
    words = [
        "--frame",
        "f.json",
        "--n-rx",
        24,
        "--modulation",
        "8psk",
        "--json",
        "--out",
        "h.npy",
        "--plot",
        "h.png",
    ]
    air, noise = (
        json.loads(gr_peach("receive", name, *words, cwd=tmp_path).stdout) for name in ("air.iq", "noise.iq")
    )
    assert (air["frames"], noise["frames"], noise["evm_db"]) == (12, 0, 3 * [None])
    assert max(air["evm_db"]) < -25
    assert len(np.load(tmp_path / "h.npy")) == 12
    refused(gr_peach("receive", "air.iq", "--frame", "f.json", cwd=tmp_path), "--n-rx")
    refused(gr_peach("receive", "air.iq", "--frame", "other", cwd=tmp_path), "renew")


def test_replay_skips_and_counts_bad_rows(tmp_path):
    channels = CHANNELS[:100, :, 0].copy()
    channels[[0, 3, 5]] = np.nan
    np.savetxt(tmp_path / "h.csv", channels, delimiter=";")
    document = json.loads(gr_peach("replay", tmp_path / "h.csv", "--json").stdout)
    assert (document["skipped_rows"], document["frames"]) == (3, 48)
    assert document["estimators"]["mmse"]["measured_nmse_db"] < -3


@pytest.mark.slow
def test_replay_of_measured_wideband_channels(tmp_path):
    channels, carriers = (
        pm.read_array(shared("ubilocate/csi_data_4.mat"), "csi_data"),
        abs(np.arange(256) - 128),
    )
    channels[:, (carriers < 2) | (carriers > 122) | np.isin(carriers, [11, 39, 75, 103])] = np.nan
    np.save(tmp_path / "csi.npy", channels)
    result = gr_peach("replay", tmp_path / "csi.npy", "--axes", "frames,carriers,rx", "--learn", "--json")
    document = json.loads(result.stdout)
    plain, ours = (document["estimators"][name]["measured_nmse_db"] for name in ("mvu", "grid"))
    assert (document["carriers"], document["frames"]) == (234, 887)
    assert plain - ours >= 11.2


def test_replay_takes_our_own_recorded_estimates(tmp_path):
    gr_peach(
        "receive",
        sample("uplink.sigmf-meta"),
        "--frame",
        sample("uplink.json"),
        "--out",
        "h.mat",
        cwd=tmp_path,
    )
    for words in [], ["--frame", sample("uplink.json")]:
        errors = json.loads(gr_peach("replay", "h.mat", *words, "--json", cwd=tmp_path).stdout)["estimators"]
        assert errors["grid"]["measured_nmse_db"] < errors["mvu"]["measured_nmse_db"] - 5
    refused(
        gr_peach("replay", "h.mat", "--axes", "frames,carriers,rx", cwd=tmp_path),
        "must name frames, carriers",
    )
    np.save(tmp_path / "matlab.npy", np.ones((52, 4, 2, 100)))
    refused(gr_peach("replay", "matlab.npy", cwd=tmp_path), "--axes")
    assert "Grid" in gr_peach("replay", "matlab.npy", "--axes", "carriers,rx,tx,frames", cwd=tmp_path).stdout

"""From a recording of pilots to the power over angle and delay, and to estimates with their axes."""

import json
from subprocess import CompletedProcess

import numpy as np
import pytest
from scipy.io import loadmat

import peach_mimo as pm
from gr_peach import cli
from support import refused
from support.paths import LEAD, PATHS, RATE, over_the_paths, peak

FRAME = pm.OFDMFrame(pm.dft_pilots(2), 0, silence=120)
PERIOD = FRAME.length + FRAME.silence
NEW_YEAR = 1767225600


@pytest.fixture
def receive(tmp_path, monkeypatch, capsys):
    """Runs the command in this process, which is quicker."""
    monkeypatch.chdir(tmp_path)

    def run(recording, *flags, frame=FRAME):
        pm.save_frame("frame.json", frame)
        words = ["receive", recording, "--frame", "frame.json", *flags]
        return CompletedProcess(words, cli.main(words), *capsys.readouterr())

    return run


def save_sigmf(folder, samples, *captures):
    first = {"core:sample_start": 0, "core:frequency": 3.5e9, "core:datetime": "2026-01-01T00:00:00Z"}
    fields = {"core:datatype": "cf32_le", "core:sample_rate": RATE, "core:num_channels": samples.shape[1]}
    (folder / "lab.sigmf-meta").write_text(json.dumps({"global": fields, "captures": [first, *captures]}))
    samples.tofile(folder / "lab.sigmf-data")


def assert_shows_the_paths(power, angles, delays, first_path):
    """`first_path` is the delay, in seconds, from the start of a frame to its first path."""
    for user, paths in enumerate(PATHS):
        for angle, delay, gain in paths:
            near = power[..., user] * (abs(angles - angle) < 15)[:, None]
            assert peak(near, angles, delays) == (angle, pytest.approx(first_path + delay, abs=5e-9))
            assert near.max() == pytest.approx(abs(gain) ** 2, rel=0.05)


def test_one_command_gives_the_plot_and_files_with_named_axes(receive, tmp_path):
    # Frames 2 and 3 are never sent, and the radio overflows from within frame 6 to the silence after frame 8.
    samples, cut, resumed = (
        over_the_paths(FRAME, 12, lost=(2, 3)),
        LEAD + 6 * PERIOD + 300,
        LEAD + 9 * PERIOD - 50,
    )
    gap = {"core:sample_start": cut, "core:global_index": resumed}
    save_sigmf(tmp_path, np.vstack([samples[:cut], samples[resumed:]]), gap)
    outputs = [word for suffix in ("png", "npz", "mat") for word in ("--angle-delay", f"paths.{suffix}")]
    result = receive("lab.sigmf-meta", *outputs, "--out", "h.mat")
    assert (result.returncode, result.stderr) == (0, "")
    assert "frames found: 7, frames decoded: 7, dropped: 1" in result.stdout
    assert (tmp_path / "paths.png").read_bytes().startswith(b"\x89PNG")

    saved = loadmat(tmp_path / "h.mat", squeeze_me=True)
    assert (saved["axes"], saved["H"].shape) == ("frames,carriers,rx,tx", (7, 52, 8, 2))
    assert [set(saved[name]) for name in ("version", "sample_rate", "centre_frequency")] == [
        {2},
        {RATE},
        {3.5e9},
    ]
    np.testing.assert_array_equal(saved["frequencies"], np.tile(FRAME.active * 312.5e3, (7, 1)))
    first_path = (LEAD - saved["sample_offset"][0]) / RATE
    arrivals = saved["rx_seconds"] - NEW_YEAR + saved["rx_fraction"] + first_path
    np.testing.assert_allclose(arrivals * RATE, LEAD + PERIOD * np.array([0, 1, 4, 5, 9, 10, 11]), atol=1e-3)
    assert_shows_the_paths(*pm.angle_delay_power(saved["H"], saved["frequencies"][0]), first_path)
    np.testing.assert_array_equal(pm.read_array(tmp_path / "h.mat"), saved["H"])

    for file in np.load(tmp_path / "paths.npz"), loadmat(tmp_path / "paths.mat", squeeze_me=True):
        assert (file["axes"], file["frames"], file["centre_frequency"]) == ("angles,delays,tx", 7, 3.5e9)
        assert_shows_the_paths(file["power"], file["angles_deg"], file["delays"], first_path)


def test_without_a_rate_delays_are_in_samples_and_nothing_is_made_up(receive, tmp_path):
    np.save(tmp_path / "lab.npy", over_the_paths(FRAME, 300, spacing=0.4, seed=1))
    flags = "--angle-delay", "paths.npz", "--plot", "paths.svg", "--out", "h.npy", "--antenna-spacing", "0.4"
    assert receive("lab.npy", *flags).returncode == 0
    saved, file = np.load(tmp_path / "h.npy"), np.load(tmp_path / "paths.npz")
    for name in "rx_fraction", "sample_rate", "centre_frequency", "frequencies":
        assert np.isnan(saved[name]).all()
    np.testing.assert_array_equal(saved["normalized_frequencies"][-1], FRAME.active / 64)
    assert set(np.diff(saved["sample_offset"])) == {PERIOD}
    assert (np.isnan(file["delays"]).all(), file["frames"]) == (True, 150)
    first_path = (LEAD - saved["sample_offset"][0]) / RATE
    assert_shows_the_paths(file["power"], file["angles_deg"], file["delays_samples"] / RATE, first_path)
    assert "start (samples)" in (tmp_path / "paths.svg").read_text()


def test_each_frame_has_the_frequency_that_it_was_received_on(receive, tmp_path):
    frame = pm.SingleCarrierFrame(pm.dft_pilots(2, 32), 0, silence=40)
    retune = {"core:sample_start": LEAD + 2 * (frame.length + 40) - 20, "core:frequency": 3.6e9}
    save_sigmf(tmp_path, over_the_paths(frame, 5), retune)
    flags = "--out", "h.npz", "--angle-delay", "paths.npz", "--plot", "paths.png"
    assert "retuned" in receive("lab.sigmf-meta", *flags, frame=frame).stderr
    saved, file = np.load(tmp_path / "h.npz"), np.load(tmp_path / "paths.npz")
    assert (saved["axes"], saved["centre_frequency"].tolist()) == ("frames,rx,tx", [3.5e9] * 2 + [3.6e9] * 3)
    assert file["angles_deg"][file["power"].argmax(0)].tolist() == [[25, -10]]


@pytest.mark.parametrize(
    ("flags", "phrase"),
    [
        (["--angle-delay", "paths.csv"], "must end in .npz"),
        (["--angle-delay", "h.mat", "--out", "h.mat"], "the same file"),
        (["--symbols", "s.npz"], "pilots only"),
    ],
)
def test_outputs_that_cannot_be_written_are_refused(flags, phrase, receive, tmp_path):
    np.save(tmp_path / "lab.npy", over_the_paths(FRAME, 2))
    refused(receive("lab.npy", *flags), phrase)


def test_a_fault_is_named_and_no_picture_is_drawn(receive, tmp_path):
    np.save(tmp_path / "lab.npy", over_the_paths(FRAME, 12).conj())
    result = receive("lab.npy", "--angle-delay", "paths.png")
    assert "I and Q are swapped" in result.stdout
    assert not (tmp_path / "paths.png").exists()


@pytest.mark.parametrize("seed", range(3))
def test_antennas_that_alone_miss_frames_have_not_slipped(seed, receive, tmp_path):
    np.save(tmp_path / "lab.npy", over_the_paths(FRAME, 20, noise=2, seed=seed))
    assert "likely cause" not in receive("lab.npy").stdout

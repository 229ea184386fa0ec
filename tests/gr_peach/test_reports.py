"""What `gr-peach receive` and the wideband `replay` tell their user."""

import json

import numpy as np
import pytest

import peach_mimo as pm
from gnuradio.peach.variable import sample
from gr_peach import cli
from peach_mimo import open_recording
from support import shared
from support.grids import Paths
from support.naive import gaussian
from support.recordings import STORED, wifi_packets


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def command(*words):
        assert cli.main(list(map(str, words))) == 0
        out, err = capsys.readouterr()
        return json.loads(out) if "--json" in words else out + err

    return command


def test_each_user_is_reported_and_wrong_pilots_are_named(run, tmp_path):
    fields = {"kind": "single_carrier", "users": 2, "pilots": "dft", "data_length": 200, "silence": 50}
    (tmp_path / "right.json").write_text(json.dumps(fields | {"modulation": "16qam"}))
    (tmp_path / "wrong.json").write_text(json.dumps(fields | {"pilots": "identity"}))
    rng = np.random.default_rng(0)
    sent = pm.load_frame("right.json").modulate(rng.choice(pm.constellation("16qam"), (4, 200, 2)))
    clean = sent.reshape(-1, 2) @ gaussian(rng, 2, 5)
    turns = np.exp(2j * np.pi * 0.002 * np.arange(len(clean)))[:, None]
    np.save("air.npy", clean * turns + 0.02 * gaussian(rng, *clean.shape))

    right = run("receive", "air.npy", "--frame", "right.json", "--sample-rate", 1e6, "--json")
    assert (right["frames"], right["decoded_frames"], right["diagnosis"]) == (4, 4, [])
    for user, evm_db in zip(right["users"], right["evm_db"], strict=True):
        assert (user["present_frames"], user["decoded_frames"]) == (4, 4)
        assert user["frequency_offset_hz"] == pytest.approx(2000, abs=50)
        assert user["sinr_db"] == pytest.approx(-evm_db, abs=6)
    wrong = run("receive", "air.npy", "--frame", "wrong.json", "--modulation", "16qam", "--json")
    assert (wrong["frames"], wrong["decoded_frames"]) == (4, 0)
    assert [each["cause"] for each in wrong["diagnosis"]] == ["pilots"]
    assert wrong["users"][0]["frequency_offset_hz"] is None
    assert "pilots that do not match" in run("receive", "air.npy", "--frame", "wrong.json")


def test_a_short_burst_in_a_long_raw_file_is_diagnosed(run):
    recording = open_recording(sample("uplink.sigmf-meta"))
    samples = np.pad(recording.read(0, recording.length), ((270_001, 8), (0, 0)))
    samples[: len(samples) - len(samples) % 3].tofile("a.iq")
    text = run("receive", "a.iq", "--frame", sample("uplink.json"), "--n-rx", 3)
    assert "frames found: 0, frames decoded: 0" in text
    assert "--n-rx 4" in text


def test_wifi_is_built_in(run, capsys, tmp_path):
    with pytest.raises(SystemExit):
        cli.main(["receive", "--help"])
    assert "wifi" in capsys.readouterr().out
    np.save(tmp_path / "wifi.npy", wifi_packets())
    for folder in tmp_path, *STORED:
        document = run("receive", folder / "wifi.npy", "--frame", "wifi", "--json")
        assert (document["frames"], document["decoded_frames"], document["modulation"]) == (5, 5, "bpsk")


def test_a_real_recording_with_i_and_q_swapped(run):
    recording = open_recording(shared("renew/rx_mimo_data_08_02.mat"), shortest=1000)
    np.save("swapped.npy", recording.read(0, recording.length).conj())
    assert "I and Q are swapped" in run("receive", "swapped.npy", "--frame", "renew", "--modulation", "qpsk")


def test_replay_scores_each_user_on_its_own_carriers(run):
    paths = Paths(4, 2)
    channels = np.array([paths(1, 32)[0] for _ in range(10)]) * [1, 0.1]
    channels[:, :3] = channels[:, 16:, :, 1] = np.nan
    documents = []
    for each in channels, np.nan_to_num(channels):
        np.save("h.npy", each)
        documents.append(run("replay", "h.npy", "--snr-db", 20, "--json"))
    assert documents[0] == documents[1]
    assert (documents[0]["carriers"], documents[0]["user_carriers"]) == (29, [29, 13])
    plain, ours = (documents[0]["estimators"][name] for name in ("mvu", "grid"))
    assert plain["worst_user"] == ours["worst_user"] == 2
    assert ours["worst_user_index"] == 1
    assert plain["worst_user_nmse_db"] == pytest.approx(plain["measured_nmse_db"] + 18.5, abs=2)
    assert ours["worst_user_nmse_db"] < plain["worst_user_nmse_db"] - 3


def test_replay_asks_for_the_frame_of_recorded_estimates(run):
    frame = ["--frame", sample("uplink.json")]
    run("receive", sample("uplink.sigmf-meta"), *frame, "--out", "h.npz")
    assert "--frame" in run("replay", "h.npz")
    assert "--frame" not in run("replay", "h.npz", *frame)

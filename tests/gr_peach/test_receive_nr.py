"""`gr-peach receive` on coded frames."""

import hashlib
import json

import numpy as np
import pytest
from scipy.io import savemat

import peach_mimo as pm
from support import gr_peach, nr, refused, shared
from support.naive import gaussian

FIELDS = {"kind": "nr_pusch", "prbs": 8, "slot": 18, "users": [{"rnti": 5, "mcs": 9}, {"rnti": 6, "mcs": 15}]}


def receive(*words, **options):
    result = gr_peach("receive", *words, "--json", **options)
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


@pytest.mark.parametrize("name", ["frame391", "frame493"])
def test_commercial_phones_decode(name, tmp_path):
    wanted = json.loads(shared("aerial/payloads.json").read_text())[name]
    words = shared(f"aerial/{name}.npy"), "--grid", "--frame", shared(f"aerial/{name}.json")
    document = receive(*words, "--payloads", tmp_path)
    assert document["transport_blocks"] == [
        {"slot": 4, "rnti": int(rnti), "crc_ok": True, "sha256": each["sha256"]}
        for rnti, each in wanted.items()
    ]
    for rnti, each in wanted.items():
        assert (
            hashlib.sha256((tmp_path / f"rnti{rnti}_frame000000.bin").read_bytes()).hexdigest()
            == each["sha256"]
        )


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "frame.json").write_text(json.dumps(FIELDS))
    rng, frame = np.random.default_rng(0), pm.load_frame(tmp_path / "frame.json")
    sent, samples = nr.slots(frame, 3, rng)
    grids = np.array([nr.flat(frame.grid(each, 18 + index), 4, rng) for index, each in enumerate(sent)])
    np.save(tmp_path / "grids.npy", grids)
    savemat(tmp_path / "grids.mat", {"rxGrid": grids.transpose(2, 1, 3, 0)})
    np.save(tmp_path / "samples.npy", nr.echoes(samples, 4, rng, lead=333))
    np.save(tmp_path / "sent.npy", [frame.encode(each) for each in sent])
    digests = [hashlib.sha256(payload).hexdigest() for each in sent for payload in each]
    (tmp_path / "digests").write_text(" ".join(digests))
    return tmp_path


@pytest.mark.parametrize(
    "words", ["grids.npy --grid", "grids.mat --grid --axes carriers,symbols,rx,slots", "samples.npy"]
)
def test_slots_decode_and_are_saved(words, folder):
    outputs = "--symbols s.npz --out h.npy --plot p.png"
    blocks = receive(*f"{words} --frame frame.json {outputs}".split(), cwd=folder)["transport_blocks"]
    assert [block["slot"] for block in blocks] == [18, 18, 19, 19, 0, 0]
    assert [block["sha256"] for block in blocks] == (folder / "digests").read_text().split()
    np.testing.assert_allclose(
        pm.read_array(folder / "s.npz", "symbols"), np.load(folder / "sent.npy"), atol=0.4
    )
    assert pm.read_array(folder / "h.npy").shape == (3, 96, 4, 2)
    assert (folder / "p.png").stat().st_size > 10000


def test_silent_slots_stay_out_of_the_evm_and_a_single_matlab_slot_is_read(folder):
    grids = np.load(folder / "grids.npy")
    savemat(folder / "one.mat", {"rxGrid": grids[0].transpose(1, 0, 2)})
    grids[1] = 0.05 * gaussian(np.random.default_rng(1), *grids[1].shape)
    np.save(folder / "silent.npy", grids)
    for words, count in ("silent.npy", 2), ("one.mat --axes carriers,symbols,rx,slots", 1):
        document = receive(*words.split(), "--grid", "--frame", "frame.json", cwd=folder)
        assert [user["decoded_frames"] for user in document["users"]] == [count] * 2
        assert max(document["evm_db"]) < -20


@pytest.mark.parametrize(
    ("words", "changes", "cause", "value"),
    [
        ("grids.npy --grid", {"slot": 2}, "slot", 18),
        ("grids.npy --grid", {"users": [{"rnti": 5, "mcs": 9}, {"rnti": 7, "mcs": 15}]}, "schedule", None),
        ("grids.npy --grid", {"users": [{"rnti": 5, "mcs": 9, "scrambling_id": 3}]}, "dmrs", None),
        ("samples.npy", {"users": [{"rnti": 5, "mcs": 9, "scrambling_id": 3}]}, "dmrs", None),
    ],
)
def test_it_says_what_is_wrong(words, changes, cause, value, folder):
    (folder / "frame.json").write_text(json.dumps(FIELDS | changes))
    (finding,) = receive(*words.split(), "--frame", "frame.json", cwd=folder)["diagnosis"]
    assert finding["cause"] == cause
    assert value in (None, finding["value"])


@pytest.mark.parametrize(
    ("words", "phrase"),
    [
        ("grids.mat --grid --frame frame.json", "--axes"),
        ("grids.npy --grid --frame wifi", "nr_pusch"),
        ("grids.npy --grid --frame frame.json --payloads .", "new or empty folder"),
        ("grids.npy --grid --frame frame.json --symbols grids.npy", "also an input"),
        ("samples.npy --frame frame.json --sample-rate 7.68e6", '"fft_size": 256'),
        ("samples.npy --frame frame.json --modulation qpsk", "leave --modulation out"),
        ("samples.npy --frame wifi --payloads new", "code_rate"),
    ],
)
def test_refusals(words, phrase, folder):
    refused(gr_peach("receive", *words.split(), cwd=folder), phrase)


def test_antennas_that_have_slipped_are_named_although_all_decodes(folder):
    rng, frame = np.random.default_rng(1), pm.load_frame(folder / "frame.json")
    samples = nr.echoes(nr.slots(frame, 6, rng)[1], 8, rng, 20, 500)
    np.save(folder / "slipped.npy", np.pad(np.c_[samples[:-300, :4], samples[300:, 4:]], ((0, 400), (0, 0))))
    document = receive(folder / "slipped.npy", "--frame", folder / "frame.json")
    assert document["decoded_frames"] >= 5
    assert [(each["cause"], each["value"]) for each in document["diagnosis"]] == [
        ("slipped_antennas", "4, 5, 6, 7")
    ]


def test_contamination_is_named_and_the_neighbours_frame_file_is_taken(tmp_path):
    rng, grids = np.random.default_rng(0), 0
    for name, rnti, gain in (("ours", 5, 1), ("theirs", 9, 0.4)):
        frame = pm.NRFrame([{"rnti": rnti, "mcs": 14}, {"rnti": rnti + 1, "mcs": 27}][: 1 + (gain == 1)], 8)
        pm.save_frame(tmp_path / f"{name}.json", frame)
        sent = [frame.grid([rng.bytes(size) for size in frame.payload_bytes], slot) for slot in range(4)]
        grids = grids + np.array(sent) @ (gain * gaussian(rng, frame.n_tx, 16))
    np.save(tmp_path / "grids.npy", grids + 0.03 * gaussian(rng, *grids.shape))
    words = "grids.npy", "--grid", "--frame", "ours.json"
    plain, told = (receive(*words, *more, cwd=tmp_path) for more in ([], ["--neighbours", "theirs.json"]))
    assert told["users"][0]["sinr_db"] > plain["users"][0]["sinr_db"] + 10
    assert (told["decoded_frames"], told["diagnosis"]) == (4, [])

    np.save(tmp_path / "grids.npy", grids + np.array(sent) @ gaussian(rng, 1, 16))
    (finding,) = receive(*words, cwd=tmp_path)["diagnosis"]
    assert finding["cause"] == "nr_contamination"
    assert "--neighbours" in finding["fix"]

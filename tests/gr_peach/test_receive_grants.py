"""`gr-peach receive --grants`."""

import hashlib
import json

import numpy as np
import pytest

import peach_mimo as pm
from support import gr_peach, nr, refused, shared, srsran
from support.naive import gaussian

PRBS = 24
HEADER = {"format": "gr-peach grants", "version": 1, "prbs": PRBS}


def receive(words, folder, *more):
    result = gr_peach("receive", *words.split(), *more, "--json", cwd=folder)
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout) | {"stderr": result.stderr}


def digests(payloads, slots=None):
    return [hashlib.sha256(each).hexdigest() for slot in slots or payloads for each in payloads[slot]]


def decoded(document):
    return [block["sha256"] for block in document["transport_blocks"]]


def tdd(first, count):
    """Three uplink slots in ten, with users who come and go, and other PRBs in each."""
    slots = [slot for slot in range(first, first + 10 * count) if slot % 10 >= 7][:count]
    return {
        slot: [
            srsran.grant(0x4601 + index % 3, 2 + index % 5, 4, harq_id=index % 16),
            srsran.grant(0x4610, 12, 6 + index % 4, "16qam", 145, 0.4785, harq_id=index % 16),
        ][: 1 + (index != 2)]
        for index, slot in enumerate(slots)
    }


def write_lines(folder, schedule, *header):
    lines = [*header, *({"slot": slot} | each for slot, grants in schedule.items() for each in grants)]
    (folder / "grants.jsonl").write_text("".join(json.dumps(each) + "\n" for each in lines))


@pytest.mark.parametrize(("names", "first"), [("391 493", 391), ("391", 391), ("493", 493)])
def test_aerials_capture_decodes_from_its_own_records(names, first):
    folder, names = shared("aerial"), [f"frame{each}" for each in names.split()]
    wanted = json.loads((folder / "payloads.json").read_text())
    document = receive("--grid --grants fapi.jsonl", folder, *(f"{name}.npy" for name in names))
    assert sorted(decoded(document)) == sorted(
        each["sha256"] for name in names for each in wanted[name].values()
    )
    assert document["first_slot"] == 20 * first + 4
    assert (document["only_ours"], document["only_logged"], document["diagnosis"]) == (0, 0, [])


@pytest.mark.parametrize("later", [False, True])
def test_srsrans_log_and_dump_decode_across_an_sfn_wrap_with_slots_missing(later, tmp_path):
    schedule = tdd(srsran.PERIOD - 20, 12)
    slots = list(schedule)
    schedule[slots[3]][0] |= {
        "uci": {"ack_bits": 4, "csi1_bits": 4, "alpha": 1.0, "beta": [10.0, 6.25, 6.25]}
    }
    schedule[slots[4]][0] |= {
        "transform_precoding": True,
        "dmrs": {"symbols": [2, 7, 11], "ports": [0], "scrambling_id": 9},
    }
    grids, payloads = srsran.received(schedule, PRBS, 4, np.random.default_rng(0))
    del grids[slots[1]], grids[slots[6]]
    grids[slots[8]][:, 144:] = 0.05 * gaussian(np.random.default_rng(1), 14, 144, 4)
    srsran.write(
        tmp_path, schedule, grids, later, failed=[(slots[0], 0x4601), (slots[5], 0x4610)], bwp=(2, 24)
    )
    (tmp_path / "iq.bin").write_bytes((tmp_path / "iq.bin").read_bytes()[:-5001])

    document = receive("iq.bin --grants gnb.log --payloads blocks", tmp_path)
    kept, lost = list(grids)[:-1], hashlib.sha256(payloads[slots[8]][1]).hexdigest()
    assert decoded(document) == [None if each == lost else each for each in digests(payloads, kept)]
    assert len(list((tmp_path / "blocks").iterdir())) == document["decoded_blocks"] == 16
    first, last = document["transport_blocks"][0], document["transport_blocks"][-1]
    assert (first["sfn"], first["slot"], first["logged_crc_ok"]) == (1023, 7, False)
    assert (last["sfn"], last["slot"], last["harq_id"], last["rv"]) == (0, 18, 10, 0)
    assert [document[key] for key in ("n_rx", "missing_slots", "only_ours", "only_logged")] == [4, 3, 2, 1]
    assert "ends before the last 1" in document["stderr"]

    text = gr_peach("receive", "iq.bin", "--grid", "--grants", "gnb.log", cwd=tmp_path).stdout
    assert "only by us: 2, only by the base station: 1" in text
    assert [row.split()[1:4] for row in text.splitlines() if row.startswith("17936")] == [["8", "7", "7"]]


def test_retransmissions_are_combined_and_each_block_is_saved_once(tmp_path):
    """The block of slot 50 is lost with its slot, so its retransmission must not meet the block before."""
    strong = srsran.grant(1, 0, 4, payload_bytes=153, code_rate=0.9, modulation="16qam")
    weak, again = strong | {"prbs": 2}, {"new_data": False}  # Two PRBs hold fewer bits than the block has.
    schedule = {7: [weak], 17: [weak | again | {"rv": 2}], 27: [strong | again], 37: [weak], 50: [weak]}
    schedule[57] = [strong | again]
    grids, payloads = srsran.received(schedule, PRBS, 4, np.random.default_rng(0))
    del grids[50]
    srsran.write(tmp_path, schedule, grids)
    document = receive("iq.bin --grants gnb.log --payloads blocks", tmp_path)
    blocks = [(each["crc_ok"], each["duplicate"]) for each in document["transport_blocks"]]
    assert blocks == [(False, False), (True, False), (True, True), (False, False), (True, False)]
    assert [each.read_bytes() for each in sorted((tmp_path / "blocks").iterdir())] == payloads[7] + payloads[
        57
    ]


@pytest.mark.parametrize(
    ("slots", "words"),
    [
        ([107, 108, 109, 117, 118, 119], ""),
        ([109, 117, 118], ""),
        (range(100, 120), ""),
        (range(107, 119), ""),
        (range(104, 119), "--frame carrier.json"),
        (range(113, 119), "--first-slot 113"),
    ],
)
def test_grids_are_matched_with_their_slots(slots, words, tmp_path):
    schedule, rng = tdd(100, 6), np.random.default_rng(0)
    grids, payloads = srsran.received(schedule, PRBS, 3, rng)
    np.save(tmp_path / "grids.npy", [grids.get(slot, 0.05 * gaussian(rng, 14, 288, 3)) for slot in slots])
    pm.save_frame(tmp_path / "carrier.json", pm.NRFrame([], PRBS, slot=4))
    write_lines(tmp_path, schedule)
    document = receive(f"grids.npy --grid --grants grants.jsonl {words}", tmp_path)
    assert document["first_slot"] == slots[0]
    assert decoded(document) == digests(payloads, [slot for slot in slots if slot in schedule])
    assert document["logged_decoded_blocks"] is None


def test_each_layer_of_each_rnti_has_a_column_and_an_srs_has_none(tmp_path):
    one, two = (
        {"rnti": 5, "mcs": 4, "prbs": 4, "symbols": 13},
        {"rnti": 6, "mcs": 12, "dmrs": {"ports": [2, 3]}},
    )
    sounding = {"rnti": 5, "srs": {"c_srs": 0}}
    schedule = {0: [sounding, one], 1: [two], 2: [two, one | {"mcs": 20}]}
    grids, payloads = srsran.received(schedule, PRBS, 6, np.random.default_rng(0), 35)
    np.save(tmp_path / "grids.npy", list(grids.values()))
    write_lines(tmp_path, schedule)
    outputs = "--out h.npy --symbols s.npz --plot p.png"
    document = receive(f"grids.npy --grid --grants grants.jsonl {outputs}", tmp_path)
    assert [(each["rnti"], each["layer"]) for each in document["columns"]] == [(5, 0), (6, 0), (6, 1)]
    assert [(each["rnti"], each["blocks"]) for each in document["users"]] == [(5, 2), (6, 2)]
    assert max(document["evm_db"]) < -25
    assert pm.read_array(tmp_path / "h.npy").any((1, 2)).tolist() == [[1, 0, 0], [0, 1, 1], [1, 1, 1]]
    sent = pm.NRFrame(schedule[2], PRBS).encode(payloads[2])[:, [2, 0, 1]]
    np.testing.assert_allclose(pm.read_array(tmp_path / "s.npz", "symbols")[2], sent, atol=0.15)
    assert (tmp_path / "p.png").stat().st_size > 10000


def record(folder, samples, sample_rate, hertz):
    samples.astype("<c8").tofile(folder / "air.sigmf-data")
    fields = {"datatype": "cf32_le", "version": "1.0.0", "sample_rate": sample_rate, "num_channels": 4}
    meta = {
        "global": {f"core:{key}": value for key, value in fields.items()},
        "captures": [{"core:sample_start": 0, "core:frequency": hertz}],
        "annotations": [],
    }
    (folder / "air.sigmf-meta").write_text(json.dumps(meta))


def test_samples_take_their_fft_size_and_frequency_from_the_recording(tmp_path):
    schedule, rng, hertz = tdd(40, 9), np.random.default_rng(0), 3.5123e9
    carrier = pm.NRFrame([], PRBS, fft_size=384, carrier_frequency=hertz)
    grids, payloads = srsran.received(schedule, PRBS, 4, rng, snr_db=100)
    idle = np.zeros((14, 288, 4))
    samples = np.concatenate(
        [carrier._numerology.modulate(grids.get(slot, idle), slot) for slot in range(52, 71)]
    )
    record(tmp_path, samples[777:] + 0.05 * gaussian(rng, len(samples) - 777, 4), carrier.sample_rate, hertz)
    write_lines(tmp_path, schedule, HEADER)
    document = receive("air.sigmf-meta --grants grants.jsonl", tmp_path)
    assert decoded(document) == digests(payloads, list(schedule)[3:])
    assert (document["first_slot"], document["missing_slots"], document["diagnosis"]) == (57, 3, [])
    assert (document["carrier"]["fft_size"], document["carrier"]["carrier_frequency"]) == (384, hertz)
    assert receive("air.sigmf-meta --grants grants.jsonl --first-slot 52", tmp_path)["missing_slots"] == 0

    write_lines(tmp_path, {slot: [user | {"rnti": 9}] for slot, (user, *_) in schedule.items()}, HEADER)
    (finding,) = receive("air.sigmf-meta --grants grants.jsonl", tmp_path)["diagnosis"]
    assert finding["cause"] == "schedule"


@pytest.mark.parametrize(("sent_with", "phrase"), [(3.5123e9, "is taken from"), (0, "stays 0")])
def test_a_fixed_frame_takes_the_stated_frequency_unless_it_was_sent_without(sent_with, phrase, tmp_path):
    rng, frame = np.random.default_rng(0), nr.cell(2, carrier_frequency=sent_with)
    record(tmp_path, nr.echoes(nr.slots(frame, 4, rng)[1], 4, rng, lead=333), frame.sample_rate, 3.5123e9)
    pm.save_frame(tmp_path / "frame.json", nr.cell(2))
    document = receive("air.sigmf-meta --frame frame.json", tmp_path)
    assert document["decoded_frames"] == 4
    assert phrase in document["stderr"]


@pytest.fixture
def capture(tmp_path):
    schedule = tdd(0, 3)
    grids, _ = srsran.received(schedule, PRBS, 2, np.random.default_rng(0))
    np.save(tmp_path / "grids.npy", list(grids.values()))
    srsran.write(tmp_path, schedule, grids)
    write_lines(tmp_path, schedule)
    (tmp_path / "info.log").write_text(srsran.entry(7, schedule[7][0], level="I"))
    (tmp_path / "empty.bin").touch()
    return tmp_path


def test_the_diagnosis_takes_each_slots_own_grants(capture):
    (finding,) = receive("grids.npy --grid --grants grants.jsonl --first-slot 8", capture)["diagnosis"]
    assert finding["cause"] in ("slot", "dmrs")
    assert "--first-slot" in finding["fix"]
    (capture / "gnb.log").write_text((capture / "gnb.log").read_text().replace("n_id=3", "n_id=4"))
    assert [each["cause"] for each in receive("iq.bin --grants gnb.log", capture)["diagnosis"]] == [
        "schedule"
    ]
    assert "slots 7 to 9" in receive("grids.npy --grid --grants gnb.log --first-slot 50", capture)["stderr"]


@pytest.mark.parametrize(
    ("words", "phrase"),
    [
        ("grids.npy --grid", "--frame"),
        ("iq.bin --grants info.log", "phy_level: debug"),
        ("gnb.log --grants iq.bin", "not text"),
        ("empty.bin --grants gnb.log", "none of the log's slots"),
        ("iq.bin --grants gnb.log --n-rx 3", "2 ports"),
        ("iq.bin --grants gnb.log --first-slot 3", "--first-slot"),
        ("iq.bin --grants gnb.log --frame wifi", "nr_pusch"),
        ("iq.bin --grants gnb.log --modulation qpsk", "leave --modulation out"),
        ("iq.bin --grants gnb.log --out gnb.log", "also an input"),
        ("iq.bin --grants grants.jsonl --n-rx 2", "samples need the carrier"),
    ],
)
def test_refusals(words, phrase, capture):
    refused(gr_peach("receive", *words.split(), cwd=capture), phrase)


def test_too_many_columns_are_refused(tmp_path):
    np.save(tmp_path / "grids.npy", np.ones((14, 3276, 16), np.complex64))
    write_lines(tmp_path, {slot: [{"rnti": slot, "mcs": 0, "prbs": 1}] for slot in range(400)})
    words = "receive grids.npy --grid --grants grants.jsonl --out h.npy"
    refused(gr_peach(*words.split(), cwd=tmp_path), "400 layers", "leave --out out")

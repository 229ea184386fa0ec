"""The three kinds of files of grants."""

import json

import pytest

import peach_mimo as pm
from peach_mimo.files.grants import load_grants, parse_entry
from support import shared, srsran

HEADER = {"format": "gr-peach grants", "version": 1, "prbs": 24}
USER = srsran.grant(0x4601, 3, 4)
UCI = {"ack_bits": 2, "csi1_bits": 4, "csi2_bits": 0, "alpha": 0.8, "beta": [10.0, 6.25, 6.25]}
RECORD = {
    **{"SFN": 1023, "Slot": 19, "CellId": 1, "pduBitmap": 1, "rnti": 9, "BWPStart": -1, "rbStart": 2},
    **{"rbSize": 5, "StartSymbolIndex": 0, "NrOfSymbols": 13, "qamModOrder": 4, "targetCodeRate": 6160},
    **{"TBSize": 185, "TransformPrecoding": 0, "dataScramblingId": 51, "nrOfLayers": 1, "dmrsPorts": 1},
    **{"ulDmrsSymbPos": 1057, "ulDmrsScramblingId": 52, "puschIdentity": 53, "SCID": 0, "rvIndex": 0},
    **{"numDmrsCdmGrpsNoData": 2, "harqProcessID": 1, "newDataIndicator": 1, "FrequencyHopping": -1},
}


@pytest.fixture
def load(tmp_path):
    def load(*lines, frame=None, encoding="utf-8"):
        text = "".join(each if isinstance(each, str) else json.dumps(each) + "\n" for each in lines)
        (tmp_path / "grants").write_text(text, encoding)
        return load_grants(tmp_path / "grants", frame)

    return load


def ours(slot, rnti=1, **more):
    return {"slot": slot, "rnti": rnti, "mcs": 9} | more


def test_our_lines_have_one_grant_or_a_whole_slot(load):
    users = [{"rnti": 3, "mcs": 4, "crc_ok": False}, {"rnti": 4, "mcs": 4}]
    whole = {"slot": 25, "grants": users, "neighbours": [{"rnti": 8, "mcs": 0, "scrambling_id": 5}]}
    file = load(HEADER | {"spacing_khz": 15}, ours(47, crc_ok=True), "\n# a remark\n", whole, ours(47, 2))
    assert (file.frame.prbs, file.frame.spacing_khz, file.frame.rntis) == (24, 15, [])
    assert [(each.slot, each.lines, each.crc_ok) for each in file.slots] == [
        (25, [5, 5], [False, None]),
        (47, [2, 6], [True, None]),
    ]
    assert file.slots[0].neighbours == whole["neighbours"]
    assert file.slots[1].grants == [{"rnti": 1, "mcs": 9}, {"rnti": 2, "mcs": 9}]


@pytest.mark.parametrize(
    ("lines", "slots"),
    [
        ([ours(18), ours(19), ours(4), ours(4, 2), ours(3)], [18, 19, 24, 43]),
        ([ours(3), ours(30), ours(3, 2), ours(30, 2)], [3, 30]),
        (
            [ours(19, sfn=1023), ours(0, sfn=0), ours(19, 2, sfn=1023), ours(1, sfn=700)],
            [20479, 20480, 34481],
        ),
        ([ours(0, sfn=0), ours(19, sfn=1023)], [20479, 20480]),
    ],
)
def test_slot_numbers_count_on(lines, slots, load):
    assert [each.slot for each in load(HEADER, *lines).slots] == slots


def test_the_carrier_is_the_given_one_or_ends_with_the_highest_prb(load):
    assert load(ours(0, first_prb=3, prbs=4)).frame.prbs == 7
    frame = load(HEADER, ours(0), frame=pm.NRFrame([{"rnti": 5, "mcs": 1}], 11)).frame
    assert (frame.prbs, frame.rntis) == (11, [])


def test_a_message_is_parsed_like_a_line_and_left_as_it_was():
    message = ours(4, sfn=2, crc_ok=True)
    entry = parse_entry(message)
    assert (entry.count(20), entry.grants, entry.crc_ok) == (44, [{"rnti": 1, "mcs": 9}], [True])
    assert message == ours(4, sfn=2, crc_ok=True)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_that_windows_has_saved(encoding, load):
    assert load(srsran.entry(5, USER).replace("\n", "\r\n"), encoding=encoding).slots[0].lines == [1]


@pytest.mark.parametrize(
    ("lines", "phrase"),
    [
        ([HEADER, ours(0), '{"slot": 1, "rnti"\n'], "line 3: each line must be one whole JSON"),
        ([HEADER, {"rnti": 1, "mcs": 9}], 'line 2: .*"slot"'),
        ([HEADER, ours(0), ours(1, frist_prb=2)], 'line 3: .*"first_prb"'),
        ([HEADER, ours(0, first_prb=20, prbs=5)], "line 2: .*prbs"),
        ([HEADER, ours(30), ours(31), ours(30, 2, dmrs={"ports": [0]})], "line 4: .*port 0"),
        ([HEADER, ours(0, ptrs=True)], "line 2: .*PT-RS"),
        ([HEADER, ours(20, sfn=1)], "line 2: .*0 to 19"),
        ([HEADER, ours(0, sfn=1), ours(1)], 'line 3: .*"sfn"'),
        ([HEADER, ours(0, crc_ok="KO")], "line 2: crc_ok"),
        ([HEADER, {"slot": 0, "grants": [], "neighbors": []}], 'line 2: .*"neighbours"'),
        ([HEADER, ours(0), {"slot": 0, "neighbours": [{"rnti": 1}]}], "line 3: neighbour 0"),
        ([HEADER | {"version": 2}], "line 1: .*upgrade"),
        ([HEADER | {"spacing_khz": 20}], "line 1: spacing_khz"),
        ([ours(0)], "line 1: .*width"),
        ([[ours(0)]], "line 1: .*no list"),
        ([HEADER], "no slot"),
        (["slot,rnti\n1,2\n"], "neither JSON lines"),
        ([RECORD, RECORD | {"rnti": 10}], "line 2: .*port 0"),
        ([RECORD, RECORD | {"CellId": 2}], "line 2: .*one CellId"),
        ([RECORD | {"rbSize": -1}], 'line 1: the key "rbSize"'),
        ([RECORD | {"pduBitmap": 5}], "line 1: .*PT-RS"),
        ([RECORD | {"FrequencyHopping": 1}], "line 1: .*frequency hopping"),
        ([srsran.entry(5, USER, level="I")], "line 1: .*info level.*phy_level: debug"),
        ([srsran.line(5, "Cell started")], "no whole PUSCH entry.*phy_level: debug"),
        ([srsran.line(4, "idle"), srsran.entry(5, USER, tcr="high")], "line 2: tcr=high"),
        ([srsran.entry(5, USER, n_id=None), srsran.entry(6, USER)], 'line 1: the key "n_id"'),
        ([srsran.entry(5, USER, bwp=(0, 6))], "line 1: .*prbs"),
        ([srsran.line(5, f"RX_SYMBOL: sector={n} offset=0 size=168") for n in (0, 1)], "line 2: .*one cell"),
    ],
)
def test_errors_name_the_file_and_the_line(lines, phrase, load):
    with pytest.raises(ValueError, match=f"grants: .*{phrase}"):
        load(*lines)


def test_aerials_capture_has_the_grants_of_its_frame_files():
    file = load_grants(shared("aerial/fapi.jsonl"))
    assert (file.frame.prbs, [each.slot for each in file.slots]) == (273, [391 * 20 + 4, 493 * 20 + 4])
    for slot, name in zip(file.slots, ("frame391", "frame493"), strict=True):
        frames = file.frame._with_users(slot.grants), pm.load_frame(shared(f"aerial/{name}.json"))
        read, wanted = (
            {each.rnti: (each.band, each.dmrs, each.code.size) for each in frame._allocations}
            for frame in frames
        )
        assert read == wanted
        assert all(slot.crc_ok)


def test_aerials_retransmissions_precoding_and_bandwidth_part(load):
    again = RECORD | {"SFN": 0, "Slot": 4, "newDataIndicator": 0, "rvIndex": 2, "targetCodeRate": 0}
    precoded = RECORD | {"SFN": 1, "TransformPrecoding": 1, "BWPStart": 10, "tbCrcFail": 1}
    slots = load(RECORD, again, precoded, frame=pm.NRFrame([], 24, first_crb=1)).slots
    first, second, third = (each.grants[0] for each in slots)
    assert [(each.slot, *each.crc_ok) for each in slots] == [(20479, None), (20484, None), (20519, False)]
    assert second == first | {"new_data": False, "rv": 2}
    assert (first["first_prb"], first["dmrs"]["scrambling_id"], "transform_precoding" in first) == (
        1,
        52,
        False,
    )
    assert (third["first_prb"], third["dmrs"]["scrambling_id"], third["transform_precoding"]) == (
        11,
        53,
        True,
    )


def test_a_block_that_began_in_a_grant_left_out_empties_the_soft_buffer(load):
    again = RECORD | {"newDataIndicator": 0, "rvIndex": 2}
    lines = [RECORD, RECORD | {"pduBitmap": 3}, again, again]
    with pytest.warns(UserWarning, match="line 2: 1 with UCI"):
        slots = load(*(each | {"Slot": slot} for slot, each in enumerate(lines))).slots
    assert [[grant["new_data"] for grant in each.grants] for each in slots] == [[True], [], [True], [False]]


@pytest.mark.parametrize("later", [False, True])
def test_srsrans_entries_give_back_their_grants(later, load):
    precoded = {"transform_precoding": True, "dmrs": {"symbols": [2], "ports": [0], "scrambling_id": 500}}
    users = [
        srsran.grant(0x4601, 3, 4, uci=UCI, harq_id=15),
        srsran.grant(0xABCD, 8, 3, "bpsk", 11, 0.234375, symbols=12, **precoded),
        srsran.grant(17, 12, 9, "256qam", 1345, 0.75, dmrs=USER["dmrs"] | {"ports": [0, 1]}, rv=3),
    ]
    if later:
        users = [each | {"tbs_lbrm_bits": 36896, "dc_carrier": 144} for each in users]
    crcs = "OK", "KO", "OK"
    file = load(
        *(srsran.entry(13817, user, (2, 24), crc, later) for user, crc in zip(users, crcs, strict=True))
    )
    (slot,) = file.slots
    assert (slot.slot, slot.grants, slot.crc_ok) == (13817, users, [True, False, True])
    assert (file.frame.prbs, file.frame.spacing_khz) == (24, 30)


def test_srsrans_slots_count_on_through_wraps_pauses_and_late_lines(load):
    slots = [20479, 20481, 20478, 20481 + 20470, 20481 + 4 * srsran.PERIOD]
    assert [each.slot for each in load(*(srsran.entry(slot, USER) for slot in slots)).slots] == sorted(slots)


@pytest.mark.parametrize(
    ("more", "bwp", "carrier"),
    [
        ("", 25, (25, 15)),
        ("", 51, (51, 30)),
        (srsran.line(19, "Slot decisions", "SCHED"), 106, (106, 30)),
        ("cell_cfg:\n  common_scs: 30\n", 106, (106, 30)),
        (srsran.line(5, f"RX_SYMBOL: sector=0 offset=0 size={4 * 168 * 106}"), 48, (106, 15)),
    ],
)
def test_srsrans_carrier(more, bwp, carrier, load):
    frame = load(more, srsran.entry(5, USER, (0, bwp))).frame
    assert (frame.prbs, frame.spacing_khz) == carrier


def test_srsrans_csi_part_2_and_entries_that_cannot_be_received(load):
    user, part2 = srsran.grant(1, 0, 8, uci=UCI), "entries=[params=[offset=0 width=1] map=[4, 7]]"
    with pytest.warns(UserWarning, match="1 with CSI part 2 of unknown size; 2 with no transport") as caught:
        slots = load(
            srsran.entry(1, user, results="ack=01 csi1=1011 csi2=2222222 ", part2=part2),
            srsran.entry(2, user, results="ack=01 csi1=2222 ", part2=part2),
            *(srsran.entry(slot, user | {"payload_bytes": 0}, new_data=None) for slot in (3, 4)),
        ).slots
    assert len(caught) == 1
    assert [[grant["uci"]["csi2_bits"] for grant in each.grants] for each in slots] == [[7], [], [], []]


@pytest.mark.filterwarnings("ignore:the log ends")
def test_a_log_may_end_anywhere(load):
    first, last = srsran.entry(5, USER), srsran.entry(6, USER)
    whole = load(first, last).slots
    for length in range(len(last)):
        assert load(first, last[:length]).slots in (whole, whole[:1])
    with pytest.warns(UserWarning, match=f"ends within the entry of line {first.count(chr(10)) + 1}"):
        load(first, last[:200])

"""NR with new grants in each slot, in flowgraphs."""

import json

import numpy as np
import pmt
import pytest

import peach_mimo as pm
from gnuradio import peach
from support import nr, tdd
from support.flow import Graph, end_messages, post, until

FRAME, CARRIER = nr.cell(3, 12), pm.NRFrame([], 12)


def schedule(first=1007):
    """Three users take turns on the PRBs. Each block is sent twice, and the second time is 10 slots later."""
    slots = []
    for slot in (first + each for each in range(60) if each % 10 < 3):
        again = (slot - first) // 10 % 2
        common = {"prbs": 4, "mcs": 12, "harq_id": slot % 10, "rv": 2 * again}
        grants = [{"rnti": 100 + user, "first_prb": (user + slot) % 3 * 4} | common for user in range(3)]
        slots.append({"slot": slot, "grants": grants})
    return slots


def as_pdu(data, **fields):
    return pmt.cons(pmt.to_pmt(fields), pmt.init_u8vector(len(data), list(data)))


def by_rnti(*stores):
    found = {}
    for message in (each for store in stores for each in store()):
        rnti = pmt.to_python(pmt.car(message))["rnti"]
        found[rnti] = sorted([*found.get(rnti, ()), bytes(pmt.u8vector_elements(pmt.cdr(message)))])
    return found


FORMS = {
    "dictionary": lambda slot: [pmt.to_pmt(slot)],
    "text": lambda slot: [pmt.intern(json.dumps(slot))],
    "bytes": lambda slot: [as_pdu(json.dumps(slot).encode())],
    "a stream of bytes": lambda slot: [
        as_pdu(f'{{"format": "gr-peach grants"}}\n{json.dumps(slot)}\n'.encode()[at : at + 99])
        for at in range(0, len(json.dumps(slot)) + 30, 99)
    ],
    "one by one": lambda slot: [
        pmt.to_pmt(grant | {"sfn": slot["slot"] // 20, "slot": slot["slot"] % 20}) for grant in slot["grants"]
    ],
}


@pytest.mark.parametrize(
    ("form", "frame", "snr_db"),
    [*((form, FRAME, 20) for form in FORMS), ("file", FRAME, 20), ("text", CARRIER, 20), ("file", FRAME, 3)],
)
def test_each_users_data_arrive_once(form, frame, snr_db, tmp_path):
    rng, graph, path = np.random.default_rng(0), Graph(), tmp_path / "grants.jsonl"
    path.write_text("\n".join(map(json.dumps, schedule())))
    options = {"grants": path} if form == "file" else {}
    transmitter = peach.packet_transmitter(frame, scheduled=True, **options)
    receiver, probe = peach.packet_receiver(frame, 4, **options), peach.block_error_probe(frame)
    width = max(frame.n_tx, 1)
    graph.chain(transmitter, peach.cell_channel(4, width, frame.sample_rate, snr_db=snr_db), receiver)
    graph.msg_connect(receiver, "report", graph.keep(probe), "report")
    stores = [graph.messages(receiver, f"out{user}" if width > 1 else "out") for user in range(width)]
    size = pm.NRFrame(schedule()[0]["grants"], 12).payload_bytes[0]
    sent = {100 + user: rng.bytes(9 * size) for user in range(3)}
    for user, (rnti, data) in enumerate(sent.items()):
        post(transmitter, f"in{user}" if width > 1 else "in", as_pdu(data, rnti=rnti))
    for message in (each for slot in schedule() if not options for each in FORMS[form](slot)):
        post(transmitter, "grants", message)
        post(receiver, "grants", message)
    for _ in range(width + 1):
        end_messages(transmitter)
    graph.finish()
    blocks = {rnti: sorted(data[size * n :][:size] for n in range(9)) for rnti, data in sent.items()}
    assert by_rnti(*stores) == blocks
    assert [sorted(by_rnti(store)) for store in stores] in ([[100], [101], [102]], [[100, 101, 102]])
    assert transmitter.skipped_grants() == receiver.skipped_grants() == receiver.missed_slots() == 0
    assert receiver.frames() == 18
    assert (max(probe.block_error_rate()) > 0.1) == (
        snr_db < 10
    )  # Then blocks need their second transmission.


def test_wrong_and_late_grants_are_logged_counted_and_skipped(capfd):
    cell, graph = tdd.Cell(snr_db=30, missed=0), Graph()
    receiver, parts, sent = peach.packet_receiver(cell.carrier, 4), [], []
    for slot in range(20):
        grants, payloads, samples = cell.slot()
        cell.acknowledged(grants, payloads)
        parts, sent = [*parts, samples], sent + payloads
        if grants:
            wrong = [{"rnti": 1, "mcs": 99}, {"rnti": 2, "mcs": 1, "first_prb": 24}]
            collides = grants[0] | {"rnti": 3, "dmrs": {"ports": [0], "symbols": [2, 7, 11]}}
            post(
                receiver,
                "grants",
                pmt.intern(json.dumps({"slot": slot, "grants": [*wrong, *grants, collides]})),
            )
    for junk in pmt.PMT_T, pmt.intern("{"), pmt.to_pmt({"rnti": 1}), pmt.to_pmt([1, 2]), as_pdu(b"\xff"):
        post(receiver, "grants", junk)
    idle = np.zeros((30 * cell.carrier.length, 4))
    graph.chain(graph.source(np.concatenate([*parts, idle]), repeat=True), receiver)
    store = graph.messages(receiver, "out")
    with graph:
        until(lambda: len(store()) == len(sent))
        assert receiver.skipped_grants() == 6 * 3 + 5
        post(receiver, "grants", pmt.to_pmt({"slot": 17, "rnti": 5, "mcs": 1}))
        until(lambda: receiver.skipped_grants() == 24)
    assert [bytes(pmt.u8vector_elements(pmt.cdr(each))) for each in store()] == sent
    logged = "".join(capfd.readouterr())
    for phrase in "a grant for slot 7: mcs must be", "first_prb must be", "share PRBs", "come too late":
        assert phrase in logged


def test_a_transmitter_skips_grants_that_it_has_no_layers_for(capfd):
    graph, fixed = Graph(), peach.packet_transmitter(FRAME)
    transmitter = peach.packet_transmitter(FRAME, scheduled=True)
    sink, _ = graph.sink(transmitter), graph.sink(fixed)
    grants = [
        {"rnti": 7, "mcs": 1},
        {"rnti": 100, "mcs": 1, "dmrs": {"ports": [2, 3]}},
        {"rnti": 102, "mcs": 1},
    ]
    post(transmitter, "in2", as_pdu(bytes(5000)))
    for block in transmitter, fixed:
        post(block, "grants", pmt.to_pmt({"slot": 3, "grants": grants}))
        post(block, "grants", pmt.to_pmt({"slot": 10**9, "grants": []}))
        for _ in range(4):
            end_messages(block)
    graph.finish()
    assert (transmitter.skipped_grants(), fixed.skipped_grants()) == (3, 4)
    assert sink.data().any(0).tolist() == [False, False, True]
    logged = "".join(capfd.readouterr())
    for phrase in "no user with the RNTI 7", "fewer layers", "set scheduled=True", "bytes still to send":
        assert phrase in logged


def test_a_wrong_file_is_refused_with_its_line(tmp_path):
    (tmp_path / "grants").write_text('{"slot": 1, "rnti": 1, "mcs": 2}\n{"slot": 2, "rnti": 1, "mcs": 40}')
    with pytest.raises(ValueError, match="line 2: mcs must be"):
        peach.packet_receiver(CARRIER, 4, grants=tmp_path / "grants")

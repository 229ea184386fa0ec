"""Soft combining of retransmissions."""

import numpy as np
import pytest

import peach_mimo as pm
from peach_mimo.coding import harq
from support.naive import gaussian

CARRIER, ORDER = pm.NRFrame([], 12), (0, 2, 3, 1)


class Link:
    """One user at a time, through a channel that is 1 at each of two antennas."""

    def __init__(self, seed=0):
        self.rng, self.receiver, self.slot = np.random.default_rng(seed), pm.Receiver(CARRIER, 2), 0

    def payload(self, **grant):
        return self.rng.bytes(pm.NRFrame([{"rnti": 1, "mcs": 14} | grant], 12).payload_bytes[0])

    def send(self, payload, snr_db, **grant):
        grants = [{"rnti": 1} | ({} if "modulation" in grant else {"mcs": 14}) | grant]
        grid = pm.NRFrame(grants, 12).grid([payload], self.slot)
        received = grid + 10 ** (-snr_db / 20) * gaussian(self.rng, 14, 144, 2)
        self.result, self.slot = self.receiver.from_grid(received, self.slot, grants=grants), self.slot + 1
        return self.result.payloads[0]


def delivered(snr_db, versions, mcs):
    link, right = Link(mcs), 0
    for _ in range(10):
        payload = link.payload(mcs=mcs)
        found = [link.send(payload, snr_db, mcs=mcs, rv=rv, new_data=not n) for n, rv in enumerate(versions)]
        assert set(found) <= {None, payload}
        right += payload in found
    return right


@pytest.mark.parametrize(("mcs", "too_low_db"), [(0, -10), (9, -0.5), (14, 3.5), (27, 14)])
@pytest.mark.parametrize("versions", [ORDER, (0, 0, 0, 0)])
def test_four_transmissions_need_3_db_less_than_one(mcs, too_low_db, versions):
    assert delivered(too_low_db, [0], mcs) <= 5
    assert delivered(too_low_db - 3, versions, mcs) == 10


def test_each_rnti_and_process_has_its_own_buffer():
    link = Link()
    blocks = {(rnti, process): link.payload() for rnti in (1, 2) for process in (0, 15)}
    for rv, expected in (0, False), (2, True):
        for (rnti, process), payload in blocks.items():
            assert (link.send(payload, 2, rnti=rnti, harq_id=process, rv=rv) == payload) == expected
            assert not link.result.duplicate.any()


@pytest.mark.parametrize("rv", ORDER)
@pytest.mark.parametrize("announced", [True, False])
@pytest.mark.parametrize(("old_db", "new_db"), [(30, 12), (30, 0), (2, 12), (30, -30)])
def test_new_data_never_mixes_with_an_old_buffer(rv, announced, old_db, new_db):
    """Even where the grant that announced it was lost."""
    link = Link()
    old, new = link.payload(), link.payload()
    link.send(old, old_db)
    assert link.send(new, new_db, rv=rv, new_data=announced) in (
        [new] if rv == 0 and new_db > 0 else [new, None]
    )
    assert link.send(new, 12, rv=0, new_data=False) == new


def test_a_retransmission_may_have_other_prbs_and_another_modulation():
    link = Link()
    payload = link.payload()
    assert link.send(payload, 2) is None
    again = {"modulation": "qpsk", "payload_bytes": len(payload), "code_rate": 553 / 1024, "prbs": 9}
    assert link.send(payload, 4, rv=2, **again) == payload
    assert not link.result.duplicate[0]
    assert link.send(payload, 4, rv=3, **again) == payload
    assert link.result.duplicate[0]


@pytest.mark.parametrize("snr_db", [2, np.nan])
def test_a_transmission_that_is_not_there_does_no_harm(snr_db):
    for seed in range(8):
        link = Link(seed)
        payload = link.payload()
        assert link.send(payload, 2) is None
        assert link.send(None, snr_db, rv=3) is None
        assert link.send(payload, 2, rv=2) == payload


def test_the_pool_is_bounded_and_buffers_age(monkeypatch):
    monkeypatch.setattr(harq, "POOL_BYTES", 100_000)
    link = Link()
    payloads = [link.payload() for _ in range(8)]
    for rnti, payload in enumerate(payloads):
        link.send(payload, 2, rnti=rnti)
        assert link.receiver._slots._buffers.bytes <= 100_000
    assert link.send(payloads[7], 2, rnti=7, rv=2) == payloads[7]
    link.slot += harq.LIFETIME
    assert link.send(payloads[6], 2, rnti=6, rv=2) is None
    assert link.send(payloads[0], 2, rnti=0, rv=2) is None

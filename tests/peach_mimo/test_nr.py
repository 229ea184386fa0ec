"""NR PUSCH on a grid: against Sionna's transmitter, through 3GPP cells, and for any schedule."""

import json
import os
import subprocess
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import peach_mimo as pm
from support import nr, shared, urban
from support.cells import db
from support.naive import gaussian


def case(name):
    stored = np.load(shared(f"../cases/nr/{name}.npz"))
    payloads = [[bytes(each) for each in slot] for slot in stored["payloads"]]
    return pm.load_frame(shared(f"../cases/nr/{name}.json")), stored["grid"], payloads


@pytest.mark.parametrize("name", ["small", "two_layers", "cell"])
def test_we_send_and_receive_what_sionna_sends(name):
    (frame, sent, payloads), rng = case(name), np.random.default_rng(0)
    receiver, channel = pm.Receiver(frame, 2 * frame.n_tx), gaussian(rng, frame.n_tx, 2 * frame.n_tx)
    for number, (grid, each) in enumerate(zip(sent, payloads, strict=True)):
        np.testing.assert_allclose(frame.grid(each, frame.slot + number), grid, atol=1e-6)
        noise = 0.03 * (number > 0) * gaussian(rng, 14, frame.carriers, 2 * frame.n_tx)
        assert receiver.from_grid(grid @ channel + noise).payloads == each


@pytest.mark.skipif("GR_PEACH_SIONNA" not in os.environ, reason="set GR_PEACH_SIONNA to a Python with Sionna")
@pytest.mark.timeout(900)
def test_many_more_settings_against_sionna(tmp_path):
    script = Path(__file__).parents[1] / "support" / "sionna_pusch.py"
    subprocess.run([os.environ["GR_PEACH_SIONNA"], "-I", script, tmp_path, "200"], check=True)
    rng, paths = np.random.default_rng(0), sorted(tmp_path.glob("*.json"))
    compared = 0
    for path in paths:
        frame, stored = pm.load_frame(path), np.load(path.with_suffix(".npz"))
        payloads = [stored["payload"].tobytes()]
        # Sionna chooses the base graph by the rate that results, and TS 38.212, 6.2.2, by that of the MCS.
        user = frame._allocations[0]
        rates = user.code.rate, user.code_rate
        if any(min(rates) <= limit < max(rates) for limit in (0.25, 0.67)):
            continue
        compared += 1
        np.testing.assert_allclose(frame.grid(payloads), stored["grid"], atol=1e-6, err_msg=path.read_text())
        assert pm.Receiver(frame, 8).from_grid(nr.flat(stored["grid"], 8, rng, 45)).payloads == payloads, (
            path.read_text()
        )
    assert compared >= 180


@pytest.mark.slow
@pytest.mark.parametrize("name", ["umi_3", "umi_30", "uma_120"])
def test_nine_in_ten_blocks_arrive_at_minus_6_db(name):
    (frame, sent, payloads), rng = case("cell"), np.random.default_rng(0)
    cell, receiver, arrived = (
        urban.Cell(name),
        pm.Receiver(frame, 64),
        [],
    )
    for slot, grid in enumerate(sent):
        channel = cell.slot(slot, frame.carriers)
        received = (channel @ grid[..., None])[..., 0] + 10 ** (6 / 20) * gaussian(rng, 14, 288, 64)
        result = receiver.from_grid(received, slot=slot)
        assert all(got in (None, want) for got, want in zip(result.payloads, payloads[slot], strict=True))
        arrived.append(result.decoded)
    assert np.mean(arrived[4:]) >= 0.9
    assert np.mean(arrived[4:], 0).min() >= 0.75
    assert db(np.mean(abs(result.H - channel) ** 2) / np.mean(abs(channel) ** 2)) < -17
    measured = -db(np.mean(abs(result.symbols - frame.encode(payloads[-1])) ** 2, 0))
    np.testing.assert_allclose(result.sinr_db, measured, atol=1)


@st.composite
def schedules(draw):
    """Users that share the band and its ports, each with its own layers, MCS and PRBs."""
    kind, length, prbs = draw(st.integers(1, 2)), draw(st.integers(1, 2)), draw(st.integers(1, 14))
    groups = draw(st.integers(1, kind + 1))
    ports = draw(st.permutations([p for p in range((2 * kind + 2) * length) if p // 2 % (kind + 1) < groups]))
    starts = draw(st.sampled_from([[2], [3, 10], [2, 6, 10]]))
    symbols = [start + second for start in starts for second in range(length)]
    dmrs = {"type": kind, "length": length, "symbols": symbols, "cdm_groups_without_data": groups}
    users = []
    while ports and len(users) < 4:
        layers, first = draw(st.integers(1, 4)), draw(st.integers(0, prbs - 1))
        table = draw(st.integers(1, 2))
        user = {"rnti": len(users), "mcs_table": table, "mcs": draw(st.integers(0, 24)), "first_prb": first}
        user |= {
            "first_symbol": draw(st.integers(0, 2)),
            "symbols": 12,
            "prbs": draw(st.integers(1, prbs - first)),
        }
        users.append(user | {"dmrs": dmrs | {"ports": ports[:layers]}})
        ports = ports[layers:]
    return pm.NRFrame(users, prbs, draw(st.sampled_from([15, 30, 60])), draw(st.integers(0, 9)))


@given(schedules())
def test_any_schedule_comes_back(frame):
    rng = np.random.default_rng(frame.n_tx)
    payloads = nr.payloads(frame, rng)
    result = pm.Receiver(frame, 24).from_grid(nr.flat(frame.grid(payloads), 24, rng, 35))
    assert result.payloads == payloads
    assert result.sinr_db.min() > 22
    assert result.H.shape == (14, frame.carriers, 24, frame.n_tx)


def test_all_twelve_ports_and_the_widest_band():
    rng, dmrs = np.random.default_rng(0), {"type": 2, "length": 2}
    users = [{"rnti": i, "mcs": 20, "dmrs": dmrs | {"ports": range(4 * i, 4 * i + 4)}} for i in range(3)]
    frame = pm.NRFrame(users, 275)
    payloads = nr.payloads(frame, rng)
    assert pm.Receiver(frame, 16).from_grid(nr.flat(frame.grid(payloads), 16, rng)).payloads == payloads


@pytest.mark.parametrize(("symbols", "mcs"), [([2], 4), ([2], 22), ([3], 14), ([2, 11], 22)])
def test_each_user_has_its_own_carrier_offset(symbols, mcs):
    rng = np.random.default_rng(mcs)
    frame = pm.NRFrame([{"rnti": i, "mcs": mcs, "dmrs": {"symbols": symbols}} for i in range(3)], 10)
    payloads, hertz = nr.payloads(frame, rng), np.array([-500, 0, 330])
    turned = frame.grid(payloads) * np.exp(2j * np.pi * np.arange(14)[:, None, None] / 28e3 * hertz)
    result = pm.Receiver(frame, 8).from_grid(nr.flat(turned, 8, rng, 20))
    assert result.payloads == payloads
    np.testing.assert_allclose(result.frequency_offset * frame.sample_rate, hertz, atol=30)


@pytest.mark.parametrize("prbs", [1, 12])
@pytest.mark.parametrize("kind", ["noise", "zeros", "nan", "inf", "one nan", "rnti", "slot", "tiny", "huge"])
def test_nothing_but_the_payload_is_ever_delivered(kind, prbs):
    rng, frame = np.random.default_rng(1), nr.cell(2, prbs, 0)
    other = pm.NRFrame([{"rnti": 7, "mcs": 0}, {"rnti": 8, "mcs": 0}], prbs)
    receiver = pm.Receiver(frame, 4)
    for slot in range(6):
        payloads = [bytes(size) for size in frame.payload_bytes] if slot % 2 else nr.payloads(frame, rng)
        good = nr.flat(frame.grid(payloads, slot), 4, rng)
        grid = {
            "noise": gaussian(rng, *good.shape),
            "zeros": 0 * good,
            "nan": np.nan * good,
            "inf": np.full(good.shape, np.inf),
            "one nan": np.where(np.arange(good.size).reshape(good.shape) == 5, np.nan, good),
            "rnti": nr.flat(other.grid(payloads, slot), 4, rng),
            "slot": nr.flat(frame.grid(payloads, slot + 1), 4, rng),
            "tiny": 1e-9 * good,
            "huge": 1e9 * good,
        }[kind]
        found = receiver.from_grid(grid).payloads
        if (kind, prbs) == ("slot", 1):  # Two slots' sequences may agree on so few pilots.
            assert all(each in (None, sent) for each, sent in zip(found, payloads, strict=True))
        else:
            assert found == (payloads if kind in ("tiny", "huge") else [None, None])
    assert receiver.from_grid(good, slot=5).payloads == payloads


def test_users_come_and_go():
    rng, frame = np.random.default_rng(2), nr.cell(4, 12)
    receiver, channel = pm.Receiver(frame, 8), gaussian(rng, 4, 8)
    for slot in range(16):
        sending = [True, slot > 5, slot % 3 == 0, False]
        payloads = [each if on else None for each, on in zip(nr.payloads(frame, rng), sending, strict=True)]
        result = receiver.from_grid(frame.grid(payloads, slot) @ channel + 0.2 * gaussian(rng, 14, 144, 8))
        assert result.payloads == payloads
        assert result.present.tolist() == sending
        assert np.isnan(result.timing).tolist() == [not on for on in sending]


def test_soft_bits_are_calibrated():
    rng, frame = np.random.default_rng(3), nr.cell(2, 24, 12)
    payloads = nr.payloads(frame, rng)
    clean, noisy = (
        pm.Receiver(frame, 4).from_grid(nr.flat(frame.grid(payloads), 4, rng, snr)) for snr in (50, 3)
    )
    for truth, ratios in zip(clean.soft_bits, noisy.soft_bits, strict=True):
        expected = np.mean(1 / (1 + np.exp(abs(ratios))))
        assert np.mean(truth * ratios < 0) == pytest.approx(expected, rel=0.25)


USER = {"rnti": 1, "mcs": 5}


@pytest.mark.parametrize(
    ("changes", "phrase"),
    [
        ({"transform_precoding": True}, 'a key of each of the "users"'),
        ({"users": [USER | {"ptrs": True}]}, "PT-RS"),
        ({"users": [USER | {"frequency_hopping": "intra_slot"}]}, "hopping"),
        ({"users": [USER | {"colour": 2}]}, "unknown keys colour"),
        ({"users": [{"mcs": 3}]}, '"rnti" is missing'),
        ({"users": [USER | {"mcs_table": 2, "mcs": 28}]}, "mcs must be a whole number from 0 to 27"),
        ({"users": [USER | {"first_prb": 3, "prbs": 2}]}, "prbs must be a whole number from 1 to 1"),
        ({"users": [USER | {"symbols": 10}]}, "give dmrs.symbols"),
        ({"users": [USER | {"dmrs": {"length": 2, "symbols": [2, 10]}}]}, "both of each pair"),
        ({"users": [USER | {"dmrs": {"ports": [4]}}]}, "ports 0 to 3"),
        ({"users": [USER | {"dmrs": {"ports": [2], "cdm_groups_without_data": 1}}]}, "CDM group 1"),
        ({"users": [USER, USER | {"dmrs": {"ports": [0]}}]}, "both have DM-RS port 0"),
        ({"users": [USER, USER | {"dmrs": {"n_scid": 1}}]}, "dmrs.n_scid"),
        ({"users": [USER, USER | {"dmrs": {"symbols": [3]}}]}, "lies on the other's DM-RS"),
        ({"users": 2}, "users must be a list"),
        ({"spacing_khz": 120}, "15, 30 or 60"),
        ({"slot": 20}, "from 0 to 19"),
        ({"prbs": 276}, "from 1 to 275"),
        ({"fft_size": 200}, "multiple of 128"),
    ],
)
def test_a_frame_file_is_refused_with_its_cause(changes, phrase, tmp_path):
    path, fields = tmp_path / "frame.json", {"kind": "nr_pusch", "prbs": 4, "users": [USER | {"rv": 0}]}
    path.write_text(json.dumps(fields))
    assert pm.load_frame(path).payload_bytes == [54]
    path.write_text(json.dumps(fields | changes))
    with pytest.raises(ValueError, match=phrase):
        pm.load_frame(path)


def test_misuse_names_the_fix():
    frame = nr.cell()
    for call, phrase in [
        (lambda: pm.Receiver(frame, 4).from_grid(np.zeros((96, 14, 4))), r"\(14, 96, 4\)"),
        (lambda: pm.Receiver(frame, 4, pm.paper_link(4, 4)), "leave link= out"),
        (lambda: pm.Receiver(frame, 2, method="zf"), "cannot separate 4 users"),
        (
            lambda: pm.Receiver(pm.OFDMFrame(np.eye(2), 4), 4).from_grid(np.zeros((14, 52, 4))),
            "only an NRFrame",
        ),
        (lambda: frame.grid([b"short"] * 4), "must have 193 bytes, not 5"),
        (lambda: frame.grid(["text"] * 4), "must be bytes"),
        (lambda: frame.grid(b"1234"), "a list with the bytes of each of 4 users"),
    ]:
        with pytest.raises(ValueError, match=phrase):
            call()


def test_noise_gives_no_confident_soft_bits():
    result = pm.Receiver(nr.cell(2), 8).from_grid(gaussian(np.random.default_rng(0), 14, 96, 8))
    assert (result.sinr_db < -100).all()
    assert not np.any(result.soft_bits)


def test_default_ports_are_the_free_ones_and_slips_name_the_fix():
    apart = [{"rnti": user, "mcs": 5, "first_prb": user, "prbs": 1} for user in range(5)]
    assert (pm.NRFrame(apart, 5).dmrs()[2, ::2] != 0).sum(1).tolist() == [1] * 30
    assert pm.NRFrame([{"rnti": 1, "mcs": 5, "dmrs": {"ports": [0, 1]}}, {"rnti": 2, "mcs": 5}], 4).n_tx == 3
    for call, phrase in [
        (lambda: pm.NRFrame([{"rnti": 1, "mcs": 5}] * 2, 4), "two users have the RNTI 1"),
        (lambda: pm.NRFrame([{"rnti": 1, "mcs": 5, "symbols": 7}], 4), "give dmrs.symbols"),
        (lambda: nr.cell(carrier_frequency=3.5), "3.5e9"),
        (lambda: nr.cell(1).modulate(nr.cell(1).encode([None])), r"data\[None\]"),
    ]:
        with pytest.raises(ValueError, match=phrase):
            call()


@pytest.mark.slow
@pytest.mark.parametrize("n_rx", [4, 8, 32])
def test_grids_with_no_noise_at_all_decode(n_rx):
    frame = pm.NRFrame([{"rnti": 17, "mcs": 14}, {"rnti": 18, "mcs": 20, "dmrs": {"ports": [2, 3]}}], prbs=24)
    for seed in range(20):
        rng = np.random.default_rng(seed)
        payloads = [rng.bytes(size) for size in frame.payload_bytes]
        grid = frame.grid(payloads, slot=4) @ rng.normal(size=(frame.n_tx, 2 * n_rx)).view(complex)
        assert pm.Receiver(frame, n_rx).from_grid(grid, slot=4).payloads == payloads, seed

"""Grants as base stations give them: against another transmitter's grids, and for any setting."""

import json
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import peach_mimo as pm
from peach_mimo.waveforms.nr.mcs import mcs_rows
from support import nr, shared
from support.naive import gaussian


def vectors(prefix=""):
    """For each setting: its carrier's arguments, its grant, its grid, its payload and its derived values."""
    stored = np.load(shared("../cases/nr/grants.npz"))
    for name, case in json.loads(shared("../cases/nr/grants.json").read_text()).items():
        if name.startswith(prefix):
            carrier = {key: case[key] for key in ("prbs", "spacing_khz", "slot")}
            grant = case.get("grant") or {"rnti": 1, "srs": case["srs"]}
            payload = stored[f"{name}.payload"].tobytes() if "grant" in case else None
            yield carrier, grant, stored[name], payload, case["derived"]


def test_we_send_the_other_transmitters_grids():
    count = 0
    for carrier, grant, grid, payload, derived in vectors():
        frame, count = pm.NRFrame([grant], **carrier), count + 1
        assert frame.payload_bytes == [derived.get("tbs_bits", 0) // 8]
        differs = abs(frame.grid([payload]) - grid).max(2) > 1e-4
        uci_bits = sum(derived.get(f"g_{field}", 0) for field in ("ack", "csi1", "csi2"))
        if uci_bits and grant.get("transform_precoding"):  # The DFT spreads it over its whole symbols.
            assert np.flatnonzero(differs.any(1)).tolist() == [0, 3]
        else:
            assert differs.sum() <= uci_bits / derived.get("qm", 1) / frame.n_tx, grant
    assert count == 26


@pytest.mark.parametrize("prefix", ["lowse", "plain", "tp_", "uci_", "rv", "lbrm"])
def test_we_decode_them(prefix):
    rng, receiver, count = np.random.default_rng(0), None, 0
    for carrier, grant, grid, payload, derived in vectors(prefix):
        if not grant.get("rv"):
            receiver = pm.Receiver(pm.NRFrame([], **carrier), 4)
        result = receiver.from_grid(nr.flat(grid, 4, rng, 35), carrier["slot"], grants=[grant])
        assert (result.rntis, result.payloads) == ([17921], [payload]), grant
        assert result.duplicate.tolist() == [bool(grant.get("rv"))]
        sizes = {
            field: derived[f"g_{field}"] for field in ("ack", "csi1", "csi2") if derived.get(f"g_{field}")
        }
        assert {field: len(soft) for field, soft in result.uci_soft_bits[0].items()} == sizes
        count += 1
    assert count


@pytest.mark.parametrize("prefix", ["rv", "lbrm"])
def test_their_redundancy_versions_add_up(prefix):
    rng, receiver, found = np.random.default_rng(1), pm.Receiver(pm.NRFrame([], 24), 4), []
    for carrier, grant, grid, payload, _ in vectors(prefix):
        received = grid + 10 ** (-{"rv": 2, "lbrm": 11}[prefix] / 20) * gaussian(rng, 14, 288, 4)
        found += receiver.from_grid(received, carrier["slot"], grants=[grant]).payloads
        assert found[-1] in (None, payload)
    assert (found[0], found[-1]) == (None, payload)


def test_the_soft_bits_of_their_uci_are_code_words():
    """One bit is repeated; two bits cycle through c₀, c₁ and their sum; more repeat after 32."""
    rng, checked = np.random.default_rng(2), 0
    for carrier, grant, grid, _, derived in (*vectors("uci_"), *vectors("tp_uci")):
        result = pm.Receiver(pm.NRFrame([grant], **carrier), 4).from_grid(nr.flat(grid, 4, rng, 40))
        for field, soft in result.uci_soft_bits[0].items():
            size, by_symbol = grant["uci"][f"{field}_bits"], soft.reshape(-1, derived["qm"])
            if size <= 2:
                assert not by_symbol[:, 2:].any()
                soft = by_symbol[:, :2].ravel()
            if period := {1: 1, 2: 3}.get(size, 32 * (size < 12)):
                assert soft.all()
                np.testing.assert_array_equal(soft[period:] > 0, soft[:-period] > 0)
                checked += 1
    assert checked == 7


@st.composite
def grants(draw):
    precoded, table = draw(st.booleans()), draw(st.integers(1, 3))
    grant = {"rnti": draw(st.integers(0, 65535)), "mcs_table": table, "mcs": draw(st.integers(0, 20))}
    grant |= {"prbs": draw(st.sampled_from([1, 2, 3, 4, 5, 6, 12])), "first_prb": draw(st.integers(0, 3))}
    if precoded:
        hopping = draw(st.sampled_from(["neither", "group", "sequence"]))
        grant |= {"transform_precoding": True, "pi2_bpsk": draw(st.booleans())}
        grant |= {"dmrs": {"hopping": hopping, "ports": [draw(st.integers(0, 3))], "scrambling_id": 77}}
    else:
        grant |= {"dmrs": {"ports": list(range(draw(st.integers(1, 3))))}}
    if grant["prbs"] > 3 and draw(st.booleans()):
        sizes = {f"{field}_bits": draw(st.integers(0, 4)) for field in ("ack", "csi1", "csi2")}
        grant |= {"uci": sizes | {"beta": [2, 1.25, 1.25]}}
    return grant


@given(grants(), st.integers(0, 40))
def test_any_grant_comes_back_and_is_saved(tmp_path_factory, grant, first_crb):
    rng, frame = np.random.default_rng(first_crb), pm.NRFrame([grant], 16, first_crb=first_crb)
    payloads, path = nr.payloads(frame, rng), tmp_path_factory.mktemp("frame") / "frame.json"
    pm.save_frame(path, frame)
    result = pm.Receiver(pm.load_frame(path), 8).from_grid(nr.flat(frame.grid(payloads, 7), 8, rng, 30), 7)
    assert result.payloads == payloads
    assert np.mean(abs(result.symbols - frame.encode(payloads)) ** 2) < 0.01
    assert all((soft <= 0).all() for soft in result.uci_soft_bits[0].values())  # We send zeros.


def test_a_grid_above_point_a_is_a_part_of_the_whole():
    users = [
        {"rnti": 1, "mcs": 5, "symbols": 13, "prbs": 4},
        {"rnti": 1, "srs": {"c_srs": 0, "freq_shift": 9}},
    ]
    part, whole = pm.NRFrame(users, 8, first_crb=7), pm.NRFrame([users[0] | {"first_prb": 7}, users[1]], 15)
    payloads = nr.payloads(part, np.random.default_rng(0))
    np.testing.assert_array_equal(part.grid(payloads, 3), whole.grid(payloads, 3)[:, 84:])


def test_the_mcs_tables_have_the_standards_spectral_efficiencies():
    """TS 38.214, the last column of Tables 5.1.3.1-3, 6.1.4.1-1 and 6.1.4.1-2."""
    low = [586, 781, 977, 1250, 1523, 1934, 2344, 3066, 3770, 4902, 6016, 7402, 8770, 10273, 11758]
    middle = [13281, 14766, 16953, 19141, 21602, 24063]
    high = [27305, 30293, 33223, 36094, 39023, 42129, 45234, 48164, 51152, 53320, 55547]
    tables = {
        (3, False): [*low, *middle, 25664, *high[:7]],
        (1, True): [*low[6:], 13262, *middle, 25703, *high],
        (3, True): [*low, 13262, *middle[1:], 25703, 27305, 30156, 33223, 36094, 39023, 45234],
    }
    bits = {"bpsk": 1, "qpsk": 2, "16qam": 4, "64qam": 6}
    for (table, precoded), efficiencies in tables.items():
        for pi2_bpsk in False, precoded:
            ours = [1e4 * bits[modulation] * rate for modulation, rate in mcs_rows(table, precoded, pi2_bpsk)]
            np.testing.assert_allclose(ours, efficiencies, atol=0.51)


@pytest.mark.parametrize(("mcs", "pi2_bpsk"), [(1, True), (12, False)])
def test_transform_precoding_states_its_sinr_in_a_selective_channel(mcs, pi2_bpsk):
    rng = np.random.default_rng(3)
    grant = {"rnti": 1, "mcs": mcs, "transform_precoding": True, "pi2_bpsk": pi2_bpsk}
    frame, notched = pm.NRFrame([grant], 24), 1 + np.exp(-2j * np.pi * np.arange(288) / 60)[:, None]
    payloads = nr.payloads(frame, rng)
    result = pm.Receiver(frame, 1).from_grid(
        frame.grid(payloads) * notched + 0.07 * gaussian(rng, 14, 288, 1)
    )
    assert result.payloads == payloads
    measured = -10 * np.log10(np.mean(abs(result.symbols - frame.encode(payloads)) ** 2))
    assert result.sinr_db[0] == pytest.approx(measured, abs=1)


def test_transform_precoding_lowers_the_peak_power():
    def peak(**grant):
        frame = pm.NRFrame([{"rnti": 1, "mcs": 0} | grant], 24, fft_size=1024)
        powers = abs(nr.slots(frame, 2, np.random.default_rng(0))[1]) ** 2
        return 10 * np.log10(np.quantile(powers, 0.999) / powers.mean())

    assert peak() > 8 > 6 > peak(transform_precoding=True) > 5 > peak(transform_precoding=True, pi2_bpsk=True)


USER, SOUNDING = {"rnti": 1, "mcs": 5}, {"rnti": 2, "srs": {"c_srs": 0}}
SIZED = {"rnti": 1, "modulation": "qpsk", "payload_bytes": 20, "code_rate": 0.3}
PRECODED = USER | {"transform_precoding": True}


@pytest.mark.parametrize(
    ("users", "phrase"),
    [
        ([USER | {"frist_prb": 0}], 'Did you mean "first_prb"'),
        ([USER | {"ndi": 1}], 'Did you mean "new_data"'),
        ([USER | {"dmrs.symbols": [2]}], 'Did you mean "dmrs": {"symbols"'),
        ([USER | {"feedback": 0}], "unknown keys feedback"),
        ([USER | {"dmrs": {"port": 0}}], 'Did you mean "ports"'),
        ([USER | {"uci": {"harq_bits": 2}}], 'Did you mean "ack_bits"'),
        ([USER | {"frequency_hopping": "intra_slot"}], "frequency hopping, which is not supported"),
        ([USER | {"ptrs": {"density": 2}}], "PT-RS, which is not supported"),
        ([{"rnti": 1, "pucch": {"format": 1}}], "PUCCH, which is not supported"),
        ([{"rnti": 1, "prach": True}], "PRACH, which is not supported"),
        ([USER | {"first_prb": 8}], "first_prb must be a whole number from 0 to 7"),
        ([USER | {"rv": 4}], "rv must be"),
        ([USER | {"new_data": "no"}], "true or false"),
        ([USER | {"mcs": 30}], "For a retransmission, give its block's modulation"),
        ([USER | {"modulation": "qpsk"}], "either mcs"),
        ([{"rnti": 1, "modulation": "qpsk"}], '"payload_bytes" is missing'),
        ([SIZED | {"payload_bytes": 3001}], "no transport block size"),
        ([SIZED | {"tbs_lbrm_bits": 100}], "less than this block's 160"),
        ([SIZED | {"modulation": "bpsk"}], "needs transform_precoding"),
        ([USER | {"dmrs": {"hopping": "group"}}], "needs transform_precoding"),
        ([PRECODED | {"prbs": 7}], "product of 2, 3 and 5"),
        ([PRECODED | {"dmrs": {"ports": [0, 1]}}], "one of dmrs.ports"),
        ([PRECODED, USER | {"rnti": 2}], "different sequences"),
        ([USER | {"uci": {"ack_bits": 1, "beta": [2]}}], "three factors"),
        ([USER | {"uci": {"ack_bits": 900, "csi1_bits": 900}}], "no room"),
        ([USER | {"dc_carrier": 96}], "from 0 to 95"),
        ([USER, SOUNDING], "user 1, counted from 0: .* the SRS lies in the symbols of the PUSCH"),
        ([SOUNDING, SOUNDING | {"rnti": 3}], "their SRS are the same"),
        ([SOUNDING | {"mcs": 3}], "two grants"),
        ([{"rnti": 2, "srs": {"c_srs": 9}}], "the grid has only 0 to 7"),
        ([None], "must be a dictionary"),
    ],
)
def test_a_wrong_grant_names_its_cause_and_changes_nothing(users, phrase):
    receiver = pm.Receiver(pm.NRFrame([], 8), 2)
    with pytest.raises(ValueError, match=phrase):
        receiver.from_grid(np.ones((14, 96, 2)), 0, grants=users)
    with pytest.raises(ValueError, match=phrase):
        receiver.schedule(0, users)
    receiver.schedule(0, [USER])
    assert receiver.frames == 0


def test_features_may_be_turned_off_by_name(tmp_path):
    off = {
        "ptrs": False,
        "frequency_hopping": "disabled",
        "uci": {},
        "transform_precoding": "off",
        "rv": None,
    }
    assert pm.NRFrame([USER | off], 4).payload_bytes == [54]
    fields = {"kind": "nr_pusch", "prbs": 4, "users": [USER | off | {"nr_of_ack_bits": 0}]} | off
    (tmp_path / "frame.json").write_text(json.dumps(fields))
    with pytest.warns(UserWarning, match="nr_of_ack_bits"):
        assert pm.load_frame(tmp_path / "frame.json").payload_bytes == [54]


def test_default_dmrs_symbols_that_are_not_the_standards_are_kept_with_a_warning():
    with pytest.warns(UserWarning, match="give dmrs.symbols"):
        frame = pm.NRFrame([USER | {"symbols": 12}], 4)
    assert np.flatnonzero(frame.dmrs().any((1, 2))).tolist() == [2, 11]
    with warnings.catch_warnings(action="error"):
        pm.NRFrame([USER | {"symbols": 13}], 4)
        pm.NRFrame([USER | {"symbols": 12, "dmrs": {"symbols": [2, 9]}}], 4)

"""What an SRS gives the receiver, and a phone's leak on one carrier."""

import numpy as np
import pytest

import peach_mimo as pm
from support import nr, urban
from support.cells import db
from support.naive import gaussian

SOUNDING = {"rnti": 1, "srs": {"c_srs": 6}}  # all 24 PRBs, in the last symbol


def narrow_user(name, user, period, every):
    """The NMSE on 2 to 4 PRBs that change with each grant, at 0 dB."""
    cell, rng, errors = urban.Cell(name), np.random.default_rng(user), []
    receiver = pm.Receiver(pm.NRFrame([], 24), 64)
    for slot in range(36):
        prbs, noise = int(rng.integers(2, 5)), gaussian(rng, 14, 288, 64)
        data = {"rnti": 1, "mcs": 9, "first_prb": int(rng.integers(25 - prbs)), "prbs": prbs, "symbols": 13}
        has_data, has_srs = slot >= 12 and slot % every == 1 % every, bool(period) and slot % period == 0
        if grants := [data] * has_data + [SOUNDING] * has_srs:
            frame, channel = pm.NRFrame(grants, 24), cell.slot(slot, 288)[..., user]
            sent = frame.grid(payloads := nr.payloads(frame, rng), slot).sum(2, keepdims=True)
            result = receiver.from_grid(channel * sent + noise, slot, grants=grants)
            assert result.payloads == [payload or None for payload in payloads]
        if has_data:
            own = np.s_[:13, frame._allocations[0].band]
            errors.append(
                np.sum(abs(result.H[own][..., 0] - channel[own]) ** 2) / np.sum(abs(channel[own]) ** 2)
            )
    return db(np.mean(errors))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "period", "every", "gain_db"),
    [
        ("umi_3", 5, 1, 3),
        ("umi_3", 10, 10, 3),
        ("umi_30", 5, 10, 3),
        ("umi_30", 5, 1, 1),
        ("uma_120", 5, 10, 1),
    ],
)
def test_a_periodic_srs_helps_a_narrow_user(name, period, every, gain_db):
    gains = [
        narrow_user(name, user, 0, every) - narrow_user(name, user, period, every) for user in (1, 4, 6, 7)
    ]
    assert np.mean(gains) > gain_db
    assert min(gains) > (-1 if name == "uma_120" else 0)  # At 120 km/h an SRS is soon out of date.


@pytest.mark.parametrize("changes", [False, True])
def test_the_grid_estimator_takes_it_and_states_its_error(changes):
    """Each slot has a phase and a gain of its own. A channel that `changes` has new gains on all paths."""
    rng, estimator, rows = np.random.default_rng(0), pm.GridEstimator(64, 1), []
    delays = np.exp(-2j * np.pi * np.outer(np.arange(288), [0.002, 0.006, 0.013, 0.02]))
    directions = gaussian(rng, 4, 64) / 2
    for slot in range(30):
        channel = (
            delays * (gaussian(rng, 4) if changes else np.exp(2j * slot) * rng.uniform(0.8, 1.2)) @ directions
        )
        frame = pm.NRFrame([{"rnti": 1, "mcs": 0, "first_prb": slot % 21, "prbs": 3}], 24)
        pilots = frame.dmrs(slot) if slot % 4 else pm.srs_pilots(SOUNDING["srs"], 24, slot, 30)
        estimate = estimator(channel * pilots + gaussian(rng, 14, 288, 64), pilots)
        if slot % 4 and slot > 8:
            own = np.s_[:, frame._allocations[0].band]
            rows.append(
                [
                    np.mean(abs(estimate.H[own][..., 0] - channel[own[1]]) ** 2),
                    estimate.error_variance[own].mean(),
                ]
            )
    measured, stated = db(np.mean(rows, 0))
    assert abs(measured - stated) < 3
    assert measured < -19


@pytest.mark.parametrize("from_samples", [False, True])
def test_each_port_of_each_srs_is_estimated_beside_the_data(from_samples):
    rng = np.random.default_rng(1)
    grants = [
        {"rnti": 1, "srs": {"c_srs": 6, "ports": 4, "comb": 4, "cyclic_shift": 7, "symbols": 2}},
        {"rnti": 2, "mcs": 20, "symbols": 12, "dmrs": {"symbols": [2, 9]}},
        {"rnti": 2, "srs": {"c_srs": 2, "ports": 2, "comb": 4, "comb_offset": 1, "freq_shift": 5}},
    ]
    frame, channel = pm.NRFrame(grants, 24), gaussian(rng, 7, 16)
    receiver, payloads = pm.Receiver(frame, 16), nr.payloads(frame, rng)
    for slot in range(3):
        if from_samples:
            samples = frame.modulate(frame.encode(payloads)[None], slot)[0] @ channel
            (result,) = receiver(samples + 0.03 * gaussian(rng, *samples.shape))
        else:
            result = receiver.from_grid(
                frame.grid(payloads, slot) @ channel + 0.03 * gaussian(rng, 14, 288, 16)
            )
        assert (result.rntis, result.payloads) == ([1, 2, 2], [None, payloads[1], None])
        assert result.present.all()
    assert pm.nmse_db(result.H[13, 60:204], np.broadcast_to(channel.T, (144, 16, 7))) < -25
    assert not result.H[:, :60, :, 5:].any()


def test_users_that_share_prbs_each_have_their_leak():
    rng = np.random.default_rng(2)
    frame = pm.NRFrame(
        [{"rnti": user, "mcs_table": 2, "mcs": 24, "first_prb": 6 * user} for user in range(3)], 32
    )
    delays = np.exp(-2j * np.pi * np.outer(np.arange(384), [0.001, 0.008]))
    channel, receiver = np.einsum("fp,pau->fau", delays, gaussian(rng, 2, 8, 3)), pm.Receiver(frame, 8)
    for slot in range(6):
        sent = frame.grid(payloads := nr.payloads(frame, rng), slot)
        sent[:, 192] += 2 * np.exp(2j * np.pi * (rng.random(3) + 0.37 * np.arange(14)[:, None]))
        received = (channel @ sent[..., None])[..., 0] + 0.03 * gaussian(rng, 14, 384, 8)
        assert receiver.from_grid(received).payloads == payloads


@pytest.mark.parametrize("leak_dbc", [-35, -25, -20, -10])
@pytest.mark.parametrize(
    ("n_rx", "grant"),
    [
        (4, {}),
        (1, {"dc_carrier": 40}),
        (4, {"first_prb": 24, "prbs": 4}),
        (2, {"dc_carrier": 307, "dmrs": {"symbols": [2, 7, 11], "cdm_groups_without_data": 1}}),
    ],
)
def test_a_phones_leak_costs_no_block(n_rx, grant, leak_dbc):
    rng, user = (
        np.random.default_rng(0),
        {"rnti": 1, "mcs_table": 2, "mcs": 26, "dmrs": {"symbols": [2, 7, 11]}},
    )
    frame = pm.NRFrame([user | grant], 51)
    channel = np.exp(-2j * np.pi * np.outer(np.arange(612), [0.001, 0.008])) @ (
        gaussian(rng, 2, n_rx) * [[1], [0.4]]
    )
    receiver, amplitude = (
        pm.Receiver(frame, n_rx),
        (12 * grant.get("prbs", 51) * 10 ** (leak_dbc / 10)) ** 0.5,
    )
    for slot in range(6):
        sent = frame.grid(payloads := nr.payloads(frame, rng), slot)
        sent[:, grant.get("dc_carrier", 306), 0] += amplitude * np.exp(
            2j * np.pi * (rng.random() + 0.37 * np.arange(14))
        )
        noise = 10 ** (-36 / 20) * np.linalg.norm(channel) / 612**0.5 * gaussian(rng, 14, 612, n_rx)
        assert receiver.from_grid(sent * channel + noise).payloads == payloads

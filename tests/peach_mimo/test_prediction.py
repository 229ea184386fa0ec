"""Predicting the channel: in 3GPP cells, through gaps and changing allocations, and behind a synchronizer."""

import numpy as np
import pytest

import peach_mimo as pm
from support import nr, urban
from support.cells import db
from support.naive import gaussian

SYMBOL = 0.5e-3 / 14  # seconds
DMRS = pm.NRFrame([{"rnti": user, "mcs": 0, "dmrs": {"length": 2}} for user in range(8)], 24)


def sum_rate(estimate, channel, power=10 / 8):
    """Of regularized zero forcing with equal powers, in b/s/Hz."""
    weights = estimate.conj() @ np.linalg.inv(estimate.swapaxes(1, 2) @ estimate.conj() + np.eye(8) / power)
    gains = (
        power * abs(channel.swapaxes(1, 2) @ (weights / np.linalg.norm(weights, axis=1, keepdims=True))) ** 2
    )
    wanted = np.einsum("fuu->fu", gains)
    return np.log2(1 + wanted / (gains.sum(2) - wanted + 1)).mean(0).sum()


def in_a_cell(name, tdd, slots=35, turn=lambda slot: 1):
    """The prediction, the last estimate and the true channel 1.5 ms after the last DM-RS, at 0 dB."""
    cell, rng, estimator = urban.Cell(name), np.random.default_rng(0), pm.GridEstimator(64, 8)
    for slot in (each for each in range(slots) if not tdd or each % 5 > 2):
        pilots = DMRS.dmrs(slot)
        received = (cell.slot(slot, 288) @ (pilots * turn(slot))[..., None])[..., 0] + gaussian(
            rng, 14, 288, 64
        )
        last = estimator(received, pilots, time=14 * slot).H[11]
    return estimator.predict([14 * (slots + 2) + 11]), last, cell.slot(slots + 2, 288)[11]


@pytest.mark.parametrize(
    ("name", "tdd", "least"),
    [
        ("umi_3", False, 44.0),
        ("umi_30", False, 41.0),
        ("uma_120", False, 30.6),
        ("umi_3", True, 43.7),
        ("umi_30", True, 37.5),
        ("uma_120", True, 25.3),
    ],
)
def test_the_sum_rate_and_each_users_stated_error(name, tdd, least):
    found, last, channel = in_a_cell(name, tdd)
    assert sum_rate(found.H[0], channel) > max(least, sum_rate(last, channel))
    measured = np.mean(abs(found.H[0] - channel) ** 2, (0, 1))
    np.testing.assert_allclose(db(found.error_variance.mean((0, 1, 2))), db(measured), atol=3)


@pytest.mark.parametrize("slots", [2, 3, 5, 10])
def test_a_slow_user_loses_nothing_by_it(slots):
    found, last, channel = in_a_cell("umi_3", False, slots)
    assert sum_rate(found.H[0], channel) > sum_rate(last, channel) - 0.3


@pytest.mark.parametrize("kind", ["offsets", "jumps"])
def test_a_users_common_phase_does_no_harm(kind):
    rng, hertz = np.random.default_rng(1), np.linspace(-900, 700, 8)

    def turn(slot):
        cycles = (
            np.outer(14 * slot + np.arange(14), hertz * SYMBOL)[:, None]
            if kind == "offsets"
            else rng.random(8)
        )
        return np.exp(2j * np.pi * cycles)

    found, _, channel = in_a_cell("umi_30", False, turn=turn)
    assert sum_rate(found.H[0], channel) > 41


class Paths:
    """Three paths for each of two users, each with its own delay, direction and Doppler shift."""

    def __init__(self, rng, n_rx=12, scale=1.0):
        self.gains, self.delays = scale * gaussian(rng, 3, n_rx, 2) / 3**0.5, np.array([0.002, 0.011, 0.023])
        self.shifts = rng.uniform(-0.006, 0.006, (3, 1, 2))

    def __call__(self, times, carriers=288):
        over_time = np.exp(2j * np.pi * np.reshape(times, (-1, 1, 1, 1)) * self.shifts) * self.gains
        return np.einsum(
            "fp,tpau->tfau", np.exp(-2j * np.pi * np.outer(np.arange(carriers), self.delays)), over_time
        )


def nmse_db(estimate, channel):
    return db(np.sum(abs(estimate - channel) ** 2, (0, 1, 2)) / np.sum(abs(channel) ** 2, (0, 1, 2)))


@pytest.mark.parametrize(
    ("scale", "noise", "prbs"), [(1, 0.1, 24), (1e-9, 0.1, 24), (1e9, 1e-4, 24), (1, 0.1, 106), (1, 0.1, 273)]
)
def test_it_follows_each_path_and_fades_far_ahead(scale, noise, prbs):
    rng, estimator, frame = np.random.default_rng(2), pm.GridEstimator(12, 3), nr.cell(2, prbs)
    paths = Paths(rng, scale=scale)
    for slot in range(24):
        pilots = frame.dmrs(slot)
        received = (paths(14 * slot + np.arange(14), 12 * prbs) @ pilots[..., None])[..., 0]
        estimator(
            received + scale * noise * gaussian(rng, *received.shape),
            np.pad(pilots, ((0, 0), (0, 0), (0, 1))),
        )
    times = 14 * 24 + np.array([-100, 0.5, 40, 5000, 1e12])
    found, channel = estimator.predict(times), paths(times, 12 * prbs)
    assert found.H.shape == (5, 12 * prbs, 12, 3)
    assert nmse_db(found.H[:3, ..., :2] / scale, channel[:3] / scale).max() < -17
    assert abs(found.H[3:]).max() < 1e-6 * scale
    far = found.error_variance[3:, ..., :2].mean((0, 1, 2)) / np.mean(abs(channel) ** 2, (0, 1, 2))
    np.testing.assert_allclose(db(far), 0, atol=1)
    assert np.isinf(found.error_variance[..., 2]).all()
    assert not found.H[..., 2].any()
    np.testing.assert_array_equal(estimator.predict(times).H, found.H)


def errors_db(paths, slots, hertz=0, silent=()):
    """Each user's measured and stated error, three slots after the last. User 1 skips the `silent`."""
    rng, estimator, frame = np.random.default_rng(5), pm.GridEstimator(12, 2), nr.cell(2, 12)

    def channel(times):
        return paths(times, 144) * np.exp(2j * np.pi * hertz * SYMBOL * np.reshape(times, (-1, 1, 1, 1)))

    for slot in slots:
        sent = frame.dmrs(slot) * [1, slot not in silent]
        received = (channel(14 * slot + np.arange(14)) @ sent[..., None])[..., 0]
        estimator(received + 0.1 * gaussian(rng, *received.shape), frame.dmrs(slot), time=14 * slot)
    found, true = estimator.predict([14 * (slot + 3)]), channel([14 * (slot + 3)])
    return db(np.mean(abs(found.H - true) ** 2, (0, 1, 2))), db(found.error_variance.mean((0, 1, 2)))


@pytest.mark.parametrize("hertz", [1700, -4000])
def test_an_offset_beyond_what_one_slot_resolves_does_no_harm(hertz):
    paths = Paths(np.random.default_rng(6))
    assert (errors_db(paths, range(30), hertz)[0] < errors_db(paths, range(30))[0] + 3).all()


@pytest.mark.parametrize("silent", [[25], [29], [27, 28, 29]])
def test_a_slot_that_a_user_skips_is_a_gap(silent):
    measured, stated = errors_db(Paths(np.random.default_rng(6)), range(30), silent=silent)
    assert (measured < -20).all()
    np.testing.assert_allclose(stated, measured, atol=5)


@pytest.mark.parametrize("seed", range(3))
def test_shifts_above_the_rate_of_the_uplink_slots_are_told_from_their_aliases(seed):
    paths = Paths(np.random.default_rng(seed))
    paths.shifts = SYMBOL * np.array([[-310, 420], [30, -250], [280, 100]])[:, None]
    assert (errors_db(paths, range(0, 200, 5))[0] < -20).all()


def test_it_works_across_changing_grants():
    rng, receiver = np.random.default_rng(3), pm.Receiver(pm.NRFrame([], 26), 12)
    paths = Paths(rng)
    for slot in (each for each in range(1000, 1060) if each % 5 > 1):
        cut, (low, high) = int(rng.integers(4, 20)), rng.permutation(2).tolist()
        grants = [
            {"rnti": 7 + low, "mcs": 3, "prbs": cut},
            {"rnti": 7 + high, "mcs": 3, "first_prb": cut, "prbs": 24 - cut},
        ]
        frame = pm.NRFrame(grants, 26)
        sent = frame.grid(nr.payloads(frame, rng), slot)[..., np.argsort([low, high])]
        received = (paths(14 * slot + np.arange(14), 312) @ sent[..., None])[..., 0]
        receiver.from_grid(received + 0.1 * gaussian(rng, *received.shape), slot, grants=grants)
    found, channel = receiver.predict([14 * 1061], rntis=[7, 8]), paths([14 * 1061], 312)
    assert nmse_db(found.H[:, :288], channel[:, :288]).max() < -10
    measured = np.mean(abs(found.H - channel)[:, :288] ** 2)
    assert abs(db(found.error_variance[:, :288].mean() / measured)) < 4
    assert not found.H[:, 288:].any()  # Nobody has ever sent there.
    assert (found.error_variance[:, 288:] > 0.3).all()
    np.testing.assert_array_equal(receiver.predict([14 * 1061]).H, found.H[..., [low, high]])


def likeness(estimate, channel):
    """For each user, the share of its power that a matched beam catches: its phase and delay do not count."""
    along = abs(np.sum(estimate.conj() * channel, 1)) ** 2 / np.sum(abs(estimate) ** 2, 1)
    return along.sum(0) / np.sum(abs(channel) ** 2, (0, 1))


@pytest.mark.parametrize("kind", ["nr", "nr at 60 kHz", "ofdm", "ofdm with more training"])
def test_a_receiver_predicts_from_samples_through_offsets_and_a_drifting_clock(kind):
    rng = np.random.default_rng(4)
    if kind.startswith("nr"):
        frame = nr.cell(2, 12, spacing_khz=60 if "60" in kind else 30)
        rate, bins = frame.sample_rate, np.arange(144) - 72
        parts = [
            frame.modulate(frame.encode(nr.payloads(frame, rng))[None], slot)[0] * (slot % 5 > 2)
            for slot in range(50)
        ]
    else:
        frame = pm.OFDMFrame(pm.dft_pilots(2, power=2), 8, silence=900, training_period=8 * ("more" in kind))
        rate, bins = 5e6, frame.active
        parts = list(frame.modulate(rng.choice(pm.constellation("qpsk"), (30, frame.data_length, 2))))
    cell = pm.CellChannel(16, 2, rate, speeds_kmh=50, spreads_deg=25, delay_spreads=200e-9, snr_db=20, seed=1)
    radios = pm.UserImpairments(2, rate, carrier_offsets_hz=[3100, 2850], clock_errors_ppm=[5])
    samples, receiver = (
        cell(radios(np.pad(np.concatenate(parts), ((0, 100), (0, 0))))),
        pm.Receiver(frame, 16),
    )
    last = receiver(samples)[-1]
    position = last.start + frame.length + 1e-3 * rate
    time = 14 * 50 + 14e-3 * rate / frame.length if kind.startswith("nr") else position
    channel = cell.response([position / rate], bins * rate / frame.fft_size)[0]
    predicted, held = likeness(receiver.predict([time]).H[0], channel), likeness(last.H[-1], channel)
    assert (1 - predicted < (1 - held) / 5).all(), (predicted, held)


def test_misuse_names_the_fix():
    estimator, ofdm = pm.GridEstimator(2, 1), pm.OFDMFrame(np.eye(2), 4)
    for call, phrase in [
        (lambda: estimator.predict([0]), "give the estimator a grid first"),
        (lambda: estimator.predict([np.nan]), "finite real numbers"),
        (lambda: estimator.predict([[1, 2]]), "a list of"),
        (lambda: pm.Receiver(ofdm, 4, pm.paper_link(4, 2)).predict([0]), "leave link= out"),
        (lambda: pm.Receiver(ofdm, 4).predict([0], rntis=[1]), "RNTIs"),
        (lambda: pm.Receiver(nr.cell(2), 4).predict([0], rntis=17), "must be a list"),
    ]:
        with pytest.raises(ValueError, match=phrase):
            call()
    for frame in ofdm, nr.cell(2):
        found = pm.Receiver(frame, 4).predict(100)
        assert found.H.shape == (1, frame.carriers, 4, 2)
        assert np.isinf(found.error_variance).all()

"""`Receiver` on what real radios do to a frame.

The signals come from the shared case, not from our simulator.
"""

from dataclasses import replace

import numpy as np
import pytest

import peach_mimo as pm
from peach_mimo.coding.constellations import nearest
from support import radio
from support.cells import db
from support.naive import gaussian
from support.recordings import STORED, wifi_packets

both_kinds = pytest.mark.parametrize("ofdm", [True, False], ids=["ofdm", "single"])


def scene(**settings):
    return radio.Scene(**{"frames": 12, **settings})


def errors(scene, frame=None, change=lambda samples, starts: samples):
    """The results, and each user's EVM in each frame, in dB."""
    samples, data, starts = scene.signals()
    results = pm.Receiver(frame or scene.frame, scene.n_rx)(change(samples, starts.astype(int)))
    np.testing.assert_allclose([result.start for result in results], starts, atol=24)
    return results, db(np.mean(abs(np.array([result.symbols for result in results]) - data) ** 2, 1))


@pytest.mark.parametrize(
    ("twin", "impairments", "allowance"),
    [
        ({}, {"carrier": (3.2, 3.17), "dc_db": 5, "jammer_db": 0, "clock_ppm": (20,)}, 2.5),
        ({"gain_db": (-15, 0)}, {"delay": (0, 8), "carrier": (-4,), "tone_db": 0, "tone_at": 7.3}, 1.5),
        ({"n_rx": 64, "n_tx": 8, "snr_db": 5}, {"carrier": (1.02, 0.98), "jammer_db": 10, "dc_db": 0}, 1.5),
        (
            {"n_rx": 8, "seed": 5},
            {"carrier": (-2.5,), "dc_db": 0, "change": "phases", "clock_ppm": (-10,)},
            1.5,
        ),
        ({"ofdm": False}, {"carrier": (3.9, 3.87), "dc_db": 0, "jammer_db": 5, "bad_antenna_db": 10}, 2.5),
        (
            {"ofdm": False, "n_rx": 32, "n_tx": 4, "seed": 7},
            {"carrier": (-1,), "dc_db": 5, "tone_db": 0, "tone_at": 5},
            1.5,
        ),
    ],
)
def test_several_impairments_at_once(twin, impairments, allowance):
    twin = scene(**twin, frames=18)
    results, impaired = errors(replace(twin, **impairments))
    assert (impaired - errors(twin)[1])[-6:].mean(0).max() < allowance
    assert all(result.decoded.all() for result in results)
    offsets = np.resize(impairments["carrier"], twin.n_tx)
    np.testing.assert_allclose(results[-1].frequency_offset * 64, offsets, atol=0.005)
    np.testing.assert_allclose(results[-1].sinr_db, -impaired[-6:].mean(0), atol=3)


@both_kinds
@pytest.mark.parametrize("spacings", [-4.1, -2.5, -0.5, 0.44, 1, 3.33])
def test_weak_frames_are_found_at_any_offset(ofdm, spacings):
    weak = scene(ofdm=ofdm, snr_db=-5, symbols=4, carrier=(spacings,))
    results, _ = errors(weak)
    assert np.nanmax(abs(results[-1].frequency_offset * 64 - spacings), initial=0) < 0.05


@both_kinds
def test_disturbances_alone_are_no_frames(ofdm):
    samples = scene(ofdm=ofdm, gain_db=(-200,), dc_db=10, tone_db=5, tone_at=3, jammer_db=0).signals()[0]
    assert not pm.Receiver(scene(ofdm=ofdm).frame, 16)(samples)


@pytest.mark.parametrize("snr_db", [0, 10, 20])
def test_long_single_carrier_frames_beat_least_squares_with_the_true_offset(snr_db):
    long = scene(ofdm=False, symbols=400, snr_db=snr_db, seed=2)
    (samples, data, starts), frame = long.signals(), long.frame
    frames = samples[starts.astype(int)[:, None] + np.arange(64, frame.length)]
    channels = np.linalg.pinv(frame.pilots.T) @ frames[:, :2]
    least_squares = db(np.mean(abs(frames[:, 2:] @ np.linalg.pinv(channels) - data) ** 2, (0, 1)))
    ours = db(np.mean(10 ** (errors(replace(long, carrier=(0.7,)))[1] / 10), 0))
    assert (ours < least_squares).all()


@pytest.mark.parametrize(("delay", "evm_db"), [(0.1, -23), (0.3, -15), (0.5, -13), (0.9, -23)])
def test_a_single_carrier_is_found_between_samples(delay, evm_db):
    results, evms = errors(scene(ofdm=False, delay=(delay,)))
    assert evms.mean(0).max() < evm_db
    np.testing.assert_allclose(results[0].start + results[0].timing, 300 + delay, atol=0.03)


# Two such users differ only by 0.2 cycles between the halves of a pair. That costs 1 / sin²(0.2 π): 4.6 dB.
@pytest.mark.parametrize(("n_tx", "spacings", "allowance"), [(2, 0.1, 6), (8, 0.025, 4)])
def test_offsets_may_turn_one_users_pilots_into_anothers(n_tx, spacings, allowance):
    twin = scene(n_rx=32, n_tx=n_tx, frames=6, seed=3)
    impaired = errors(replace(twin, carrier=(spacings, -spacings)))[1]
    assert (impaired - errors(twin)[1])[-3:].max() < allowance


@both_kinds
@pytest.mark.parametrize(("n_rx", "n_tx"), [(2, 1), (4, 2), (16, 1)])
@pytest.mark.parametrize("spur_at", [None, 0.05, 0.1337, 0.45, -0.11])
def test_few_users_are_heard_through_a_strong_spur_or_jammer(ofdm, n_rx, n_tx, spur_at):
    rng, pilots = np.random.default_rng(n_rx), pm.dft_pilots(n_tx, power=n_tx)
    frame = pm.OFDMFrame(pilots, 10, silence=300) if ofdm else pm.SingleCarrierFrame(pilots, 300, silence=300)
    sent = frame.modulate(rng.choice(pm.constellation("qpsk"), (3, frame.data_length, n_tx)))
    clean = np.roll(sent.reshape(-1, n_tx), 200, 0) @ gaussian(rng, n_tx, n_rx)
    times = np.arange(len(clean))[:, None]
    wave = gaussian(rng, len(clean), 1) if spur_at is None else np.exp(2j * np.pi * spur_at * times)
    samples = clean * np.exp(2j * np.pi * 1.1 / 64 * times) + 0.05 * gaussian(rng, *clean.shape)
    results = pm.Receiver(frame, n_rx)(samples + 15 * wave * gaussian(rng, n_rx))
    assert [result.decoded.all() for result in results] == [True] * 3
    np.testing.assert_allclose([result.frequency_offset * 64 for result in results], 1.1, atol=0.05)


def test_pilots_of_twice_the_stated_power_still_decode():
    strong = scene()
    results = pm.Receiver(pm.OFDMFrame(strong.frame.pilots / 2**0.5, 20, silence=strong.frame.silence), 16)(
        strong.signals()[0]
    )
    assert [result.decoded.all() for result in results] == [True] * 12


@both_kinds
@pytest.mark.parametrize("n_rx", [2, 4, 6])
def test_a_small_array_finds_loud_frames_in_small_pieces(ofdm, n_rx):
    loud = scene(ofdm=ofdm, n_rx=max(n_rx, 4), snr_db=40, frames=4, symbols=4)
    samples, receiver = loud.signals()[0][300:, :n_rx], pm.Receiver(loud.frame, n_rx)
    assert sum(len(receiver(piece)) for piece in np.array_split(samples, 20)) == 4


def test_each_user_has_its_own_timing_and_presence():
    results, _ = errors(scene(n_tx=3, delay=(0, 7, 0), gain_db=(0, -10, -200)))
    for result in results:
        assert result.present.tolist() == result.decoded.tolist() == [True, True, False]
        assert result.timing[1] - result.timing[0] == pytest.approx(7, abs=1)
        assert np.isnan([result.timing[2], result.frequency_offset[2]]).all()


@both_kinds
@pytest.mark.parametrize("factor", [0.4, 4, np.exp(0.2j * np.arange(16) ** 2)], ids=["down", "up", "phases"])
def test_a_step_costs_only_its_own_frame(ofdm, factor):
    def step(samples, starts):
        samples[(starts[20] + starts[21]) // 2 - 100 :] *= factor
        return samples

    steady = scene(ofdm=ofdm, frames=30, symbols=10)
    (results, stepped), clean = errors(steady, change=step), errors(steady)[1]
    # From there it learns afresh, and so it is at worst as in the first frames.
    assert np.delete(stepped, 20, 0).max() < clean.max() + 1
    assert stepped[24:].mean() < clean[24:].mean() + 1
    assert results[20].sinr_db.max() < 20


@both_kinds
def test_the_offset_may_jump(ofdm):
    def retune(samples, starts):
        later = samples[starts[6] - 50 :]
        later *= np.exp(-0.3j * np.arange(len(later)))[:, None]
        return samples

    assert errors(scene(ofdm=ofdm, carrier=(1,)), change=retune)[1].max() < -24


def test_phase_noise_does_not_mix_the_users():
    frame = pm.OFDMFrame(pm.dft_pilots(3, power=3), 12, silence=100)
    rng = np.random.default_rng(0)
    data = rng.choice(pm.constellation("qpsk"), (8, frame.data_length, 3))
    sent = np.pad(frame.modulate(data).reshape(-1, 3), ((100, 0), (0, 0)))
    sent = sent * np.exp(1j * np.cumsum(rng.normal(0, 0.011, sent.shape), 0))
    results = pm.Receiver(frame, 16)(sent @ gaussian(rng, 3, 16) + 0.1 * gaussian(rng, len(sent), 16))
    measured = db(np.mean(abs(np.array([result.symbols for result in results]) - data) ** 2, 1))
    assert measured.max() < -22  # The training alone leaves −15 dB.
    np.testing.assert_allclose([result.sinr_db for result in results], -measured, atol=2)


def test_wrong_pilots_are_found_but_not_decoded():
    air = scene()
    for pilots, decoded in (air.frame.pilots, True), (np.eye(2), False):
        results, _ = errors(air, pm.OFDMFrame(pilots, air.symbols, modulation="16qam"))
        assert {each for result in results for each in result.decoded} == {decoded}


@both_kinds
def test_the_pieces_do_not_matter(ofdm):
    air = scene(
        ofdm=ofdm, frames=5, symbols=5, n_rx=4, carrier=(2.2, 2.23), delay=(0.3,), dc_db=0, jammer_db=0
    )
    samples, receiver = air.signals()[0], pm.Receiver(air.frame, 4)
    whole = pm.Receiver(air.frame, 4)(samples)
    pieces = [result for piece in np.array_split(samples, 97) for result in receiver(piece)]
    assert len(whole) == 5
    np.testing.assert_allclose([r.symbols for r in pieces], [r.symbols for r in whole], atol=1e-3)


def test_a_gain_at_the_level_of_rounding_does_not_matter():
    air = scene(ofdm=True, frames=5, symbols=5, n_rx=4, carrier=(2.2, 2.23), dc_db=0, jammer_db=0)
    samples, gains = air.signals()[0], np.float32(1 + 3e-7 * np.arange(8))
    symbols = np.array([[each.symbols for each in pm.Receiver(air.frame, 4)(samples * g)] for g in gains])
    assert abs(symbols - symbols[0]).max() < 2e-4


def test_pilot_values_may_vary_by_symbol():
    rng, values = np.random.default_rng(0), np.outer([1, 1, -1, 1, -1], [1, 1, 1, -1])
    frame = pm.OFDMFrame([[1]], 12, pilot_values=values)
    data = rng.choice(pm.constellation("qpsk"), (1, frame.data_length, 1))
    sent = frame.modulate(data)
    np.testing.assert_allclose(
        frame.spectra(sent)[1][0, :, frame.tones, 0].T, np.tile(values, (3, 1))[:12], atol=1e-5
    )
    samples = np.pad(sent[0], ((50, 50), (0, 0))) * [1, 1j]
    (result,) = pm.Receiver(frame, 2)(samples + 0.03 * gaussian(rng, *samples.shape))
    np.testing.assert_allclose(nearest(result.symbols, "qpsk"), data[0], atol=1e-6)


def test_wifi_packets_count_once():
    for samples in wifi_packets(), *(np.load(folder / "wifi.npy") for folder in STORED):
        results = pm.Receiver(pm.load_frame("wifi"), 2)(samples if samples.shape[1] == 2 else samples.T)
        assert [result.decoded.tolist() for result in results] == 5 * [[True]]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("snr_db", [10, 35])
def test_later_training_in_a_wifi_packet_is_no_packet(seed, snr_db):
    """802.11n with four streams: both short fields, and four more long training symbols."""
    rng, frame = np.random.default_rng(seed), pm.load_frame("wifi")

    def wave(carriers, values, length):
        return np.exp(2j * np.pi * np.outer(np.arange(-length, 0), carriers) / 64) @ values / 8

    signs = [1, -1, 1, -1, -1, 1, -1, -1, 1, 1, 1, 1]
    short = wave([*range(-24, 0, 4), *range(4, 25, 4)], (13 / 6) ** 0.5 * (1 + 1j) * np.array(signs), 160)
    long, parts, starts = wave(frame.active, frame.training, 80), [np.zeros(300)], []
    sent = rng.choice([-1.0, 1.0], (6, 48, 1))
    for signal in frame.modulate(sent)[..., 0]:
        data = [wave(frame.active, 1j ** rng.integers(4, size=52), 80) for _ in range(rng.integers(4, 30))]
        starts.append(sum(map(len, parts)) + 160)
        parts += [short, signal, *data[:2], short[:80], long, -long, long, long, *data[2:], np.zeros(320)]
    air = np.concatenate(parts)
    samples = sum(np.outer(np.roll(air, lag), gaussian(rng, 2)) * 0.6**lag for lag in range(3))
    samples *= np.exp(2j * np.pi * rng.uniform(-0.012, 0.012) * np.arange(len(air)))[:, None]
    results = pm.Receiver(frame, 2)(samples + 10 ** (-snr_db / 20) * gaussian(rng, len(air), 2))
    np.testing.assert_allclose([result.start for result in results], starts, atol=8)
    assert np.mean(np.sign([result.symbols.real for result in results]) != sent) < 0.01

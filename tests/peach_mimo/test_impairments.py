"""`UserImpairments` and `ArrayImpairments` against their formulas."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import peach_mimo as pm
from support.naive import gaussian, nmse_db

RATE = 1e6
SAMPLES = gaussian(np.random.default_rng(0), 3000, 3).astype(np.complex64)
USERS = {
    "carrier_offsets_hz": [900, -2000, 0],
    "clock_errors_ppm": [8000, -10000, 30],
    "delay_samples": [0, 2.6, 41.25],
    "linewidths_hz": [10, 0, 300],
    "powers_db": [0, -6, 3],
}
ARRAY = {
    "carrier_offset_hz": 700,
    "dc_db": -5,
    "spur_db": 3,
    "spur_offset_hz": -1e5,
    "spur_angle_deg": 20,
    "interferer_db": 0,
    "interferer_angle_deg": -35,
    "noisy_antennas": [2, 0],
    "antenna_noise_db": [0, -3],
    "jump_sample": 100,
    "gain_step_db": -6,
    "phase_jumps_deg": [10, -90, 170],
}
BOTH = [(pm.UserImpairments, USERS), (pm.ArrayImpairments, ARRAY)]


def tones(times):
    """A signal that is known between its samples, over the middle 80 % of the band."""
    weights = gaussian(np.random.default_rng(1), 17)
    return np.exp(2j * np.pi * times[..., None] * np.linspace(-0.4, 0.4, 17)) @ weights


def direction(angle_deg, n_rx):
    return np.exp(-1j * np.pi * np.arange(n_rx) * np.sin(np.radians(angle_deg)))


@pytest.mark.parametrize("kind", [pm.UserImpairments, pm.ArrayImpairments])
def test_by_default_nothing_changes(kind):
    np.testing.assert_array_equal(kind(3, RATE)(SAMPLES), SAMPLES)


@pytest.mark.parametrize("ppm", [[0, 0, 0], [-500, -500, -500], USERS["clock_errors_ppm"]])
def test_each_user_follows_the_formula(ppm):
    radios = pm.UserImpairments(3, RATE, **USERS | {"clock_errors_ppm": ppm, "linewidths_hz": 0})
    impaired = radios(tones(np.arange(20000))[:, None] * [1, 1j, -2])
    assert radios.relative_rate == pytest.approx(1 / (1 + max(ppm) * 1e-6), rel=1e-12)
    assert len(impaired) == pytest.approx((20000 - 8) * radios.relative_rate, abs=1)
    n = np.arange(len(impaired))[:, None]
    expected = tones(n * (1 + np.array(ppm) * 1e-6) - USERS["delay_samples"]) * [1, 1j, -2]
    expected *= np.exp(2j * np.pi * n * USERS["carrier_offsets_hz"] / RATE)
    expected *= 10 ** (np.array(USERS["powers_db"]) / 20)
    assert max(nmse_db(impaired[60:, user] + 1e-9, expected[60:, user]) for user in range(3)) < -45


def test_whole_delays_are_exact_and_keep_the_length():
    delayed = pm.UserImpairments(3, RATE, delay_samples=[0, 5, 2000])(SAMPLES)
    for user, delay in enumerate([0, 5, 2000]):
        np.testing.assert_array_equal(delayed[:, user], np.pad(SAMPLES[:, user], (delay, 0))[:3000])


def test_phase_noise_has_its_linewidth():
    linewidths = np.array([0, 500, 4000])
    carriers = pm.UserImpairments(3, RATE, linewidths_hz=linewidths)(np.ones((200_000, 3)))
    np.testing.assert_allclose(abs(carriers), 1, atol=1e-6)
    for lag in (1, 10, 50):  # This is the transform of a Lorentzian line of that full width.
        correlation = np.mean(carriers[lag:] * carriers[:-lag].conj(), 0, dtype=complex)
        np.testing.assert_allclose(-np.log(abs(correlation)), np.pi * linewidths * lag / RATE, 0.1, 1e-6)
    steps = np.angle(carriers[1:] * carriers[:-1].conj())
    assert abs(np.corrcoef(steps[:, 1], steps[:, 2])[0, 1]) < 0.01


def test_the_array_follows_the_formula():
    options = ARRAY | {"interferer_db": None, "antenna_noise_db": -200}
    dc = pm.ArrayImpairments(3, RATE, dc_db=-5)(np.zeros((1, 3)))
    n = np.arange(3000)[:, None]
    spur = 10 ** (3 / 20) * np.exp(-2j * np.pi * 0.1 * n) * direction(20, 3)
    gains = np.where(n < 100, 1, 10 ** (-6 / 20) * np.exp(1j * np.radians([10, -90, 170])))
    expected = gains * (SAMPLES * np.exp(2j * np.pi * 700 * n / RATE) + spur) + dc
    np.testing.assert_allclose(pm.ArrayImpairments(3, RATE, **options)(SAMPLES), expected, atol=1e-5)


def test_each_antenna_has_its_own_dc():
    dc = pm.ArrayImpairments(3, RATE, dc_db=[0, -20, 20])(np.zeros((1, 3)))[0]
    np.testing.assert_allclose(abs(dc), [1, 0.1, 10], rtol=1e-5)
    assert len(set(np.angle(dc).round(2))) == 3


def test_the_interferer_and_the_noisy_antennas_are_white():
    options = {"interferer_angle_deg": -35, "noisy_antennas": [4, 1], "antenna_noise_db": [0, -3]}
    added = pm.ArrayImpairments(5, RATE, interferer_db=3, **options)(np.zeros((100_000, 5)))
    expected = 2 * np.outer(direction(-35, 5), direction(35, 5)) + np.diag([0, 0.5, 0, 0, 1])
    np.testing.assert_allclose(added.T @ added.conj() / len(added), expected, atol=0.04)
    assert abs(added[1:].T @ added[:-1].conj() / len(added)).max() < 0.04


def test_directions_and_seeds_suit_the_cell_channel():
    H = pm.CellChannel(5, 1, RATE, angles_deg=25, spreads_deg=0).response(0, 0)[0, 0, :, 0]
    spur = pm.ArrayImpairments(5, RATE, spur_db=0, spur_angle_deg=25)(np.zeros((1, 5)))[0]
    np.testing.assert_allclose(H / H[0], spur, atol=1e-4)
    silence = np.zeros((10_000, 1))
    noises = [
        pm.CellChannel(1, 1, RATE, snr_db=0)(silence),
        pm.ArrayImpairments(1, RATE, interferer_db=0)(silence),
        pm.ArrayImpairments(1, RATE, noisy_antennas=0)(silence),
    ]
    np.testing.assert_allclose(np.cov(np.hstack(noises).T), np.eye(3), atol=0.05)


@pytest.mark.parametrize(("kind", "options"), BOTH)
@given(st.lists(st.integers(0, 3000), max_size=8), st.integers(0, 130))
def test_the_pieces_do_not_matter(kind, options, cuts, single_samples):
    radios, pieces = kind(3, RATE, **options), np.split(SAMPLES, sorted([*range(single_samples), *cuts]))
    whole = kind(3, RATE, **options)(SAMPLES)
    np.testing.assert_allclose(np.concatenate([radios(piece) for piece in pieces]), whole, atol=1e-5)


@pytest.mark.parametrize("ppm", [10000, -10000, 8000, -8000, 1e-12, -1e-12])
def test_instants_that_fall_on_a_sample(ppm):
    radios, whole = (pm.UserImpairments(3, RATE, clock_errors_ppm=ppm) for _ in range(2))
    one_by_one = np.concatenate([radios(sample[None]) for sample in SAMPLES[:600]])
    np.testing.assert_allclose(one_by_one, whole(SAMPLES[:600]), atol=1e-5)


@pytest.mark.parametrize(("kind", "options"), BOTH)
def test_the_seed_matters_and_the_input_is_left_alone(kind, options):
    samples = SAMPLES.copy()
    first, second = (kind(3, RATE, seed=seed, **options)(samples) for seed in (0, 1))
    assert first.dtype == np.complex64
    assert nmse_db(first, second) > -20
    np.testing.assert_array_equal(samples, SAMPLES)


@pytest.mark.parametrize("ppm", [10000, -10000])
def test_a_common_clock_error_runs_for_ever_in_the_same_memory(ppm):
    radios = pm.UserImpairments(3, RATE, clock_errors_ppm=ppm)
    tracemalloc.start()
    for _ in range(100):
        radios(SAMPLES)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 40_000  # The drift, 3000 samples of each user, would be 72 kB.
    assert radios.remaining == np.inf


def test_different_clocks_end_the_stream():
    radios = pm.UserImpairments(2, RATE, clock_errors_ppm=[10000, -10000])
    limit = radios.remaining
    assert limit == pytest.approx(65536 * 1.01 / 0.02, abs=1)
    radios(SAMPLES[:, :2])
    with pytest.raises(ValueError, match=f"65536 samples apart, which leaves {limit - 3000} samples"):
        radios(np.broadcast_to(0, (limit, 2)))
    assert radios.remaining == limit - 3000


@pytest.mark.parametrize(
    ("kind", "options", "phrase"),
    [
        (pm.UserImpairments, {"sample_rate": 0}, "sample_rate in Hz"),
        (pm.UserImpairments, {"carrier_offsets_hz": [1, 2]}, "one for each of 3 users"),
        (pm.UserImpairments, {"carrier_offsets_hz": 6e5}, "from -500000 to 500000"),
        (pm.UserImpairments, {"clock_errors_ppm": -1e6}, "clock_errors_ppm must be"),
        (pm.UserImpairments, {"delay_samples": -1}, "from 0 to 65536"),
        (pm.UserImpairments, {"linewidths_hz": -1}, "linewidths_hz must be"),
        (pm.UserImpairments, {"powers_db": np.nan}, "powers_db contains NaN"),
        (pm.UserImpairments, {"seed": -1}, "seed must be"),
        (pm.ArrayImpairments, {"dc_db": [0, 0]}, "one for each of 3 antennas"),
        (pm.ArrayImpairments, {"spur_db": "loud"}, "spur_db must be"),
        (pm.ArrayImpairments, {"interferer_angle_deg": [1, 2]}, "interferer_angle_deg must be"),
        (pm.ArrayImpairments, {"noisy_antennas": [3]}, "from 0 to 2"),
        (pm.ArrayImpairments, {"noisy_antennas": [1, 1]}, "only once"),
        (pm.ArrayImpairments, {"noisy_antennas": [0, 1], "antenna_noise_db": [0] * 3}, "2 noisy antennas"),
        (pm.ArrayImpairments, {"jump_sample": 0.5}, "jump_sample must be a whole number"),
    ],
)
def test_bad_arguments(kind, options, phrase):
    with pytest.raises(ValueError, match=phrase):
        kind(3, **{"sample_rate": RATE} | options)


@pytest.mark.parametrize("kind", [pm.UserImpairments, pm.ArrayImpairments])
def test_samples_of_the_wrong_shape(kind):
    with pytest.raises(ValueError, match=r"\(samples, 3\), not \(3, 3000\)"):
        kind(3, RATE)(SAMPLES.T)


def test_the_receiver_decodes_through_a_mix():
    frame = pm.OFDMFrame(pm.dft_pilots(3, power=3), 12, silence=200, modulation="qpsk")
    sent = np.random.default_rng(0).choice(pm.constellation("qpsk"), (12, frame.data_length, 3))
    offsets = np.array([150, -200, 40])
    users = pm.UserImpairments(
        3,
        RATE,
        carrier_offsets_hz=offsets,
        clock_errors_ppm=[20, -20, 5],
        delay_samples=[300, 301.5, 303.25],
        linewidths_hz=2,
        powers_db=[0, -6, 3],
    )
    array = pm.ArrayImpairments(
        16,
        RATE,
        carrier_offset_hz=3000,
        dc_db=-5,
        spur_db=0,
        spur_offset_hz=123e3,
        spur_angle_deg=20,
        interferer_db=0,
        interferer_angle_deg=-65,
        noisy_antennas=5,
        jump_sample=200 + 6 * (frame.length + frame.silence),  # between two frames
        gain_step_db=-6,
        phase_jumps_deg=np.linspace(-90, 90, 16),
    )
    samples = np.pad(frame.modulate(sent).reshape(-1, 3), ((0, 400), (0, 0)))
    results = pm.Receiver(frame, 16)(array(pm.CellChannel(16, 3, RATE)(users(samples))))
    assert len(results) == len(sent)
    errors = np.array([result.symbols for result in results]) - sent
    assert np.mean(abs(errors) ** 2, 1).max() < 0.1  # the worst user in the worst frame
    measured = np.median([result.frequency_offset for result in results], 0) * RATE
    np.testing.assert_allclose(measured, 3000 + offsets, atol=30)


def test_a_new_carrier_offset_keeps_the_phase_and_a_new_interferer_comes_from_its_angle():
    radios, ones = pm.ArrayImpairments(4, 1000, carrier_offset_hz=13), np.ones((50, 4))
    before = radios(ones)
    radios.set_carrier_offset_hz(-70)
    tone = np.concatenate([before, radios(ones)])[:, 0]
    steps_hz = np.angle(tone[1:] / tone[:-1]) / (2 * np.pi) * 1000
    np.testing.assert_allclose(steps_hz, [13] * 50 + [-70] * 49, atol=1e-2)

    radios.set_interferer(10, 30)
    heard = radios(np.zeros((4000, 4)))
    assert np.mean(abs(heard) ** 2) == pytest.approx(10, rel=0.1)
    np.testing.assert_allclose(heard[:, 1] / heard[:, 0], -1j, atol=1e-4)

"""The cell channel, against naive formulas, its own statistics and the shared 3GPP cells."""

import tracemalloc

import h5py
import numpy as np
import pytest
from scipy.io import savemat
from scipy.special import j0

import peach_mimo as pm
from support import shared, urban
from support.naive import gaussian, nmse_db

RATE, STEP = 2e6, 1e-4
RNG = np.random.default_rng(0)
SENT = gaussian(RNG, 3000, 3)
# Paths that each turn at one Doppler shift: 3 users, 4 paths, 5 antennas.
START, SHIFTS, DELAYS = gaussian(RNG, 3, 4, 5), RNG.uniform(-400, 400, (3, 4, 1)), RNG.random((3, 4)) * 2e-5


def turning(times):
    return START * np.exp(2j * np.pi * SHIFTS * times[:, None, None, None])


FIELDS = {
    "gains": turning(np.arange(-2, 21) * STEP),
    "delays": DELAYS,
    "time_step": STEP,
    "first_time": -2 * STEP,
}


def stored(folder, snr_db=np.inf, **changes):
    np.savez(folder / "cell.npz", **{k: v for k, v in (FIELDS | changes).items() if v is not None})
    return pm.CellChannel.from_file(folder / "cell.npz", RATE, snr_db=snr_db)


def drawn(**changes):
    options = {"delay_spreads": [0, 1e-6, 3e-6], "speeds_kmh": [0, 30, 300], "snr_db": np.inf}
    return pm.CellChannel(5, 3, RATE, **options | changes)


def worst_user_db(found, true):
    return max(nmse_db(found[..., user], true[..., user]) for user in range(true.shape[-1]))


def in_band(rng, count, users):
    """Noise in the middle 80 % of the band, which starts and ends softly."""
    spectra = gaussian(rng, count, users) * (abs(np.fft.fftfreq(count)) < 0.39)[:, None]
    return np.fft.ifft(spectra, axis=0) * np.hanning(count)[:, None]


def test_samples_follow_the_formula(tmp_path):
    channel, sent, index = stored(tmp_path), in_band(np.random.default_rng(1), 600, 3), np.arange(600)
    lags = index[:, None] - index - channel.latency - DELAYS[..., None, None] * RATE
    expected = np.einsum(
        "tupm,upt->tm", turning(index / RATE), np.einsum("upts,su->upt", np.sinc(lags), sent)
    )
    assert nmse_db(channel(sent), expected) < -50


def test_the_response_follows_the_formula(tmp_path):
    channel, times, frequencies = stored(tmp_path), np.linspace(0, 2e-3, 7), np.linspace(-0.4, 0.4, 81) * RATE
    phases = np.exp(-2j * np.pi * frequencies[:, None, None] * (DELAYS + channel.latency / RATE))
    expected, found = (
        np.einsum("tupm,fup->tfmu", turning(times), phases),
        channel.response(times, frequencies),
    )
    assert found.shape == (7, 81, 5, 3)
    assert max(worst_user_db(found[:, f], expected[:, f]) for f in range(81)) < -45


@pytest.mark.parametrize("frequency", [0, 0.13 * RATE, -0.49 * RATE])
@pytest.mark.parametrize("user", range(3))
def test_a_tone_meets_the_response(frequency, user, tmp_path):
    times = np.arange(2000) / RATE
    tone = np.exp(2j * np.pi * frequency * times)[:, None]
    for channel in (drawn(), drawn(speeds_kmh=20_000), stored(tmp_path)):
        expected = channel.response(times, frequency)[:, 0, :, user] * tone
        assert nmse_db(channel(tone * np.eye(3)[user])[200:], expected[200:]) < -65


@pytest.mark.parametrize("name", ["umi_3", "uma_120"])
def test_the_shared_cells(name):
    path, rate = shared(f"../cases/cells/{name}.npz"), 15.36e6
    cell = urban.Cell(name)
    channel = pm.CellChannel.from_file(path, rate, snr_db=np.inf)
    assert (channel.n_rx, channel.n_tx, channel.remaining) == (64, 8, 345_601)

    times, frequencies = np.linspace(0, 22e-3, 9), np.arange(-144, 144, 5) * 30e3
    undone = np.exp(2j * np.pi * frequencies * channel.latency / rate)[:, None, None]
    assert (
        worst_user_db(channel.response(times, frequencies) * undone, cell.response(times, frequencies)) < -50
    )

    sent = in_band(np.random.default_rng(2), 4096, 8)
    assert nmse_db(channel(sent), cell.through(np.roll(sent, channel.latency, 0), rate, step=8)) < -50


@pytest.mark.parametrize("kind", ["drawn", "stored"])
def test_cuts_do_not_matter(kind, tmp_path):
    whole, cut = (drawn(snr_db=10) if kind == "drawn" else stored(tmp_path, 10) for _ in range(2))
    pieces = [cut(piece) for piece in np.split(SENT, [0, 1, 2, 9, 9, 16, 512, 1500, 2999])]
    expected = whole(SENT)
    assert (expected.shape, expected.dtype) == ((3000, 5), np.complex64)
    np.testing.assert_allclose(np.concatenate(pieces), expected, atol=1e-5)


def test_the_seed_decides():
    assert np.array_equal(drawn(seed=4, snr_db=0)(SENT), drawn(seed=4, snr_db=0)(SENT))
    assert nmse_db(drawn(seed=4)(SENT), drawn(seed=5)(SENT)) > 0


def test_each_user_has_its_power_and_angles():
    angles, spreads, powers_db = [-50, 5, 30], [2, 10, 25], [0, -20, 6]
    options = {"angles_deg": angles, "spreads_deg": spreads, "powers_db": powers_db, "speeds_kmh": 100}
    H = np.concatenate([drawn(**options, seed=seed).response(np.arange(200), 0)[:, 0] for seed in range(20)])
    for user, h in enumerate(H.transpose(2, 1, 0)):
        expected = 10 ** (powers_db[user] / 10) * pm.local_scattering_correlation(
            5, angles[user], spreads[user]
        )
        assert nmse_db(h @ h.conj().T / h.shape[1], expected) < -22


def test_users_are_spread_over_a_sector():
    H = drawn(spreads_deg=0).response(0, 0)[0, 0]
    np.testing.assert_allclose(np.degrees(np.arcsin(-np.angle(H[1] / H[0]) / np.pi)), [-40, 0, 40], atol=0.01)


def test_each_user_has_clarkes_spectrum():
    speeds, lags = np.array([0, 30, 120]), np.linspace(0, 10e-3, 21)
    options = {"speeds_kmh": speeds, "carrier_frequency": 2e9, "spreads_deg": 60}
    times = np.add.outer(np.arange(20), lags).ravel()
    H = np.array([drawn(**options, seed=seed).response(times, 0) for seed in range(20)]).reshape(-1, 21, 5, 3)
    correlation = np.mean(H * H[:, :1].conj(), (0, 2))
    expected = j0(2 * np.pi * np.outer(lags, speeds / 3.6 * 2e9 / 3e8))
    np.testing.assert_allclose(correlation / correlation[0], expected, atol=0.06)


def test_each_user_has_its_delay_spread():
    """Over a small step in frequency, |correlation|² = 1 − (2π Δf σ)²."""
    spreads, step = np.array([0.5e-6, 1e-6, 3e-6]), 5e3
    H = drawn(delay_spreads=spreads, speeds_kmh=100).response(np.arange(2000), [0, step]).astype(complex)
    coherence = abs(np.mean(H[:, 0] * H[:, 1].conj(), (0, 1))) ** 2 / np.mean(abs(H) ** 2, (0, 2)).prod(0)
    np.testing.assert_allclose(np.sqrt(1 - coherence) / (2 * np.pi * step), spreads, rtol=0.06)


def test_noise_is_white_and_at_the_snr():
    channel = drawn(snr_db=10, powers_db=30)
    for variance in (0.1, 100):
        noise = channel(np.zeros((20_000, 3))) / variance**0.5
        np.testing.assert_allclose(noise.T @ noise.conj() / len(noise), np.eye(5), atol=0.03)
        np.testing.assert_allclose(noise.T @ noise / len(noise), 0, atol=0.03)
        channel.set_snr_db(-20)


def test_a_new_speed_goes_on_from_the_same_place():
    channel, steady, ones = drawn(speeds_kmh=100), drawn(speeds_kmh=100), np.ones((1001, 3))
    channel(ones)
    channel.set_speeds_kmh([0, 100, 300])
    now, later = 1001 / RATE, np.arange(1001) / RATE
    found = channel.response(now + later, 0)
    for user, ratio in enumerate([0, 1, 3]):
        expected = steady.response(now + ratio * later, 0)
        np.testing.assert_allclose(found[..., user], expected[..., user], atol=1e-5)
    np.testing.assert_allclose(channel(ones), found[:, 0].sum(-1), atol=2e-3)
    with pytest.raises(ValueError, match="last change of speed"):
        channel.response(0, 0)


def test_memory_is_bounded():
    channel, sent = drawn(), np.ones((200_000, 3), np.complex64)
    tracemalloc.start()
    size = channel(sent).nbytes
    kept, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert kept < 2**20
    assert peak < size + 2**24


def test_a_file_ends(tmp_path):
    channel = stored(tmp_path)
    channel(SENT)
    with pytest.raises(ValueError, match=r"end at 0.002 s, which leaves 1001 samples.*export more"):
        channel(SENT)
    assert len(channel(SENT[:1001])) == 1001
    assert channel.remaining == 0
    with pytest.raises(ValueError, match=r"from -0.0002 to 0.002 s"):
        channel.response(0.0021, 0)
    with pytest.raises(ValueError, match="part of the file"):
        channel.set_speeds_kmh(3)


def test_a_single_time_stands_still(tmp_path):
    channel = stored(tmp_path, gains=START[None], time_step=None, first_time=None)
    assert channel.remaining == np.inf
    assert nmse_db(channel.response(1e4, 0)[0, 0], START.sum(1).T) < -45
    assert nmse_db(channel(np.ones((999, 3)))[-1], START.sum((0, 1))) < -45


@pytest.mark.parametrize("delay", [3.0, -1.0, np.nan])
def test_paths_of_no_power_may_have_any_delay(delay, tmp_path):
    gains = np.pad(FIELDS["gains"], [(0, 0), (0, 0), (0, 1), (0, 0)])
    padded = stored(tmp_path, gains=gains, delays=np.c_[DELAYS, [delay] * 3])
    np.testing.assert_allclose(padded(SENT), stored(tmp_path)(SENT), atol=1e-5)


def test_other_formats(tmp_path):
    savemat(tmp_path / "cell.mat", FIELDS)
    savemat(tmp_path / "one_antenna.mat", FIELDS | {"gains": FIELDS["gains"][..., 0]})
    with h5py.File(tmp_path / "cell.h5", "w") as file:
        file.update(FIELDS)
    expected = stored(tmp_path)(SENT)
    for name, n_rx in (("cell.mat", 5), ("one_antenna.mat", 1), ("cell.h5", 5)):
        channel = pm.CellChannel.from_file(tmp_path / name, RATE, snr_db=np.inf)
        np.testing.assert_allclose(channel(SENT), expected[:, :n_rx], atol=1e-5)


@pytest.mark.parametrize(
    ("changes", "phrase"),
    [
        ({"delays": None}, "it has gains, time_step, first_time. Save gains"),
        ({"delays": DELAYS.T}, "reorder the axes"),
        ({"gains": FIELDS["gains"][..., None]}, "reorder the axes"),
        ({"gains": FIELDS["gains"] * np.nan}, "gains contains NaN"),
        ({"delays": -DELAYS}, "not negative"),
        ({"delays": DELAYS * 1e9}, "give delays in seconds"),
        ({"time_step": 0}, "positive number of seconds"),
        ({"time_step": [1, 2]}, "one number"),
        ({"first_time": 1}, "save first_time = 0"),
        ({"first_time": -1}, "save first_time = 0"),
    ],
)
def test_bad_files(changes, phrase, tmp_path):
    with pytest.raises(ValueError, match=phrase):
        stored(tmp_path, **changes)


@pytest.mark.parametrize(
    ("mistake", "phrase"),
    [
        (lambda: drawn(powers_db=[0, 3]), "powers_db has 2 values; give one for each of 3 users"),
        (lambda: drawn(speeds_kmh=-1), "speeds_kmh must be .* from 0"),
        (lambda: drawn(delay_spreads=100), "delay_spreads in seconds"),
        (lambda: drawn(delay_spreads=0.1), "give delays in seconds"),
        (lambda: drawn(carrier_frequency=3.5), "carrier_frequency in Hz"),
        (lambda: drawn(angles_deg=[0, np.nan, 0]), "angles_deg contains NaN"),
        (lambda: drawn(snr_db=np.nan), "snr_db must be"),
        (lambda: pm.CellChannel(5, 3, 0), "sample_rate in Hz"),
        (lambda: drawn()(SENT.T), r"\(samples, 3\), not \(3, 3000\)"),
        (lambda: drawn().response(0, 3.5e9), "counted from the carrier"),
        (lambda: drawn().response(np.zeros((2, 2)), 0), "flat list"),
        (lambda: drawn().response(np.zeros(10**5), np.zeros(10**5)), "smaller pieces"),
    ],
)
def test_bad_arguments(mistake, phrase):
    with pytest.raises(ValueError, match=phrase):
        mistake()


THEIRS = gaussian(RNG, 3000, 4)


def test_neighbours_add_to_the_same_channel_and_noise():
    plain, crowded, silent = drawn(snr_db=10), drawn(snr_db=10, neighbours=4), drawn(snr_db=10, neighbours=4)
    expected = plain(SENT)
    np.testing.assert_array_equal(silent(SENT, 0 * THEIRS), expected)
    alone = drawn(neighbours=4)(0 * SENT, THEIRS)
    np.testing.assert_allclose(crowded(SENT, THEIRS), expected + alone, atol=1e-5)
    np.testing.assert_array_equal(crowded.response([0.01], [1e5]), plain.response([0.01], [1e5]))
    assert nmse_db(drawn(neighbours=3)(0 * SENT, SENT), drawn()(SENT)) > 0  # Their paths are their own.


def test_neighbours_have_their_power_and_stand_at_an_angle_from_our_users():
    options = {"angles_deg": [-40, 10], "spreads_deg": 0, "speeds_kmh": 3000, "snr_db": np.inf}
    for neighbour, angle in enumerate([-25, 25, -25]):
        channel = pm.CellChannel(
            4, 2, 1e5, neighbours=3, neighbour_power_db=-6, neighbour_angle_deg=15, **options
        )
        received = channel(np.zeros((3000, 2)), np.ones((3000, 1)) * np.eye(3)[neighbour])[50:]
        step = np.exp(-1j * np.pi * np.sin(np.radians(angle)))
        np.testing.assert_allclose(received[:, 1:], received[:, :-1] * step, atol=1e-4)
        assert 10 * np.log10(np.mean(abs(received) ** 2)) == pytest.approx(-6, abs=1.5)


def test_moving_the_neighbours_does_not_start_their_fading_anew():
    moved = drawn(neighbours=4)
    moved(SENT[:1000], THEIRS[:1000])
    moved.set_neighbour_power_db(5)
    moved.set_neighbour_angle_deg(-20)
    always = drawn(neighbours=4, neighbour_power_db=5, neighbour_angle_deg=-20)(SENT, THEIRS)
    np.testing.assert_allclose(moved(SENT[1000:], THEIRS[1000:]), always[1000:], atol=1e-4)


@pytest.mark.parametrize(
    ("neighbours", "theirs", "phrase"),
    [(0, THEIRS, "has no neighbours"), (4, None, "not None"), (4, THEIRS[1:], r"\(3000, 4\), not \(2999")],
)
def test_wrong_samples_of_neighbours_are_refused(neighbours, theirs, phrase):
    with pytest.raises(ValueError, match=phrase):
        drawn(neighbours=neighbours)(SENT, theirs)

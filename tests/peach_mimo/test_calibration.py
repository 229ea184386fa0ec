"""Reciprocity calibration: the solver against the Cramér-Rao bound, the sounding, and the file."""

import numpy as np
import pytest

import peach_mimo as pm

pytestmark = pytest.mark.filterwarnings("error")


def gaussian(rng, *shape):
    return rng.standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2)


def array(rng, rows, columns, reach=np.inf, exponent=2):
    """M without noise, NaN beyond the reach; and the true coefficients."""
    n_rx = rows * columns
    places = (np.arange(rows)[:, None] + 1j * np.arange(columns)).ravel()
    distances = abs(places[:, None] - places) + np.eye(n_rx)
    turns = rng.random((n_rx, n_rx))
    coupling = np.exp(2j * np.pi * (turns + turns.T)) / distances**exponent
    t, r = 10 ** (rng.standard_normal((2, n_rx)) / 20) * np.exp(2j * np.pi * rng.random((2, n_rx)))
    M = np.where(distances <= reach, r[:, None] * coupling * t, np.nan)
    np.fill_diagonal(M, np.nan)
    return M, t / r


def error(c, true):
    """The mean power of the relative error, apart from a common factor on each carrier."""
    ratios = c / true
    return np.mean(abs(ratios / ratios.mean(axis=-1, keepdims=True) - 1) ** 2)


def bound(M, noise):
    """log(M_ij / M_ji) measures log c_j − log c_i, with the variance noise · (1 / |M_ij|² + 1 / |M_ji|²)."""
    weights = np.nan_to_num(1 / (abs(M) ** -2 + abs(M.T) ** -2)) / noise
    return np.trace(np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights, 1e-10)) / len(M)


@pytest.mark.parametrize("scale", [1e-200, 1e-9, 1, 1e200])
def test_exact_without_noise_at_any_scale(scale):
    rng = np.random.default_rng(0)
    M, true = np.empty((2, 3, 10, 10), complex), np.empty((2, 3, 10), complex)
    for index in np.ndindex(2, 3):
        M[index], true[index] = array(rng, 2, 5)
    M[rng.random(M.shape) < 0.2] = np.nan
    M[..., range(10), range(10)] = 1e6
    c = pm.reciprocity_calibration(M * scale)
    assert error(c, true) < 1e-20
    assert np.allclose(np.mean(abs(c) ** 2, axis=-1), 1)
    assert np.isclose(np.angle(c[0, 0, 0]), 0)


@pytest.mark.parametrize(
    ("rows", "columns", "reach", "exponent", "snr_db", "limit_db"),
    [
        (1, 64, 1, 2, 30, 0.7),
        (1, 64, 3, 2, 30, 0.7),
        (1, 128, 2, 2, 30, 0.7),
        (8, 8, 1.5, 2, 20, 0.7),
        (8, 8, np.inf, 0, 10, 1),
        (1, 64, np.inf, 3, 30, 2),  # Most pairs are noise, which the bound counts as information.
    ],
)
def test_error_is_near_the_cramer_rao_bound(rows, columns, reach, exponent, snr_db, limit_db):
    rng, noise = np.random.default_rng(1), 10 ** (-snr_db / 10)
    M, true = array(rng, rows, columns, reach, exponent)
    trials = [pm.reciprocity_calibration(M + noise**0.5 * gaussian(rng, *M.shape)) for _ in range(100)]
    assert abs(10 * np.log10(error(np.array(trials), true) / bound(M, noise))) < limit_db


def test_common_phase_is_continuous_while_the_antennas_differ_in_delay():
    rng = np.random.default_rng(2)
    M, _ = array(rng, 1, 12)
    delays = np.exp(2j * np.pi * np.outer(np.arange(52), rng.uniform(-1, 1, 12)) / 64)
    c = pm.reciprocity_calibration(M * delays[:, None] * gaussian(rng, 52, 1, 1))
    assert abs(np.diff(c, axis=0)).max() < 0.25


@pytest.mark.parametrize("carriers", [1, 20])
@pytest.mark.parametrize("fault", ["unmeasured", "zeros", "noise", "own noise", "mute", "deaf"])
def test_a_dead_antenna_gets_zero_and_spoils_nothing(fault, carriers):
    rng, noise = np.random.default_rng(3), 1e-4
    clean, true = array(rng, 4, 5, reach=2)
    noises = noise**0.5 * gaussian(rng, carriers, 20, 20) + 0 * clean
    M = clean + noises
    left = {"unmeasured": np.nan, "zeros": 0, "own noise": 5}.get(fault, 1) * noises
    if fault != "mute":
        M[:, 7] = left[:, 7]
    if fault != "deaf":
        M[:, :, 7] = left[:, :, 7]
    with pytest.warns(UserWarning, match=r"antennas \[7\] have no two-way measurement above the noise,"):
        c = pm.reciprocity_calibration(M)
    live = np.arange(20) != 7
    assert not c[:, 7].any()
    assert error(c[:, live], true[live]) < 2 * bound(clean[live][:, live], noise)


def test_a_carrier_without_measurements_is_zero():
    M, true = array(np.random.default_rng(4), 1, 3)
    with pytest.warns(UserWarning, match="on some carriers"):
        c = pm.reciprocity_calibration([M, M * np.nan, M])
    assert not c[1].any()
    assert error(c[::2], true) < 1e-20


@pytest.mark.parametrize("between", ["one way", "noise"])
def test_groups_are_named(between):
    rng = np.random.default_rng(5)
    M, _ = array(rng, 1, 7)
    if between == "noise":
        M[:3, 3:] = M[3:, :3] = 0
    else:
        M[:3, 3:] = np.nan
    with pytest.raises(ValueError, match=r"2 groups .*: \[0, 1, 2\], \[3, 4, 5, 6\]"):
        pm.reciprocity_calibration(M + 1e-3 * gaussian(rng, 7, 7))


@pytest.mark.parametrize(
    ("M", "phrase"),
    [
        (np.ones(4), "must have shape"),
        (np.ones((3, 4)), "must have shape"),
        (np.ones((0, 4, 4)), "must have shape"),
        ([[1]], "at least 2 antennas"),
        ("M", "array of numbers"),
        (np.eye(4), "no two antennas"),
        (gaussian(np.random.default_rng(6), 10, 8, 8), "no two antennas"),
    ],
)
def test_bad_measurements_are_refused(M, phrase):
    with pytest.raises(ValueError, match=phrase):
        pm.reciprocity_calibration(M)


def test_radios_have_gains_on_both_sides():
    radios = pm.ArrayImpairments(2000, 1e6, gain_spread_db=1, random_phases=True, seed=3)
    x = gaussian(np.random.default_rng(7), 5, 2000)
    assert np.allclose(radios(x), x * radios.receive_gains, atol=1e-5)
    assert np.allclose(radios.transmit(x), x * radios.transmit_gains, atol=1e-5)
    for gains in (radios.receive_gains, radios.transmit_gains):
        assert np.std(20 * np.log10(abs(gains))) == pytest.approx(1, abs=0.05)
        assert abs(gains.mean()) < 0.1
    assert abs(np.mean(radios.transmit_gains / radios.receive_gains)) < 0.1
    assert np.array_equal(pm.ArrayImpairments(2000, 1e6).transmit(x), x.astype(np.complex64))


FRAME = pm.OFDMFrame(pm.identity_pilots(2), 4)


def heard(sounding, delay=0, noise_db=-40, **faults):
    """What an array receives of its sounding, and its true coefficients."""
    radios = pm.ArrayImpairments(
        sounding.n_rx, 1e6, gain_spread_db=1, random_phases=True, coupling_noise_db=noise_db, **faults
    )
    sent = np.pad(sounding.samples(), ((delay, 0), (0, 0)))
    return radios.couple(sent), radios.transmit_gains / radios.receive_gains


@pytest.mark.parametrize("delay", [0, 37, 160, 511])
def test_sounding_measures_each_pair_with_its_echo(delay):
    rng, sounding = np.random.default_rng(8), pm.ArraySounding(FRAME, 5, peak=0.5)
    taps = np.zeros((4, 5, 5), complex)
    taps[0], taps[3] = gaussian(rng, 5, 5), 0.3 * gaussian(rng, 5, 5)
    taps[0] += 1000 * np.eye(5)  # A radio leaks into its own receiver.
    taps[:, 1, 4] = 0
    sent = sounding.samples()
    assert np.isclose(abs(sent).max(), 0.5)
    assert np.count_nonzero(sent, axis=1).max() == 1
    received = sum(np.pad(sent, ((delay + lag, 3 - lag), (0, 0))) @ taps[lag].T for lag in (0, 3))
    expected = FRAME.response(taps[None])[0]
    expected[:, range(5), range(5)] = expected[:, 1, 4] = np.nan
    M = sounding.measure(1e-9 * (received + 1e-4 * gaussian(rng, *received.shape)))
    assert np.allclose(1e9 * M, expected, atol=3e-3, equal_nan=True)


@pytest.mark.parametrize(("n_rx", "noise_db"), [(2, -30), (16, -40), (64, -40), (64, -25)])
def test_sounding_calibrates_near_the_bound(n_rx, noise_db):
    sounding = pm.ArraySounding(FRAME, n_rx)
    received, true = heard(sounding, 100, noise_db, carrier_offset_hz=5e3, dc_db=-10)
    c = pm.reciprocity_calibration(sounding.measure(received))
    clean = sounding.measure(heard(sounding, 0, None)[0])[0]
    energy = np.sum(abs(sounding.samples()[32:160, 0]) ** 2) / FRAME.carriers  # of a pair, on a carrier
    noise = 10 ** (noise_db / 10) / energy
    assert abs(10 * np.log10(error(c, true) / bound(clean, noise))) < 2


def test_calibrated_beams_match_ideal_radios_and_uncalibrated_ones_fail():
    radios = pm.ArrayImpairments(64, 1e6, gain_spread_db=1, random_phases=True)
    sounding = pm.ArraySounding(FRAME, 64)
    c = pm.reciprocity_calibration(sounding.measure(radios.couple(sounding.samples())))
    H = gaussian(np.random.default_rng(12), FRAME.carriers, 8, 64)  # on the air, (carriers, users, antennas)

    def sinr_db(believed, actual):
        """Each user's, with zero forcing at a total power 15 dB above the noise."""
        weights = np.linalg.pinv(believed)
        powers = abs(actual @ weights / np.linalg.norm(weights, axis=(1, 2), keepdims=True)) ** 2
        wanted = np.einsum("kuu->ku", powers)
        return np.mean(10 * np.log10(wanted / (powers.sum(axis=2) - wanted + 10**-1.5)), axis=0)

    uplink, downlink, ideal = H * radios.receive_gains, H * radios.transmit_gains, sinr_db(H, H)
    assert (sinr_db(c[:, None] * uplink, downlink) > ideal - 0.5).all()
    assert (sinr_db(uplink, downlink) < ideal - 20).all()


def test_sounding_survives_a_dead_first_antenna():
    sounding = pm.ArraySounding(FRAME, 8)
    received, true = heard(sounding, 160)
    received[160:320] = 0.01 * gaussian(np.random.default_rng(9), 160, 8)
    with pytest.warns(UserWarning, match=r"antennas \[0\]"):
        c = pm.reciprocity_calibration(sounding.measure(received))
    assert error(c[:, 1:], true[1:]) < 2e-3


@pytest.mark.parametrize("n_rx", [2, 5, 16])
def test_a_sounding_out_of_range_is_refused(n_rx):
    sounding = pm.ArraySounding(FRAME, n_rx, max_delay=100)
    for delay in range(101, 900, 13):
        with pytest.raises(ValueError, match="no sounding begins within max_delay = 100"):
            sounding.measure(heard(sounding, delay)[0])


@pytest.mark.parametrize("n_rx", [5, 16])
def test_clipping_and_swapped_cables_are_named(n_rx):
    sounding = pm.ArraySounding(FRAME, n_rx)
    received, _ = heard(sounding, 20)
    with pytest.raises(ValueError, match="clipped at the antennas"):
        sounding.measure(received.view(np.float32).clip(-0.4, 0.4).view(np.complex64))
    received[:, [1, 3]] = received[:, [3, 1]]
    with pytest.raises(ValueError, match="not reciprocal"):
        pm.reciprocity_calibration(sounding.measure(received))


def test_bad_soundings_are_refused():
    sounding = pm.ArraySounding(FRAME, 3)
    sent = sounding.samples()
    for samples, phrase in [
        (sent[1:], "shape"),
        (sent.T, "shape"),
        (sent * np.nan, "NaN"),
        (0 * sent, "no sounding"),
    ]:
        with pytest.raises(ValueError, match=phrase):
            sounding.measure(samples)
    with pytest.raises(ValueError, match="OFDMFrame"):
        pm.ArraySounding(pm.SingleCarrierFrame(pm.identity_pilots(2), 100), 3)


def test_coupling_does_not_depend_on_the_pieces():
    x = gaussian(np.random.default_rng(10), 30, 4)
    whole, pieces = (
        pm.ArrayImpairments(4, 1e6, random_phases=True, spur_db=0, spur_offset_hz=1e4) for _ in "ab"
    )
    assert np.allclose(whole.couple(x), np.vstack([pieces.couple(x[:7]), pieces.couple(x[7:])]), atol=1e-6)


@pytest.mark.parametrize("shape", [(5,), (3, 5)])
def test_file_round_trip_and_a_refused_save(shape, tmp_path):
    path, c = tmp_path / "array.cal", gaussian(np.random.default_rng(11), *shape)
    pm.save_calibration(path, c)
    for bad, phrase in [(c * np.nan, "NaN"), (np.ones((2, 2, 2)), "shape"), ([], "shape")]:
        with pytest.raises(ValueError, match=phrase):
            pm.save_calibration(path, bad)
    assert np.array_equal(pm.load_calibration(path), c)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("write", "phrase"),
    [
        (lambda path: pm.save_link(path, pm.paper_link(4, 2)), "not a whole gr-peach calibration"),
        (lambda path: path.write_bytes(path.read_bytes()[:-30]), "not a whole gr-peach calibration"),
        (lambda path: np.savez(path, c=np.ones(3)), "not a whole gr-peach calibration"),
        (lambda path: np.savez(path, format="gr-peach calibration", version=2), "version 2.*upgrade"),
        (lambda path: np.savez(path, format="gr-peach calibration", version=1), "'coefficients' is missing"),
    ],
)
def test_other_files_are_refused(write, phrase, tmp_path):
    pm.save_calibration(path := tmp_path / "array.npz", np.ones(3))
    write(path)
    with pytest.raises(ValueError, match=f"array.npz: .*{phrase}"):
        pm.load_calibration(path)

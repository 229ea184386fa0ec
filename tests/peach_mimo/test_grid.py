"""The grid estimator, on the shared cells and on channels and patterns of the tests' own."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import peach_mimo as pm
from peach_mimo.grid.joint import Degree, Measurement, solve
from peach_mimo.grid.learner import GridLearner
from peach_mimo.grid.pilots import Layout
from support import urban
from support.cells import db
from support.grids import PATTERNS, Paths, pattern, received, user_nmse_db
from support.naive import gaussian

AT_MOST = {  # NMSE in dB at slot 10, for an SNR of −10, 0 and 10 dB
    "umi_3": (-19.0, -26.9, -35.3),
    "umi_30": (-19.5, -27.0, -35.1),
    "uma_120": (-15.5, -22.9, -29.8),
}


@pytest.mark.parametrize("shuffled", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("snr_db", [-10, 0, 10])
@pytest.mark.parametrize("name", AT_MOST)
def test_the_shared_cells(name, snr_db, shuffled):
    cell = urban.Cell(name)
    if shuffled:
        gains, order = cell.gains, np.random.default_rng(0).permutation(64)
        cell.gains = lambda times: gains(times)[..., order]
    first, later = urban.score(pm.GridEstimator(n_rx=64, n_tx=8), cell, snr_db, seed=shuffled)
    assert later[0] <= AT_MOST[name][snr_db // 10 + 1]
    assert first[1] <= 1
    assert later[1] <= (0.5 if snr_db <= 0 else 1)
    assert max(abs(first[2]), abs(later[2])) <= 3


CURVED = pytest.mark.xfail(
    strict=True, reason="one strong user gains 4.2 dB: two patches do not show curvature"
)


@pytest.mark.parametrize(
    ("name", "snr_db"),
    [("umi_3", -10), ("umi_3", 10)]
    + [pytest.param("uma_120", snr_db, marks=pytest.mark.slow) for snr_db in (-10, 0)]
    + [pytest.param("uma_120", 10, marks=[pytest.mark.slow, CURVED])],
)
def test_weak_users_beside_ones_that_are_20_db_stronger(name, snr_db):
    cell = urban.Cell(name)
    gains, estimator = cell.gains, pm.GridEstimator(64, 8)
    cell.gains = lambda times: gains(times) * np.array([10, 1, 1, 10, 1, 10, 10, 1])[:, None, None]
    for Y, pilots, H, _ in urban.slots(cell, snr_db, 3):
        # Least squares despreads patches of 2 x 4 elements, and is linear in time through the two.
        matched = (Y[..., None] * pilots.conj()[:, :, None])[[2, 3, 10, 11]].reshape(2, 2, 72, 4, 64, 8)
        early, late = np.repeat(matched.sum((1, 3)) / 8, 4, 1)
        plain = early + (late - early) * ((np.arange(14) - 2.5) / 8)[:, None, None, None]
        ours = estimator(Y, pilots).H
        for symbols in slice(None), [2, 3, 10, 11]:
            assert (
                user_nmse_db(ours[symbols], H[symbols]) <= user_nmse_db(plain[symbols], H[symbols]) - 5
            ).all()


def run(estimator, paths, name, noise, count, carriers=120):
    """Each user's NMSE in dB on its own part of the band, and the last estimate."""
    rng = np.random.default_rng(1)
    for seed in range(count):
        pilots, H = pattern(name, carriers, len(paths.delays), seed), paths(14, carriers)
        estimate = estimator(received(H, pilots, noise, rng), pilots)
    served = pilots.any(0)[:, None] if name == "parts of the band" else np.ones((1, 1, 1), bool)
    errors = np.where(served, abs(estimate.H - H) ** 2, 0).sum()
    stated_db = db(np.where(served, estimate.error_variance, 0).mean() * H.size / errors)
    return user_nmse_db(estimate.H, H, served), stated_db, estimate


@pytest.mark.parametrize("name", PATTERNS)
def test_any_orthogonal_pattern(name):
    estimator, paths = pm.GridEstimator(16, 4), Paths(16, 4)
    first, *_ = run(estimator, paths, name, 1.0, 1)
    later, stated_db, estimate = run(estimator, paths, name, 1.0, 8)
    assert first.max() < -5
    assert later.max() < min(-12, first.max() - 1)
    assert abs(stated_db) < 3
    assert estimate.noise == pytest.approx(1, rel=0.1)


@pytest.mark.parametrize("name", ["one at a time", "cover codes", "scattered"])
@pytest.mark.parametrize("snr_db", [30, 60])
def test_there_is_no_floor_at_a_high_snr(name, snr_db):
    errors, *_ = run(pm.GridEstimator(8, 4), Paths(8, 4, doppler=0), name, 10 ** (-snr_db / 10), 4)
    assert errors.max() < -snr_db - 3


def test_a_wide_band_is_estimated_in_tiles_without_seams():
    paths, rng, pilots = Paths(8, 2), np.random.default_rng(0), pattern("cover codes", 3276, 2)
    H = paths(14, 3276)
    errors = (abs(pm.GridEstimator(8, 2)(received(H, pilots, 0.1, rng), pilots).H - H) ** 2).mean((0, 2, 3))
    assert db(errors.mean()) < -22
    assert db(errors.max()) < -10


@pytest.mark.parametrize("moving", [False, True])
@pytest.mark.parametrize(
    ("n_rx", "snr_db", "told"), [(16, -5, False), (2, 10, False), (64, 30, False), (16, 10, True)]
)
@pytest.mark.parametrize("name", ["full symbols", "combs", "cover codes"])
def test_on_white_channels_it_is_no_worse_than_least_squares(name, n_rx, snr_db, told, moving):
    rng, noise = np.random.default_rng(0), 10 ** (-snr_db / 10)
    estimator = pm.GridEstimator(n_rx, 4, noise if told else None)
    for seed in range(3):
        pilots, H = (
            pattern(name, seed=seed),
            gaussian(rng, 14 if moving else 1, 120, n_rx, 4) * np.ones((14, 1, 1, 1)),
        )
        Y, own = received(H, pilots, noise, rng), pilots[:, :, None] != 0
        plain = Y[..., None] * pilots.conj()[:, :, None]
        if name == "full symbols":
            plain = plain.sum(0) / 4
        elif name == "cover codes":
            plain = plain.reshape(14, 30, 2, 2, n_rx, 4).mean(2, keepdims=True).repeat(2, 2).reshape(H.shape)
        assert (user_nmse_db(estimator(Y, pilots).H, H, own) <= user_nmse_db(plain, H, own) + 0.05).all()


def test_the_polynomial_converges_to_the_dense_mmse_estimate():
    paths, rng = Paths(3, 4, delay=0.08, doppler=0.01), np.random.default_rng(0)
    pilots, symbols = pattern("cover codes", 24), np.array([2, 11])
    learner = GridLearner(3, Degree())
    learner.layout = Layout(pilots[symbols], symbols, 14)
    for _ in range(3):
        Y = received(paths(14, 24), pilots, 0.01, rng)
        list(learner.estimate(Y[None, symbols].astype(np.complex64), 0.01))
    models, columns = learner.models, []
    for user, model in enumerate(models):
        frequency = model.frequency.everywhere[-24:] if user < 2 else model.frequency.everywhere[:24]
        basis = np.einsum("ti,fj,am->tfaijm", model.time.everywhere, frequency, model.antennas)
        columns.append((pilots[..., user, None, None, None, None] * basis).reshape(Y.size, -1))
    matrix, variances = np.hstack(columns), np.concatenate([model.snrs.ravel() for model in models])
    best = np.linalg.solve(
        matrix.conj().T @ matrix + np.diag(1 / variances), matrix.conj().T @ Y.ravel() / 0.1
    )

    def distance(degree):
        phi = Measurement(learner.layout, models)
        found, _ = solve(phi, (Y[None, symbols] / 0.1).astype(np.complex64), Degree(degree))
        return np.linalg.norm(found.view(np.complex64)[0] - best)

    distances = [distance(degree) for degree in (0, 1, 3, 30)]
    assert (np.diff(distances) < 0).all()
    assert distances[-1] < 1e-4 * np.linalg.norm(best)


@pytest.mark.parametrize("change", ["joins", "moves", "phases", "noise"])
def test_a_change_costs_nothing_against_least_squares_and_is_reported(change):
    paths, other, rng = Paths(16, 4), Paths(16, 4, seed=1), np.random.default_rng(0)
    estimator, pilots, turns = pm.GridEstimator(16, 4), pattern("combs"), 1j ** rng.integers(4, size=(16, 1))
    for number in range(24):
        H, after = paths(14, 120), number >= 20
        if change == "joins" and not after:
            H[..., 1] = 0
        elif change == "moves" and after:
            H[..., 1] = other(14, 120)[..., 1]
        elif change == "phases" and after:
            H *= turns
        noise = 0.5 if change == "noise" and after else 0.05
        estimate = estimator(received(H, pilots, noise, rng), pilots)
        if after:
            assert user_nmse_db(estimate.H, H).max() < db(noise) - 5
            assert estimate.noise == pytest.approx(noise, rel=0.15)
        if change != "noise":
            assert estimate.changed.tolist() == [
                number == 20 and (user == 1 or change == "phases") for user in range(4)
            ]
    assert change == "noise" or estimator.restarts[1] == 1


def test_one_odd_grid_does_not_cost_what_was_learned():
    errors, pilots = [], pattern("combs")
    for glitch in (False, True):
        paths, rng, estimator = Paths(16, 4), np.random.default_rng(0), pm.GridEstimator(16, 4)
        for number in range(22):
            H = paths(14, 120)[:, :, :: -1 if glitch and number == 20 else 1]
            estimate = estimator(received(H, pilots, 0.5, rng), pilots)
        errors.append(user_nmse_db(estimate.H, H))
    assert estimator.restarts.all()
    assert (errors[1] - errors[0]).max() < 0.5


def test_patterns_may_take_turns_and_users_may_pause():
    paths, rng, estimator, errors = Paths(16, 4), np.random.default_rng(0), pm.GridEstimator(16, 4), []
    powers = []  # of the user who pauses, in the grids where it sends
    for number in range(24):
        pilots, H = np.roll(pattern("combs"), number % 2, 1) * [1, 1, 1, number % 3 > 0], paths(14, 120)
        estimate = estimator(received(H, pilots, 1.0, rng), pilots)
        errors.append(user_nmse_db(estimate.H, H)[:3])
        powers += [np.mean(abs(H[..., 3]) ** 2)] * (number % 3 > 0)
        if number == 9:
            assert not estimate.H[..., 3].any()
            assert estimate.error_variance[..., 3].mean() == pytest.approx(np.mean(powers), rel=0.2)
    assert np.mean(errors[-2:]) < np.mean(errors[:2]) - 2


@given(
    st.integers(1, 5),
    st.integers(1, 3),
    st.integers(1, 30),
    st.sampled_from([1e-12, 1, 1e12]),
    st.sampled_from([None, 0, 0.01]),
)
def test_small_sizes_any_scale_and_bad_grids(n_rx, n_tx, carriers, scale, noise):
    paths, rng, pilots = (
        Paths(n_rx, n_tx, doppler=0),
        np.random.default_rng(0),
        pattern("one at a time", carriers, n_tx),
    )
    estimator = pm.GridEstimator(n_rx, n_tx, noise and noise * scale**2)
    for _ in range(3):
        H = paths(14, carriers)
        Y = received(H, pilots, 0.01, rng) * scale
        assert np.isnan(estimator(np.nan * Y, pilots).H).all()
        assert not estimator(0 * Y, pilots).H.any()
        Y[~pilots.any(2)] = np.nan  # What is not a pilot is never looked at.
        estimate = estimator(Y, pilots)
        assert np.mean(abs(estimate.H / scale - H) ** 2) < 0.05
        assert np.broadcast_shapes(estimate.error_variance.shape, H.shape) == H.shape
        assert np.isfinite(estimate.error_variance).all()


@pytest.mark.parametrize(
    ("pilots", "message"),
    [
        (np.zeros((14, 120, 4)), "all zero"),
        (np.nan * pattern("combs"), "write 0 where"),
        (pattern("combs")[..., :3], "n_tx = 4"),
        (pattern("combs")[:, :100], r"= \(14, 100, 2\) to suit the pilots"),
    ],
)
def test_errors_name_the_cause_and_leave_the_estimator_whole(pilots, message):
    estimator, good = pm.GridEstimator(2, 4), pattern("combs")
    Y = received(np.ones((14, 120, 2, 4)), good, 1e-4, np.random.default_rng(0))
    estimator(Y, good)
    with pytest.raises(ValueError, match=message):
        estimator(Y, pilots)
    np.testing.assert_allclose(estimator(Y, good).H, 1, atol=0.05)


def slow_paths(n_rx, doppler_hz, seed=0):
    """One user with 30 paths on 48 carriers: a function from the slot's number to (14, 48, n_rx, 1)."""
    rng = np.random.default_rng(seed)
    arrays = np.exp(1j * np.pi * np.outer(rng.normal(0.3, 0.15, 30), np.arange(n_rx))) * gaussian(rng, 30, 1)
    echoes = np.exp(-2j * np.pi * np.outer(np.arange(48) * 30e3, rng.exponential(100e-9, 30)))
    turns = 2j * np.pi * doppler_hz * np.cos(rng.uniform(0, 7, 30)) / 28e3
    return lambda slot: (
        np.exp(np.outer(14 * slot + np.arange(14), turns))[:, None] * echoes @ arrays / 30**0.5
    )[..., None]


def scored_slots(channel, slots, noise):
    """The measured and the stated error at the pilots of each slot, over the noise, in dB."""
    rng, pilots = np.random.default_rng(1), np.isin(np.arange(14), (2, 11))[:, None, None] * np.ones((48, 1))
    estimator, scores = pm.GridEstimator(channel(0).shape[2], 1), []
    for H in map(channel, range(slots)):
        estimate = estimator(H[..., 0] + noise**0.5 * gaussian(rng, *H.shape[:3]), pilots)
        errors = abs(estimate.H - H) ** 2, estimate.error_variance
        scores.append([db(each[[2, 11]].mean() / noise) for each in errors])
    return np.transpose(scores)


def test_a_slowly_fading_user_stays_well_estimated():
    measured, stated = scored_slots(slow_paths(32, 10), 160, 0.1)
    assert measured[120:].mean() < measured[8:16].mean() + 1
    assert abs(stated - measured)[120:].mean() < 3


def test_new_echoes_are_taken_up_by_an_old_model():
    old, new = slow_paths(8, 0), slow_paths(8, 0, seed=1)
    measured, stated = scored_slots(lambda slot: old(slot) + 0.3 * (slot >= 100) * new(slot), 112, 0.03)
    assert measured.max() < 0
    assert (measured - stated)[108:].max() < 3


@pytest.mark.parametrize("gain", [0, 0.7])
def test_a_notch_is_not_taken_for_noise(gain):
    paths, notch = slow_paths(8, 300), np.where(np.arange(48) == 20, gain, 1)[:, None, None]
    assert scored_slots(lambda slot: paths(slot) * notch, 8, 1e-4)[0].max() < 0


def test_reprs_have_sizes_and_settings():
    estimator, pilots = pm.GridEstimator(2, 4, noise=0.5, degree=3), pattern("combs")
    assert repr(pm.GridEstimator(2, 4)) == "GridEstimator(2 x 4)"
    assert repr(estimator) == "GridEstimator(2 x 4, noise=0.5, degree=3)"
    assert repr(estimator(np.ones((14, 120, 2)), pilots)) == "GridEstimate(14 symbols, 120 carriers, 2 x 4)"

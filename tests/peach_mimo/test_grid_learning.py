"""What the grid estimator learns belongs to the user, is honest, and takes bounded memory."""

import pickle
import warnings

import numpy as np
import pytest

import peach_mimo as pm
from peach_mimo.grid import user as learning
from peach_mimo.grid.joint import Degree
from peach_mimo.grid.learner import GridLearner
from peach_mimo.grid.pilots import Layout
from support import python, shared, urban
from support.cells import db
from support.grids import Paths, pattern, received, user_nmse_db
from support.naive import gaussian

SCHEDULED = {"umi_3": (-15.0, -23.0), "umi_30": (-15.5, -23.2), "uma_120": (-12.4, -19.6)}  # at −10 and 0 dB


@pytest.mark.parametrize("snr_db", [-10, pytest.param(0, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", SCHEDULED)
def test_new_prbs_and_ports_in_every_slot(name, snr_db):
    """The limits are those of a prototype that is told the noise, and refits 16 allocations in each slot."""
    nmse = urban.schedule(pm.GridEstimator(64, 8), urban.Cell(name), snr_db)
    assert nmse.mean() <= SCHEDULED[name][snr_db == 0]


@pytest.mark.parametrize(
    "snr_db", [45, *(pytest.param(each, marks=pytest.mark.slow) for each in (-10, 5, 20, 30))]
)
@pytest.mark.parametrize("name", SCHEDULED)
def test_each_users_stated_error_is_within_3_db(name, snr_db):
    estimator, errors = pm.GridEstimator(64, 8), []
    for Y, pilots, H, _ in urban.slots(urban.Cell(name), snr_db, 24):
        estimate = estimator(Y, pilots)
        errors.append([each.mean((0, 1, 2)) for each in (estimate.error_variance, abs(estimate.H - H) ** 2)])
    stated, measured = db(np.mean(errors[8:], 0))
    assert abs(stated - measured).max() <= 3


def allocation(rng, carriers=120, n_tx=4):
    """Each user has a random comb on a random part of the band, or is silent."""
    pilots = pattern("combs", carriers, n_tx, rng.integers(2**30))[..., rng.permutation(n_tx)]
    for user, first in enumerate(rng.integers(carriers // 2, size=n_tx)):
        pilots[:, :first, user] = pilots[:, first + carriers // 2 :, user] = 0
    return pilots * np.r_[1, rng.random(n_tx - 1) < 0.7]


def test_statistics_outlast_allocations_patterns_and_silence():
    paths, rng, estimator = Paths(32, 4), np.random.default_rng(0), pm.GridEstimator(32, 4)
    for _ in range(20):
        pilots = allocation(rng)
        estimate = estimator(received(paths(14, 120), pilots, 2.0, rng), pilots)
        silent = ~pilots.any((0, 1))
        assert not estimate.H[..., silent].any()
    H, pilots = paths(14, 120), pattern("cover codes")
    Y = received(H, pilots, 2.0, rng)
    learned, new = (user_nmse_db(each(Y, pilots).H, H) for each in (estimator, pm.GridEstimator(32, 4)))
    assert (learned < new - 1).all()
    assert not estimator.restarts.any()


def test_statistics_outlast_a_whitening_filter():
    paths, rng, pilots, symbols = (
        Paths(32, 2),
        np.random.default_rng(0),
        pattern("combs", n_tx=2),
        np.r_[2, 11],
    )
    direction = np.linalg.qr(gaussian(rng, 32, 1))[0]
    whitener = np.eye(32) - 0.97 * direction @ direction.conj().T
    learners = [GridLearner(32, Degree()) for _ in range(2)]
    for learner in learners:
        learner.layout = Layout(pilots[symbols], symbols, 14)
    for _ in range(20):
        Y = received(paths(14, 120), pilots, 2.0, rng)
        list(learners[0].estimate(Y[None, symbols].astype(np.complex64), None))
    H = whitener @ paths(14, 120)
    Y = received(H, pilots, 2.0, rng)[None, symbols].astype(np.complex64)
    learned, new = (user_nmse_db(next(each.estimate(Y, None, whitener)).expanded(0), H) for each in learners)
    assert (learned < new - 1.5).all()


def test_a_grid_without_pilots_is_silence():
    paths, rng, estimator, pilots = (
        Paths(8, 4),
        np.random.default_rng(0),
        pm.GridEstimator(8, 4),
        pattern("combs"),
    )
    for _ in range(8):
        estimator(received(paths(14, 120), pilots, 0.1, rng), pilots)
    estimate = estimator(received(paths(14, 120), pilots * [1, 0, 0, 0], 0.1, rng), pilots * [1, 0, 0, 0])
    assert not estimate.H[..., 1:].any()
    np.testing.assert_allclose(estimate.error_variance[..., 1:], 1, rtol=0.4)


def after_a_gap(symbols, n_tx=2):
    """Each user's NMSE on a grid that comes so long after 16 others; and that of a new estimator."""
    paths, rng, pilots = Paths(32, n_tx), np.random.default_rng(0), pattern("combs", n_tx=n_tx)
    estimator = pm.GridEstimator(32, n_tx)
    for number in range(16):
        estimator(received(paths(14, 120), pilots, 2.0, rng), pilots, time=14 * number)
    H = paths(14, 120)
    Y = received(H, pilots, 2.0, rng)
    return user_nmse_db(estimator(Y, pilots, time=14 * 16 + symbols).H, H), user_nmse_db(
        pm.GridEstimator(32, n_tx)(Y, pilots).H, H
    )


def test_users_are_forgotten_after_a_long_silence():
    kept, new = after_a_gap(learning.LONGEST_SILENCE)
    assert (kept < new - 1.5).all()
    np.testing.assert_allclose(*after_a_gap(learning.LONGEST_SILENCE + 1), atol=0.2)


def test_after_a_gap_the_past_counts_for_less():
    """A user comes back 4 dB weaker, which contradicts nothing. While silent, its error is its power."""
    powers, pilots = [], pattern("combs", n_tx=2)
    for gap in (0, 20_000):
        rng, estimator, H = np.random.default_rng(0), pm.GridEstimator(16, 2), Paths(16, 2)(14, 120)
        for number in range(43):
            sent, gain = pilots * [1, number < 42], 0.4**0.5 if number >= 40 else 1
            estimate = estimator(received(gain * H, sent, 0.1, rng), sent, 14 * number + gap * (number >= 40))
        powers.append(estimate.error_variance[..., 1].mean() / np.mean(abs(H[..., 1]) ** 2))
    assert powers[0] > 0.85
    assert powers[1] < 0.65


def test_the_users_who_were_heard_longest_ago_go_first(monkeypatch):
    monkeypatch.setattr(learning, "MOST_SILENT_USERS", 2)
    paths, rng, estimator = Paths(4, 5), np.random.default_rng(0), pm.GridEstimator(4, 5)
    for user in range(5):
        pilots = pattern("combs", n_tx=1) * np.eye(5)[user]
        estimate = estimator(received(paths(14, 120), pilots, 0.1, rng), pilots)
    # A silent user's stated error is its power, as far as that is known.
    assert (estimate.error_variance[0, 0, 0, :4] > 0).tolist() == [False, False, True, True]


@pytest.mark.slow
@pytest.mark.parametrize("snr_db", [-5, 10, 35])
@pytest.mark.parametrize("n_rx", [2, 32])
@pytest.mark.parametrize("change", ["moves", "phases"])
def test_after_a_change_no_user_is_worse_than_least_squares(change, n_rx, snr_db):
    rng, noise, estimator = np.random.default_rng(n_rx), 10 ** (-snr_db / 10), pm.GridEstimator(n_rx, 4)
    old, new, turns = Paths(n_rx, 4, 2), Paths(n_rx, 4, 3, delay=0.06), np.exp(6j * rng.random((n_rx, 1)))
    for number in range(50):
        H, pilots = old(14, 120), allocation(rng) if n_rx > 2 else pattern("combs")
        if number >= 40:
            H = new(14, 120) if change == "moves" else H * turns
        own = pilots[:, :, None] != 0
        Y = received(H, pilots, noise, rng)
        estimates = estimator(Y, pilots).H, Y[..., None] * pilots.conj()[:, :, None]
        ours, plain = (np.where(own, abs(each - H) ** 2, 0).sum((0, 1, 2)) for each in estimates)
        assert (ours <= 1.01 * plain).all()


def test_a_user_that_fades_anew_in_each_grid_is_learned_in_the_end():
    rng = np.random.default_rng(0)
    echoes = np.exp(-2j * np.pi * np.outer(np.arange(48), np.arange(3)) / 64)
    learner, models, restarts = GridLearner(32, Degree()), [], 0
    learner.layout = Layout(np.ones((1, 48, 1), complex), np.array([0]), 1)
    for _ in range(80):
        grid = echoes @ gaussian(rng, 3, 32) + 0.03 * gaussian(rng, 48, 32)
        restarts += next(learner.estimate(grid[None, None].astype(np.complex64), None)).changed.sum()
        models += learner.models
    assert restarts <= 1
    assert len(set(models[-16:])) <= 4  # In the end, a model serves four grids or more.


@pytest.mark.parametrize("fault", ["backwards", "shape", "nan"])
def test_a_bad_grid_leaves_the_statistics_whole(fault):
    results, pilots = [], pattern("cover codes")
    for faulty in (False, True):
        paths, rng, estimator = Paths(8, 4), np.random.default_rng(0), pm.GridEstimator(8, 4)
        for number in range(8):
            Y = received(paths(14, 120), pilots, 0.1, rng)
            if faulty and number == 5 and fault == "nan":
                assert np.isnan(estimator(np.nan * Y, pilots, time=28 * number - 14).H).all()
            elif faulty and number == 5:
                wrong = {"time": 3} if fault == "backwards" else {"pilots": pilots[..., :3]}
                with pytest.raises(ValueError, match=r"time runs backwards|n_tx = 4"):
                    estimator(Y, **{"pilots": pilots} | wrong)
            estimate = estimator(Y, pilots, time=28 * number)
        results.append(estimate.H)
    np.testing.assert_array_equal(*results)


@pytest.mark.parametrize(
    "grids", [200, pytest.param(5000, marks=[pytest.mark.slow, pytest.mark.timeout(400)])]
)
def test_memory_is_flat_with_changing_allocations(grids):
    paths, rng, estimator, used = Paths(4, 2), np.random.default_rng(0), pm.GridEstimator(4, 2), []
    for number in range(grids):
        pilots = allocation(rng, 48, 2)
        estimator(received(paths(14, 48), pilots, 0.1, rng), pilots)
        if number % 20 == 0:
            used.append(len(pickle.dumps(estimator)))  # all that it holds
    assert max(used[len(used) // 2 :]) < 1.2 * max(used[: len(used) // 2])


@pytest.mark.slow
def test_273_prbs_at_64_by_16_stay_under_a_gigabyte():
    run = python(
        "-c",
        "import resource, numpy as np, peach_mimo as pm\n"
        "rng, estimator = np.random.default_rng(0), pm.GridEstimator(64, 16)\n"
        "t, f, k = np.ogrid[:14, :3276, :16]\n"
        "codes = np.isin(t, (2, 3, 10, 11)) * (f % 4 == k % 4) * (-1) ** (t * (k // 8) + f // 4 * (k // 4))\n"
        "echoes = np.exp(-2j * np.pi * np.outer(f, rng.uniform(0, 0.02, 12))).astype(np.complex64)\n"
        "H = (echoes @ rng.normal(size=(12, 2048)).astype('f').view(np.complex64)).reshape(3276, 64, 16)\n"
        "for slot in range(12):\n"
        "    pilots = (codes * (f >= 48 * (slot // 3))).astype(np.complex64)\n"
        "    Y = (H @ pilots[..., None])[..., 0] + rng.standard_normal((14, 3276, 128), 'f').view('F')\n"
        "    error = np.mean(abs(estimator(Y, pilots).H[5, 200:] - H[200:]) ** 2)\n"
        "print(error, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)",
    )
    error, kilobytes = map(float, run.stdout.split())
    assert error < 0.1
    assert kilobytes < 1e6


def gains_on(channels, snr_db, seed, told=False, blind=False):
    """Over least squares in the second half: ours, a sample covariance's across the carriers, and the stated.

    `channels` are (frames, carriers, n_rx), and 0 on unused carriers. The covariance is told the noise,
    or if it is `blind`, takes its median eigenvalue for that.
    """
    used, half = channels.any((0, 2)), len(channels) // 2
    noise = np.mean(abs(channels[:, used]) ** 2) * 10 ** (-snr_db / 10)
    noisy = channels + noise**0.5 * urban.gaussian(np.random.default_rng(seed), *channels.shape)
    estimator = pm.GridEstimator(channels.shape[2], 1, noise if told else None)
    estimates = [estimator(grid[None], 1.0 * used[None, :, None]) for grid in noisy][half:]
    truth, noisy = channels[half:, used], noisy[:, used]
    past = noisy[:half].transpose(1, 0, 2).reshape(used.sum(), -1)
    powers, vectors = np.linalg.eigh(past @ past.conj().T / past.shape[1])
    floor = np.median(powers) if blind else noise
    kept = powers > floor * (1 + (used.sum() / past.shape[1]) ** 0.5) ** 2
    wiener = vectors * kept * (1 - floor / np.maximum(powers, floor)) @ vectors.conj().T
    ours = np.array([each.H[0, used, :, 0] for each in estimates])
    stated = [each.error_variance[0, used] for each in estimates]
    errors = abs(ours - truth) ** 2, abs(wiener @ noisy[half:] - truth) ** 2, stated
    return [db(noise / np.mean(error)) for error in errors]


def smooth_channels(rng):
    delays = np.linspace(0, 0.06, 8)
    return np.exp(-2j * np.pi * np.outer(np.arange(57), delays) - 25 * delays) @ urban.gaussian(
        rng, 200, 8, 4
    )


@pytest.mark.parametrize("seed", range(4))
def test_a_fixed_ripple_is_learned(seed):
    rng = np.random.default_rng(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ours, plain, stated = gains_on(
            smooth_channels(rng) * (1 + 0.07 * urban.gaussian(rng, 57, 1)), 20, seed
        )
    assert ours >= plain - 0.5
    assert stated <= ours + 2


CARDS_NOISE = pytest.mark.xfail(
    strict=True,
    reason="0.5 dB behind: the card's own white noise counts as channel, and looks like the added",
)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("name", "told"),
    [
        ("intel_3x2", False),
        ("intel_3x2", True),
        ("intel_3x1", True),
        pytest.param("intel_3x1", False, marks=CARDS_NOISE),
    ],
)
def test_measured_wifi_channels(name, told, seed):
    ours, plain, _ = gains_on(np.load(shared(f"csiread/{name}.npy"))[..., 0], 20, seed, told)
    assert ours >= plain - 0.3


def test_a_noisy_cards_channels_against_a_covariance_that_is_not_told_the_noise_either():
    ours, plain, _ = gains_on(np.load(shared("csiread/intel_3x1.npy"))[..., 0], 20, 0, blind=True)
    assert ours >= plain


@pytest.mark.parametrize("junk", ["weak", "strong", "constant"])
def test_junk_on_a_few_carriers_is_named_and_costs_the_others_little(junk):
    rng = np.random.default_rng(0)
    channels, good = smooth_channels(rng), ~np.isin(np.arange(57), (0, 28, 56))
    noise = np.mean(abs(channels) ** 2) / 10
    spoiled = channels.copy()
    spoiled[:, ~good] = {"weak": 0.01, "strong": 8, "constant": 0}[junk] * gaussian(rng, 200, 3, 4) + 3 * (
        junk == "constant"
    )
    added = noise**0.5 * gaussian(rng, *channels.shape)

    def error_db(grids):
        estimator = pm.GridEstimator(4, 1)
        estimates = np.array(
            [estimator(grid[None], np.ones((1, 57, 1))).H[0, ..., 0] for grid in grids + added]
        )
        return db(np.mean(abs(estimates - channels)[100:, good] ** 2))

    with pytest.warns(UserWarning, match="carriers 0 and 1, 27 and 28, 28 and 29, 55 and 56, counted"):
        with_junk = error_db(spoiled)
    assert with_junk < error_db(channels) + 2


@pytest.mark.parametrize("step_db", [-20, 6, 20])
def test_a_step_in_the_receivers_gain_costs_no_more_than_a_new_start(step_db):
    paths, rng, pilots = Paths(4, 4), np.random.default_rng(3), pattern("cover codes")
    stepped, new, errors = pm.GridEstimator(4, 4), pm.GridEstimator(4, 4), []
    for _ in range(24):
        stepped(10 ** (-step_db / 20) * received(paths(14, 120), pilots, 1.0, rng), pilots)
    for _ in range(12):
        Y = received(H := paths(14, 120), pilots, 1.0, rng)
        errors.append([user_nmse_db(each(Y, pilots).H, H) for each in (stepped, new)])
    assert np.subtract(*np.mean(errors, 0)).max() < 0.5


@pytest.mark.parametrize("scale", [1e20, 1e-20])
def test_a_grid_beyond_single_precision_counts_as_nan(scale):
    paths, rng, pilots = Paths(4, 4), np.random.default_rng(0), pattern("cover codes")
    estimator = pm.GridEstimator(4, 4)
    for factor in (1, 1, scale, 1):
        estimate = estimator(factor * received(H := paths(14, 120), pilots, 0.01, rng), pilots)
        assert np.isnan(estimate.H).all() if factor != 1 else user_nmse_db(estimate.H, H).max() < -15

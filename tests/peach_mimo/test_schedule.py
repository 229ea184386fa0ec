"""When a learner's links come."""

import numpy as np
import pytest

import peach_mimo as pm
from peach_mimo.learning.schedule import Schedule
from support import cells

USERS = cells.covariances(6, 2, snrs_db=(15, 5))
BACK_OFF = {"longest_period": 400, "tolerance": 0.01}


def play(received, batch=1000, **options):
    """The frames at which links came, and the estimates."""
    learner = pm.CovarianceLearner(cells.cell(USERS).pilots, 6, 1.0)
    schedule, done, places, estimates = Schedule(learner, pm.MMSE, 50, **options), 0, [], []
    while done < len(received):
        if (new := schedule.news()) is not None:
            estimator = new
            places.append(done)
        count, _, forgetful = schedule.learn(received[done : done + batch].swapaxes(1, 2))
        estimator = forgetful or estimator
        estimates.append(estimator(received[done : done + count]))
        done += count
    return np.array(places), np.concatenate(estimates)


def test_a_fixed_period_keeps_to_its_multiples():
    assert play(cells.draw(USERS, 260)[1])[0].tolist() == [0, 8, 16, 32, 50, 100, 150, 200, 250]


def test_steady_statistics_are_fitted_seldom_at_no_cost():
    channels, received = cells.draw(USERS, 4000)
    (often, plain), (seldom, backed_off) = play(received), play(received, **BACK_OFF)
    assert len(seldom) < len(often) / 3
    assert np.diff(seldom).max() == 400
    assert cells.db(cells.errors(backed_off, channels) / cells.errors(plain, channels)).max() < 0.02


def test_a_drift_shortens_the_period():
    turns = np.exp(1e-3j * np.outer(np.maximum(np.arange(4000) - 2500, 0), np.arange(6)))
    places = play(turns[..., None] * cells.draw(USERS, 4000)[1], **BACK_OFF)[0]
    assert np.diff(places[places < 2500]).max() == 400
    assert np.median(np.diff(places[places > 3300])) == 50


@pytest.mark.parametrize("estimator_of", [lambda _: None, lambda estimator: estimator])
def test_the_split_into_calls_changes_nothing(estimator_of):
    before, after = cells.changed(USERS, "phases")
    received = np.concatenate([cells.draw(before, 1200)[1], cells.draw(after, 200, 1)[1]])
    whole, pieces = (play(received, batch, estimator_of=estimator_of, **BACK_OFF) for batch in (1000, 7))
    assert whole[0].tolist() == pieces[0].tolist()
    assert np.diff(whole[0][whole[0] > 1200])[0] == 8
    np.testing.assert_allclose(whole[1], pieces[1], atol=1e-6)


def test_the_longest_period_is_no_shorter_than_the_period():
    with pytest.raises(ValueError, match="longest_period"):
        play([], longest_period=49)


@pytest.mark.parametrize("shape", [(30,), (30, 6)])
def test_noise_in_a_batch_is_noise_one_by_one(shape):
    variances, received = np.random.default_rng(0).uniform(1, 2, shape), cells.draw(USERS, 20)[1]
    single, batched = (pm.CovarianceLearner(cells.cell(USERS).pilots, 6, window=20) for _ in range(2))
    for variance in variances:
        single.update_noise(variance)
    for part in (variances[:0], variances):
        batched.update_noises(part)
    for learner in (single, batched):
        learner.update(received)
    np.testing.assert_array_equal(*(each.link().noise_covariance.diagonal() for each in (single, batched)))
    for bad in ([-1.0], [np.nan], [1j], np.ones((3, 5)), 1.0):
        with pytest.raises(ValueError, match="variances"):
            batched.update_noises(bad)

"""The phase tracker and the tests for evidence, against plain formulas."""

import numpy as np
import pytest
from scipy.stats import gamma

import peach_mimo as pm
from peach_mimo.coding.constellations import MODULATIONS
from peach_mimo.detection import tracker
from peach_mimo.kernels import phases
from peach_mimo.significance import FALSE_ALARM, RunningMean, power_limit
from support.cells import db
from support.naive import gaussian


@pytest.mark.parametrize("count", [4, 30, 5000])
def test_the_power_limit_is_the_gamma_distributions(count):
    assert power_limit(count) == pytest.approx(gamma.isf(FALSE_ALARM, count) / count, rel=0.05)


def test_a_running_mean_shows_nothing_in_noise_and_follows_a_step():
    rng, mean = np.random.default_rng(0), RunningMean.unknown(50)
    for _ in range(100):
        mean = mean.updated(rng.normal(size=50), np.ones(50))
        assert not mean.significant().any()
    np.testing.assert_allclose(mean.updated(np.full(50, 30.0), np.ones(50)).significant(), 30, rtol=0.01)


def test_the_walk_is_a_dense_wiener_smoother():
    rng = np.random.default_rng(0)
    measured, precisions = np.cumsum(rng.normal(size=60)) + rng.normal(size=60), rng.uniform(0.5, 1.5, 60)
    steps, (walk,) = np.diff(np.eye(60), axis=0), phases.random_walk(measured[None], precisions[None])
    dense = [
        np.linalg.solve(np.diag(precisions) + steps.T @ steps * precisions.mean() / q, precisions * measured)
        for q in phases._STEPS[1:]
    ]
    assert min(abs(walk - each).max() for each in dense) < 1e-4


@pytest.mark.parametrize(("modulation", "snr_db"), [("qpsk", 10), ("16qam", 18), ("256qam", 32)])
@pytest.mark.parametrize(("rate", "clock"), [(0, 0), (0.02, 0), (-0.1, 3e-4)])
def test_it_reaches_the_noise_and_fits_little_of_it(modulation, snr_db, rate, clock):
    rng, variance, times = (
        np.random.default_rng(0),
        10 ** (-snr_db / 10),
        np.tile(1.0 + np.arange(20), (8, 1)),
    )
    sent, places = rng.choice(pm.constellation(modulation), (8, 20, 48)), np.arange(48, dtype="f") - 24
    noise = variance**0.5 * gaussian(rng, *sent.shape)
    symbols = (sent + noise) * np.exp(1j * times[..., None] * (rate + clock * places))
    kinds, weights = np.full(8, MODULATIONS.index(modulation)), np.ones(sent.shape, "f")
    rows = tracker.Rows(symbols.astype("F"), weights, np.full(8, variance), kinds, times, places, True)
    tracked = tracker.follow(rows, tracker.turning(rows, np.zeros(8)))
    errors, floor = (db(np.mean(abs(each) ** 2, (1, 2))) for each in (tracked.symbols - sent, noise))
    np.testing.assert_allclose(errors, floor, atol=0.1)
    np.testing.assert_allclose(tracked.track.rates, rate, atol=variance**0.5 / 50)

"""The scenarios measure what theory predicts, and their confidence intervals cover the truth."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import binomtest

import peach_mimo as pm
from peach_mimo.scenarios import Cell, Downlink, Neighbours, Paper, Uplink
from peach_mimo.scenarios.score import METRICS, Score
from peach_mimo.sweeps.intervals import measured


def ratio(score, name):
    numerator, denominator = score.sums(name).sum(1)
    return numerator / denominator


def test_each_estimators_nmse_is_the_predicted_one():
    scenario = Paper(n_rx=24, n_tx=3, snr_db=2, contamination=0.3, degree=2, frames=3000)
    link = pm.paper_link(24, 3, 2, 0.3)
    estimators = {"mmse": pm.MMSE(link), "least_squares": pm.MVU(link), "peach": pm.PEACH(link, 2)}
    for name, score in scenario.run(list(estimators), 0).items():
        assert ratio(score, "nmse_db") == pytest.approx(estimators[name].nmse(), rel=0.03)


def test_learned_statistics_beat_least_squares_under_contamination():
    learned, plain = Paper(32, 4, snr_db=15, frames=400).run(["learned", "least_squares"], 0).values()
    assert learned.nmse_db < plain.nmse_db - 2
    assert ratio(learned, "ber") < ratio(plain, "ber")


def test_bit_errors_with_the_true_channel_are_those_of_rayleigh_fading():
    """QPSK on one antenna: Proakis, Digital Communications, for the mean SNR γ of a bit."""
    score = Paper(1, 1, snr_db=10, contamination=0, frames=20000).run(["true_channel"], 0)["true_channel"]
    assert ratio(score, "ber") == pytest.approx((1 - (5 / 6) ** 0.5) / 2, rel=0.04)
    assert score.sums("ber")[1] == [20000 * 16 * 2]


@pytest.mark.parametrize("modulation", ["bpsk", "8psk", "16qam", "256qam"])
def test_bit_errors_are_those_of_the_points_labels(modulation):
    points, score = pm.constellation(modulation), Score(2)
    sent, received = np.random.default_rng(0).integers(len(points), size=(2, 500, 2))
    score.add_symbols(points[received], points[sent], modulation)
    wrong = [sum(bin(each).count("1") for each in own) for own in (sent ^ received).T]
    assert score.sums("ber").tolist() == [wrong, [500 * np.log2(len(points))] * 2]


def test_the_sinr_does_not_depend_on_a_constant_gain():
    rng, score = np.random.default_rng(0), Score(2)
    sent = rng.choice(pm.constellation("qpsk"), (20000, 2))
    noise = rng.normal(0, 0.5**0.5, (20000, 4)).view(complex) * [0.1, 1]
    score.add_symbols((sent + noise) * [0.5j, 2], sent, "qpsk")
    assert score.user_sinr_db == pytest.approx([20, 0], abs=0.15)


def test_the_true_channels_of_a_slot_give_the_textbooks_symbols():
    slot = next(Neighbours(6, 2, snr_db=12, prbs=2, mcs=0).slots(0))
    rows = [0, 1, 4, 5, 6, 7, 8, 9, 12, 13]
    H, y = slot.channel[rows].reshape(-1, 6, 4), slot.grid[rows].reshape(-1, 6, 1)
    filters = H.conj().swapaxes(1, 2) @ np.linalg.inv(H @ H.conj().swapaxes(1, 2) + 10**-1.2 * np.eye(6))
    symbols, payloads = slot.with_true_channels(12)
    np.testing.assert_allclose(
        symbols, ((filters @ y)[..., 0] / np.einsum("nuu->nu", filters @ H))[:, :2], atol=1e-3
    )
    assert payloads == slot.payloads


def test_neighbours_follow_their_power_and_angle():
    def untold(**changes):
        scenario = Neighbours(16, 2, frames=1, warm_up=1, pilots="reused_not_told", **changes)
        return scenario.run(["auto", "true_channel"], 0)

    usual, weak, aligned = untold(), untold(neighbour_power_db=-10), untold(neighbour_angle_deg=0)
    # The estimate is the sum of both channels, so its error is the neighbours' power.
    assert usual["auto"].nmse_db - weak["auto"].nmse_db == pytest.approx(10, abs=1)
    assert aligned["true_channel"].user_sinr_db.mean() < usual["true_channel"].user_sinr_db.mean()


@pytest.mark.parametrize(
    "scenario",
    [
        Paper(6, 2, frames=5, warm_up=20),
        Cell(6, 2, frames=5, warm_up=20),
        Uplink(6, 2, prbs=4, frames=2),
        Neighbours(6, 2, prbs=4, frames=1, warm_up=1, pilots="reused"),
        Downlink(6, 2, prbs=4, frames=3),
    ],
    ids=lambda each: type(each).__name__,
)
def test_an_estimator_scores_alone_as_it_does_beside_the_others(scenario):
    together = scenario.run(scenario.ESTIMATORS, 3)
    for name, score in together.items():
        (alone,) = replace(scenario).run([name], 3).values()
        for metric in scenario.METRICS:
            assert np.isfinite(score.sums(metric)).all()
            np.testing.assert_array_equal(alone.sums(metric), score.sums(metric))


def sums(numerators, denominators):
    return np.stack(np.broadcast_arrays(numerators, denominators), 1)[..., None].astype(float)


@pytest.mark.parametrize("errors", [0, 3, 100])
def test_errors_without_scatter_get_clopper_and_pearsons_interval(errors):
    found = measured(METRICS["bler"], sums([errors] * 4, 100))
    assert (found.low, found.high) == pytest.approx(binomtest(4 * errors, 400).proportion_ci())


def test_the_interval_of_bursty_errors_covers_their_rate():
    """Each trial has a rate of its own. An interval for independent errors would cover a fifth as often."""
    rng = np.random.default_rng(0)
    trials = [rng.binomial(1000, rng.beta(2, 18, 12)) for _ in range(400)]
    found = [measured(METRICS["ber"], sums(each, 1000)) for each in trials]
    assert 0.9 < np.mean([each.low < 0.1 < each.high for each in found]) < 0.99


def test_the_interval_of_an_nmse_covers_it():
    powers = np.random.default_rng(0).gamma(8, size=(400, 2, 6)) * [[0.01], [1]]
    found = [measured(METRICS["nmse_db"], sums(*each)) for each in powers]
    assert 0.92 < np.mean([each.low < -20 < each.high for each in found]) < 0.98


def test_rates_add_up_and_the_worst_user_is_named():
    rates = np.array([[[1, 4], [1, 1]], [[3, 6], [1, 1]]], float)
    assert measured(METRICS["rate"], rates)[::3] == (7, 2)
    assert measured(METRICS["sinr_db"], rates)[::3] == (3.5, 2)
    assert measured(METRICS["nmse_db"], rates).worst_user == pytest.approx(10 * np.log10(5))
    assert np.isnan(measured(METRICS["rate"], rates[:1]).low)

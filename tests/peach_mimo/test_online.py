import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import peach_mimo as pm
from support.naive import KINDS, Model, nmse_db, random_link, vec


@pytest.mark.parametrize(
    ("snr_db", "contamination"),
    [(20, 0), (10, 0.1), (0, 1)]
    + [pytest.param(*case, marks=pytest.mark.slow) for case in [(0, 0), (20, 0.1), (20, 1)]],
)
def test_within_five_percent_of_exact_weights_after_one_window(snr_db, contamination):
    link = pm.paper_link(100, 10, snr_db, contamination)
    channels, received = link.draw(250)
    for degree in (2, 4, 8, 10):
        online, exact = (
            e(received)[100:] for e in (pm.OnlineWPEACH(link, degree), pm.WPEACH(link, degree, "exact"))
        )
        assert nmse_db(online, channels[100:]) - nmse_db(exact, channels[100:]) < 10 * np.log10(1.05)


@pytest.mark.slow
def test_no_drift_over_a_million_frames():
    link = pm.paper_link(4, 2, 10, 0.1)
    veteran, fresh = pm.OnlineWPEACH(link, 2), pm.OnlineWPEACH(link, 2)
    veteran(1e12 * link.draw(1)[1])
    for seed in range(10):
        channels, received = link.draw(100_000, seed)
        estimates = veteran(received)
    np.testing.assert_allclose(fresh(received[-200:])[100:], estimates[-100:], atol=1e-4)
    assert 10 ** (nmse_db(estimates, channels) / 10) == pytest.approx(
        pm.WPEACH(link, 2, "exact").nmse(), rel=0.05
    )


@given(st.sampled_from(KINDS), st.integers(1, 30), st.sampled_from(["stable", "printed"]))
def test_batching_and_bad_frames_change_nothing(kind, batch, form):
    link = random_link(kind)
    received = link.draw(30)[1].astype(complex)
    whole, pieces = (pm.OnlineWPEACH(link, 1, 10, form) for _ in range(2))
    parts = []
    for part in np.split(received, range(batch, 30, batch)):
        estimates = pieces(np.concatenate([np.full((1, 7, 4), np.nan), part]))
        assert np.isnan(estimates[0]).all()
        parts.append(estimates[1:])
    np.testing.assert_allclose(np.concatenate(parts), whole(received), atol=1e-6)


@pytest.mark.parametrize("kind", ["full", "uniform"])
def test_it_corrects_a_wrong_covariance(kind):
    truth = random_link(kind)
    wrong = truth.replace(channel=0.05 * truth.channel)
    online = pm.OnlineWPEACH(wrong, 2, 2000)
    online(truth.draw(2000)[1])
    assert online.nmse(truth) < 0.8 * pm.WPEACH(wrong, 2).nmse(truth)
    right = pm.OnlineWPEACH(truth, 2, 2000)
    right(truth.draw(2000)[1])
    assert right.nmse() == pytest.approx(pm.WPEACH(truth, 2, "exact").nmse(), rel=0.01)


def test_the_printed_form_is_algorithm_1():
    link = random_link()
    model, received = Model(link), link.draw(40)[1].astype(complex)
    window = vec(received)[-30:] - model.y
    gram = model.G.conj().T @ model.G
    moment = [
        np.einsum("ti,ij,tj", window.conj(), gram @ np.linalg.matrix_power(model.Z, k), window) / 30
        for k in range(5)
    ]
    weights = np.linalg.solve([moment[i : i + 3] for i in range(3)], [gram.trace(), *moment[:2]])
    estimator = pm.OnlineWPEACH(link, 2, 30, "printed")
    np.testing.assert_allclose(
        vec(estimator(received))[-1], model.estimate(model.wpeach(weights), received[-1]), atol=1e-3
    )
    np.testing.assert_allclose(estimator.weights, weights, rtol=1e-3)


def test_the_stable_form_needs_enough_pilots():
    with pytest.raises(ValueError, match="independent pilots"):
        pm.OnlineWPEACH(random_link(n_pilots=2), 2)

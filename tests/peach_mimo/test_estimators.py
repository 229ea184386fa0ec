import tracemalloc
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import dft

import peach_mimo as pm
from peach_mimo.estimators import prediction
from support.naive import KINDS, Model, covariance, gaussian, nmse_db, random_link, vec

BUILDERS = {
    "mmse": pm.MMSE,
    "mvu": pm.MVU,
    "diagonalized": pm.Diagonalized,
    "peach": partial(pm.PEACH, degree=3),
    "wpeach": partial(pm.WPEACH, degree=3),
    "angular": pm.Angular,
    "preconditioned": pm.PreconditionedPEACH,
}
every_estimator = pytest.mark.parametrize("build", BUILDERS.values(), ids=BUILDERS)


def couples_users(model):
    return model.R[0, 7] != 0


def pairs(link):
    model = Model(link)
    values = np.linalg.eigvalsh(model.Z)
    alpha, weights = 0.9 / values[-1], np.array([0.02 + 0.01j, -1e-3, 1e-5j])
    return model, [
        (pm.MMSE(link), model.mmse()),
        (pm.MVU(link), model.mvu()),
        (pm.Diagonalized(link), model.diagonalized()),
        (
            pm.Angular(link, (7,)),
            model.diagonalized(
                np.kron(dft(3, "sqrtn") if couples_users(model) else np.eye(3), dft(7, "sqrtn"))
            ),
        ),
        (pm.PreconditionedPEACH(link, 0), model.mmse()),
        (pm.PEACH(link, 3, "exact"), model.peach(3, 2 / (values[0] + values[-1]))),
        (pm.PEACH(link, 2, "trace"), model.peach(2, 2 / values.sum())),
        (pm.PEACH(link, 5, alpha), model.peach(5, alpha)),
        (pm.PEACH(link, 0, alpha), model.peach(0, alpha)),
        (pm.WPEACH(link, 1, "exact"), model.wpeach(model.weights(1))),
        (pm.WPEACH(link, 2, weights), model.wpeach(weights)),
    ]


@pytest.mark.parametrize("n_pilots", [3, 5])
@pytest.mark.parametrize("kind", KINDS)
def test_estimates_and_predictions_match_dense_formulas(kind, n_pilots):
    link, truth = random_link(kind, n_pilots=n_pilots), random_link("full", 1, n_pilots=n_pilots)
    received = gaussian(np.random.default_rng(0), 2, 3, link.n_rx, n_pilots)
    model, cases = pairs(link)
    for estimator, W in cases:
        expected = model.estimate(W, received)
        np.testing.assert_allclose(vec(estimator(received)), expected, atol=1e-7, err_msg=repr(estimator))
        single = estimator(received.astype(np.complex64))
        assert single.dtype == np.complex64
        np.testing.assert_allclose(vec(single), expected, atol=1e-4, err_msg=repr(estimator))
        assert estimator.nmse() == pytest.approx(model.nmse(W), rel=1e-7)
        assert estimator.nmse(truth=truth) == pytest.approx(model.nmse(W, truth), rel=1e-7)


@given(st.sampled_from(KINDS), st.integers(0, 99), st.integers(1, 6), st.integers(1, 4), st.integers(1, 5))
def test_mmse_is_best_at_any_size_and_degrees_only_help(kind, seed, n_rx, n_tx, n_pilots):
    link = random_link(kind, seed, n_rx, n_tx, n_pilots)
    best = pm.MMSE(link).nmse()
    assert best == pytest.approx(Model(link).nmse(Model(link).mmse()), rel=1e-8)
    errors = [pm.WPEACH(link, degree, "exact").nmse() for degree in (0, 1, 4, 60)]
    assert np.all(np.diff([*errors, best]) <= 1e-9)
    assert errors[-1] == pytest.approx(best, rel=1e-3)
    assert pm.WPEACH(link, 4).nmse() == pytest.approx(errors[2], rel=0.03)
    assert best <= pm.Diagonalized(link).nmse() + 1e-9 <= 1 + 2e-9
    for alpha in ("lanczos", "gershgorin", "trace"):
        assert 0 < pm.PEACH(link, 2, alpha).alpha * np.linalg.eigvalsh(Model(link).Z)[-1] < 2


def test_the_papers_weights_come_back_and_go_in():
    link = random_link()
    exact = pm.WPEACH(link, 3, "exact")
    np.testing.assert_allclose(exact.weights, Model(link).weights(3), rtol=1e-6)
    peach = pm.PEACH(link, 2)
    np.testing.assert_allclose(peach.weights / peach.alpha ** np.arange(1, 4), [3, -3, 1])
    assert pm.WPEACH(link, 2, peach.weights).nmse() == pytest.approx(peach.nmse())


@pytest.mark.parametrize("weights", ["probed", "exact"])
@pytest.mark.parametrize("degree", [4, 16, 40])
def test_single_precision_keeps_the_prediction_beside_a_strong_interferer(degree, weights):
    user, other = (pm.local_scattering_correlation(96, angle, 2) for angle in (30, -40))
    link = pm.Link([[10]], user, [100 * other])
    channels, received = link.draw(2000)
    estimator = pm.WPEACH(link, degree, weights)
    assert nmse_db(estimator(received), channels) == pytest.approx(10 * np.log10(estimator.nmse()), abs=0.25)
    assert estimator.nmse() < 1


@every_estimator
@pytest.mark.parametrize("kind", ["kronecker", "full"])
@pytest.mark.parametrize("scale", [1e-15, 1e-6, 1e6, 1e15])
def test_scale_changes_nothing(build, kind, scale):
    link = random_link(kind, means=False)
    power = scale**2
    scaled = pm.Link(
        link.pilots, power * link.channel, [power * c for c in link.interferers], power * link.noise
    )
    assert build(scaled).nmse() == pytest.approx(build(link).nmse(), rel=1e-4)
    measured = [
        nmse_db(build(each)(each.draw(20)[1]) / s, each.draw(20)[0] / s)
        for each, s in ((link, 1), (scaled, scale))
    ]
    assert measured[0] == pytest.approx(measured[1], abs=1e-3)


@every_estimator
def test_shapes_precisions_and_bad_frames(build):
    link = random_link()
    estimator, received = build(link), link.draw(5)[1].copy()
    before, expected = received.copy(), estimator(received)
    np.testing.assert_array_equal(received, before)
    np.testing.assert_allclose(estimator(received[2]), expected[2], atol=1e-5)
    assert estimator(received[:0]).shape == (0, 7, 3)
    assert estimator(np.ones((7, 4), int)).dtype == np.complex128
    out = np.empty((5, 7, 3), np.complex64)
    estimator(received, out=out)
    np.testing.assert_array_equal(out, expected)
    received[1, 0, 0], received[3, 1, 1] = np.nan, np.inf
    np.testing.assert_allclose(estimator(received)[::2], expected[::2], atol=1e-5)
    with pytest.raises(ValueError, match="swap the last two axes"):
        estimator(received.swapaxes(1, 2))


@every_estimator
def test_dead_antennas_and_no_noise(build):
    rx = covariance(np.random.default_rng(0), 6, 3)
    rx[2] = rx[:, 2] = 0
    link = pm.Link(
        pm.dft_pilots(2, 3), pm.Kronecker(np.eye(2), rx), [0.1 * np.kron(np.eye(2), rx.conj())], noise=0
    )
    channels, received = link.draw(4000)
    assert not channels[:, 2].any()
    estimator = build(link)
    assert 10 ** (nmse_db(estimator(received), channels) / 10) == pytest.approx(estimator.nmse(), rel=0.06)


@every_estimator
def test_sampled_prediction_agrees_with_the_exact_one(build, monkeypatch):
    link, truth = random_link("mixed", n_rx=40), random_link("kronecker", 1, n_rx=40)
    exact = build(link).nmse(), build(link).nmse(truth)
    monkeypatch.setattr(prediction, "MAX_EXACT_ENTRIES", 0)
    assert (build(link).nmse(), build(link).nmse(truth)) == pytest.approx(exact, rel=0.01)


@pytest.mark.parametrize("kind", [pm.PEACH, pm.WPEACH])
def test_default_polynomials_never_hold_a_matrix_of_the_full_size(kind):
    link = pm.paper_link(256, 16, 5, 0.1)
    channels, received = link.draw(50)
    tracemalloc.start()
    estimator = kind(link, 4)
    measured, predicted = nmse_db(estimator(received), channels), 10 * np.log10(estimator.nmse())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4096**2 * 8 / 4
    assert measured == pytest.approx(predicted, abs=0.1)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: pm.MVU(random_link(n_pilots=2)), "as many independent pilots as transmit antennas"),
        (lambda: pm.MVU(random_link().replace(pilots=np.ones((3, 4)))), "rank 1"),
        (lambda: pm.PEACH(random_link(), 2, 1.0), "diverges"),
        (lambda: pm.PEACH(random_link(), 2, -0.01), "diverges"),
        (lambda: pm.PEACH(random_link(), 2, "best"), "alpha must be one of"),
        (lambda: pm.WPEACH(random_link(), -1), "degree"),
        (lambda: pm.WPEACH(random_link(), 2.5), "degree"),
        (lambda: pm.WPEACH(random_link(), 2, [1, 2]), "3 values"),
        (lambda: pm.MMSE(random_link()).nmse(random_link(n_rx=5)), "truth is"),
        (lambda: pm.MMSE(pm.paper_link(512, 16, 5, 0.1)), "past the limit of 4096. Use"),
        (lambda: pm.WPEACH(pm.paper_link(512, 16), 2, "exact"), "past the limit"),
    ],
)
def test_errors_name_the_cause(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()

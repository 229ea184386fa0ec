"""A covariance for each user, in every estimator; and structure that is seen through rounding."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag
from scipy.optimize import minimize_scalar

import peach_mimo as pm
from peach_mimo import checks
from peach_mimo.estimators import prediction
from peach_mimo.files.snapshots import read_covariance
from support import cells
from support.cells import db
from support.naive import KINDS, Model, covariance, gaussian, random_link, vec

USERS = cells.covariances(32, 4)
CELL = cells.cell(USERS)


@pytest.fixture
def no_dense_filter(monkeypatch):
    monkeypatch.setattr(checks, "MAX_DENSE", 0)


def test_the_operator_is_its_block_diagonal_matrix():
    rng = np.random.default_rng(0)
    users, pilots, frames = (
        [covariance(rng, 5), np.zeros((5, 5)), covariance(rng, 5, 2)],
        gaussian(rng, 4, 3),
        gaussian(rng, 2, 4, 5),
    )
    own = 2 * pm.PerUser(users) + pm.PerUser(users)
    np.testing.assert_allclose(own.covariances, 3 * np.array(users), atol=1e-12)
    np.testing.assert_allclose(own.dense(), 3 * block_diag(*users), atol=1e-12)
    spread, expected = (
        own.mixed(pilots),
        np.kron(pilots, np.eye(5)) @ own.dense() @ np.kron(pilots, np.eye(5)).conj().T,
    )
    np.testing.assert_allclose(spread.dense(), expected, atol=1e-12)
    np.testing.assert_allclose(
        spread.apply(frames).reshape(2, -1), frames.reshape(2, -1) @ expected.T, atol=1e-11
    )
    np.testing.assert_allclose(spread.diagonal(), expected.diagonal().real)
    assert (spread.row_sums() >= abs(expected).sum(1) - 1e-9).all()


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("kind", KINDS)
def test_each_users_error_matches_the_dense_formula(kind, exact, monkeypatch):
    link, truth = random_link(kind, n_rx=20), random_link(kind, 1, n_rx=20)
    truth, model = truth.replace(pilots=link.pilots), Model(link)
    if not exact:
        monkeypatch.setattr(prediction, "MAX_EXACT_ENTRIES", 0)
    for estimator, W in (pm.MMSE(link), model.mmse()), (pm.MVU(link), model.mvu()):
        actual = estimator.nmse(truth, per_user=True)
        np.testing.assert_allclose(actual, model.user_nmse(W, truth), rtol=1e-7 if exact else 0.03)


def test_a_filter_that_mixes_users_is_not_predicted_as_one_that_does_not():
    link = CELL.replace(channel=pm.Kronecker(covariance(np.random.default_rng(0), 4), USERS[1]))
    model = Model(link)
    np.testing.assert_allclose(
        pm.MMSE(link).nmse(CELL, per_user=True), model.user_nmse(model.mmse(), CELL), rtol=1e-6
    )


FORMS = {
    "PerUser": lambda users: pm.PerUser(users),
    "full array": lambda users: block_diag(*users),
    "sum": lambda users: sum(
        (pm.Kronecker(np.diag(np.eye(4)[k]), users[k]) for k in (1, 2, 3)),
        pm.Kronecker(np.diag([1, 0, 0, 0]), users[0]),
    ),
}


@pytest.mark.usefixtures("no_dense_filter")
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
@pytest.mark.parametrize("form", FORMS)
def test_the_structure_is_recognized_in_any_form_and_precision(form, dtype):
    channel = FORMS[form](USERS.astype(dtype))
    link = pm.Link(pm.zadoff_chu_pilots(4, 5).astype(dtype), channel, [0.1 * channel])
    assert isinstance(link.channel, pm.PerUser)
    received, model = link.draw(3)[1].astype(complex), Model(link)
    np.testing.assert_allclose(
        vec(pm.MMSE(link)(received)), model.estimate(model.mmse(), received), atol=1e-4
    )


@pytest.mark.usefixtures("no_dense_filter")
@pytest.mark.parametrize(
    "changes",
    [
        {"pilots": pm.dft_pilots(4, 7).round(5)},
        {"pilots": pm.dft_pilots(4, 7).astype(np.complex64).astype(complex) * np.pi},
        {"pilots": pm.dft_pilots(4, 3) * [[1], [2], [1], [0.5j]]},
        {"noise": np.linspace(1, 9, 32)},
        {"noise": pm.Kronecker(np.eye(4), pm.exponential_correlation(32, 0.5j))},
    ],
    ids=["printed pilots", "scaled pilots", "shared pilots", "noisy antennas", "a jammer"],
)
def test_users_also_decouple_with(changes):
    link = CELL.replace(**changes)
    np.testing.assert_allclose(
        pm.MMSE(link).nmse(per_user=True), Model(link).user_nmse(Model(link).mmse()), rtol=1e-4
    )


def test_rounding_does_not_hide_structure_and_real_departures_are_kept():
    rng, rx = np.random.default_rng(0), pm.local_scattering_correlation(40, 20, 4)
    unitary = np.linalg.qr(gaussian(rng, 80, 80))[0].astype(np.complex64)

    def rounded(matrix):
        basis = np.linalg.qr(unitary[: len(matrix), : len(matrix)])[0]
        return basis.conj().T @ (basis @ matrix.astype(np.complex64) @ basis.conj().T) @ basis

    channel = pm.Kronecker(rounded(np.diag([1, 2])), rounded(rx))
    assert channel.tx[0, 1] == 0
    np.testing.assert_array_equal(channel.rx[1:, 1:], channel.rx[:-1, :-1])
    np.testing.assert_allclose(channel.rx, rx, atol=1e-4)
    assert isinstance(pm.Link(np.eye(2), rounded(block_diag(rx, rx.conj()))).channel, pm.PerUser)
    other = covariance(rng, 40).astype(np.complex64)
    link = pm.Link(
        gaussian(rng, 2, 2), pm.Kronecker(np.eye(2), other), [pm.Kronecker(np.eye(2), 0.3 * other)]
    )
    assert pm.PreconditionedPEACH(link, 0).basis == "eigen"

    coupled = np.kron([[1, 1e-8], [1e-8, 1]], rx + np.eye(40))
    np.testing.assert_allclose(pm.Link(np.eye(2), coupled).channel.dense(), coupled, atol=1e-14, rtol=0)


@pytest.mark.parametrize("kind", [pm.PEACH, pm.WPEACH])
@pytest.mark.parametrize(("n_rx", "n_tx"), [(64, 16), (256, 4)])
def test_per_user_polynomials_are_those_of_each_user_alone(kind, n_rx, n_tx):
    users = cells.covariances(n_rx, n_tx, snrs_db=(30, -10))
    link = cells.cell(users).replace(interferers=[0.1 * pm.PerUser(users[::-1])])
    estimator = kind(link, 4, per_user=True)
    alone = [
        kind(pm.Link([[1]], own, [0.1 * other]), 4) for own, other in zip(users, users[::-1], strict=True)
    ]
    assert abs(db(estimator.nmse(per_user=True) / [each.nmse() for each in alone])).max() < 0.01
    assert estimator.weights.shape == (n_tx, 5)
    assert kind is pm.WPEACH or kind(link, 4, estimator.alpha, per_user=True).nmse() == pytest.approx(
        estimator.nmse()
    )
    again = pm.WPEACH(link, 4, estimator.weights, per_user=True)
    assert again.nmse() == pytest.approx(estimator.nmse(), rel=1e-3)


def test_one_polynomial_for_all_fails_the_weak_users():
    best = pm.MMSE(CELL).nmse(per_user=True)
    joint, own = (db(pm.WPEACH(CELL, 4, per_user=each).nmse(per_user=True) / best) for each in (False, True))
    assert (own < joint + 0.01).all()
    assert own[-1] < 0.1 < 1 < joint[-1]


@pytest.mark.parametrize("n_pilots", [2, 3, 5])
@pytest.mark.parametrize("kind", KINDS)
def test_per_user_polynomials_take_any_link(kind, n_pilots):
    link = random_link(kind, n_pilots=n_pilots)
    channels, received = link.draw(4000)
    estimator = pm.WPEACH(link, 8, per_user=True)
    measured = cells.errors(estimator(received), channels).sum() / 4000 / link.channel.trace()
    assert measured == pytest.approx(estimator.nmse(), rel=0.05)
    assert pm.MMSE(link).nmse() * 0.999 < estimator.nmse() < 1


def test_online_weights_for_each_user():
    channels, received = CELL.draw(400)
    online, fixed = (
        cells.errors(kind(CELL, 2, per_user=True)(received), channels)
        for kind in (pm.OnlineWPEACH, pm.WPEACH)
    )
    assert db(online / fixed).max() < 0.3


@pytest.mark.parametrize(
    "build",
    [pm.MMSE, pm.Angular, pm.choose_estimator, lambda link: pm.PEACH(link, 2, per_user=True)],
)
def test_a_silent_user_is_estimated_as_zero(build):
    link = cells.cell(USERS * np.array([1, 0, 1, 1])[:, None, None])
    estimator = build(link)
    assert not estimator(link.draw(3)[1])[..., 1].any()
    assert np.isnan(estimator.nmse(per_user=True)).tolist() == [False, True, False, False]


def test_a_large_cell_never_holds_a_full_matrix():
    link = cells.cell(cells.covariances(256, 32))
    link = link.replace(pilots=link.pilots.astype(np.complex64))
    channels, received = link.draw(100)
    tracemalloc.start()
    estimator = pm.choose_estimator(link)
    predicted = estimator.nmse(per_user=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8192**2 * 8 / 1.5
    assert (
        abs(db(cells.errors(estimator(received), channels) / cells.errors(0, channels) / predicted)).max()
        < 0.7
    )


def test_pilots_that_are_not_orthogonal_need_only_a_short_polynomial_past_the_dense_limit():
    link = cells.cell(cells.covariances(256, 20))
    skew = link.replace(pilots=link.pilots + 0.03 * gaussian(np.random.default_rng(0), 20, 20))
    estimator = pm.PreconditionedPEACH(skew)
    assert (estimator.basis, estimator.degree <= 4) == ("eigen", True)
    channels, received = skew.draw(50)
    ours, apart = (
        cells.errors(each(received), channels) for each in (estimator, pm.WPEACH(skew, 30, per_user=True))
    )
    assert db(ours / apart).max() < 0.05


def test_the_combiner_allows_for_each_users_own_error():
    rng = np.random.default_rng(0)
    H, data = gaussian(rng, 32, 4), gaussian(rng, 32, 5)
    Q = np.eye(32) + sum(R - R @ np.linalg.solve(R + np.eye(32), R) for R in USERS)
    V = np.linalg.solve(H @ H.conj().T + Q, H)
    expected = V.conj().T @ data / np.diag(V.conj().T @ H)[:, None]
    np.testing.assert_allclose(pm.Combiner(CELL)(H, data), expected, atol=1e-4)


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 2, 0)], ids=["NumPy", "MATLAB"])
@pytest.mark.parametrize("n_rx", [4, 32])
def test_a_file_may_hold_a_covariance_for_each_user(n_rx, order, tmp_path):
    np.save(tmp_path / "users.npy", USERS[:, :n_rx, :n_rx].transpose(order))
    read = read_covariance(tmp_path / "users.npy", None, n_rx, 4)
    np.testing.assert_allclose(read.covariances, USERS[:, :n_rx, :n_rx], atol=1e-9)


def test_only_what_needs_the_new_format_is_saved_in_it(tmp_path):
    for link, version in (CELL, 2), (pm.paper_link(4, 2).replace(check=True), 1):
        pm.save_link(tmp_path / "link.npz", link)
        assert np.load(tmp_path / "link.npz")["version"] == version
        assert [pm.load_link(tmp_path / "link.npz", check).check for check in (False, True)] == [False, True]


def regret(gain, variance, noise):
    return (1 - gain) ** 2 * variance + gain**2 * noise - variance * noise / (variance + noise)


@given(st.floats(0, 3), st.floats(0.1, 30), st.floats(0.05, 20))
def test_minimax_regret_against_brute_force(lower, width, noise):
    variances = np.linspace(lower, lower + width, 2001)
    best = minimize_scalar(
        lambda gain: regret(gain, variances, noise / 4).max(), bounds=(0, 1), options={"xatol": 1e-9}
    )
    link = pm.minimax_regret_link(pm.Link([[2j]], [[1]], noise=noise), lower, lower + width)
    assert pm.MMSE(link)([[2j]])[0, 0] == pytest.approx(best.x, abs=1e-6)


@pytest.mark.parametrize("orthogonal", [True, False])
def test_minimax_regret_in_each_direction(orthogonal):
    rng = np.random.default_rng(0)
    pilots = pm.dft_pilots(2, 3) * [[1], [3]] if orthogonal else gaussian(rng, 2, 3)
    snrs, tx = np.linalg.eigh((pilots @ pilots.conj().T).conj().round(12) / 0.5)
    vectors = np.kron(tx, np.eye(4)) @ block_diag(*(np.linalg.qr(gaussian(rng, 4, 4))[0] for _ in range(2)))
    snrs, lower = snrs.repeat(4), rng.uniform(0, 1, 8)
    upper = lower + rng.uniform(0, 5, 8)

    def matrix(eigenvalues):
        return (vectors * eigenvalues) @ vectors.conj().T

    robust = pm.minimax_regret_link(pm.Link(pilots, np.eye(8), noise=0.5), matrix(lower), matrix(upper))
    expected = matrix((np.sqrt((1 + lower * snrs) * (1 + upper * snrs)) - 1) / snrs)
    np.testing.assert_allclose(robust.channel.dense(), expected, atol=1e-6)
    assert isinstance(robust.channel, pm.PerUser) == orthogonal

    worlds = [
        robust.replace(channel=matrix(np.where(rng.random(8) < share, lower, upper)))
        for share in np.linspace(0, 1, 12)
    ]

    def worst(estimator):
        return max(
            (estimator.nmse(world) - pm.MMSE(world).nmse()) * world.channel.trace() for world in worlds
        )

    assert worst(pm.WPEACH(robust, 12)) == pytest.approx(worst(pm.MMSE(robust)), rel=0.02)
    for guess in lower, upper, (lower + upper) / 2, np.sqrt(lower * upper):
        assert worst(pm.MMSE(robust)) < worst(pm.MMSE(robust.replace(channel=matrix(guess))))


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: pm.PerUser(USERS[0]), "one .n_rx, n_rx. matrix for each user"),
        (lambda: pm.PerUser([]), "the number of users"),
        (lambda: pm.PerUser([np.eye(2), np.eye(3)]), r"their sizes are \[2, 3\]"),
        (lambda: pm.PerUser([np.eye(2), -np.eye(2)]), "user 1 is indefinite"),
        (lambda: pm.Link(np.eye(2), pm.PerUser(USERS)), "covariances of 4 users"),
        (lambda: pm.Link(np.eye(4), USERS), r"pass PerUser\(channel\)"),
        (lambda: pm.WPEACH(CELL, 1, np.ones((3, 2)), per_user=True), "a row for each of 4 users"),
        (lambda: pm.Link(pm.dft_pilots(4, 2), CELL.channel, check=True), "leave check off"),
        (lambda: pm.minimax_regret_link(CELL, 2, 1), "swapped"),
        (lambda: pm.minimax_regret_link(CELL, 0, np.eye(5)), "the upper covariance has shape"),
    ],
)
def test_errors_name_the_cause(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()

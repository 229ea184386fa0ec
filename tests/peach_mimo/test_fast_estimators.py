"""Angular, PreconditionedPEACH and choose_estimator."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag, dft

import peach_mimo as pm
from peach_mimo.estimators.costs import Costs
from peach_mimo.estimators.eigenbasis.estimator import Eigenbasis
from support.cells import covariances, db, errors
from support.naive import KINDS, Model, covariance, gaussian, random_link, vec

N_RX, N_TX = 64, 4


def loss_db(estimator):
    """The worst user's. MMSE's error is orthogonal to any estimate, so the distance from it is the excess."""
    channels, received = estimator.link.draw(400, seed=9)
    best = pm.MMSE(estimator.link)(received.astype(complex))
    return db(1 + errors(estimator(received), best) / errors(best, channels)).max()


@cache
def cells(family):
    rng = np.random.default_rng(0)

    def scattering(angle, spread):
        return pm.local_scattering_correlation(N_RX, angle, spread)

    def exponential():
        link = pm.paper_link(N_RX, N_TX, 0, 1)
        return link.channel, *link.interferers

    return {
        "exponential": exponential,
        "scattering": lambda: [
            pm.Kronecker(covariance(rng, N_TX), scattering(*a)) for a in ((30, 2), (34, 5))
        ],
        "irregular": lambda: [
            pm.Kronecker(covariance(rng, N_TX), covariance(rng, N_RX, r)) for r in (20, 99)
        ],
        "unstructured": lambda: [covariance(rng, N_RX * N_TX, rank) for rank in (100, 400)],
        "separate users": lambda: [
            block_diag(*(scattering(a + b, 5) for a in (-50, -9, 20, 45))) for b in (0, 7)
        ],
    }[family]()


@pytest.fixture
def no_direct_solve(monkeypatch):
    for method in ("cholesky", "precomputed"):
        monkeypatch.setattr(Costs, method, lambda self: float("inf"))


@pytest.mark.usefixtures("no_direct_solve")
@pytest.mark.parametrize("n_pilots", [None, 3, 5])
@pytest.mark.parametrize(
    "family", ["exponential", "scattering", "irregular", "unstructured", "separate users"]
)
def test_the_polynomial_keeps_its_promise(family, n_pilots):
    own, *others = cells(family)
    pilots = np.eye(N_TX) if n_pilots is None else gaussian(np.random.default_rng(1), N_TX, n_pilots) / 2
    for snr_db, contamination, allowed in [
        (-10, 1, 0.05),
        (10, 0.1, 0.5),
        (30, 0, 0.05),
        (30, 0.01, 0.05),
        (30, 1, 0.05),
    ]:
        link = pm.Link(10 ** (snr_db / 20) * pilots, own, [contamination * cell for cell in others])
        estimator = pm.PreconditionedPEACH(link, allowed)
        assert estimator.basis == "eigen"
        assert estimator.loss_db <= allowed
        assert loss_db(estimator) <= allowed


def assert_the_promise(link, force, max_loss_db=0.05, seed=0):
    with pytest.MonkeyPatch.context() as patch:
        for method in ("cholesky", "precomputed") * force:
            patch.setattr(Costs, method, lambda self: float("inf"))
        estimators = [
            build(link, max_loss_db, seed=seed) for build in (pm.PreconditionedPEACH, pm.choose_estimator)
        ]
    best = pm.MMSE(link).nmse(per_user=True)
    for estimator in estimators:
        assert np.nanmax(db(estimator.nmse(per_user=True) / best)) <= max_loss_db


@settings(max_examples=100)
@given(
    st.sampled_from(KINDS),
    st.integers(0, 9999),
    st.integers(1, 40),
    st.integers(1, 4),
    st.integers(1, 5),
    st.booleans(),
)
def test_the_promise_on_any_link(kind, seed, n_rx, n_tx, n_pilots, force):
    assert_the_promise(random_link(kind, seed, n_rx, n_tx, n_pilots), force)


@given(
    st.integers(0, 9999),
    st.sampled_from([(16, 3), (40, 6), (128, 8)]),
    st.sampled_from([0, 0.01, 1]),
    st.sampled_from([0.02, 0.05, 0.5]),
    st.booleans(),
    st.booleans(),
)
def test_the_promise_holds_for_each_user_at_unequal_powers(
    seed, size, contamination, max_loss_db, shared, force
):
    (n_rx, n_tx), rng = size, np.random.default_rng(seed)

    def cell(offset):
        powers = 10 ** rng.uniform(-1, 3 if n_rx < 100 else 1, n_tx)
        if shared:
            return pm.Kronecker(
                np.diag(powers), pm.exponential_correlation(n_rx, 0.9 * np.exp(6j * rng.random()))
            )
        return pm.PerUser(powers[:, None, None] * covariances(n_rx, n_tx, seed + offset, snrs_db=(0, 0)))

    link = pm.Link(pm.dft_pilots(n_tx), cell(0), [contamination * cell(1)])
    assert_the_promise(link, force, max_loss_db, seed)


def test_one_strong_user_does_not_hide_the_loss_of_the_weak():
    users, other = covariances(64, 16, snrs_db=(-5, -5)), np.zeros((16, 64, 64))
    users[0] = other[0] = 1000 * np.eye(64)
    assert_the_promise(pm.Link(pm.dft_pilots(16), pm.PerUser(users), [pm.PerUser(other)]), False)


@pytest.mark.parametrize("noise", [1, 1e-8, 0])
@pytest.mark.parametrize("frames", [1, 10**6])
def test_full_matrices_get_a_direct_solve(noise, frames):
    own, other = cells("unstructured")
    estimator = pm.PreconditionedPEACH(pm.Link(np.eye(N_TX), own, [other], noise), frames=frames)
    assert (estimator.basis, estimator.degree) == ("direct", 0)
    assert loss_db(estimator) < 1e-3


def test_the_papers_scenario():
    link = pm.paper_link(100, 10, 5, 0.1)
    preconditioned = pm.PreconditionedPEACH(link)
    assert preconditioned.basis == "eigen"
    assert preconditioned.degree <= 1
    assert 10 * np.log10(preconditioned.nmse() / 0.144562248) <= 0.05
    assert 10 * np.log10(pm.Angular(link).nmse() / 0.144562248) == pytest.approx(0.17, abs=0.005)


def test_mmse_and_the_polynomial_work_past_the_dense_limit():
    clean, contaminated = (pm.paper_link(512, 16, 5, contamination) for contamination in (0, 0.1))
    levels = np.outer(np.linalg.eigvalsh(clean.channel.tx), np.linalg.eigvalsh(clean.channel.rx))
    assert pm.MMSE(clean).nmse() == pytest.approx(np.mean(levels / (1 + 10**0.5 * levels)), rel=0.01)
    with pytest.raises(ValueError, match="Use PreconditionedPEACH"):
        pm.MMSE(contaminated)
    assert pm.PreconditionedPEACH(contaminated).nmse() < pm.Angular(contaminated).nmse()


@pytest.mark.parametrize(
    ("link", "max_loss_db", "frames", "expected"),
    [
        (lambda: pm.paper_link(100, 10, 5, 0.1), 0.05, 50, Eigenbasis),
        (lambda: pm.paper_link(100, 10, 5, 0.1), 0.005, 50, pm.PreconditionedPEACH),
        (lambda: pm.paper_link(100, 10, 5, 0.1), 0.3, 50, pm.Angular),
        (lambda: pm.paper_link(100, 10, 30, 0), 0.3, 50, pm.Diagonalized),
        (lambda: pm.paper_link(100, 10, 5, 0), 0.01, 50, pm.MMSE),
        (lambda: pm.Link(np.eye(N_TX), cells("unstructured")[0]), 0.05, 5, pm.PreconditionedPEACH),
        (lambda: pm.Link(np.eye(N_TX), cells("unstructured")[0]), 0.05, 10**6, pm.MMSE),
    ],
)
def test_choice(link, max_loss_db, frames, expected):
    estimator = pm.choose_estimator(link(), max_loss_db, frames)
    assert type(estimator) is expected
    assert loss_db(estimator) <= max_loss_db


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("snrs_db", [(34, -54), (70, 0), (0, -90)])
@pytest.mark.parametrize("scale", [1e-12, 1])
def test_a_solve_for_each_user_is_mmse(shuffled, snrs_db, scale):
    users = covariances(31, 4, 0, shuffled, snrs_db) * np.array([1, 0, 1, 1])[:, None, None]
    link = pm.Link(pm.zadoff_chu_pilots(4, 5, 0.8), pm.PerUser(scale * users), noise=scale)
    estimator, (channels, received) = pm.choose_estimator(link), link.draw(50)
    assert type(estimator) is (pm.PreconditionedPEACH if snrs_db == (34, -54) else pm.MMSE)
    best = pm.MMSE(link)(received.astype(complex))
    for dtype, allowed in 2 * ((np.complex64, 1e-4), (complex, 1e-12)):  # again with kept factors
        distances = errors(estimator(received.astype(dtype)), best)
        assert (distances <= allowed * errors(best, channels) + 1e-13 * scale).all()


def test_angular_gives_a_silent_user_among_correlated_ones_nothing():
    link, sending = pm.paper_link(16, 4, 5, 0.1), np.array([1, 0, 1, 1])
    link = link.replace(channel=pm.Kronecker(np.outer(sending, sending) * link.channel.tx, link.channel.rx))
    estimates = pm.Angular(link)(link.draw(5)[1])
    assert estimates.any((0, 1)).tolist() == [True, False, True, True]


def test_planar_correlation_against_its_integral():
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    azimuth, elevation = np.meshgrid(np.radians(25 + 12 * nodes), np.radians(-15 + 6 * nodes))
    row, column = np.divmod(np.arange(12), 4)
    steering = np.exp(
        1j
        * np.pi
        * (np.outer(np.sin(azimuth) * np.cos(elevation), column) + np.outer(np.sin(elevation), row))
    )
    expected = steering.conj().T @ (np.outer(weights, weights).reshape(-1, 1) * steering) / weights.sum() ** 2
    np.testing.assert_allclose(pm.planar_correlation(3, 4, 25, -15, 12, 6), expected, atol=1e-9)
    np.testing.assert_allclose(
        pm.planar_correlation(1, 9, 25, 0, 12, 0), pm.local_scattering_correlation(9, 25, 12), atol=1e-12
    )


@pytest.mark.parametrize("full", [False, True])
def test_angular_finds_the_shape_of_a_planar_array(full):
    channel = pm.Kronecker(pm.exponential_correlation(2, 0.3j), pm.planar_correlation(6, 8, 25, -15, 12, 9))
    link = pm.Link(pm.dft_pilots(2, 3), channel.dense() if full else channel)
    estimator, model, received = pm.Angular(link), Model(link), link.draw(3)[1]
    assert estimator.shape == (6, 8)
    W = model.diagonalized(np.kron(dft(2, "sqrtn"), np.kron(dft(6, "sqrtn"), dft(8, "sqrtn"))))
    np.testing.assert_allclose(vec(estimator(received)), model.estimate(W, received), atol=1e-5)
    assert pm.Angular(link, (48,)).shape == (48,)
    with pytest.raises(ValueError, match="48 antennas in all"):
        pm.Angular(link, (7, 7))

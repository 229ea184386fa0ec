import pickle
from functools import partial

import numpy as np
import pytest

import peach_mimo as pm
from support import python
from support.naive import KINDS, Model, covariance, gaussian, random_link, vec


@pytest.mark.parametrize("kind", KINDS)
def test_draws_have_the_stated_moments(kind):
    link = random_link(kind)
    model = Model(link)
    channels, received = (vec(draws).astype(complex) for draws in link.draw(40000, seed=3))
    for samples, mean, expected in ((channels, model.h, model.R), (received, model.y, model.Z)):
        centred, tolerance = samples - mean, 0.03 * np.abs(expected).max()
        np.testing.assert_allclose(centred.T @ centred.conj() / len(samples), expected, atol=tolerance)
        np.testing.assert_allclose(centred.T @ centred / len(samples), 0, atol=tolerance)


def test_draws_follow_the_seed():
    link = random_link()
    np.testing.assert_allclose(link.draw(9, seed=1)[1][:4], link.draw(4, seed=1)[1], atol=1e-5)
    assert not np.allclose(link.draw(4, seed=1)[0], link.draw(4, seed=2)[0])


@pytest.mark.parametrize("kind", KINDS)
def test_operators_match_their_dense_form(kind):
    link = random_link(kind)
    operator, dense = link.received_covariance, Model(link).Z
    frames = gaussian(np.random.default_rng(0), 5, link.n_pilots, link.n_rx)
    np.testing.assert_allclose(operator.dense(), dense, atol=1e-12)
    np.testing.assert_allclose(
        operator.apply(frames).reshape(5, -1), frames.reshape(5, -1) @ dense.T, atol=1e-11
    )
    assert operator.trace() == pytest.approx(dense.trace().real)
    assert np.all(operator.row_sums() >= np.abs(dense).sum(1) - 1e-10)


@pytest.mark.parametrize("make", [pm.identity_pilots, pm.dft_pilots, pm.zadoff_chu_pilots])
@pytest.mark.parametrize(("n_tx", "n_pilots"), [(4, 4), (3, 6), (5, 7), (4, 2), (1, 1)])
def test_pilots_are_orthogonal_and_have_their_power(make, n_tx, n_pilots):
    pilots = make(n_tx, n_pilots, power=3)
    assert pilots.shape == (n_tx, n_pilots)
    assert np.linalg.norm(pilots) ** 2 / n_pilots == pytest.approx(3)
    gram = (pilots @ pilots.conj().T)[:n_pilots, :n_pilots]
    np.testing.assert_allclose(gram, np.diag(np.diag(gram)), atol=1e-12)


def test_exponential_correlation():
    np.testing.assert_allclose(
        pm.exponential_correlation(3, 0.5j), [[1, 0.5j, -0.25], [-0.5j, 1, 0.5j], [-0.25, -0.5j, 1]]
    )
    np.testing.assert_array_equal(pm.exponential_correlation(3, 0), np.eye(3))


@pytest.mark.parametrize("contamination", [0, 0.1])
@pytest.mark.parametrize("make", [pm.MVU, pm.MMSE, partial(pm.PEACH, degree=3), partial(pm.WPEACH, degree=3)])
def test_the_nmse_is_the_same_whether_the_snr_sets_the_pilots_or_the_noise(make, contamination):
    by_pilots = pm.paper_link(12, 3, 20, contamination)
    by_noise = pm.paper_link(12, 3, 20, contamination, snr_sets="noise")
    np.testing.assert_allclose(by_pilots.pilots, 10 * np.eye(3))
    np.testing.assert_array_equal(by_noise.pilots, np.eye(3))
    assert (by_pilots.noise, by_noise.noise) == (1, 0.01)
    assert make(by_noise).nmse() == pytest.approx(make(by_pilots).nmse(), rel=1e-6)


def test_unit_power_data_decodes_when_the_snr_sets_the_noise():
    def symbol_error_rate(link):
        rng = np.random.default_rng(0)
        channels, received_pilots = link.draw(50)
        sent = rng.choice([1, 1j, -1, -1j], (50, link.n_tx, 40))
        noise = np.sqrt(link.noise / 2) * (rng.standard_normal((50, link.n_rx, 40, 2)) @ [1, 1j])
        equalized = np.linalg.pinv(pm.MMSE(link)(received_pilots)) @ (channels @ sent + noise)
        return np.mean(np.abs(np.angle(equalized / sent)) > np.pi / 4)

    assert symbol_error_rate(pm.paper_link(8, 4, 30, snr_sets="noise")) == 0
    assert symbol_error_rate(pm.paper_link(8, 4, 30, snr_sets="pilots")) > 0.1
    with pytest.raises(ValueError, match="snr_sets must be one of 'pilots', 'noise'"):
        pm.paper_link(snr_sets="data")


def test_a_link_is_immutable_and_keeps_no_reference():
    pilots, channel = np.eye(2), np.eye(6)
    link = pm.Link(pilots, channel)
    pilots[0, 0] = channel[0, 0] = 9
    assert link.pilots[0, 0] == link.channel.dense()[0, 0] == 1
    with pytest.raises(AttributeError, match="replace"):
        link.noise = 2
    with pytest.raises(ValueError, match="read-only"):
        link.pilots[0, 0] = 2
    assert (link.replace(noise=2).noise, link.noise) == (2, 1)


@pytest.mark.parametrize("rounding", ["digits", "decimals", "single"])
def test_rounded_singular_covariances_are_repaired(rounding):
    exact = pm.local_scattering_correlation(64, 20, 3)
    noisy = exact * (1 + 1e-7 * np.random.default_rng(0).standard_normal(exact.shape))
    digits = np.vectorize(lambda z: complex(f"{z.real:.5g}{z.imag:+.5g}j"))
    rounded = {"digits": digits(noisy), "decimals": noisy.round(4), "single": noisy.astype(np.complex64)}[
        rounding
    ]
    link = pm.Link([[1]], rounded, noise=1e-4)
    assert np.linalg.eigvalsh(link.channel.dense())[0] > -1e-12
    np.testing.assert_allclose(link.channel.dense(), exact, atol=1e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"pilots": np.ones(3)}, r"pilots must be a matrix of shape \(n_tx, n_pilots\)"),
        ({"pilots": np.zeros((3, 4))}, "all zero"),
        ({"pilots": np.full((3, 4), np.nan)}, "NaN"),
        ({"channel": np.eye(20)}, "a multiple of 3"),
        ({"channel": np.ones((21, 3))}, "square"),
        ({"channel": np.zeros((21, 21))}, "zero"),
        ({"channel": np.eye(21) + 0.5j}, "not Hermitian"),
        ({"channel": np.diag([-0.01] + 20 * [1])}, "indefinite"),
        ({"channel": "R"}, "array of numbers"),
        ({"channel": pm.Kronecker(np.eye(7), np.eye(3))}, "swapped"),
        ({"channel": pm.Diagonal(np.ones((3, 7)))}, "variances of channel have shape"),
        ({"interferers": [np.eye(18)]}, r"interferers\[0\]"),
        ({"interferers": np.eye(21)}, "list of covariances"),
        ({"noise": -1}, "noise variance"),
        ({"noise": np.eye(7)}, "n_rx · n_pilots"),
        ({"channel_mean": np.ones((3, 7))}, r"channel_mean must have shape \(n_rx, n_tx\)"),
        ({"disturbance_mean": np.ones((7, 3))}, "disturbance_mean"),
    ],
)
def test_errors_name_the_cause(changes, message):
    with pytest.raises(ValueError, match=message):
        random_link().replace(**changes)


def test_shrinkage_is_the_papers_blend_with_nearly_the_best_kappa():
    truth = covariance(np.random.default_rng(0), 24, 12)
    samples = pm.Link(np.eye(2), truth).draw(40)[0].astype(complex)
    sample = vec(samples).T @ vec(samples).conj() / 40
    kappa = pm.shrinkage_kappa(samples)
    np.testing.assert_allclose(
        pm.shrinkage_covariance(samples), kappa * np.diag(np.diag(sample)) + (1 - kappa) * sample
    )
    errors = [np.linalg.norm(pm.shrinkage_covariance(samples, k) - truth) for k in np.linspace(0, 1, 51)]
    assert np.linalg.norm(pm.shrinkage_covariance(samples) - truth) < 1.03 * min(errors)
    assert pm.shrinkage_kappa(1e-30 * samples) == pytest.approx(kappa)


def test_reprs_give_sizes_and_settings():
    link = pm.paper_link(8, 2, contamination=0.1)
    sizes = "Link(8 x 2, 2 pilots)"
    expected = {
        link: "Link(8 x 2, 2 pilots, channel=Kronecker, interferers=2, noise=1, check=False)",
        link.channel
        + pm.Diagonal(np.ones((8, 2))): "Kronecker(tx 2, rx 8) + Diagonal(8 x 2, mean variance 1)",
        pm.MMSE(link): f"MMSE({sizes})",
        pm.Angular(link): f"Angular({sizes}, shape=(8,))",
        pm.PEACH(link, 3, epsilon=0.1): f"PEACH({sizes}, degree=3, epsilon=0.1)",
        pm.WPEACH(link, 3, per_user=True): f"WPEACH({sizes}, degree=3, per_user=True)",
        pm.OnlineWPEACH(link, 2): f"OnlineWPEACH({sizes}, degree=2, window=100, form='stable')",
    }
    assert [repr(each) for each in expected] == list(expected.values())


def test_a_used_link_can_go_to_another_process():
    link = random_link()
    expected = pm.WPEACH(link, 2).nmse()
    assert pm.WPEACH(pickle.loads(pickle.dumps(link)), 2).nmse() == expected


def test_the_library_imports_no_gnuradio():
    result = python("-c", "import sys, peach_mimo; print({'gnuradio', 'pmt', 'gr_peach'} & set(sys.modules))")
    assert result.stdout == "set()\n"

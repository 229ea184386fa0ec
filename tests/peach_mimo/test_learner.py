import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import loadmat
from scipy.linalg import block_diag

import peach_mimo as pm
from support import shared
from support.naive import KINDS, Model, covariance, gaussian, nmse_db, random_link

STRUCTURES = ["auto", "diagonal", "shrinkage", "kronecker", "toeplitz", "per_user"]


def learned(link, frames, silent=0, seed=0, **options):
    learner = pm.CovarianceLearner(link.pilots, link.n_rx, **({"noise": link.noise} | options))
    learner.update(link.draw(frames, seed)[1])
    if silent:
        channels, received = link.draw(silent, seed + 100)
        learner.update_silent(received - channels @ link.pilots)
    return learner.link()


def loss_db(link, truth, rival=pm.MMSE):
    return 10 * np.log10(pm.MMSE(link).nmse(truth) / rival(truth).nmse())


def in_order(channels, snr_db, structure="auto", period=5):
    """Estimates that use earlier frames alone, and the least-squares ones."""
    noise = np.mean(abs(channels) ** 2) / 10 ** (snr_db / 10)
    received = channels + np.sqrt(noise) * gaussian(np.random.default_rng(0), *channels.shape)
    learner = pm.CovarianceLearner(np.eye(channels.shape[2]), channels.shape[1], noise, structure)
    estimates = []
    for batch in np.split(received, range(period, len(received), period)):
        estimates.append(pm.MMSE(learner.link())(batch))
        learner.update(batch)
    return np.concatenate(estimates), received


@pytest.mark.parametrize("seed", range(3))
def test_fifty_frames_of_the_papers_scenario_are_enough(seed):
    truth = pm.paper_link(100, 4, 5, 0)
    assert loss_db(learned(truth, 50, seed=seed), truth) < 0.3


@pytest.mark.parametrize("noise", [1.0, None])
def test_silence_separates_contamination(noise):
    truth = pm.paper_link(100, 4, 5, 1)
    assert loss_db(learned(truth, 200, 200, noise=noise), truth, pm.Diagonalized) < -2


@pytest.mark.parametrize(("walk", "gain"), [("walk1", 4.4), ("walk2", 3.7)])
def test_gain_on_measured_walks(walk, gain):
    channels = np.load(shared(f"techtile/{walk}.npy"))[..., None]
    ours, plain = (nmse_db(each[100:], channels[100:]) for each in in_order(channels, 0, period=20))
    assert plain - ours >= gain


def irregular_array():
    rng = np.random.default_rng(0)
    positions, gains = rng.uniform(0, 12, (24, 1)), 10 ** rng.normal(0, 0.3, (24, 1))
    paths = [
        gains * np.exp(2j * np.pi * positions * np.sin(rng.normal(angle, 0.05, 30))) for angle in (0.5, -0.3)
    ]
    return pm.Link(
        np.eye(2), block_diag(*(w * a @ a.conj().T for w, a in zip((1, 0.05), paths, strict=True)))
    ).draw(100)[0]


SOURCES = {
    "walk1": lambda: np.load(shared("techtile/walk1.npy"))[:150, :, None],
    "walk2": lambda: np.load(shared("techtile/walk2.npy"))[:150, :, None],
    "ray traced": lambda: loadmat(shared("formats/Channels_B_16_U_16_Ch_100.mat"))["H"].transpose(2, 0, 1)[
        ..., :4
    ],
    "irregular": irregular_array,
    "uncorrelated": lambda: gaussian(np.random.default_rng(1), 100, 8, 2),
}


@pytest.mark.parametrize("snr_db", [-5, 5, 20])
@pytest.mark.parametrize("source", SOURCES)
def test_auto_is_safe_from_the_tenth_frame(source, snr_db):
    channels = SOURCES[source]()
    estimates = (*in_order(channels, snr_db), in_order(channels, snr_db, "diagonal")[0])
    for end in (50, None):
        auto, plain, diagonal = (nmse_db(each[10:end], channels[10:end]) for each in estimates)
        assert auto <= plain + 0.1
        assert auto <= diagonal + 0.3


@pytest.mark.parametrize("structure", STRUCTURES)
def test_each_structure_converges_with_means_and_skew_pilots(structure):
    truth = random_link("uniform")
    truth = truth.replace(
        interferers=[truth.interferers[0]], disturbance_mean=0.5j * np.ones((7, 3)) @ truth.pilots
    )
    link = learned(truth, 6000, 6000, structure=structure, noise=None, window=6000)
    expected = truth.channel.dense()
    expected = np.diag(np.diag(expected)) if structure == "diagonal" else expected
    if structure == "per_user":
        expected = expected * np.kron(np.eye(3), np.ones((7, 7)))
    assert np.linalg.norm(link.channel.dense() - expected) < 0.1 * np.linalg.norm(expected)
    assert link.noise == pytest.approx(truth.noise, rel=0.03)
    np.testing.assert_allclose(link.channel_mean, truth.channel_mean, atol=0.1)
    rivals = {"diagonal": pm.Diagonalized, "per_user": lambda link: pm.WPEACH(link, 20, per_user=True)}
    assert loss_db(link, truth, rivals.get(structure, pm.MMSE)) < 0.2
    if structure == "toeplitz":
        np.testing.assert_array_equal(link.channel.rx[1:, 1:], link.channel.rx[:-1, :-1])


@pytest.mark.parametrize(("n_pilots", "silent"), [(4, 0), (2, 200)])
def test_noise_comes_from_spare_pilots_or_silence(n_pilots, silent):
    truth = pm.paper_link(20, 2).replace(pilots=pm.dft_pilots(2, n_pilots), noise=0.03)
    link = learned(truth, 200, silent, noise=None)
    assert link.noise == pytest.approx(0.03, rel=0.05)
    assert link.interferers == ()


@pytest.mark.parametrize("n_pilots", [3, 5])
@pytest.mark.parametrize("noise", [None, 1e-9])
def test_least_squares_until_something_is_learned(n_pilots, noise):
    truth = random_link(n_pilots=n_pilots)
    learner, received = pm.CovarianceLearner(truth.pilots, 7, noise), truth.draw(5)[1]
    learner.update(received)
    link = learner.link()
    assert not learner.ready
    for estimator in (pm.MMSE(link), pm.Diagonalized(link), pm.PEACH(link, 3), pm.WPEACH(link, 3)):
        np.testing.assert_allclose(estimator(received), received @ np.linalg.pinv(truth.pilots), atol=1e-3)


def test_the_repr_has_sizes_and_settings():
    learner = pm.CovarianceLearner(np.eye(2), 8, structure="kronecker", window=40)
    learner.update(np.ones((3, 8, 2)))
    assert repr(learner) == "CovarianceLearner(8 x 2, 'kronecker', window=40, 3 frames seen)"


@pytest.mark.parametrize("fading", [False, True])
def test_the_window_forgets(fading):
    before, after = (
        pm.Link([[1]], pm.local_scattering_correlation(32, angle, 8), noise=0.1) for angle in (30, -35)
    )
    learner = pm.CovarianceLearner([[1]], 32, 0.1, window=100, fading=fading)
    learner.update(before.draw(1000)[1])
    assert loss_db(learner.link(), after) > 5
    learner.update(after.draw(400 if fading else 100)[1])
    assert loss_db(learner.link(), after) < 0.5


@given(
    st.sampled_from(STRUCTURES),
    st.integers(1, 5),
    st.integers(1, 3),
    st.integers(8, 40),
    st.integers(1, 40),
    st.booleans(),
)
def test_batching_scale_and_bad_frames_change_nothing(structure, n_rx, n_tx, frames, batch, fading):
    truth = random_link("kronecker", frames, n_rx, n_tx, n_tx + 1)
    received = truth.draw(frames)[1]
    plain, other = (pm.CovarianceLearner(truth.pilots, n_rx, None, structure, 16, fading) for _ in range(2))
    plain.update(received)
    for part in np.split(received * 2.0**-40, range(batch, frames, batch)):
        other.update(part)
        for bad in (np.nan, np.inf, 0):
            other.update(np.full(received.shape[1:], bad))
    assert (other.frames, other.skipped) == (frames, 3 * -(-frames // batch))
    np.testing.assert_allclose(
        other.link().channel.dense() * 2.0**80, plain.link().channel.dense(), atol=1e-6
    )


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("noise", [0.0, 0.1, None])
def test_dead_antennas_and_constant_frames(structure, noise):
    truth = pm.paper_link(6, 2).replace(pilots=pm.dft_pilots(2, 3), noise=0.1)
    received = truth.draw(40)[1].copy()
    received[:, 2] = 0
    for frames in (received, np.ones((40, 6, 1)) * truth.pilots[0]):
        learner = pm.CovarianceLearner(truth.pilots, 6, noise, structure)
        learner.update(frames)
        plain = frames @ np.linalg.pinv(truth.pilots)
        assert nmse_db(pm.MMSE(learner.link())(frames) + 1e-9, plain) < -6


@pytest.mark.parametrize("structure", ["auto", "kronecker", "toeplitz"])
def test_kronecker_structures_never_hold_a_full_matrix(structure):
    truth = pm.paper_link(128, 32)
    tracemalloc.start()
    link = learned(truth, 40, structure=structure, window=40)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert isinstance(link.channel, pm.Kronecker)
    assert peak < 4096**2 * 8 / 4


@pytest.mark.parametrize("kind", KINDS)
def test_statistics_survive_a_file(kind, tmp_path):
    link = random_link(kind)
    pm.save_link(tmp_path / "statistics", link)
    back = pm.load_link(tmp_path / "statistics")
    for name in "PRShy":
        np.testing.assert_allclose(getattr(Model(back), name), getattr(Model(link), name), atol=1e-12)


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "link.npz"
    pm.save_link(path, random_link())
    before = path.read_bytes()
    monkeypatch.setattr(np, "savez", lambda file, **_: file.write(b"half") / 0)
    with pytest.raises(ZeroDivisionError):
        pm.save_link(path, random_link("full"))
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": 3}, "upgrade gr-peach"),
        ({"format": "x"}, "not a gr-peach link"),
        ({"extra": 1}, "unknown fields: extra"),
    ],
)
def test_foreign_statistics_are_refused(changes, message, tmp_path):
    pm.save_link(tmp_path / "a.npz", pm.Link([[1]], covariance(np.random.default_rng(0), 3)))
    np.savez(tmp_path / "b.npz", **(dict(np.load(tmp_path / "a.npz")) | changes))
    with pytest.raises(ValueError, match=message):
        pm.load_link(tmp_path / "b.npz")


def test_a_toeplitz_fit_is_not_lifted_to_the_level_of_an_interferer():
    own, other = (
        pm.Kronecker(np.eye(2), power * pm.local_scattering_correlation(32, angle, spread))
        for power, angle, spread in [(1, 20, 8), (10, -30, 5)]
    )
    link, losses_db = pm.Link(pm.dft_pilots(2, power=2), own, [other]), []
    for seed in range(4):
        learner = pm.CovarianceLearner(link.pilots, 32, structure="toeplitz")
        learner.update_silent(pm.Link(link.pilots, other).draw(100, seed=seed + 50)[1])
        learner.update(link.draw(100, seed=seed)[1])
        losses_db.append(10 * np.log10(pm.MMSE(learner.link()).nmse(truth=link) / pm.MMSE(link).nmse()))
    assert np.mean(losses_db) < 2.5

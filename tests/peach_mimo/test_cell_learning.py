"""Learning in a cell, noise that differs between antennas, and statistics that go out of date."""

import numpy as np
import pytest

import peach_mimo as pm
from support import cells
from support.cells import db


def worst_loss_db(link, truth):
    return db(pm.MMSE(link).nmse(truth, per_user=True) / pm.MMSE(truth).nmse(per_user=True)).max()


def learned(users, frames=500, seed=0, noise=1.0, **options):
    learner = pm.CovarianceLearner(cells.cell(users).pilots, users.shape[1], noise, **options)
    learner.update(cells.draw(users, frames, seed, noise)[1])
    return learner


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("n_rx", "n_tx", "shuffled", "allowed"), [(64, 16, False, 0.3), (48, 12, True, 0.8)])
def test_five_hundred_frames_serve_the_worst_user(n_rx, n_tx, shuffled, allowed, seed):
    users = cells.covariances(n_rx, n_tx, seed, shuffled)
    link = learned(users, seed=seed).link()
    assert isinstance(link.channel, pm.PerUser)
    assert worst_loss_db(link, cells.cell(users)) < allowed


@pytest.mark.slow
def test_a_large_cell():
    users = cells.covariances(256, 32)
    assert worst_loss_db(learned(users).link(), cells.cell(users)) < 0.3


def test_one_user_that_differs_is_enough_for_auto():
    users = cells.covariances(32, 2, snrs_db=(10, 0))[[0] * 11 + [1]]
    assert worst_loss_db(learned(users).link(), cells.cell(users)) < 0.3


def test_silence_separates_each_users_interferer():
    users, others = cells.covariances(32, 6, 0, snrs_db=(20, 0)), cells.covariances(32, 6, 1, snrs_db=(0, 10))
    learner = learned(users + others)
    learner.update_silent(cells.draw(others, 500, 1)[1])
    assert worst_loss_db(learner.link(), cells.cell(users).replace(interferers=[pm.PerUser(others)])) < 1


@pytest.mark.parametrize("how", ["given", "spare pilots", "update_noise"])
@pytest.mark.parametrize("shared", [False, True])
def test_each_antenna_has_its_own_noise(how, shared):
    noise, users = (
        np.geomspace(0.5, 2, 32),
        cells.covariances(32, 4, snrs_db=(15, -5))[[1] * 4 if shared else slice(4)],
    )
    noise[5] = 300
    truth = pm.Link(
        pm.dft_pilots(4, 6, 4 / 6), pm.PerUser(users), noise=pm.Diagonal(noise[:, None] * np.ones(6))
    )
    if how != "spare pilots":
        truth = truth.replace(pilots=pm.dft_pilots(4), noise=pm.Diagonal(noise[:, None] * np.ones(4)))
    learner = pm.CovarianceLearner(truth.pilots, 32, noise if how == "given" else None)
    learner.update(truth.draw(500)[1])
    if how == "update_noise":
        learner.update_noise(noise)
    link = learner.link()
    np.testing.assert_allclose(link.noise.diagonal()[:32], noise, rtol=0.15)
    assert worst_loss_db(link, truth) < 0.25


@pytest.mark.parametrize("frames", [1, 3, 8, 30, 500])
def test_antennas_with_the_same_noise_get_one_level(frames):
    truth = pm.paper_link(64, 2).replace(pilots=pm.dft_pilots(2, 3))
    for seed in range(10):
        learner = pm.CovarianceLearner(truth.pilots, 64, structure="diagonal")
        learner.update(truth.draw(frames, seed)[1])
        assert isinstance(learner.link().noise, float) or not learner.ready


@pytest.mark.parametrize("build", [pm.MMSE, pm.Angular, lambda link: pm.WPEACH(link, 16, per_user=True)])
@pytest.mark.parametrize("change", cells.CHANGES)
def test_saved_statistics_can_be_checked(change, build, tmp_path):
    before, after = cells.changed(cells.covariances(64, 8), change)
    pm.save_link(tmp_path / "old.npz", cells.cell(before))
    channels, received = cells.draw(after, 100)
    plain = cells.errors(pm.MVU(cells.cell(after))(received), channels)
    trusting, checking = (build(pm.load_link(tmp_path / "old.npz", check)) for check in (False, True))
    assert db(cells.errors(trusting(received), channels) / plain).max() > 10
    assert db(cells.errors(checking(received), channels) / plain).max() < 0.2
    assert not trusting.mismatches.any()
    assert checking.mismatches[1] > 95
    assert change == "phases" or checking.mismatches.sum() == checking.mismatches[1]


@pytest.mark.parametrize(("n_rx", "n_tx"), [(64, 16), (8, 4), (2, 2), (1, 3)])
@pytest.mark.parametrize("frames", [10, 500])
def test_on_steady_channels_the_check_costs_nothing(n_rx, n_tx, frames):
    users = cells.covariances(n_rx, n_tx, 1)
    learner = learned(users, frames)
    link, (channels, received) = learner.link(), cells.draw(users, 3000, 1)
    checked, plain = (
        cells.errors(pm.MMSE(link.replace(check=check))(received), channels) for check in (True, False)
    )
    assert db(checked / plain).max() < 0.05
    learner.update(received)
    assert frames < 500 or not learner.restarts.any()


@pytest.mark.parametrize("structure", ["auto", "diagonal", "shrinkage", "kronecker", "toeplitz", "per_user"])
def test_a_restart_forgets_one_user_and_keeps_the_others(structure):
    before, after = cells.changed(cells.covariances(16, 1, snrs_db=(15, 15))[[0, 0, 0]], "joins")
    received, links = cells.draw(after, 60, 1)[1], []
    for batch in (60, 7):
        learner = learned(before, 300, structure=structure)
        old = learner.link()
        for start in range(0, 60, batch):
            learner.update(received[start : start + batch])
        assert learner.restarts.tolist() == [0, 1, 0]
        links.append(learner.link())
    np.testing.assert_allclose(links[0].channel.dense(), links[1].channel.dense(), atol=1e-9)
    truth = cells.cell(after)
    was, now = (db(pm.MMSE(link).nmse(truth, per_user=True)) for link in (old, links[0]))
    assert now[1] < -14.9 < -2 < was[1]
    assert (now[::2] < was[::2] + 0.3).all()


@pytest.mark.parametrize("doppler", [0.002, 0.01])
def test_slow_fading_is_no_change(doppler):
    users, rng = cells.covariances(16, 3, snrs_db=(25, -5)), np.random.default_rng(0)
    paths = cells.draw(users, 100)[0] / 10
    turns = np.exp(2j * np.pi * doppler * np.outer(np.arange(1000), np.cos(rng.uniform(0, 7, 100))))
    channels, pilots, errors = np.tensordot(turns, paths, 1), cells.cell(users).pilots, []
    received = channels @ pilots + cells.draw(0 * users, 1000, 1)[1]
    for check in (True, False):
        learner, estimates = pm.CovarianceLearner(pilots, 16, 1.0, "per_user", check=check), []
        for batch in np.split(received, 20):
            estimates.append(pm.MMSE(learner.link())(batch))
            learner.update(batch)
        errors.append(cells.errors(np.concatenate(estimates)[500:], channels[500:]))
    assert db(errors[0] / errors[1]).max() < 0.05


def test_an_idle_user_does_not_choose_the_structure():
    users = cells.covariances(16, 3, snrs_db=(4, -16)) * np.array([0, 1, 1])[:, None, None]
    assert all(isinstance(learned(users, 300, seed).link().channel, pm.PerUser) for seed in range(4))


def test_the_check_can_be_turned_off():
    before, after = cells.changed(cells.covariances(16, 3), "moves")
    learner = learned(before, 100, check=False)
    assert not learner.link().check
    learner.update(cells.draw(after, 10)[1])
    assert not learner.restarts.any()

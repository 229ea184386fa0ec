"""The grid estimator on pilots that overlap, and in interference that differs across the band."""

import numpy as np
import pytest

import peach_mimo as pm
from peach_mimo.detection.equalizer import Equalizer
from peach_mimo.grid.joint import Degree, Measurement, solve
from peach_mimo.grid.learner import GridLearner
from peach_mimo.grid.measuring import Samples, measure
from peach_mimo.grid.pilots import Layout
from support.neighbours import Rays
from support.urban import adjoint, db, gaussian

SYMBOLS = np.array([2, 11])


def combs(users, carriers=96, spacing=2):
    """Users whose numbers differ by the `spacing` share their pilots."""
    symbol, carrier, user = np.ogrid[:14, :carriers, :users]
    return (np.isin(symbol, SYMBOLS) & (carrier % spacing == user % spacing)).astype(complex)


def scores(estimator, cell, pilots_in, slots, rng, noise=0.1, added=lambda slot: 0):
    """Each user's measured and stated error over the last four slots, in dB."""
    rows = []
    for slot in range(slots):
        pilots = pilots_in(slot)
        H = cell.slot(slot, pilots.shape[1])
        Y = (H @ pilots[..., None])[..., 0] + noise**0.5 * gaussian(rng, *H.shape[:3]) + added(slot)
        estimate = estimator(Y, pilots)
        rows.append([each.mean((0, 1, 2)) for each in (abs(estimate.H - H) ** 2, estimate.error_variance)])
    return db(np.mean(rows[-4:], 0))


@pytest.mark.parametrize("seed", range(3))
def test_random_pilots_on_the_same_places(seed):
    rng = np.random.default_rng(seed)
    pilots = combs(4, spacing=1) * 1j ** rng.integers(4, size=(14, 96, 4))
    measured, stated = scores(pm.GridEstimator(16, 4), Rays(16, 4, seed), lambda _: pilots, 10, rng)
    orthogonal, _ = scores(pm.GridEstimator(16, 4), Rays(16, 4, seed), lambda _: 2 * combs(4, 96, 4), 10, rng)
    assert (measured < orthogonal + 2).all()
    assert abs(stated - measured).max() < 3


@pytest.mark.parametrize("seed", range(3))
def test_users_on_shared_pilots_are_told_apart_by_their_statistics(seed):
    def pilots_in(slot):
        return combs(4) * (1 if slot >= 12 else np.arange(4) // 2 == slot % 2)

    measured, stated = scores(
        pm.GridEstimator(32, 4), Rays(32, 4, seed), pilots_in, 18, np.random.default_rng(seed)
    )
    assert measured.max() < -10  # Least squares has 0 dB.
    assert abs(stated - measured).max() < 5


def test_users_who_were_never_apart_split_the_sum_and_say_so():
    """The split is a guess, which rounding alone can move by 1 dB. So its error is a mean over cells."""

    def in_cell(seed):
        rng = np.random.default_rng(seed)
        return scores(pm.GridEstimator(16, 2), Rays(16, 2, seed), lambda _: combs(2, 96, 1), 4, rng)

    measured, stated = np.stack([in_cell(seed) for seed in range(24)], 1)
    assert measured.max(1).mean() < -1.5
    assert abs(stated - measured).max() < 3


@pytest.mark.filterwarnings("ignore:the channel jumps")  # Taken for white, the neighbour does look like junk.
def test_an_unknown_neighbour_is_nulled():
    rng, other, errors = np.random.default_rng(0), Rays(32, 2, 5), []
    for noise in (None, 2.1):  # As given, it is the right power, but taken to be white.

        def neighbours(slot):
            return (other.slot(slot, 192) @ 1j ** rng.integers(4, size=(14, 192, 2, 1)))[..., 0]

        errors.append(
            scores(
                pm.GridEstimator(32, 2, noise), Rays(32, 2), lambda _: combs(2, 192), 12, rng, 0.1, neighbours
            )
        )
    (measured, stated), (as_white, _) = errors
    assert (measured < as_white - 3).all()
    assert (stated > measured - 3).all()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("noisy", [np.s_[..., 3], np.s_[:, 40:52]])
def test_the_stated_error_with_one_noisy_antenna_or_resource_block(noisy, seed):
    rng = np.random.default_rng(seed)

    def louder(_):
        noise = np.zeros((14, 96, 16), complex)
        noise[noisy] = gaussian(rng, *noise[noisy].shape)
        return noise

    found = scores(
        pm.GridEstimator(16, 4), Rays(16, 4, seed, 100), lambda _: combs(4, 96, 4), 16, rng, 0.01, louder
    )
    measured, stated = db(np.mean(10 ** (found / 10), 1))
    assert abs(stated - measured) < (
        3 if noisy == np.s_[..., 3] else 3.5
    )  # The block straddles two subbands.


def interfered(rng, n_rx, carriers, rows=60, power=100):
    """Unit noise and one interferer, whose direction changes slowly across the band; and that direction."""
    directions = np.exp(1j * np.outer(1 + np.arange(carriers) / 400, np.arange(n_rx)))
    values = gaussian(rng, rows, carriers, n_rx) + power**0.5 * gaussian(rng, rows, carriers, 1) * directions
    places = np.tile(np.arange(carriers), rows)
    return Samples(values.reshape(-1, n_rx).astype(np.complex64), places, 1.0, None, 11), directions


def dense(subbands):
    """Q / noise on each carrier."""
    rows = subbands.directions * np.sqrt(subbands.powers)[..., None]
    shapes = np.eye(rows.shape[2]) + rows.swapaxes(1, 2) @ rows.conj()
    return (subbands.levels[:, None, None] * shapes).repeat(12, 0)[: subbands.carriers]


def test_the_measured_covariance_has_the_noise_and_the_interferer():
    samples, directions = interfered(np.random.default_rng(0), 6, 50)
    found = measure(samples, 50)
    assert found.noise == pytest.approx(1, rel=0.1)
    along = np.einsum("fa,fab,fb->f", directions.conj(), dense(found), directions).real / 6
    np.testing.assert_allclose(along, 601, rtol=0.25)


@pytest.mark.parametrize(("n_rx", "rows"), [(1, 2), (2, 1), (4, 4), (16, 1), (64, 2), (64, 14)])
def test_white_noise_gets_no_null(n_rx, rows):
    rng = np.random.default_rng(0)
    assert not any(measure(interfered(rng, n_rx, 120, rows, power=0)[0], 120) for _ in range(20))


@pytest.mark.parametrize("with_interference", [False, True])
def test_the_joint_estimate_on_shared_pilots_is_the_dense_mmse_estimate(with_interference):
    rng, cell, pilots, learner = np.random.default_rng(0), Rays(5, 3), combs(3, 24), GridLearner(5, Degree())
    for slot in range(5):
        sent = pilots * (np.arange(3) == slot if slot < 3 else 1)
        Y = (cell.slot(slot, 24) @ sent[..., None])[..., 0] + 0.1 * gaussian(rng, 14, 24, 5)
        learner.layout = Layout(sent[SYMBOLS], SYMBOLS, 14)
        list(learner.estimate(Y[None, SYMBOLS].astype(np.complex64), 0.01))
    subbands = measure(interfered(rng, 5, 24, power=3)[0], 24) if with_interference else None
    models, columns = learner.models, []
    for model in models:
        frequency = np.zeros((24, len(model.frequency.powers)), complex)
        frequency[model.tile.served] = model.frequency.everywhere
        basis = np.einsum("ti,fj,am->tfaijm", model.time.everywhere, frequency, model.antennas)
        columns.append((pilots[..., model.tile.user, None, None, None, None] * basis).reshape(*Y.shape, -1))
    matrix, variances = np.concatenate(columns, 3), np.concatenate([model.snrs.ravel() for model in models])
    matched = adjoint(matrix) @ (np.linalg.inv(dense(subbands)) if subbands else np.eye(5))
    best = np.linalg.solve(
        (matched @ matrix).sum((0, 1)) + np.diag(1 / variances), (matched @ Y[..., None]).sum((0, 1)) / 0.1
    )
    phi = Measurement(learner.layout, models, subbands)
    found, _ = solve(phi, (Y[None, SYMBOLS] / 0.1).astype(np.complex64), Degree(40))
    assert learner.layout.sharing == [[0, 2]]
    assert np.linalg.norm(found.view(np.complex64)[0] - best[:, 0]) < 1e-3 * np.linalg.norm(best)


@pytest.mark.parametrize("method", ["mmse", "zf"])
def test_the_equalizer_with_subbands_against_the_dense_formula(method):
    rng = np.random.default_rng(0)
    levels, vectors, noise = np.array([1, 3, 1.5]), gaussian(rng, 3, 2, 5), np.diag(rng.uniform(0.5, 2, 5))
    H, y = gaussian(rng, 30, 5, 3), gaussian(rng, 4, 30, 5)
    Q = (levels[:, None, None] * noise + vectors.swapaxes(1, 2) @ vectors.conj()).repeat(12, 0)[:30]
    filters = adjoint(np.linalg.solve(H @ adjoint(H) + Q, H)) if method == "mmse" else np.linalg.pinv(H)
    filters = filters / np.einsum("fuu->fu", filters @ H)[..., None]
    variances = np.einsum("fuu->fu", filters @ (H @ adjoint(H) + Q) @ adjoint(filters)).real - 1
    equalizer = Equalizer(method, noise, np.zeros((5, 5)), local=(levels, vectors))
    modes = np.ascontiguousarray(H.swapaxes(1, 2)[None, :, :, None])
    symbols, stated = equalizer(np.ones((4, 3, 1)), modes, np.ones((4, 30)), y[None])
    np.testing.assert_allclose(symbols[0].transpose(1, 2, 0), (filters @ y[..., None])[..., 0], atol=1e-3)
    np.testing.assert_allclose(stated[0, :, 0].T, variances, rtol=1e-3)

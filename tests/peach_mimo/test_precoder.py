"""The precoder against dense formulas, and on channels that are missing or degenerate."""

import numpy as np
import pytest

import peach_mimo as pm

METHODS = ["mr", "zf", "rzf", "polynomial"]
SHARES = np.array([1, 4, 0.1, 2, 1])
LEVELS = np.array([1, 0.03, 10, 1, 0.3])


def channels(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal((*shape, 2)) @ [1, 1j]


def dense(method, H, powers, disturbance, degree):
    G = H.conj()
    A = H.T @ G + disturbance * np.diag(1 / powers)
    if method == "polynomial":
        terms = np.array([np.linalg.matrix_power(A / A.diagonal()[:, None], n) for n in range(degree + 1)])
        bases = terms.T  # for each user, (n_tx, degree + 1)
        best = [B @ np.linalg.solve(B.conj().T @ A @ B, B[k].conj()) for k, B in enumerate(bases)]
        W = G @ np.transpose(best)
    else:
        W = {"mr": G, "zf": np.linalg.pinv(H.T), "rzf": G @ np.linalg.inv(A)}[method]
    return W / np.linalg.norm(W, axis=0) * np.sqrt(powers)


@pytest.mark.parametrize("method", METHODS)
def test_weights_equal_the_dense_formula(method):
    H, errors = channels(2, 3, 7, 5) * LEVELS, abs(channels(2, 3, 1, 5, seed=1)) / 10
    W = pm.Precoder(method, noise=0.3, power=2, shares=SHARES, degree=2)(H, errors)
    powers = 2 * SHARES / SHARES.sum()
    for at in np.ndindex(2, 3):
        assert np.allclose(W[at], dense(method, H[at], powers, 0.3 + errors[at][0] @ powers, 2))


def test_the_polynomial_goes_from_maximum_ratio_to_regularized_zero_forcing():
    H = channels(20, 32, 10) * np.logspace(-2, 2, 10)
    settings = {"noise": 0.01, "shares": np.logspace(1, -1, 10)}
    weights = [pm.Precoder("polynomial", degree=degree, **settings)(H) for degree in (0, 1, 3, 6, 9, 1000)]
    errors = [np.linalg.norm(W - pm.Precoder("rzf", **settings)(H)) for W in weights]
    assert np.allclose(weights[0], pm.Precoder("mr", **settings)(H))
    assert (np.diff(errors[:-1]) < 0).all()
    assert max(errors[-2:]) < 1e-8


@pytest.mark.parametrize("method", METHODS)
def test_neighbours_receive_nothing_through_calibrated_radios(method):
    H, neighbours, c = channels(3, 9, 4), channels(3, 9, 2, seed=1), channels(3, 9, seed=2)
    c[:, 4], H[:, 4] = 0, np.nan
    W = pm.Precoder(method)(H, neighbours=neighbours, calibration=c)
    assert not W[:, 4].any()
    assert abs((c[..., None] * neighbours).swapaxes(1, 2) @ W).max() < 1e-9
    assert np.allclose(W, pm.Precoder(method)(H, neighbours=neighbours, calibration=1e6 * c))
    if method == "zf":
        received = (c[..., None] * np.nan_to_num(H)).swapaxes(1, 2) @ W
        assert np.allclose(received * (1 - np.eye(4)), 0)


def test_a_user_among_the_neighbours_gets_no_power():
    H = channels(6, 3)
    with pytest.warns(UserWarning, match=r"users \[1\]"):
        assert not pm.Precoder()(H, neighbours=2j * H[:, 1:2])[:, 1].any()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("value", "error"), [(0, 0), (np.nan, 0), (np.inf, 0), (1, np.inf), (1, np.nan)])
def test_a_user_without_a_channel_leaves_the_others_unharmed(method, value, error):
    H, precoder = channels(3, 7, 4), pm.Precoder(method, degree=1)
    H[..., 3] = value
    with pytest.warns(UserWarning, match=r"users \[3\] get no power"):
        W = precoder(H, [0, 0, 0, error])
    assert not W[..., 3].any()
    assert np.allclose(W[..., :3], precoder(H[..., :3]))


@pytest.mark.filterwarnings("ignore:the users")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("limit", ["sum", "antenna"])
@pytest.mark.parametrize("noise", [0, 1])
def test_weights_are_finite_and_reach_the_limit(method, limit, noise):
    H = channels(6, 7, 4).astype(np.complex64)
    H[0] *= 1e-30
    H[1] *= 1e30
    H[2, :, 1] = H[2, :, 0]
    H[3, 1:] = 0
    H[5] = 0
    W = pm.Precoder(method, noise=noise, power=3, limit=limit, degree=50)(H)
    antennas = np.sum(abs(W.astype(complex)) ** 2, 2)
    used = antennas.sum(1) if limit == "sum" else antennas.max(1)
    assert W.dtype == np.complex64
    assert (used <= 3).all()
    assert np.allclose(used, [3, 3, 3, 3, 3, 0])


def test_the_scale_of_the_channel_counts_only_against_the_noise():
    H = channels(7, 4)
    for scale in (1e-100, 1e100):
        assert np.allclose(pm.Precoder(noise=scale**2)(scale * H), pm.Precoder(noise=1)(H))


def test_more_users_than_antennas():
    H = channels(3, 5)
    with pytest.raises(ValueError, match="cannot separate 5 users with 3 antennas"):
        pm.Precoder("zf")(H)
    powers = np.full(5, 0.2)
    for method in ("mr", "rzf", "polynomial"):
        assert np.allclose(pm.Precoder(method, degree=2)(H), dense(method, H, powers, 0.1, 2))


def test_wrong_shapes_are_refused():
    H = channels(6, 7, 4)
    for name, value in {
        "error_variance": H[:, 0].real,
        "calibration": H[0, 0],
        "neighbours": H[:, 1:],
    }.items():
        with pytest.raises(ValueError, match=f"{name} must fit"):
            pm.Precoder()(H, **{name: value})
    for neighbours, phrase in (H[0, :, 0], "must be columns"), (np.nan * H[..., :1], "cannot be nulled"):
        with pytest.raises(ValueError, match=phrase):
            pm.Precoder()(H, neighbours=neighbours)
    with pytest.raises(ValueError, match="5 shares for 4 users"):
        pm.Precoder(shares=SHARES)(H)

"""nmse_db, the angle-delay picture and the plots for notebooks."""

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import peach_mimo as pm
from support.naive import gaussian
from support.paths import peak

matplotlib.use("agg")
SPACING = 30e3
CARRIERS = np.array([*range(-26, 0), *range(1, 27)])


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def plane_wave(angle_deg, delay, n_rx=16):
    """(carriers, n_rx), with the sign conventions of CellChannel."""
    along_array = np.exp(-1j * np.pi * np.sin(np.radians(angle_deg)) * np.arange(n_rx))
    return np.outer(np.exp(-2j * np.pi * CARRIERS * SPACING * delay), along_array)


def test_nmse_db_is_each_users_error_over_its_own_power():
    truth = gaussian(np.random.default_rng(0), 5, 4, 3) * [1, 10, 0]
    estimate = truth * [1.1, 1 + 0.01j, 1]
    np.testing.assert_allclose(pm.nmse_db(estimate, truth, per_user=True), [-20, -40, np.nan])
    ratio = np.linalg.norm(estimate - truth) / np.linalg.norm(truth)
    assert pm.nmse_db(estimate, truth) == pytest.approx(20 * np.log10(ratio))
    assert pm.nmse_db(np.uint8([1]), np.uint8([2])) == pytest.approx(-6.02, abs=0.01)
    with pytest.raises(ValueError, match=r"one shape.*\(5, 4, 1\) and \(5, 4, 3\)"):
        pm.nmse_db(estimate[..., :1], truth)


def test_each_path_peaks_at_its_angle_and_delay_with_its_power():
    channel = np.stack([2 * plane_wave(30, 1e-6), plane_wave(-50, 6e-6), plane_wave(5, -2e-6)], -1)
    channel[:30, :, 2] = 0  # This user has only some of the carriers.
    frames = [channel, np.nan * channel, 1j * channel]
    power, angles, delays = pm.angle_delay_power(frames, 3.5e9 + CARRIERS * SPACING)
    for user, (angle, delay, expected) in enumerate([(30, 1e-6, 4), (-50, 6e-6, 1), (5, -2e-6, 1)]):
        assert peak(power[..., user], angles, delays) == (angle, pytest.approx(delay, abs=4e-8))
        assert power[..., user].max() == pytest.approx(expected, rel=1e-2)


def test_the_power_is_its_formula_on_any_axes():
    H, carriers = gaussian(np.random.default_rng(1), 3, 5, 4, 2), np.array([-3, -2, 1, 2, 4])
    angles, delays = [-70.5, 12], [-0.01, 0, 0.3]
    power, *axes = pm.angle_delay_power(
        H, carriers[:, None], delays=delays, angles_deg=angles, antenna_spacing=0.7
    )
    along_carriers, along_array = np.kaiser(10, 4.5)[carriers + 4], np.kaiser(6, 4.5)[1:-1]
    to_delays = np.exp(2j * np.pi * np.outer(delays, carriers)) * along_carriers / along_carriers.sum()
    to_angles = np.exp(1.4j * np.pi * np.outer(np.sin(np.radians(angles)), range(4))) * along_array
    sums = np.einsum("fkmu,dk,am->fadu", H, to_delays, to_angles / along_array.sum())
    np.testing.assert_allclose(power, np.mean(abs(sums) ** 2, 0), rtol=1e-4)
    assert [each.tolist() for each in axes] == [angles, delays]


def test_the_picture_shows_a_simulated_user_where_it_stands():
    cell = pm.CellChannel(32, 1, 64 * SPACING, angles_deg=-35, spreads_deg=0, delay_spreads=0)
    axes = pm.plot.angle_delay(cell.response([0, 1e-3], CARRIERS * SPACING), SPACING, CARRIERS)
    mesh = axes.collections[0]
    corners, values = mesh.get_coordinates(), mesh.get_array()
    row, column = np.unravel_index(values.argmax(), (len(corners) - 1, corners.shape[1] - 1))
    centre = corners[row : row + 2, column : column + 2].mean((0, 1))
    np.testing.assert_allclose(centre, [-35, cell.latency / 64 / SPACING * 1e6], atol=0.05)
    assert np.ptp(axes.get_ylim()) < 0.25e6 / SPACING


def test_constellations_have_a_panel_for_each_user():
    symbols = gaussian(np.random.default_rng(0), 2, 30, 5)
    panels = pm.plot.constellations(symbols, "qpsk")
    for user, panel in enumerate(panels):
        np.testing.assert_array_equal(panel.lines[0].get_xydata() @ [1, 1j], symbols[..., user].ravel())
    assert pm.plot.constellations(symbols, axes=panels) == panels
    assert len(panels) == 5


def test_user_errors_has_a_curve_for_each_estimator():
    axes = pm.plot.user_errors({"MVU": [-1, -2, -3], "MMSE": np.array([-4, -5, -6])})
    assert {line.get_label(): line.get_ydata()[2] for line in axes.lines} == {"MVU": -3, "MMSE": -6}


@pytest.mark.parametrize(
    ("draw", "phrase"),
    [
        (lambda: pm.plot.constellations(np.ones((4, 500))), "users last"),
        (lambda: pm.plot.constellations(np.ones((9, 2)), axes=[None]), "one for each user"),
        (lambda: pm.angle_delay_power(np.ones((4, 8)), range(4)), "carriers, n_rx, n_tx"),
        (lambda: pm.angle_delay_power(np.ones((4, 8, 2)), [0, 1, -2, -1]), "ascending"),
        (lambda: pm.angle_delay_power(np.ones((4, 8, 2)), np.ones((3, 4))), "one row"),
        (lambda: pm.angle_delay_power(np.ones((4, 8, 2)), [np.nan] * 4), "normalized_frequencies"),
        (lambda: pm.angle_delay_power(np.ones((4, 8, 2)), range(4), antenna_spacing=0), "wavelengths"),
        (lambda: pm.plot.angle_delay(np.ones((1, 8, 2)), 1e3), "two carriers"),
        (lambda: pm.plot.angle_delay(np.full((4, 8, 2), np.nan), 1e3), "NaN"),
        (lambda: pm.plot.angle_delay(np.ones((4, 8, 2)), 1e3, [0, 1]), "4 whole numbers"),
        (lambda: pm.plot.user_errors({"MVU": -3.0}), "per_user=True"),
        (lambda: pm.plot.user_errors([1, 2]), "dictionary"),
    ],
)
def test_mistakes_are_named_before_anything_is_drawn(draw, phrase):
    with pytest.raises(ValueError, match=phrase):
        draw()
    assert not pyplot.get_fignums()

"""Against independently computed values: a dense eigendecomposition in double precision for the paper's
scenario, and the code of Björnson, Hoydis and Sanguinetti, "Massive MIMO Networks", for local scattering."""

import csv
from pathlib import Path

import numpy as np
import pytest

import peach_mimo as pm

ROWS = list(csv.DictReader(Path(__file__).with_name("paper_nmse.csv").read_text().splitlines()))
PLAIN = {"mmse": pm.MMSE, "mvu": pm.MVU, "diagonalized": pm.Diagonalized}


def polynomial_nmse(link):
    """The NMSE of R P̃ᴴ Σ wₗ Zˡ d as a function of w, for P = √p·I. At this size it is quicker than `nmse`."""
    eigenvalues, vectors = np.linalg.eigh(link.received_covariance.dense())
    masses = np.linalg.norm(link.pilots[0, 0] * link.channel.dense() @ vectors, axis=0) ** 2

    def nmse(weights):
        values = np.polynomial.polynomial.polyval(eigenvalues, weights)
        return 1 + masses @ (eigenvalues * values**2 - 2 * values) / link.channel.trace()

    return nmse


@pytest.mark.parametrize(
    ("contamination", "snr_db"), sorted({(r["contamination"], r["snr_db"]) for r in ROWS})
)
def test_paper_scenario(contamination, snr_db):
    link = pm.paper_link(100, 10, float(snr_db), float(contamination))
    rows = [row for row in ROWS if (row["contamination"], row["snr_db"]) == (contamination, snr_db)]
    assert len(rows) == 17
    nmse_of_weights = polynomial_nmse(link)
    for row in rows:
        expected = float(row["nmse"])
        if row["estimator"] in PLAIN:
            assert PLAIN[row["estimator"]](link).nmse() == pytest.approx(expected, rel=1e-6), row
            continue
        kind, degree = {"peach": pm.PEACH, "wpeach": pm.WPEACH}[row["estimator"]], int(row["degree"])
        exact = kind(link, degree, "exact")
        assert exact.nmse() == pytest.approx(expected, rel=1e-6), row
        if degree <= 10:
            default = kind(link, degree)
            nmse = nmse_of_weights(default.weights)
            assert nmse <= 1.03 * expected, row
            if degree == 4:
                assert default.nmse() == pytest.approx(nmse, rel=1e-6), row


@pytest.mark.parametrize(
    ("n", "distribution", "spread", "angles", "snrs", "second", "fifth", "nmse"),
    [
        (100, "gaussian", 10, (30, -20), (10, 1), 0.016754 + 0.895734j, 0.167913 + 0.043107j, 0.041631),
        (64, "laplace", 5, (-45, 10), (1, 0.1), -0.588581 - 0.785668j, -0.661109 - 0.397570j, 0.143420),
    ],
)
def test_local_scattering(n, distribution, spread, angles, snrs, second, fifth, nmse):
    user, other = (pm.local_scattering_correlation(n, angle, spread, distribution) for angle in angles)
    np.testing.assert_allclose(user[0, [1, 4]], [second, fifth], atol=1e-6)
    link = pm.Link([[1]], snrs[0] * user, [snrs[1] * other])
    assert pm.MMSE(link).nmse() == pytest.approx(nmse, abs=1e-6)


@pytest.mark.parametrize("spread", [0, 0.01, 15, 200])
def test_uniform_scattering_against_its_integral(spread):
    nodes, weights = np.polynomial.legendre.leggauss(800)
    angles = np.radians(25 + np.sqrt(3) * spread * nodes)
    row = np.exp(2j * np.pi * 0.7 * np.outer(np.arange(20), np.sin(angles))) @ weights / 2
    np.testing.assert_allclose(
        pm.local_scattering_correlation(20, 25, spread, "uniform", 0.7)[0], row, atol=1e-9
    )

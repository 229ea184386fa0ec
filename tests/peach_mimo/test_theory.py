import numpy as np
import pytest

import peach_mimo as pm
from support.naive import Model, covariance, random_link, vec


@pytest.mark.parametrize("contamination", [0, 0.1, 1])
def test_floors_match_the_propositions_and_the_prediction_at_100_db(contamination):
    link, loud = (pm.paper_link(12, 3, snr_db, contamination) for snr_db in (5, 100))
    R = link.channel.dense()
    total = R + sum(each.dense() for each in link.interferers)
    values, r = np.linalg.eigvalsh(total), np.diag(R).real
    step = 2 / (values[0] + values[-1])
    B = step * sum(np.linalg.matrix_power(np.eye(36) - step * total, power) for power in range(3))
    moments = [np.trace(R @ R @ np.linalg.matrix_power(total, n)).real for n in range(6)]
    b = np.array(moments[:3])
    for name, estimator, floor in [
        ("mmse", pm.MMSE(loud), np.trace(R - R @ R @ np.linalg.inv(total))),
        ("diagonalized", pm.Diagonalized(loud), (r - r**2 / np.diag(total)).sum()),
        ("peach", pm.PEACH(loud, 2, "exact"), np.trace(R + R @ B @ total @ B @ R - 2 * R @ B @ R)),
        (
            "wpeach",
            pm.WPEACH(loud, 2, "exact"),
            36 - b @ np.linalg.solve([moments[i + 1 : i + 4] for i in range(3)], b),
        ),
    ]:
        assert pm.theory.error_floor(name, link, 2) == pytest.approx(floor.real / 36, abs=1e-9)
        assert pm.theory.error_floor(name, link, 2) == pytest.approx(estimator.nmse(), abs=1e-9)


def test_mvu_forms():
    link, epsilon = random_link("mixed"), 0.3
    model, received = Model(link), link.draw(3)[1].astype(complex)
    system = model.P @ model.P.conj().T + epsilon * model.S
    peach = pm.PEACH(link, 3, epsilon=epsilon)
    step = np.eye(len(system)) - peach.alpha * system
    W = model.P.conj().T @ sum(peach.alpha * np.linalg.matrix_power(step, power) for power in range(4))
    np.testing.assert_allclose(vec(peach(received)), vec(received - link.disturbance_mean) @ W.T, atol=1e-9)
    bias = (W @ model.P - np.eye(21)) @ model.h
    assert peach.nmse() == pytest.approx(model.nmse(W) + np.linalg.norm(bias) ** 2 / model.R.trace().real)
    white = link.replace(noise=0.5, interferers=[])
    np.testing.assert_allclose(
        pm.WPEACH(white, 4, epsilon=1e-6)(received), pm.MVU(white)(received), atol=1e-3
    )


def test_optimal_kappa_minimizes_the_expected_error():
    truth = covariance(np.random.default_rng(0), 6, 4)
    draws = pm.Link([[1]], truth).draw(20000)[0].reshape(2000, 10, 6)
    samples = np.einsum("tni,tnj->tij", draws, draws.conj()) / 10
    off = samples * (1 - np.eye(6))
    best = np.vdot(off, samples - truth).real / np.vdot(off, off).real
    assert pm.theory.optimal_kappa(truth, 10) == pytest.approx(best, abs=0.01)


def test_operation_counts_match_the_papers_table():
    m, q, d = 70, 50, 3
    for name, each, once in [
        ("mmse", 2 * m**2 - m, 16 / 3 * m**3 + 1.5 * m**2 - 1.5 * m),
        ("mvu", 2 * m**2 - m, 17 / 3 * m**3 + 0.5 * m**2 - 0.5 * m),
        ("peach", (8 * d + 4) * m**2 - (4 * d + 2) * m, 2 * m**2 - m),
        ("wpeach", (16 * d + 8) * m**2 - (4 * d + 2) * m + d**3 / 3 + 3 * d**2 + 3 * d + 4 / 3, 2 * m**2 - m),
    ]:
        assert pm.theory.flops(name, 14, 5, q, d) == pytest.approx(q * each + once, rel=1e-12)
    assert (pm.theory.break_even("peach", 50, 2), pm.theory.break_even("wpeach", 50, 2)) == (168.75, 356.25)


def test_optimal_kappa_from_the_factors_is_that_of_the_full_matrix():
    covariance = pm.Kronecker(3 * pm.exponential_correlation(3, 0.4j), pm.exponential_correlation(5, 0.8))
    assert pm.theory.optimal_kappa(covariance, 7) == pytest.approx(
        pm.theory.optimal_kappa(covariance.dense(), 7)
    )

"""The eigenbasis estimator of `choose_estimator`, against dense formulas."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import eigh

import peach_mimo as pm
from peach_mimo.estimators.eigenbasis.cells import Cells, suitable_cells
from peach_mimo.estimators.eigenbasis.estimator import Eigenbasis
from support.naive import covariance, gaussian, vec


def random_cells(seed, linear, n_rx, n_tx, n_pilots, scale=1):
    """Users up to 30 dB apart, some of them silent, and up to three interferers, one of which may be so."""
    rng = np.random.default_rng(seed)

    def cell(power):
        coefficient = 0.9 * np.exp(6j * rng.random())
        rx = pm.exponential_correlation(n_rx, coefficient) if linear else covariance(rng, n_rx)
        amplitudes = 10 ** rng.uniform(-1, 0.5, n_tx) * (rng.random(n_tx) > 0.1 * (np.arange(n_tx) > 0))
        return pm.Kronecker(scale * power * np.outer(amplitudes, amplitudes) * covariance(rng, n_tx), rx)

    powers = [10 ** rng.uniform(-2, 0), rng.choice([0, 0.1]), 0.03][: rng.integers(1, 4)]
    pilots = gaussian(rng, n_tx, n_pilots)
    return pm.Link(pilots, cell(1), [cell(power) for power in powers], scale * 10 ** rng.uniform(-1, 1))


def dense_filter(link):
    """G U D⁻¹ Uᴴ, with U from the partial traces of the full disturbance."""
    n_rx, n_pilots = link.n_rx, link.n_pilots
    blocks = link.disturbance_covariance.dense().reshape(n_pilots, n_rx, n_pilots, n_rx)
    tx = eigh(link.pilots.T @ link.channel.tx @ link.pilots.conj(), np.einsum("iaja->ij", blocks))[1]
    rx = eigh(link.channel.rx, np.einsum("it,iajb,jt->ab", tx.conj(), blocks, tx))[1]
    basis = np.kron(tx, rx)
    diagonal = (basis.conj() * (link.received_covariance.dense() @ basis)).sum(0).real
    cross = link.channel.dense() @ np.kron(link.pilots.conj(), np.eye(n_rx))
    return cross @ basis / diagonal @ basis.conj().T


@pytest.mark.parametrize("dtype", [np.complex64, complex])
@pytest.mark.parametrize("linear", [False, True])
@pytest.mark.parametrize(("n_rx", "n_tx", "n_pilots"), [(31, 4, 3), (30, 5, 5), (7, 36, 34)])
def test_the_estimate_is_its_formula(n_rx, n_tx, n_pilots, linear, dtype):
    link = random_cells(4, linear, n_rx, n_tx, n_pilots)
    received = link.draw(70)[1].astype(dtype)
    given_frames = received.copy()
    estimator = Eigenbasis(Cells.of(link))
    estimates = np.concatenate([estimator(received[:3]), estimator(received[3:])])  # in steps, and merged
    expected = vec(received) @ dense_filter(link).T
    assert estimates.dtype == dtype
    assert np.array_equal(received, given_frames)
    assert np.linalg.norm(vec(estimates) - expected) < 1e-3 * np.linalg.norm(expected)


@settings(max_examples=60)
@given(st.integers(0, 9999), st.booleans(), st.sampled_from([3, 4, 6]), st.sampled_from([1e-12, 1, 1e12]))
def test_it_knows_its_error_and_bounds_its_loss(seed, linear, n_pilots, scale):
    link = random_cells(seed, linear, 31, 4, n_pilots, scale)
    estimator = Eigenbasis(Cells.of(link))
    error, bound = estimator.assess()
    assert error == pytest.approx(estimator.nmse() * link.channel.trace(), rel=0.01)
    assert np.nanmax(estimator.nmse(per_user=True) / pm.MMSE(link).nmse(per_user=True)) - 1 <= bound + 1e-5


@pytest.mark.parametrize(("snr_db", "contamination"), [(5, 0.1), (15, 0.01), (5, 1)])
def test_the_bound_is_close_in_the_papers_cells(snr_db, contamination):
    link = pm.paper_link(64, 8, snr_db, contamination)
    estimator = Eigenbasis(Cells.of(link))
    excess = (estimator.nmse(per_user=True) / pm.MMSE(link).nmse(per_user=True)).max() - 1
    assert excess < estimator.assess()[1] < 2.5 * excess


@pytest.mark.parametrize("frames", [5, 20])
def test_a_bad_frame_spoils_itself_alone(frames):
    link = pm.paper_link(100, 10, 5, 0.1)
    received = link.draw(frames)[1].copy()
    received[2, 7, 3] = np.nan
    finite = np.isfinite(pm.choose_estimator(link)(received)).all((1, 2))
    assert np.flatnonzero(~finite).tolist() == [2]


@pytest.mark.parametrize("noise", [0.0, 1e-6, 1e-200, np.linspace(1, 2, 64)])
def test_it_leaves_other_noise_to_other_estimators(noise):
    link = pm.paper_link(64, 8, 5, 0.1)
    assert suitable_cells(link) is not None
    assert suitable_cells(link.replace(noise=noise)) is None


def test_an_interferer_that_sends_no_pilot_costs_nothing():
    link, sending = pm.paper_link(64, 8, 5, 0.1), np.arange(8) > 0
    unheard = pm.Kronecker(np.diag(~sending), link.interferers[0].rx)
    link = link.replace(pilots=np.diag(sending), interferers=[unheard])
    estimator = Eigenbasis(suitable_cells(link))
    assert estimator.assess()[1] < 1e-6
    assert estimator.nmse(per_user=True) == pytest.approx(pm.MMSE(link).nmse(per_user=True), rel=1e-4)

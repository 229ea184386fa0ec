"""The paper's estimators in the whole receiver, and frames with training under contamination."""

import numpy as np
import pytest

import peach_mimo as pm
from peach_mimo.receiver.diagnosis.trained import diagnose
from peach_mimo.simulation.air import Air
from support import shared
from support.urban import db, gaussian

PAPERS = {
    "peach": lambda link: pm.PEACH(link, 3),
    "wpeach": lambda link: pm.WPEACH(link, 3),
    "diagonalized": pm.Diagonalized,
    "mmse": pm.MMSE,
    "mvu": pm.MVU,
}
LINK = pm.paper_link(12, 3, snr_db=12, contamination=0.05, snr_sets="noise")
FRAMES = {
    "single carrier": pm.SingleCarrierFrame(LINK.pilots, 100, silence=50),
    "ofdm": pm.OFDMFrame(LINK.pilots, 4),
}


def on_the_air(frame, link, count):
    data = np.random.default_rng(0).choice(pm.constellation("qpsk"), (count, frame.data_length, frame.n_tx))
    received, channels = Air(frame, [1], 0)(link, frame.modulate(data), 0)
    return data, received, channels


def received_by(receiver, received):
    return receiver(np.pad(received.reshape(-1, received.shape[2]), ((0, 300), (0, 0))))


@pytest.mark.parametrize("name", PAPERS)
def test_with_a_given_link_it_is_that_estimator_on_each_frame(name):
    frame = FRAMES["single carrier"]
    _, received, _ = on_the_air(frame, LINK, 6)
    results = received_by(pm.Receiver(frame, 12, LINK, estimator=name, degree=3), received)
    expected = PAPERS[name](LINK)(frame.demodulate(received)[0][:, 0].swapaxes(1, 2))
    np.testing.assert_allclose([result.H[0, 0] for result in results], expected, atol=0.02)


@pytest.mark.parametrize("link", [LINK, None])
@pytest.mark.parametrize("kind", FRAMES)
def test_each_can_be_switched_on_and_states_its_sinr(kind, link):
    frame, receiver = FRAMES[kind], pm.Receiver(FRAMES[kind], 12, link)
    data, received, _ = on_the_air(
        frame, LINK.replace(interferers=()) if link is None else LINK, 120 + 30 * len(PAPERS)
    )
    received_by(receiver, received[:120])
    for first, name in zip(range(120, len(data), 30), PAPERS, strict=True):
        receiver.set_estimator(name, degree=6)
        results = received_by(receiver, received[first : first + 30])
        measured = -db(
            np.mean(abs([result.symbols for result in results] - data[first : first + 30]) ** 2, 1)
        ).mean()
        assert measured > (0 if name == "peach" else 4)
        assert np.mean([result.sinr_db for result in results]) == pytest.approx(measured, abs=3)


@pytest.mark.parametrize("estimator", ["auto", "mmse"])
def test_users_on_shared_pilots_get_the_dense_mmse_estimate(estimator):
    rng, pilots = np.random.default_rng(0), pm.dft_pilots(2, power=2)[[0, 1, 0]]
    factors = gaussian(rng, 3, 10, 3).astype(complex) / 3**0.5
    link = pm.Link(pilots, pm.PerUser(factors @ factors.conj().swapaxes(1, 2)), noise=0.01)
    frame = pm.SingleCarrierFrame(pilots, 100, silence=50)
    data, received, _ = on_the_air(frame, link, 5)
    results = received_by(pm.Receiver(frame, 10, link, max_loss_db=0, estimator=estimator), received)
    R, P = link.channel.dense(), np.kron(pilots.T, np.eye(10))
    W = R @ P.conj().T @ np.linalg.inv(P @ R @ P.conj().T + 0.01 * np.eye(20))
    expected = (frame.demodulate(received)[0].reshape(5, -1) @ W.T).reshape(5, 3, 10).swapaxes(1, 2)
    np.testing.assert_allclose([result.H[0, 0] for result in results], expected, atol=0.02)
    assert np.mean(abs([result.symbols for result in results] - data) ** 2) < 0.03


def test_estimators_that_cannot_work_are_refused():
    pilots = np.ones((2, 1))
    receiver = pm.Receiver(pm.SingleCarrierFrame(pilots, 100), 2, pm.Link(pilots, np.eye(4)))
    with pytest.raises(ValueError, match="Send more pilots"):
        receiver.set_estimator("mvu")
    with pytest.raises(ValueError, match="degree"):
        receiver.set_estimator("wpeach", -1)


def test_another_cell_with_the_same_frame_is_stated_and_named():
    frame = pm.OFDMFrame(pm.dft_pilots(2, power=2), 20, modulation="16qam")
    rng = np.random.default_rng(0)
    data = rng.choice(pm.constellation("16qam"), (2, 6, frame.data_length, 2))
    received = sum(frame.modulate(each) @ gaussian(rng, 2, 32) for each in data)
    received += 0.1 * gaussian(rng, *received.shape)
    results = received_by(pm.Receiver(frame, 32), received)
    measured = -db(np.mean(abs([result.symbols for result in results] - data[0]) ** 2, 1))
    assert abs(np.mean([result.sinr_db for result in results] - measured, 0)).max() < 3
    assert [each.cause for each in diagnose(received.reshape(-1, 32), frame, results)] == ["contamination"]


@pytest.mark.parametrize("seed", range(2))
def test_six_users_on_sixteen_antennas_in_directional_interference(seed):
    """A recording by others, with a preamble added. The baseline is a filter fitted to its training."""
    stored, rng = np.load(shared("libapsm/qpsk.npz")), np.random.default_rng(seed)
    training, pilots, data, sent = (
        stored[key] for key in ("rx_training", "tx_training", "rx_data", "tx_data")
    )
    frame = pm.SingleCarrierFrame(pilots.T, len(sent), modulation="qpsk")
    channel = np.linalg.lstsq(pilots, training, rcond=None)[0]
    lead = np.pad(frame.modulate(sent[None])[0, :64] @ channel, ((300, 0), (0, 0)))
    noise = (0.02 * np.mean(abs(training - pilots @ channel) ** 2)) ** 0.5 * gaussian(rng, 664, 16)
    (result,) = pm.Receiver(frame, 16)(np.r_[lead + noise[:364], training, data, noise[364:]])
    plain = data @ np.linalg.lstsq(training, pilots, rcond=None)[0]
    assert db(np.mean(abs(result.symbols - sent) ** 2, 0) / np.mean(abs(plain - sent) ** 2, 0)).max() < 0.5

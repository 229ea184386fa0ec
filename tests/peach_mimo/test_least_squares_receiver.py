"""The receiver's switch between our estimator and least squares."""

import numpy as np
import pytest

import peach_mimo as pm
from support import nr
from support.cells import db
from support.naive import gaussian

PILOTS = pm.dft_pilots(3, power=3)
SKEW_PILOTS = PILOTS[:, [0, 1, 2, 0]] + 0.3 * gaussian(np.random.default_rng(0), 3, 4)
FRAMES = {
    "single": pm.SingleCarrierFrame(PILOTS, 300, silence=30, modulation="qpsk"),
    "ofdm": pm.OFDMFrame(PILOTS, 8, silence=30, modulation="qpsk"),
    "repeated": pm.OFDMFrame(PILOTS, 8, silence=30, training_period=4, modulation="qpsk"),
    "nr": nr.cell(3, 8, 2),
}
every_frame = pytest.mark.parametrize("frame", FRAMES.values(), ids=FRAMES)


def through_a_cell(frame, count, snr_db):
    """The samples at 32 antennas, and the symbols sent."""
    rng = np.random.default_rng(0)
    if isinstance(frame, pm.NRFrame):
        data, rate = (
            np.array([frame.encode(nr.payloads(frame, rng)) for _ in range(count)]),
            frame.sample_rate,
        )
    else:
        data, rate = rng.choice(pm.constellation("qpsk"), (count, frame.data_length, 3)), 5e6
    spread = 2e-7 if frame.carriers > 1 else 0
    cell = pm.CellChannel(32, 3, rate, snr_db=snr_db, speeds_kmh=10, delay_spreads=spread)
    return cell(np.pad(frame.modulate(data).reshape(-1, 3), ((0, 300), (0, 0)))), data


def measured_and_stated_db(results, data):
    """Each user's SINR, as a mean over the frames."""
    errors = np.mean(abs([result.symbols for result in results] - data) ** 2, 1)
    return -db(errors).mean(0), np.mean([result.sinr_db for result in results], 0)


def interpolated(wanted, known, values):
    """Along the first axis."""
    return np.apply_along_axis(lambda column: np.interp(wanted, known, column), 0, values)


@pytest.mark.parametrize("link", [None, pm.Link(SKEW_PILOTS, np.eye(15))], ids=["learned", "given"])
@pytest.mark.parametrize(
    "frame",
    [pm.SingleCarrierFrame(SKEW_PILOTS, 100), pm.OFDMFrame(SKEW_PILOTS, 6, training_period=3)],
    ids=["single", "ofdm"],
)
def test_the_estimate_is_the_naive_one(frame, link):
    rng = np.random.default_rng(1)
    data = rng.choice(pm.constellation("qpsk"), (1, frame.data_length, 3))
    samples = np.pad(frame.modulate(data)[0] @ gaussian(rng, 3, 5), ((100, 100), (0, 0)))
    samples += 0.2 * gaussian(rng, *samples.shape)
    (result,) = pm.Receiver(frame, 5, link, estimator="least_squares")(samples)

    turned_back = np.exp(-2j * np.pi * result.frequency_offset[0] * np.arange(frame.length))
    training = frame.spectra(samples[None, result.start :][:, : frame.length] * turned_back[:, None])[0][0]
    each = training.reshape(frame.trainings, frame.n_pilots, frame.carriers, 5)
    at_trainings = np.einsum("tpfa,pk->tfak", each, np.linalg.pinv(frame.pilots))
    centres = frame.training_times.reshape(frame.trainings, -1).mean(1)
    np.testing.assert_allclose(result.H, interpolated(frame.data_times, centres, at_trainings), atol=1e-4)


def test_the_estimate_of_an_nr_grid_is_the_naive_one():
    rng, frame = np.random.default_rng(2), nr.cell(2, 8)
    sent = frame.grid(nr.payloads(frame, rng))
    received = nr.flat(sent, 5, rng, snr_db=15)
    result = pm.Receiver(frame, 5, estimator="least_squares").from_grid(received)

    # Ports 0 and 1 share the even carriers of symbols 2 and 11, and are orthogonal over two of those.
    pilots, heard = sent[[2, 11], ::2].reshape(2, -1, 2, 2), received[[2, 11], ::2].reshape(2, -1, 2, 5)
    at_pairs = (np.linalg.pinv(pilots) @ heard).transpose(1, 0, 3, 2)
    at_carriers = interpolated(np.arange(96), np.arange(1, 96, 4), at_pairs).swapaxes(0, 1)
    np.testing.assert_allclose(result.H, interpolated(np.arange(14), [2, 11], at_carriers), atol=1e-4)
    assert result.decoded.all()


@every_frame
def test_at_a_low_snr_ours_is_better_and_both_state_their_sinr(frame):
    count = 20 if frame.carriers > 1 else 160
    samples, data = through_a_cell(frame, count, snr_db=-9)
    measured = {}
    for estimator in ("auto", "least_squares"):
        results = pm.Receiver(frame, 32, estimator=estimator)(samples)
        measured[estimator], stated = measured_and_stated_db(results[count // 2 :], data[count // 2 :])
        np.testing.assert_allclose(stated, measured[estimator], atol=1.5)
    assert (measured["auto"] > measured["least_squares"] + 1.5).all()


@every_frame
def test_a_switch_holds_from_the_next_frame(frame):
    samples, _ = through_a_cell(frame, 9, snr_db=0)
    alone = {name: pm.Receiver(frame, 32, estimator=name)(samples) for name in ("auto", "least_squares")}
    receiver, seen = pm.Receiver(frame, 32), []
    for name, piece in zip(["auto", "least_squares", "auto"], np.array_split(samples, 3), strict=True):
        receiver.set_estimator(name)
        for result in receiver(piece):
            expected = alone[name][result.number].H
            np.testing.assert_allclose(result.H, expected, atol=0.02)
            seen.append(name)
    assert len(seen) == 9
    assert seen[4] != seen[0] == seen[-1]


@pytest.mark.parametrize("name", ["ofdm", "nr"])
def test_least_squares_works_under_a_jammer_and_sees_who_is_silent(name):
    rng, frame = np.random.default_rng(3), FRAMES[name]
    data = through_a_cell(frame, 10, 0)[1]
    samples = np.pad(frame.modulate(data).reshape(-1, 3), ((0, 300), (0, 0))) * [1, 1, 0]
    samples = nr.echoes(samples, 8, rng, snr_db=10, lead=200)
    samples += 5 * gaussian(rng, len(samples), 1) * gaussian(rng, 8)
    results = pm.Receiver(frame, 8, estimator="least_squares")(samples)[-5:]
    measured, stated = measured_and_stated_db(results, data[-5:])
    np.testing.assert_allclose(stated[:2], measured[:2], atol=1)
    assert stated[2] < 0
    assert all(r.present.tolist() == r.decoded.tolist() == [True, True, False] for r in results)


@pytest.mark.parametrize("value", [0, np.nan])
def test_a_grid_without_a_signal_decodes_nothing(value):
    receiver = pm.Receiver(FRAMES["nr"], 4, estimator="least_squares")
    assert not receiver.from_grid(np.full((14, 96, 4), value)).decoded.any()


def test_errors_name_the_cause():
    with pytest.raises(ValueError, match=r"estimator must be one of 'auto', 'least_squares', .*, not 'ls'"):
        pm.Receiver(FRAMES["nr"], 4, estimator="ls")
    pilots = pm.dft_pilots(3, 2)
    receiver = pm.Receiver(pm.OFDMFrame(pilots, 1), 4, pm.Link(pilots, np.eye(12)))
    with pytest.raises(ValueError, match="Least squares needs at least as many independent pilots"):
        receiver.set_estimator("least_squares")

"""`Receiver`: samples in, results out."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import peach_mimo as pm
from peach_mimo.detection.equalizer import Equalizer
from support import python
from support.cells import db
from support.naive import covariance, gaussian

PILOTS = pm.dft_pilots(3, power=3)
FRAMES = {
    "single": pm.SingleCarrierFrame(PILOTS, 200, silence=30),
    "ofdm": pm.OFDMFrame(PILOTS, 7, silence=30),
    "repeated": pm.OFDMFrame(PILOTS, 7, silence=30, training_period=3),
    "skew pilots": pm.OFDMFrame(
        PILOTS[:, [0, 1, 2, 0]] + 0.3 * gaussian(np.random.default_rng(0), 3, 4), 7, silence=30
    ),
}
LINK = pm.Link(PILOTS, pm.Diagonal(np.ones((8, 3))), noise=0.1)
every_frame = pytest.mark.parametrize("frame", FRAMES.values(), ids=FRAMES)
given_or_learned = pytest.mark.parametrize("link", [None, LINK], ids=["learned", "given"])


def on_air(frame, count, noise=0.1, n_rx=8, seed=0):
    """Samples, the symbols sent, and each frame's taps. Every frame fades anew."""
    rng = np.random.default_rng(seed)
    data = rng.choice(pm.constellation("qpsk"), (count, frame.data_length, frame.n_tx))
    profile = np.array([0.6, 0.3, 0.1] if frame.carriers > 1 else [1])
    taps = gaussian(rng, count, len(profile), frame.n_tx, n_rx) * np.sqrt(profile)[:, None, None]
    samples = sum(np.roll(frame.modulate(data), lag, 1) @ taps[:, lag] for lag in range(len(profile)))
    samples = np.pad(samples.reshape(-1, n_rx), ((100, 0), (0, 0)))
    samples = samples * np.exp(0.004j * np.arange(len(samples)))[:, None] + noise**0.5 * gaussian(
        rng, *samples.shape
    )
    return samples, data, taps


@every_frame
@given_or_learned
@pytest.mark.parametrize("method", ["mmse", "zf", "mr"])
def test_results_say_how_good_they_are(frame, link, method):
    samples, data, taps = on_air(frame, 30)
    receiver = pm.Receiver(frame, 8, link, method)
    results = receiver(samples)
    assert [result.number for result in results] == list(range(receiver.frames)) == list(range(30))
    measured = np.array(
        [np.mean(abs(r.symbols - sent) ** 2, 0) for r, sent in zip(results, data, strict=True)]
    )
    stated = 10 ** -(np.array([result.sinr_db for result in results]) / 10)
    assert db(measured.mean(0)).max() < (-2 if method == "mr" else -13)
    assert abs(db(measured / stated)[10:].mean(0)).max() < 1.5
    last = results[-1]
    assert 0 <= 100 + 29 * (frame.length + 30) - last.start <= frame.spread
    assert last.noise_variance.shape == last.symbols.shape == (frame.data_length, 3)
    assert last.H.shape == (frame.symbols, frame.carriers, 8, 3)
    np.testing.assert_allclose(last.frequency_offset, np.full(3, 0.004 / 2 / np.pi), atol=3e-5)
    assert np.mean((abs(last.H) - abs(frame.response(taps[-1:]).swapaxes(2, 3))) ** 2) < 0.03
    assert receiver.link().shape == (8, 3, frame.n_pilots)


@every_frame
@given_or_learned
@settings(max_examples=3)
@given(st.integers(1, 5000))
def test_the_pieces_do_not_matter(frame, link, piece):
    samples, piece = on_air(frame, 25)[0], max(piece, 40)
    whole, receiver = pm.Receiver(frame, 8, link)(samples), pm.Receiver(frame, 8, link)
    pieces = [
        result
        for start in range(0, len(samples), piece)
        for result in receiver(samples[start : start + piece])
    ]
    assert [result.start for result in pieces] == [result.start for result in whole]
    np.testing.assert_allclose([r.symbols for r in pieces], [r.symbols for r in whole], atol=2e-3)


@every_frame
def test_in_the_background_it_is_as_good(frame):
    samples, data, _ = on_air(frame, 60)
    errors = [
        np.mean(abs([r.symbols for r in pm.Receiver(frame, 8, background=b)(samples)] - data) ** 2)
        for b in (False, True)
    ]
    assert abs(db(errors[1] / errors[0])) < 0.3


@pytest.mark.parametrize("name", ["single", "ofdm"])
def test_a_user_that_joins_is_decoded_from_its_first_frame(name):
    frame, rng = FRAMES[name], np.random.default_rng(0)
    data = rng.choice(pm.constellation("qpsk"), (45, frame.data_length, 3))
    channels = gaussian(rng, 45, 3, 16)
    channels[:40, 2] = 0
    samples = (frame.modulate(data) @ channels).reshape(-1, 16)
    results = pm.Receiver(frame, 16)(samples + 0.1 * gaussian(rng, *samples.shape))
    assert [(result.number, result.changed.tolist()) for result in results if result.changed.any()] == [
        (40, [False, False, True])
    ]
    assert db(np.mean(abs([result.symbols for result in results[40:]] - data[40:]) ** 2, 1)).max() < -24


@pytest.mark.parametrize("link", [None, pm.Link(np.eye(2), np.eye(32))], ids=["learned", "given"])
def test_repeated_training_follows_moving_users(link):
    errors = []
    for period in (0, 10):
        frame = pm.OFDMFrame(pm.dft_pilots(2, power=2), 60, silence=50, training_period=period)
        data = np.random.default_rng(0).choice(pm.constellation("qpsk"), (6, frame.data_length, 2))
        channel = pm.CellChannel(16, 2, 1e6, speeds_kmh=30, snr_db=15, delay_spreads=1e-6)
        results = pm.Receiver(frame, 16, link)(channel(frame.modulate(data).reshape(-1, 2)))
        errors.append(db(np.mean(abs([result.symbols for result in results] - data) ** 2, (0, 1))).max())
    assert errors[1] < -20 < -10 < errors[0]


def test_repeated_training_is_the_same_pairs_again():
    once, frame = FRAMES["ofdm"], FRAMES["repeated"]
    data = gaussian(np.random.default_rng(0), 1, frame.data_length, 3)
    preamble, training, *symbols = np.split(once.modulate(data)[0, : once.length], [160, 640, 880, 1120])
    expected = [preamble, training, symbols[0], training, symbols[1], training, symbols[2], training]
    np.testing.assert_array_equal(frame.modulate(data)[0, : frame.length], np.concatenate(expected))


@pytest.mark.parametrize("method", ["mmse", "zf", "mr"])
def test_the_equalizer_matches_the_dense_formula_at_each_element(method):
    rng = np.random.default_rng(0)
    basis, modes, data = gaussian(rng, 4, 3, 2), gaussian(rng, 2, 5, 3, 2, 7), gaussian(rng, 2, 4, 5, 7)
    noise, error = np.diag(rng.uniform(0.5, 2, 7)), covariance(rng, 7, 2)
    symbols, variances = Equalizer(method, noise, error)(basis, modes, np.ones((4, 5)), data)
    for at in np.ndindex(2, 4, 5):
        H, Q = np.einsum("ki,kia->ak", basis[at[1]], modes[at[0], at[2]]), noise + error
        V = {"mr": H, "zf": np.linalg.pinv(H).conj().T, "mmse": np.linalg.solve(H @ H.conj().T + Q, H)}[
            method
        ]
        rows = V.conj().T / np.diag(V.conj().T @ H)[:, None]
        np.testing.assert_allclose(symbols[at[0], :, at[1], at[2]], rows @ data[at], atol=1e-4)
        expected = (abs(rows @ H - np.eye(3)) ** 2).sum(1) + np.diag(rows @ Q @ rows.conj().T).real
        np.testing.assert_allclose(variances[at[0], :, at[1], at[2]], expected, rtol=1e-4)


def test_a_break_drops_the_frame_that_it_falls_in():
    frame, receiver = FRAMES["ofdm"], pm.Receiver(FRAMES["ofdm"], 8)
    samples, cut = on_air(frame, 3)[0], 100 + 2 * frame.length - 40
    results = receiver(samples[:cut])
    receiver.mark_break()
    assert (len(results + receiver(samples[cut + 2 :])), receiver.dropped_frames) == (2, 1)


def test_it_needs_no_gnu_radio():
    script = (
        "import sys, peach_mimo, gr_peach.commands.receive; assert not {'gnuradio', 'pmt'} & set(sys.modules)"
    )
    assert python("-c", script).returncode == 0


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: pm.Receiver(FRAMES["ofdm"], 8)(np.ones((8, 500))), "transpose them"),
        (lambda: pm.Receiver(FRAMES["ofdm"], 4, LINK), "8 receive antennas, but the receiver has 4"),
        (lambda: pm.Receiver(FRAMES["ofdm"], 2, method="zf"), "cannot separate 3 users"),
        (lambda: pm.Receiver(FRAMES["ofdm"], 8).set_link(LINK), "build it with link="),
        (lambda: pm.Receiver(pm.OFDMFrame(pm.dft_pilots(3, 2), 1), 8), "Send more pilots"),
        (lambda: pm.OFDMFrame(PILOTS, 4, preamble=False, training_period=2), "needs a preamble"),
    ],
)
def test_errors_name_the_cause(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()

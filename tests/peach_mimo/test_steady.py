"""Frames that are only checked come out as if each had been measured."""

from dataclasses import replace

import numpy as np
import pytest

import peach_mimo as pm
from peach_mimo.sync import fine
from support import radio
from support.cells import db
from support.naive import gaussian

both_kinds = pytest.mark.parametrize("ofdm", [True, False], ids=["ofdm", "single"])
EVENT = 60  # the frame in which something happens, well after the checks have begun


def scene(ofdm=True, **settings):
    """Frames are checked only if they are a good deal longer than the silence between them."""
    return radio.Scene(ofdm, **{"frames": 90, "n_rx": 8, "symbols": 15 if ofdm else 40, **settings})


def receive(frame, samples, piece=10**9):
    receiver = pm.Receiver(frame, samples.shape[1])
    return receiver, [
        each for at in range(0, len(samples), piece) for each in receiver(samples[at : at + piece])
    ]


def errors_db(results, data):
    return db(np.mean(abs(np.array([result.symbols for result in results]) - data) ** 2, 1))


@pytest.mark.slow
@both_kinds
@pytest.mark.parametrize(
    "settings",
    [
        {"carrier": (1.3,)},
        {"carrier": (0.22, 0.18), "gain_db": (-12, 0)},
        {"carrier": (-0.3,), "dc_db": 5, "jammer_db": 5, "n_rx": 32, "n_tx": 4},
        {"snr_db": 0, "n_tx": 1, "seed": 4},
    ],
)
def test_most_frames_are_only_checked_and_lose_nothing(ofdm, settings, monkeypatch):
    chosen = scene(ofdm=ofdm, **settings)
    samples, data, _ = chosen.signals()
    receiver, checked = receive(chosen.frame, samples)
    assert receiver._synchronizer.fine.measured < 45
    monkeypatch.setattr(fine, "_PATIENCE", 10**9)
    receiver, measured = receive(chosen.frame, samples)
    assert receiver._synchronizer.fine.measured == 90
    assert [each.start for each in checked] == [each.start for each in measured]
    assert (errors_db(checked, data) - errors_db(measured, data))[45:].mean(0).max() < 0.15
    np.testing.assert_allclose(checked[-1].timing, measured[-1].timing, atol=0.1)
    np.testing.assert_allclose(checked[-1].frequency_offset, measured[-1].frequency_offset, atol=2e-4)


def lose(count, where):
    def change(samples, start, frame, rng):
        return np.delete(samples, np.arange(count) + start + int(where * frame.length), 0)

    return change


def from_then_on(added):
    def change(samples, start, frame, rng):
        later = samples[start - 50 :]
        return np.vstack([samples[: start - 50], added(later, np.arange(len(later))[:, None], rng)])

    return change


EVENTS = {  # What happens, and how many frames it may cost.
    "one sample lost between frames": (lose(1, -0.02), 0),
    "many lost between frames": (lose(70, -0.3 / 8), 1),
    "the next preamble inside": (
        lambda x, at, frame, rng: lose(frame.length // 2 + 200, 0.5)(x, at, frame, rng),
        1,
    ),
    "a retune": (from_then_on(lambda x, n, rng: x * np.exp(2j * np.pi * n * 0.013)), 0),
    "a slight retune": (from_then_on(lambda x, n, rng: x * np.exp(2j * np.pi * n * 4e-4)), 0),
    "a gain step": (from_then_on(lambda x, n, rng: 0.1 * x), 0),
    "DC": (from_then_on(lambda x, n, rng: x + gaussian(rng, 8)), 0),
    "a jammer": (from_then_on(lambda x, n, rng: x + gaussian(rng, len(x), 1) * gaussian(rng, 8)), 0),
    "a NaN in the preamble": (from_then_on(lambda x, n, rng: np.where(n == 100, np.nan, x)), 1),
}


@pytest.mark.slow
@both_kinds
@pytest.mark.parametrize("name", EVENTS)
def test_a_change_is_noticed_in_its_first_frame_in_any_pieces(ofdm, name):
    chosen, (change, cost) = scene(ofdm=ofdm, carrier=(0.3,), frames=70), EVENTS[name]
    samples, data, starts = chosen.signals()
    samples = change(samples, int(starts[EVENT]), chosen.frame, np.random.default_rng(0))
    (receiver, results), (_, in_pieces) = (receive(chosen.frame, samples, piece) for piece in (10**9, 333))
    assert receiver._synchronizer.fine.measured < 50
    assert receiver.dropped_frames == (name == "the next preamble inside")
    assert [each.start for each in results] == [each.start for each in in_pieces]
    np.testing.assert_allclose(*([each.symbols for each in run] for run in (results, in_pieces)), atol=2e-3)
    good = [
        np.flatnonzero(np.mean(abs(each.symbols - data) ** 2, 1).max(1) < 0.03).tolist() for each in results
    ]
    assert len(data) - cost <= sum(map(len, good)) <= len(results) <= len(data)


@both_kinds
@pytest.mark.parametrize("snr_db", [-3, 20])
def test_no_frame_is_made_up_once_the_signal_ends(ofdm, snr_db):
    chosen, rng = scene(ofdm=ofdm, snr_db=snr_db, frames=EVENT), np.random.default_rng(0)
    samples = chosen.signals()[0]
    noise = 10 ** (-snr_db / 20) * gaussian(rng, 5 * chosen.frame.length, 8)
    receiver, results = receive(chosen.frame, np.vstack([samples, noise]))
    assert receiver._synchronizer.fine.measured < len(results) == EVENT


@both_kinds
def test_a_user_that_joins_is_present_at_once(ofdm):
    chosen = scene(ofdm=ofdm, change="joins")
    receiver, results = receive(chosen.frame, chosen.signals()[0])
    assert receiver._synchronizer.fine.measured < 50
    assert [each.decoded[1] for each in results] == [False] * EVENT + [True] * 30


def test_a_drifting_clock_is_followed():
    chosen = scene(clock_ppm=(30,), frames=150)
    samples, data, starts = chosen.signals()
    receiver, results = receive(chosen.frame, samples)
    assert receiver._synchronizer.fine.measured < 70
    assert np.ptp([each.start for each in results] - starts) < 2
    steady = replace(chosen, clock_ppm=(0,))
    assert (errors_db(results, data) - errors_db(receive(steady.frame, steady.signals()[0])[1], data))[
        50:
    ].mean() < 1.5


@both_kinds
@pytest.mark.parametrize("before", ["qpsk", "16qam"])
def test_a_change_to_bpsk_is_not_turned_onto_the_old_constellation(ofdm, before):
    rng, frame = np.random.default_rng(0), scene(ofdm=ofdm).frame
    data = rng.choice(pm.constellation(before), (50, frame.data_length, 2))
    data[10:, :, 1] = rng.choice([-1, 1], data[10:, :, 1].shape)
    clean = frame.modulate(data).reshape(-1, 2) @ gaussian(rng, 2, 8)
    results = receive(frame, clean + 0.1 * gaussian(rng, *clean.shape))[1]
    assert errors_db(results, data).max() < -15


@both_kinds
@pytest.mark.parametrize("piece", [10**9, 97])
def test_frames_of_two_radios_at_odd_times_are_all_found_at_once(ofdm, piece):
    rng, frame = np.random.default_rng(1), scene(ofdm=ofdm).frame
    data, channel, parts = (
        rng.choice(pm.constellation("qpsk"), (24, frame.data_length, 2)),
        gaussian(rng, 2, 8),
        [],
    )
    for sent, offset in zip(
        frame.modulate(data)[:, : frame.length], rng.choice([0, 0, 0.55, 2.2], 24), strict=True
    ):
        turned = sent * np.exp(2j * np.pi * offset / 64 * np.arange(frame.length))[:, None]
        parts += [np.zeros((rng.integers(frame.length // rng.choice([1, 10])), 2)), turned]
    clean = np.concatenate(parts) @ channel
    results = receive(frame, clean + 0.1 * gaussian(rng, *clean.shape), piece)[1]
    assert errors_db(results, data).max() < -12


def bursts(ofdm, gaps, snr_db=20, n_rx=8, n_tx=2, seed=0):
    """Frames after these gaps, each through new fading taps: the frame, samples, data and true starts."""
    rng, frame = np.random.default_rng(seed), scene(ofdm=ofdm, n_tx=n_tx).frame
    data = rng.choice(pm.constellation("qpsk"), (len(gaps), frame.data_length, n_tx))
    starts = np.cumsum(np.add(gaps, frame.length)) - frame.length
    samples = np.zeros((starts[-1] + frame.length + 50, n_rx), complex)
    directions = gaussian(rng, 3, n_rx) / 3**0.5  # With so few, a first path often fades.
    for start, sent in zip(starts, frame.modulate(data)[:, : frame.length], strict=True):
        for delay, power in enumerate([0.6, 0.3, 0.1] if ofdm else [1]):
            taps = gaussian(rng, n_tx, 3) @ directions + 0.3 * gaussian(rng, n_tx, n_rx)
            samples[start + delay :][: frame.length] += sent @ taps * power**0.5
    samples *= np.exp(2j * np.pi * 0.004 * np.arange(len(samples)))[:, None]
    return frame, samples + 10 ** (-snr_db / 20) * gaussian(rng, *samples.shape), data, starts


GAPS = {
    "short": lambda rng, count: rng.integers(300, size=count),
    "long": lambda rng, count: rng.integers(2000, 6000, size=count),
    "long and steady": lambda rng, count: np.full(count, 5000),
    "in groups": lambda rng, count: np.where(np.arange(count) % 9, 200, rng.integers(900, size=count)),
}


@both_kinds
@pytest.mark.parametrize("snr_db", [pytest.param(5, marks=pytest.mark.slow), 20])
@pytest.mark.parametrize("gaps", GAPS)
def test_frames_at_odd_times_are_only_checked_and_lose_nothing(ofdm, snr_db, gaps, monkeypatch):
    frame, samples, data, starts = bursts(ofdm, GAPS[gaps](np.random.default_rng(0), 100), snr_db)
    (receiver, checked), (_, in_pieces) = (receive(frame, samples, piece) for piece in (10**9, 1777))
    assert receiver._synchronizer.fine.measured < 60
    assert [each.start for each in checked] == [each.start for each in in_pieces]
    assert np.ptp([each.start for each in checked[10:]] - starts[10:]) <= 2 * ofdm
    monkeypatch.setattr(fine, "_PATIENCE", 10**9)
    receiver, measured = receive(frame, samples)
    assert receiver._synchronizer.fine.measured == 100
    assert (errors_db(checked, data) - errors_db(measured, data))[40:].mean(0).max() < 0.15


@both_kinds
@pytest.mark.parametrize("name", EVENTS)
def test_a_change_among_frames_at_odd_times_is_noticed_in_any_pieces(ofdm, name):
    frame, samples, data, starts = bursts(ofdm, np.random.default_rng(1).integers(80, 200, size=70), 25)
    change, cost = EVENTS[name]
    samples = change(samples, int(starts[EVENT]), frame, np.random.default_rng(0))
    (receiver, results), (_, in_pieces) = (receive(frame, samples, piece) for piece in (10**9, 333))
    assert receiver._synchronizer.fine.measured < 50
    assert [each.start for each in results] == [each.start for each in in_pieces]
    good = sum(np.mean(abs(each.symbols - data) ** 2, 1).max(1).min() < 0.1 for each in results)
    assert len(data) - cost - (name == "the next preamble inside") <= good <= len(results) <= len(data)


@both_kinds
def test_a_checked_frame_comes_out_with_its_last_sample(ofdm):
    frame, samples, _, _ = bursts(ofdm, np.random.default_rng(2).integers(300, size=60))
    ends = [each.start + frame.length for each in receive(frame, samples)[1]]
    receiver = pm.Receiver(frame, 8)
    assert [len(receiver(piece)) for piece in np.split(samples, ends)] == [1] * 60 + [0]
    assert receiver._synchronizer.fine.measured < 45


def test_a_first_path_that_fades_does_not_move_the_cut():
    frame, samples, _, starts = bursts(True, np.random.default_rng(3).integers(300, size=300), n_rx=4)
    leads = (starts - [each.start for each in receive(frame, samples)[1]])[20:]
    assert np.mean(leads != np.median(leads)) < 0.01


@pytest.mark.parametrize(("n_rx", "dc", "seed"), [(3, 0.5, 0), (3, 0.5, 1), (3, 3, 2), (8, 1000, 3)])
def test_frames_are_found_in_their_places_wherever_the_search_pauses(n_rx, dc, seed):
    """A limiter against DC comes and goes between two stretches of the search, and changes all scores."""
    rng, frame = np.random.default_rng(seed), pm.OFDMFrame([[1]], 1)
    sent = frame.modulate(rng.choice(pm.constellation("qpsk"), (150, frame.data_length, 1)))
    gaps = rng.integers(600, 800, size=len(sent))
    stream = np.concatenate([np.pad(each, ((gap, 0), (0, 0))) for each, gap in zip(sent, gaps, strict=True)])
    clean = stream @ gaussian(rng, 1, n_rx) + dc * gaussian(rng, n_rx)
    results = receive(frame, clean + 0.1 * gaussian(rng, *clean.shape))[1]
    leads = np.cumsum(gaps + frame.length) - frame.length - [each.start for each in results]
    assert 0 <= leads.min() <= leads.max() < frame.prefix

"""The gate before the frame search: it is shut in noise, and hides no frame that the search would find."""

import numpy as np
import pytest

import peach_mimo as pm
from peach_mimo.sync.gate import Gate
from peach_mimo.sync.search import Search
from peach_mimo.sync.synchronizer import Synchronizer
from support.naive import gaussian

FRAME = pm.OFDMFrame(pm.dft_pilots(1), 4)


def bursts(n_rx, snr_db, count=40, jammer_db=-np.inf):
    """Each after its own pause, and with its own channel and carrier offset. The noise has the power 1."""
    rng, parts = np.random.default_rng(n_rx), []
    for _ in range(count):
        sent = FRAME.modulate(rng.choice(pm.constellation("qpsk"), (1, FRAME.data_length, 1)))[0]
        sent = sent * np.exp(2j * np.pi * rng.uniform(-0.03, 0.03) * np.arange(len(sent)))[:, None]
        gains = np.exp(2j * np.pi * rng.random(n_rx)) * 10 ** (snr_db / 20)
        parts.append(np.pad(sent * gains, ((rng.integers(2000, 6000), 100), (0, 0))))
    samples = np.concatenate(parts)
    jammer = 10 ** (jammer_db / 20) * gaussian(rng, len(samples), 1) * np.exp(2j * np.pi * rng.random(n_rx))
    return (samples + jammer + gaussian(rng, *samples.shape)).astype(np.complex64)


def starts(samples, piece=2**30, frame=FRAME):
    synchronizer = Synchronizer(frame, samples.shape[1], 1e-10)
    pieces = (samples[first : first + piece] for first in range(0, len(samples), piece))
    return [
        arrival.start for each in pieces for found in synchronizer.push(each) for arrival in found.arrivals
    ]


@pytest.mark.parametrize(("n_rx", "snr_db"), [(1, 2), (4, -3.7), (16, -7.6)])
def test_it_costs_under_a_third_of_a_decibel_where_half_of_the_frames_are_found(n_rx, snr_db, monkeypatch):
    gated = len(starts(bursts(n_rx, snr_db + 0.3)))
    monkeypatch.setattr(Gate, "next_stretch", lambda self, buffer, position: (position, buffer.end))
    assert 8 < len(starts(bursts(n_rx, snr_db))) <= gated < 40


def test_a_weak_frame_is_not_passed_over_for_a_strong_one_just_after_it():
    rng, frame = np.random.default_rng(0), pm.SingleCarrierFrame(pm.dft_pilots(1), 40)
    sent = (
        frame.modulate(rng.choice(pm.constellation("qpsk"), (3, 40, 1)))
        * np.array([10, 0.8, 10])[:, None, None]
    )
    clean = np.concatenate([sent[0], np.zeros((3000, 1)), sent[1], sent[2], np.zeros((500, 1))])
    assert len(pm.Receiver(frame, 12)(clean + gaussian(rng, len(clean), 12))) == 3


@pytest.mark.parametrize(
    "frame", [FRAME, pm.SingleCarrierFrame(pm.dft_pilots(1), 300)], ids=["ofdm", "single"]
)
@pytest.mark.parametrize(("period", "piece"), [(2000, 333), (10_000, 2**30), (30_000, 4096)])
def test_a_steady_beacon_hides_no_other_radio(frame, period, piece):
    rng, samples = np.random.default_rng(0), gaussian(np.random.default_rng(1), 12 * period, 4)
    offsets = dict.fromkeys(range(0, len(samples), period), 0.0)
    offsets |= {
        number * period + rng.integers(frame.length, period - frame.length): 0.03 for number in (5, 10)
    }
    for start, offset in offsets.items():
        sent = frame.modulate(rng.choice(pm.constellation("qpsk"), (1, frame.data_length, 1)))[0]
        turns = offset * np.arange(len(sent))[:, None] + rng.random(4)
        samples[start : start + len(sent)] += 10 * sent * np.exp(2j * np.pi * turns)
    np.testing.assert_allclose(starts(samples.astype(np.complex64), piece, frame), sorted(offsets), atol=8)


def test_a_jammer_opens_it():
    assert len(starts(bursts(8, 10, 10, jammer_db=30))) == 10


@pytest.mark.parametrize("piece", [333, 4096])
def test_the_pieces_do_not_matter(piece):
    samples = bursts(4, 5, 10)
    assert len(found := starts(samples)) == 10
    assert starts(samples, piece) == found


@pytest.mark.parametrize("level", [0, 1e-20, 1, 1e15])
def test_noise_with_dc_is_hardly_searched(level, monkeypatch):
    searched, score = [], Search._score_in_full
    monkeypatch.setattr(Search, "_score_in_full", lambda *given: searched.append(given[2]) or score(*given))
    noise = level * (gaussian(np.random.default_rng(0), 400_000, 4) + 30)
    assert starts(noise.astype(np.complex64), 50_000) == []
    assert sum(searched) < len(noise) / 20

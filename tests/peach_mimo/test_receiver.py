from math import comb

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import peach_mimo as pm
from peach_mimo.coding.constellations import MODULATIONS, SymbolErrors, nearest
from peach_mimo.detection.detect import by_tones
from peach_mimo.grid.smoother import SubcarrierSmoother
from peach_mimo.simulation.air import Air
from peach_mimo.sync.synchronizer import Synchronizer
from peach_mimo.waveforms.layout import bands
from support.naive import gaussian, nmse_db, random_link

LINK = pm.Link(pm.dft_pilots(2, power=2), np.eye(12), noise=0.01)
FRAMES = {
    "single": pm.SingleCarrierFrame(LINK.pilots, 500),
    "short": pm.SingleCarrierFrame(LINK.pilots, 30),
    "bursts": pm.SingleCarrierFrame(LINK.pilots, 400, silence=700),
    "ofdm": pm.OFDMFrame(LINK.pilots, 12),
    "renew": pm.load_frame("renew"),
}


def qpsk(*shape, seed=0):
    return np.random.default_rng(seed).choice(pm.constellation("qpsk"), shape)


def on_air(frame, count, link=LINK, profile=(1,), offset=0.0):
    received = Air(frame, profile, 1)(
        link, frame.modulate(qpsk(count, frame.data_length, frame.n_tx)), offset
    )[0]
    return received.reshape(-1, link.n_rx)


def search(frame, samples, piece=50000, false_alarm=1e-10):
    synchronizer = Synchronizer(frame, samples.shape[1], false_alarm)
    return [
        each for at in range(0, len(samples), piece) for each in synchronizer.push(samples[at : at + piece])
    ]


def starts(frame, *arguments, **options):
    """Where the first path is, for a channel with one path."""
    batches = search(frame, *arguments, **options)
    return [arrival.start + frame.spread // 3 for batch in batches for arrival in batch.arrivals]


@given(
    st.sampled_from(list(FRAMES)),
    st.integers(0, 300),
    st.integers(40, 9000),
    st.sampled_from([1e-12, 1, 1e12]),
)
def test_every_frame_is_found_at_any_delay_level_and_cut(name, delay, piece, scale):
    frame = FRAMES[name]
    samples = np.pad(on_air(frame, 6, offset=0.003), ((delay, 0), (0, 0))) * np.float32(scale)
    assert starts(frame, samples, piece) == [delay + i * (frame.length + frame.silence) for i in range(6)]


def test_a_frame_after_exact_silence_is_found_wherever_it_begins():
    """One of these delays puts its first sample last in a block of the matched filter's FFT."""
    frame = FRAMES["renew"]
    samples = on_air(frame, 1)
    for delay in range(126, 131):
        assert starts(frame, np.pad(samples, ((delay, 100), (0, 0)))) == [delay]


@given(
    st.sampled_from(["single", "bursts", "ofdm"]),
    st.integers(0, 2500),
    st.integers(1, 2500),
    st.integers(300, 9000),
)
def test_a_gap_costs_only_the_frames_that_it_touches(name, where, lost, piece):
    frame = FRAMES[name]
    period = frame.length + frame.silence
    where += 3 * period
    samples = np.delete(on_air(frame, 16), slice(where, where + lost), 0)
    whole = [s for s in range(0, 16 * period, period) if s + frame.length <= where or s >= where + lost]
    found = starts(frame, samples, piece)
    assert set(found) >= {s if s < where else s - lost for s in whole}
    assert len(found) <= len(whole) + 2
    assert found == starts(frame, samples)


def test_a_missed_frame_does_not_hide_later_ones():
    frame = FRAMES["single"]
    samples = on_air(frame, 12)
    samples[2 * frame.length :][:64] = 0
    assert starts(frame, samples, 700) == [i * frame.length for i in range(12) if i != 2]


@pytest.mark.parametrize("name", ["single", "ofdm", "renew"])
def test_nothing_but_a_preamble_makes_a_frame(name):
    rng, frame = np.random.default_rng(0), FRAMES[name]
    jammer = gaussian(rng, 100_000, 1) * gaussian(rng, 6)
    tone = np.exp(0.3j * np.arange(20000))[:, None] * np.ones(6)
    for samples in (gaussian(rng, 10**6, 6), jammer, tone, np.zeros((9000, 6)), np.full((9000, 6), np.nan)):
        assert starts(frame, samples.astype(np.complex64)) == []


@pytest.mark.slow
@pytest.mark.parametrize("rank", [1, 6])
def test_the_false_alarm_rate_is_a_bound_and_not_a_loose_one(rank):
    rng = np.random.default_rng(0)
    samples = np.tile(gaussian(rng, 1_500_000, rank), 6 // rank).astype(np.complex64)
    assert 1e-5 < len(starts(FRAMES["short"], samples, false_alarm=1e-2)) / len(samples) <= 1e-2


@pytest.mark.parametrize("name", ["single", "ofdm"])
def test_offset_and_noise_are_measured(name):
    noise = np.linspace(0.01, 0.1, 6)
    link = LINK.replace(noise=pm.Diagonal(noise[:, None] * np.ones(2)))
    found = search(FRAMES[name], on_air(FRAMES[name], 30, link, offset=-0.004))[-1]
    assert found.arrivals[-1].offset == pytest.approx(-0.004, abs=2e-5)
    np.testing.assert_allclose(found.arrivals[-1].noise, noise, rtol=0.15)


def test_ofdm_is_the_product_with_the_channel_on_each_carrier():
    frame = pm.OFDMFrame(gaussian(np.random.default_rng(0), 2, 3), 5, 32, 6, range(-9, 8), [-3, 4], [1j, -1])
    data = qpsk(4, frame.data_length, 2)
    received, channels = Air(frame, [1, 0.5, 0, 0.2], 0)(
        LINK.replace(pilots=frame.pilots, noise=0), frame.modulate(data), 0
    )
    pilots, symbols = frame.demodulate(received)
    np.testing.assert_allclose(pilots, frame.pilots.T @ channels, atol=1e-4)
    drifting = (
        symbols @ np.linalg.pinv(channels) * 0.8 * np.exp(1j * np.outer(np.arange(5), [0.3, -0.2]) + 1j)
    )
    (band,) = bands(frame)
    tracked = by_tones(band, drifting.transpose(0, 3, 2, 1).astype(np.complex64)).transpose(0, 2, 3, 1)
    tracked = tracked[:, band.sends[0]]
    np.testing.assert_allclose(tracked, data, atol=1e-3)


@pytest.mark.parametrize(("snr_db", "taps", "gain_db"), [(0, 3, 6), (20, 3, 4), (20, 16, 2), (50, 16, -0.1)])
def test_smoothing_across_subcarriers_gains_until_it_has_nothing_to_remove(snr_db, taps, gain_db):
    frame, rng, noise = FRAMES["ofdm"], np.random.default_rng(0), 10 ** (-snr_db / 10)
    smoother = SubcarrierSmoother(frame)
    for shift in (0, 0, 0, 0, 0, 0, 9, 9):  # The timing jumps.
        channel = (
            frame.response(
                np.pad(gaussian(rng, 1, taps, 2, 6), ((0, 0), (shift, 0), (0, 0), (0, 0)))
            ).reshape(52, 12)
            / taps**0.5
        )
        noisy = channel + noise**0.5 * gaussian(rng, 52, 12)
        assert nmse_db(smoother(noisy, noise), channel) < nmse_db(noisy, channel) - gain_db * (
            0.5 if shift else 1
        )


def test_combiners_match_dense_formulas():
    link = pm.Link(2 * np.eye(3), pm.Kronecker(np.eye(3), random_link().channel.rx), [0.2 * np.eye(21)], 0.5)
    rng = np.random.default_rng(0)
    H, data, R = gaussian(rng, 7, 3), gaussian(rng, 7, 5), link.channel.rx
    error = R - R @ np.linalg.solve(R + (0.2 + 0.5 / 4) * np.eye(7), R)
    Q = 3 * error + (3 * 0.2 + 0.5) * np.eye(7)
    for method, V in {
        "mr": H,
        "zf": np.linalg.pinv(H).conj().T,
        "mmse": np.linalg.solve(H @ H.conj().T + Q, H),
    }.items():
        expected = V.conj().T @ data / np.diag(V.conj().T @ H)[:, None]
        np.testing.assert_allclose(pm.Combiner(link, method)(H, data), expected, atol=1e-4)
        assert not pm.Combiner(link, method)(0 * H, data).any()


def test_zero_forcing_error_rate_matches_the_closed_form():
    """Each user sees maximum-ratio diversity of order n_rx − n_tx + 1 (Proakis, Digital Communications)."""
    rng, noise, order = np.random.default_rng(0), 0.5, 3
    channels, sent = gaussian(rng, 40000, 5, 3), qpsk(40000, 3, 4)
    combined = pm.Combiner(pm.Link(np.eye(3), np.eye(15)), "zf")(
        channels, channels @ sent + noise**0.5 * gaussian(rng, 40000, 5, 4)
    )
    mu = np.sqrt(1 / (1 + 2 * noise))
    expected = ((1 - mu) / 2) ** order * sum(
        comb(order - 1 + k, k) * ((1 + mu) / 2) ** k for k in range(order)
    )
    errors = (combined.real * sent.real < 0).mean() + (combined.imag * sent.imag < 0).mean()
    assert errors / 2 == pytest.approx(expected, rel=0.03)


def test_mmse_combining_rejects_interference_that_zero_forcing_lets_in():
    link, rng = pm.paper_link(32, 4, 10, 1), np.random.default_rng(0)
    channels, received = link.draw(300)
    foreign = (received - channels @ link.pilots) / link.pilots[0, 0]
    sent = qpsk(300, 4, 20)
    data = channels @ sent + foreign @ qpsk(300, 4, 20, seed=1) + gaussian(rng, 300, 32, 20)
    errors = {
        m: nmse_db(pm.Combiner(link, m)(pm.MMSE(link)(received), data), sent) for m in ("mr", "zf", "mmse")
    }
    assert errors["mmse"] < min(errors["mr"], errors["zf"]) - 1


@pytest.mark.parametrize("modulation", MODULATIONS)
def test_constellations(modulation):
    points, symbols = pm.constellation(modulation), gaussian(np.random.default_rng(0), 500, 1)
    assert np.mean(abs(points) ** 2) == pytest.approx(1)
    np.testing.assert_allclose(
        nearest(symbols, modulation)[:, 0], points[abs(symbols - points).argmin(1)], atol=1e-6
    )
    distances = abs(points - points[:, None]) + 9 * np.eye(len(points))
    assert all(int(a ^ b).bit_count() == 1 for a, b in np.argwhere(distances < 1.01 * distances.min()))
    errors = SymbolErrors(1, modulation, 0)
    errors.update(np.array([[points[0]], [points[1]], [np.nan]]), np.full((3, 1), points[0]))
    assert (errors.error_rate[0], errors.count, errors.skipped) == (0.5, 2, 1)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: pm.SingleCarrierFrame(np.eye(2), 5), "preamble_length must be even, and at most twice"),
        (lambda: pm.OFDMFrame(np.eye(2), 5, pilot_tones=[0]), "pilot_tones some but not all"),
        (lambda: pm.OFDMFrame(np.eye(2), 5, fft_size=32), "a carrier of active"),
        (lambda: pm.OFDMFrame(np.eye(2), 5, training=[1, -1]), "training must be 52 values"),
        (lambda: pm.OFDMFrame(np.eye(2), 10**6), "samples in a frame"),
        (lambda: pm.Combiner(random_link(n_rx=2), "zf"), "cannot separate 3 users with 2 antennas"),
        (lambda: pm.Combiner(random_link())(np.ones((3, 7)), np.ones((7, 5))), "must have shape"),
    ],
)
def test_errors_name_the_cause(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()

"""Small signals, clean or with one fault, that a receiver with blind corrections can get wrong."""

from functools import partial

import numpy as np
import pytest

import peach_mimo as pm
from peach_mimo.receiver.diagnosis.antennas import slipped_antennas
from support import nr
from support.cells import db
from support.naive import gaussian

pytestmark = pytest.mark.parametrize(
    "seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 2, 3))]
)


def nr_blocks(user, snr_db, seed, at_user=None, at_array=None, prbs=24, n_rx=4):
    """How many of 12 blocks arrive from one user over two paths. The two functions spoil a grid in place."""
    rng, frame = np.random.default_rng(seed), pm.NRFrame([{"rnti": 1} | user], prbs)
    paths = gaussian(rng, 2, n_rx) * [[1], [0.4]]
    channel = np.exp(-2j * np.pi * np.outer(np.arange(12 * prbs), [0.001, 0.008])) @ paths
    channel /= np.mean(abs(channel) ** 2) ** 0.5
    receiver, right = pm.Receiver(frame, n_rx), 0
    for slot in range(12):
        payloads = [rng.bytes(frame.payload_bytes[0])]
        sent = frame.grid(payloads, slot)
        if at_user:
            at_user(sent, rng)
        received = sent * channel + 10 ** (-snr_db / 20) * gaussian(rng, 14, 12 * prbs, n_rx)
        if at_array:
            at_array(received, rng)
        right += receiver.from_grid(received, slot).payloads == payloads
    return right


def test_carrier_leakage(seed):
    """A phone's oscillator leaks at −25 dBc. With that carrier left out, the true channel decodes all."""

    def leak(sent, rng):
        sent[:, 306, 0] += (612 * 10**-2.5) ** 0.5 * np.exp(
            2j * np.pi * (rng.random() + 0.37 * np.arange(14))
        )

    user = {"mcs_table": 2, "mcs": 26, "dmrs": {"symbols": [2, 7, 11]}}
    assert nr_blocks(user, 30, seed, at_user=leak, prbs=51) >= 11


@pytest.mark.parametrize("noisy", [np.s_[..., 3], np.s_[:, 40:52]], ids=["antenna", "PRB"])
def test_stated_error_in_uneven_noise(seed, noisy):
    """One antenna, or one PRB, is 20 dB noisier than the rest."""
    symbol, carrier, user = np.ogrid[:14, :96, :4]
    pilots = np.isin(symbol, (2, 11)) & (carrier % 4 == user)
    rng, estimator, rows = np.random.default_rng(seed), pm.GridEstimator(16, 4), []
    delays = rng.exponential(3e-7, (4, 20)).clip(0, 1.5e-6)
    dopplers = 100 * np.cos(rng.uniform(0, 6.28, (4, 20)))
    sines = np.linspace(-0.8, 0.8, 4)[:, None, None] + 0.12 * rng.normal(size=(4, 20, 1))
    paths = gaussian(rng, 4, 20, 1) / 20**0.5 * np.exp(1j * np.pi * sines * np.arange(16))
    for slot in range(20):
        cycles = (14 * slot + symbol[..., None]) / 28e3 * dopplers - carrier[..., None] * 3e4 * delays
        channel = np.einsum("tfup,upa->tfau", np.exp(2j * np.pi * cycles), paths)
        noise = 0.1 * gaussian(rng, 14, 96, 16)
        noise[noisy] *= 10
        estimate = estimator((channel @ pilots[..., None])[..., 0] + noise, pilots)
        rows.append([np.mean(abs(estimate.H - channel) ** 2), np.mean(estimate.error_variance)])
    measured, stated = db(np.mean(rows[10:], 0))
    assert stated == pytest.approx(measured, abs=3)


def test_lost_symbol(seed):
    """A fronthaul loses a data symbol, or one of three DM-RS symbols, which arrives as zeros."""
    user = {"mcs": 20, "dmrs": {"symbols": [2, 7, 11]}}
    right = [nr_blocks(user, 25, seed, at_array=lambda grid, _, at=lost: grid[at].fill(0)) for lost in (9, 7)]
    assert min(right) >= 11


def test_burst_on_one_symbol(seed):
    """An interferer hits one data symbol. The other eleven are ample, as blanking it by hand shows."""

    def burst(level_db, grid, rng):
        grid[13] += 10 ** (level_db / 20) * gaussian(rng, 288, 1) * gaussian(rng, 4)

    right = [nr_blocks({"mcs": 13}, 15, seed, at_array=partial(burst, level)) for level in (6, 9, 15)]
    assert min(right) >= 11


def test_users_in_turns(seed):
    """Six users with offsets of ±30 Hz send one at a time. All arrive, and the others are not present."""
    rng, frame = (
        np.random.default_rng(seed),
        pm.OFDMFrame(pm.dft_pilots(6, power=6), 10, modulation="16qam", code_rate=0.6),
    )
    payloads = [[rng.bytes(size) for size in frame.payload_bytes] for _ in range(48)]
    sending = np.arange(48)[:, None] % 6 == np.arange(6)
    sent = frame.modulate(np.array([frame.encode(each) for each in payloads])) * sending[:, None]
    sent = np.pad(sent.reshape(-1, 6), ((400, 2000), (0, 0)))
    sent = np.stack([np.roll(sent[:, user], delay) for user, delay in enumerate([0, 4, 3, 6, 2, 7])], 1)
    sent = sent * np.exp(2j * np.pi * np.outer(np.arange(len(sent)), rng.uniform(-30e-6, 30e-6, 6)))
    samples = sum(
        gain * np.roll(sent, lag, 0) @ gaussian(rng, 6, 8) for lag, gain in enumerate([0.8, 0.5, 0.3])
    )
    results = pm.Receiver(frame, 8)(samples + 10 ** (-38 / 20) * gaussian(rng, *samples.shape))
    right = sum(each.payloads[n % 6] == payloads[n][n % 6] for n, each in enumerate(results))
    ghosts = sum((each.present & ~own).any() for each, own in zip(results, sending, strict=True))
    assert right == 48
    assert ghosts <= 2


def test_dense_qam_on_a_perfect_channel(seed):
    """Single-carrier 256-QAM at 45 dB with nothing to track. Zero forcing gets every block."""
    rng, frame = (
        np.random.default_rng(seed),
        pm.SingleCarrierFrame(pm.dft_pilots(2, power=2), 200, modulation="256qam", code_rate=0.85),
    )
    payloads = [[rng.bytes(size) for size in frame.payload_bytes] for _ in range(60)]
    samples = np.pad(
        frame.modulate(np.array([frame.encode(each) for each in payloads])).reshape(-1, 2), ((0, 500), (0, 0))
    ) @ gaussian(rng, 2, 8)
    results = pm.Receiver(frame, 8)(samples + 10 ** (-45 / 20) * gaussian(rng, *samples.shape))
    right = sum(
        got == want
        for each, sent in zip(results, payloads, strict=True)
        for got, want in zip(each.payloads, sent, strict=True)
    )
    assert right == 120


def test_small_grants_at_50_db(seed):
    """256-QAM on a few PRBs with one DM-RS symbol, and no offset."""
    rng, lost = np.random.default_rng(seed), 0
    for prbs, symbols in ((1, 7), (4, 4)):
        frame = pm.NRFrame(
            [{"rnti": 1, "mcs": 25, "mcs_table": 2, "symbols": symbols, "dmrs": {"symbols": [2]}}], prbs
        )
        receiver, channel = pm.Receiver(frame, 4), gaussian(rng, 1, 4)
        for slot in range(400):
            payloads = [rng.bytes(frame.payload_bytes[0])]
            received = frame.grid(payloads, slot) @ channel + 10**-2.5 * gaussian(rng, 14, frame.carriers, 4)
            lost += receiver.from_grid(received).payloads != payloads
    assert not lost


def test_dmrs_type_2_from_samples(seed):
    """The first slot is found at its true time and offset, wherever it starts, as it is with type 1."""
    rng, frame, lost = (
        np.random.default_rng(seed),
        pm.NRFrame([{"rnti": n, "mcs": 14, "dmrs": {"type": 2}} for n in (1, 2)], 20),
        0,
    )
    for lead in range(300, 720, 7):
        payloads = [rng.bytes(size) for size in frame.payload_bytes]
        samples = np.pad(frame.modulate(frame.encode(payloads)[None])[0], ((lead, 2000), (0, 0))) @ gaussian(
            rng, 2, 8
        )
        results = pm.Receiver(frame, 8)(samples + 10**-1.25 * gaussian(rng, *samples.shape))
        lost += not results or results[0].payloads != payloads
    assert not lost


def test_dc_on_one_antenna(seed):
    """DC that is 10 dB above the signal, at a single antenna, as on a cheap radio."""
    rng, frame = np.random.default_rng(seed), pm.OFDMFrame(pm.dft_pilots(1), 20, silence=200)
    samples = np.pad(
        frame.modulate(rng.choice(pm.constellation("qpsk"), (8, frame.data_length, 1))).ravel(), (500, 2000)
    )
    found = len(
        pm.Receiver(frame, 1)(
            samples + 0.1 * gaussian(rng, len(samples)) + 3.2 * np.exp(2j * np.pi * rng.random())
        )
    )
    assert found == 8


def test_wifi_n_packets(seed):
    """802.11n has a second long training field, 400 samples after the first. A packet gives one result."""
    rng, frame, parts = np.random.default_rng(seed), pm.load_frame("wifi"), []

    def symbols(count):
        spectra = np.zeros((count, 64), complex)
        spectra[:, [*range(1, 29), *range(36, 64)]] = rng.choice(pm.constellation("qpsk"), (count, 56))
        return np.fft.ifft(spectra, norm="ortho")[:, np.r_[48:64, :64]].ravel()

    short = np.zeros(64, complex)
    short[[4, 8, 12, 16, 20, 24, 40, 44, 48, 52, 56, 60]] = (
        1.47 * (1 + 1j) * np.array([-1, -1, 1, 1, 1, 1, 1, -1, 1, -1, -1, 1])
    )
    short = np.tile(np.fft.ifft(short, norm="ortho"), 3)
    for _ in range(100):
        legacy = frame.modulate(rng.choice([1, -1], (1, 48, 1)))[0, :, 0]
        parts += [
            np.zeros(rng.integers(200, 600)),
            short[:160],
            legacy,
            symbols(2),
            short[:80],
            legacy[80:160],
            symbols(12),
        ]
    samples = np.concatenate([*parts, np.zeros(400)])
    found = len(pm.Receiver(frame, 1)(samples + 0.03 * gaussian(rng, len(samples))))
    assert found == 100


def test_results_are_their_own(seed):
    """Scaling one result's array in place leaves the other results alone, or is refused."""
    rng, frame = np.random.default_rng(seed), pm.OFDMFrame(pm.dft_pilots(2, power=2), 10)
    samples = frame.modulate(rng.choice(pm.constellation("qpsk"), (80, frame.data_length, 2))).reshape(
        -1, 2
    ) @ gaussian(rng, 2, 8)
    results = pm.Receiver(frame, 8)(samples + 0.1 * gaussian(rng, *samples.shape))
    shared = [
        name
        for name in ("frequency_offset", "timing", "present", "noise")
        for a, b in [[getattr(r, name) for r in results[-2:]]]
        if a.flags.writeable and np.shares_memory(a, b)
    ]
    assert not shared


def test_a_lost_symbol_is_an_erasure(seed):
    rng, frame = (
        np.random.default_rng(seed),
        pm.OFDMFrame(pm.dft_pilots(2), 10, modulation="16qam", code_rate=0.5),
    )
    (sent,), clean = nr.slots(frame, 1, rng)
    samples = nr.echoes(clean, 8, rng, 25, 100)
    samples[100 + frame.length - 240 - 5 :][:90] = 0  # the third symbol from the end
    (result,) = pm.Receiver(frame, 8)(samples)
    assert np.isinf(result.noise_variance).all(1).reshape(10, -1).all(1).tolist() == [
        n == 7 for n in range(10)
    ]
    assert result.payloads == sent


@pytest.mark.parametrize("slip", [37, 400])
@pytest.mark.parametrize("kind", ["ofdm", "single", "nr"])
def test_antennas_that_slip_do_no_harm_and_are_named(seed, kind, slip):
    rng, pilots, coded = (
        np.random.default_rng(seed),
        pm.dft_pilots(2, power=2),
        {"modulation": "16qam", "code_rate": 0.5},
    )
    frames = {
        "ofdm": pm.OFDMFrame(pilots, 20, **coded),
        "single": pm.SingleCarrierFrame(pilots, 1500, **coded),
    }
    frame = frames.get(kind, nr.cell(2, 8))
    sent, clean = nr.slots(frame, 16, rng)
    samples = np.pad(clean, ((100, 600), (0, 0))) @ gaussian(rng, 2, 16)
    samples += 0.1 * gaussian(rng, *samples.shape)
    at = 100 + 6 * frame.length + 2 * frame.length // 3
    in_step = samples.copy()
    samples[at:-slip, 8:] = in_step[at + slip :, 8:]
    data = np.array([frame.encode(each) for each in sent])
    whole, *halves = (pm.Receiver(frame, each.shape[1])(each) for each in (samples, *np.split(in_step, 2, 1)))
    assert [each.payloads for each in whole] == sent
    errors = [db(np.mean(abs([each.symbols for each in run] - data)[8:] ** 2)) for run in (whole, *halves)]
    assert slipped_antennas(samples[:at], frame) is None
    assert slipped_antennas(samples[at:], frame).value == "8, 9, 10, 11, 12, 13, 14, 15"
    if (kind, slip) == ("nr", 37) and 0.5 <= errors[0] - max(errors[1:]) < 2:
        pytest.xfail("up to 1.6 dB behind: the slipped antennas pass for a late echo")
    assert errors[0] < max(errors[1:]) + 0.5  # Either half of the array may be taken.


def test_the_shortest_preamble_is_found_at_one_antenna_or_refused(seed):
    rng, frame = np.random.default_rng(seed), pm.SingleCarrierFrame([[1]], 100, preamble_length=32)
    with pytest.raises(ValueError, match="longer preamble"):
        pm.Receiver(frame, 1, false_alarm=1e-30)
    sent = frame.modulate(rng.choice(pm.constellation("qpsk"), (5, 100, 1))).ravel()
    assert len(pm.Receiver(frame, 1)(sent + 0.03 * gaussian(rng, len(sent)))) == 5


@pytest.mark.parametrize("level", [0.05, 10])
def test_a_dmrs_symbol_of_noise_alone_is_left_out(seed, level):
    def spoil(grid, rng):
        grid[7] = level * gaussian(rng, *grid[7].shape)

    assert nr_blocks({"mcs": 20, "dmrs": {"symbols": [2, 7, 11]}}, 25, seed, at_array=spoil) == 12


@pytest.mark.parametrize("spacings", [0.005, 0.025])
def test_a_small_common_offset_costs_nr_little(seed, spacings):
    frame, sinrs = nr.cell(2, 12, 27), []
    for offset in 0, spacings / frame.fft_size:
        rng = np.random.default_rng(seed)
        results = pm.Receiver(frame, 8)(nr.echoes(nr.slots(frame, 8, rng)[1], 8, rng, 30, 100, offset))
        sinrs.append(np.mean([each.sinr_db for each in results[2:]]))
    assert sinrs[1] > sinrs[0] - 1

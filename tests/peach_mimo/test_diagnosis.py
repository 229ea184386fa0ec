"""The diagnosis names the fault that is there, and no other."""

import numpy as np
import pytest

import peach_mimo as pm
from peach_mimo.receiver.diagnosis.measures import clipped_share, ofdm_size
from peach_mimo.receiver.diagnosis.trained import diagnose, with_modulation
from peach_mimo.receiver.result import is_decoded
from support.naive import gaussian

N_RX, PILOTS = 6, pm.dft_pilots(2, power=2)
KINDS = pytest.mark.parametrize("kind", ["ofdm", "single carrier"])


def layout(kind, pilots=PILOTS):
    if kind == "ofdm":
        return pm.OFDMFrame(pilots, 8, silence=100, modulation="16qam")
    return pm.SingleCarrierFrame(pilots, 200, silence=100, modulation="16qam")


def air(frame, snr_db=25):
    rng = np.random.default_rng(0)
    sent = frame.modulate(rng.choice(pm.constellation("16qam"), (3, frame.data_length, 2)))
    clean = np.pad(sent.reshape(-1, 2), ((150, 150), (0, 0))) @ gaussian(rng, 2, N_RX)
    return clean + 10 ** (-snr_db / 20) * gaussian(rng, *clean.shape)


def found(samples, frame, start=0):
    failed = pm.Receiver(frame, samples.shape[1])(samples)
    assert not any(map(is_decoded, failed))
    return {each.cause: each.value for each in diagnose(samples[start:], frame, failed, start)}


@KINDS
def test_faults_that_can_be_undone(kind):
    samples = air(frame := layout(kind))
    assert found(samples.imag + 1j * samples.real, frame) == {"iq_swapped": None}
    assert found(samples.reshape(-1, 4), frame, start=7) == {"antennas": N_RX}
    turned = samples * np.exp(-2j * np.pi * 0.17 * np.arange(len(samples)))[:, None]
    assert found(turned, frame) == {"frequency_offset": pytest.approx(-0.17, abs=1e-3)}


@KINDS
def test_frames_that_are_found_but_do_not_decode(kind):
    samples = air(frame := layout(kind))
    assert found(samples, layout(kind, np.eye(2))) == {"pilots": None}
    assert found(samples, with_modulation(frame, "bpsk")) == {"modulation": "16qam"}
    assert list(found(air(frame, 0), frame)) == ["low_snr"]
    assert list(found(samples.real.clip(-0.2, 0.2) + 1j * samples.imag.clip(-0.2, 0.2), frame)) == [
        "clipping"
    ]


def test_nothing_is_blamed_on_what_holds_no_frame():
    frame, noise = layout("ofdm"), gaussian(np.random.default_rng(1), 3000, 3)
    tone = np.exp(0.3j * np.arange(3000))[:, None] * [1, 1j, -2]
    for samples, cause in [
        (noise, "no_signal"),
        (noise * [1, 30, 0] + 5, "no_signal"),
        (0 * noise, "no_signal"),
        (np.nan * noise, "not_finite"),
        (noise[:100], "too_short"),
        (noise / 100 + tone, "unknown_signal"),
        (air(layout("single carrier")), "unknown_signal"),
    ]:
        assert list(found(samples, frame)) == [cause]


@pytest.mark.parametrize(("size", "prefix"), [(32, 8), (128, 16), (1024, 72)])
def test_the_fft_size_shows_in_the_prefixes(size, prefix):
    frame = pm.OFDMFrame(PILOTS, 12, size, prefix, range(-size // 3, size // 3), ())
    assert ofdm_size(air(frame, 5)) == size


def test_coarse_samples_are_not_clipped():
    assert clipped_share(np.round(gaussian(np.random.default_rng(0), 2000, 3))) == 0

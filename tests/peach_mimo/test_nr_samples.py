"""NR from samples: finding slots by their DM-RS, through what radios do."""

import numpy as np
import pytest
from scipy import signal

import peach_mimo as pm
from peach_mimo.grid.interference import spurs
from support import nr, shared, urban
from support.naive import gaussian


def received(frame, samples, pieces=1):
    receiver = pm.Receiver(frame, samples.shape[1])
    return [result for piece in np.array_split(samples, pieces) for result in receiver(piece)]


@pytest.mark.parametrize(("spacing_khz", "slot", "fft_size"), [(15, 9, 128), (30, 3, 384), (60, 38, 256)])
def test_the_samples_follow_the_standards_formula(spacing_khz, slot, fft_size):
    """TS 38.211, 5.3.1 and 5.4, in units of its Tc."""
    rng, centre = np.random.default_rng(0), 3.4567e9
    frame = nr.cell(1, 4, spacing_khz=spacing_khz, slot=slot, fft_size=fft_size, carrier_frequency=centre)
    sent, samples = nr.slots(frame, 3, rng)
    scale, tc, expected = spacing_khz // 15, 1 / (480e3 * 4096), []
    useful, per_sample = 2048 * 64 // scale, 2048 * 64 / scale / fft_size
    prefixes = [144 * 64 // scale + 16 * 64 * (symbol in (0, 7 * scale)) for symbol in range(14 * scale)]
    for index, each in enumerate(sent):
        for symbol, values in enumerate(frame.grid(each, slot + index)[..., 0]):
            number = (slot + index) % scale * 14 + symbol
            start = sum(prefixes[:number]) + number * useful + prefixes[number]
            times = np.arange(-prefixes[number], useful - 1, per_sample) * tc
            waves = np.exp(2j * np.pi * np.outer(times, np.arange(48) - 24) * spacing_khz * 1e3)
            expected.append(waves @ values * np.exp(-2j * np.pi * centre * start * tc) / fft_size**0.5)
    np.testing.assert_allclose(samples[:, 0], np.concatenate(expected), atol=1e-4)


@pytest.mark.parametrize(
    ("settings", "first", "lead", "spacings"),
    [
        ({}, 0, 0, 0),
        ({}, 17, 777, 2.3),
        ({"spacing_khz": 15, "carrier_frequency": 1.8e9}, 8, 5000, -4.2),
        ({"spacing_khz": 60, "fft_size": 384, "carrier_frequency": 3.5001e9}, 37, 31, 0.5),
        ({"users": 1, "prbs": 3}, 5, 1234, -1.25),
        ({"users": 2, "prbs": 52}, 11, 100, 1.0),
    ],
)
def test_slots_are_found_at_any_time_number_and_offset(settings, first, lead, spacings):
    rng, frame = np.random.default_rng(first), nr.cell(**settings)
    sent, samples = nr.slots(frame, 5, rng, first)
    results = received(frame, nr.echoes(samples, 8, rng, 15, lead, spacings / frame.fft_size))
    assert [result.payloads for result in results] == sent
    assert [result.slot for result in results] == [
        (first + i) % (frame.spacing_khz * 2 // 3) for i in range(5)
    ]
    assert abs(results[0].start - lead) <= 2
    np.testing.assert_allclose(results[-1].frequency_offset * frame.fft_size, spacings, atol=0.01)
    np.testing.assert_allclose(results[0].start + results[0].timing, lead + 0.4, atol=0.8)


@pytest.mark.parametrize(
    "dmrs",
    [
        {"type": 2, "symbols": [2, 7, 11]},
        {"type": 2, "length": 2, "symbols": [3, 4], "ports": [7, 11]},
        {"symbols": [0], "cdm_groups_without_data": 1},
        {"symbols": [2, 13], "ports": [2, 3]},
    ],
)
def test_every_kind_of_dmrs_gives_the_timing(dmrs):
    rng, frame = (
        np.random.default_rng(1),
        pm.NRFrame([{"rnti": 7, "mcs": 12, "first_prb": 3, "dmrs": dmrs}], 20),
    )
    sent, samples = nr.slots(frame, 3, rng, 6)
    results = received(frame, nr.echoes(samples, 4, rng, 20, 4321, -1.7 / frame.fft_size))
    assert [result.payloads for result in results] == sent


def test_the_pieces_do_not_matter():
    rng, frame = np.random.default_rng(2), nr.cell()
    samples = nr.echoes(nr.slots(frame, 4, rng, 3)[1], 8, rng, 10, 2500, 0.004)
    whole, cut = received(frame, samples), received(frame, samples, 97)
    assert [result.start for result in cut] == [result.start for result in whole]
    assert len(whole) == 4
    for one, other in zip(whole, cut, strict=True):
        np.testing.assert_allclose(one.symbols, other.symbols, atol=1e-3)


@pytest.mark.parametrize("lost", [3, 40, 137, 700, 1920, 5000])
@pytest.mark.parametrize("announced", [False, True])
def test_lost_samples_cost_only_the_slots_that_they_touch(lost, announced):
    rng, frame = np.random.default_rng(lost), nr.cell()
    sent, samples = nr.slots(frame, 9, rng)
    samples, at = nr.echoes(samples, 8, rng), 2 * frame.length + 900
    receiver = pm.Receiver(frame, 8)
    results = receiver(samples[:at])
    if announced:
        receiver.mark_break()
    results += receiver(samples[at + lost :])
    touched = range(2, (at + lost) // frame.length + 1)
    arrived = {result.slot: result.payloads for result in results if result.slot not in touched}
    assert arrived == {slot: each for slot, each in enumerate(sent) if slot not in touched}
    assert all(p in (None, q) for r in results for p, q in zip(r.payloads, sent[r.slot], strict=True))
    assert receiver.dropped_frames >= announced


def test_silent_slots_and_a_retune():
    rng, frame = np.random.default_rng(3), nr.cell()
    sent, samples = nr.slots(frame, 10, rng)
    samples[2 * frame.length : 5 * frame.length] = 0
    samples[7 * frame.length :] *= np.exp(2j * np.pi * 2.6 / 128 * np.arange(3 * frame.length))[:, None]
    results = received(frame, nr.echoes(samples, 8, rng))
    assert [result.payloads for result in results] == sent[:2] + sent[5:]


@pytest.mark.parametrize("fault", ["dc", "spur", "jammer", "antenna", "clock", "own offsets", "near and far"])
def test_real_radios(fault):
    rng, frame = np.random.default_rng(4), nr.cell(2, 20, 14)
    sent, samples = nr.slots(frame, 8, rng, 4)
    offsets = 1.3 + np.array([0.02, -0.02]) * (fault == "own offsets")
    if fault == "clock":  # 100 ppm
        samples = signal.resample(np.pad(samples, ((0, 100000 - len(samples)), (0, 0))), 100010)[:62000]
    samples = nr.echoes(samples * [1, 30 if fault == "near and far" else 1], 8, rng, 18, 300, offsets / 512)
    waves = {
        "dc": np.ones((len(samples), 1)) * gaussian(rng, 8),
        "spur": np.exp(0.31j * np.arange(len(samples)))[:, None] * gaussian(rng, 8),
        "jammer": gaussian(rng, len(samples), 1) * gaussian(rng, 8),
        "antenna": gaussian(rng, len(samples), 1) * np.eye(8)[3],
    }
    results = received(frame, samples + 10 * waves.get(fault, 0))
    assert [result.payloads for result in results] == sent
    np.testing.assert_allclose(results[-1].frequency_offset * 512, offsets, atol=0.005)


def test_a_nan_on_one_carrier_does_not_hide_a_spur_on_another():
    rng = np.random.default_rng(6)
    grid, direction = gaussian(rng, 4, 96, 8).astype(np.complex64), gaussian(rng, 8)
    grid[:, 70] += 10 * direction
    grid[2, 10, 3] = np.nan
    (spur,) = spurs(grid)
    assert abs(np.vdot(spur, direction)) == pytest.approx(10 * np.linalg.norm(direction) ** 2, rel=0.1)


@pytest.mark.parametrize("kind", ["noise", "zeros", "nan", "other cell", "tone"])
def test_nothing_else_is_a_slot(kind):
    rng, frame = np.random.default_rng(5), nr.cell()
    other = pm.NRFrame([{"rnti": 100, "mcs": 10, "scrambling_id": 77}], 8)
    samples = {
        "noise": gaussian(rng, 40000, 4),
        "zeros": np.zeros((9000, 4)),
        "nan": np.full((9000, 4), np.nan),
        "other cell": nr.echoes(nr.slots(other, 20, rng)[1], 4, rng, 40),
        "tone": np.exp(0.3j * np.arange(9000))[:, None] * gaussian(rng, 4),
    }[kind]
    assert received(frame, samples) == []


def test_too_few_pilots_to_find_a_slot_are_refused():
    with pytest.raises(ValueError, match="too few DM-RS pilots"):
        pm.Receiver(nr.cell(1, 1), 2)(np.zeros((100, 2)))


def test_a_3gpp_cell_from_samples():
    rng, frame = np.random.default_rng(6), pm.load_frame(shared("../cases/nr/cell.json"))
    sent, samples = nr.slots(frame, 5, rng)
    cell = urban.Cell("umi_30")
    clean = cell.through(np.pad(samples, ((500, 100), (0, 0))), frame.sample_rate)
    assert [result.payloads for result in received(frame, clean + 1.5 * gaussian(rng, *clean.shape))] == sent


def test_data_that_repeats_in_every_slot_is_not_taken_for_dc():
    frame = pm.NRFrame([{"rnti": user + 1, "mcs": 14} for user in range(4)], prbs=12)
    sent = frame.encode([bytes(size) for size in frame.payload_bytes])
    channel = pm.CellChannel(32, 4, frame.sample_rate, snr_db=20)
    samples = np.pad(frame.modulate(np.array([sent] * 50)).reshape(-1, 4), ((0, 100), (0, 0)))
    results = pm.Receiver(frame, 32)(channel(samples))
    assert len(results) == 50
    assert max(abs(result.symbols - sent).max() for result in results) < 0.15

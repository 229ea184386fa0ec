"""NR from samples, with new grants in each slot."""

import gc
import tracemalloc

import numpy as np
import pytest

import peach_mimo as pm
from peach_mimo.coding.ldpc import shared_code
from peach_mimo.sync.nr.search import Search
from support import nr, tdd
from support.naive import gaussian


def capture(slots, **settings):
    """The carrier; each uplink slot's grants and payloads by its number; and the samples of each slot."""
    cell, sent, parts = tdd.Cell(**{"snr_db": 30, "missed": 0} | settings), {}, []
    for _ in range(slots):
        number, (grants, payloads, samples) = cell.number, cell.slot()
        cell.acknowledged(grants, payloads)
        sent |= {number: (grants, payloads)} if grants else {}
        parts.append(samples)
    return cell.carrier, sent, [*parts, cell.noise * gaussian(cell.rng, 200, cell.n_rx)]


def scheduled(carrier, sent, n_rx=4, period=2**40):
    receiver = pm.Receiver(carrier, n_rx)
    for number, (grants, _) in sent.items():
        receiver.schedule(number % period, grants)
    return receiver


def whole_slots(results, sent):
    """The numbers of those whose blocks have all arrived. No other payload may."""
    every = {payload for _, payloads in sent.values() for payload in payloads}
    assert {payload for result in results for payload in result.payloads} <= every | {None}
    found = [result.payloads for result in results]
    return [number for number, (_, payloads) in sent.items() if payloads in found]


@pytest.fixture
def searched(monkeypatch):
    """For each stretch that the search scores, its length in slots."""
    lengths, scores = [], Search.scores
    monkeypatch.setattr(Search, "scores", lambda *given: (lengths.append(given[2] / 112), scores(*given))[1])
    return lengths


@pytest.mark.parametrize(
    ("first", "period", "settings"),
    [
        (0, 2**40, {}),
        (12345, 2**40, {"spacing_khz": 15, "carrier_frequency": 1.9e9}),
        (3, 20, {"first_crb": 5}),
        (20465, 20480, {}),
        (35, 2**40, {"spacing_khz": 60, "carrier_frequency": 3.5001e9}),
    ],
)
def test_every_slot_decodes_however_its_number_wraps(first, period, settings):
    carrier, sent, parts = capture(50, first=first, seed=first + 1, **settings)
    receiver = scheduled(carrier, sent, period=period)
    results = receiver(np.concatenate(parts))
    assert whole_slots(results, sent) == list(sent)
    assert [result.slot for result in results] == [number % carrier._numerology.slots for number in sent]
    assert [result.rntis for result in results] == [
        [each["rnti"] for each in own] for own, _ in sent.values()
    ]
    assert receiver.missed_slots == 0


def test_grants_may_come_one_by_one_and_just_in_time_and_the_pieces_do_not_matter():
    carrier, sent, parts = capture(40, seed=1)
    receiver, results = pm.Receiver(carrier, 4), []
    for number, samples in enumerate(parts):
        results += [result for piece in np.array_split(samples[:-2000], 7) for result in receiver(piece)]
        for grant in sent.get(number, [[]])[0]:
            receiver.schedule(number, [grant])
        results += receiver(samples[-2000:])
    assert whole_slots(results, sent) == list(sent)
    at_once = scheduled(carrier, sent)(np.concatenate(parts))
    assert [result.start for result in results] == [result.start for result in at_once]
    with pytest.raises(ValueError, match="come too late: the samples have reached slot 40"):
        receiver.schedule(39, sent[39][0])
    receiver.schedule(47, sent[39][0])
    with pytest.raises(ValueError, match=r"user 0, counted from 0: .* share PRBs"):
        receiver.schedule(47, [sent[39][0][0] | {"rnti": 9, "dmrs": {"symbols": [3]}}])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("samples_from", "grants_from"), [(25, 0), (212, 0), (0, 45)])
def test_the_recording_and_the_grants_need_not_start_together(samples_from, grants_from, seed):
    carrier, sent, parts = capture(max(samples_from, grants_from) + 45, seed=seed)
    sent = {number: each for number, each in sent.items() if number >= grants_from}
    receiver = scheduled(carrier, sent)
    arrived = whole_slots(receiver(np.concatenate(parts[samples_from:])[1234:]), sent)
    expected = [number for number in sent if number > samples_from]
    assert arrived[-len(expected) + 3 :] == expected[3:]
    assert receiver.missed_slots <= len(sent) - len(arrived)


def test_a_grant_that_repeats_in_every_radio_frame_does_not_mislead():
    rng, carrier, sent, parts = np.random.default_rng(0), pm.NRFrame([], 12), {}, []
    for slot in range(100):
        changing = {"rnti": 2 + slot // 20, "mcs": int(rng.integers(20)), "first_prb": 6}
        frame = carrier._with_users(
            grants := [{"rnti": 1, "mcs": 5, "prbs": 6}, changing][: 1 + bool(slot % 3)]
        )
        sent[slot] = grants, nr.payloads(frame, rng)
        parts.append(frame.modulate(frame.encode(sent[slot][1])[None], slot)[0].sum(1, keepdims=True))
    results = scheduled(carrier, sent)(nr.echoes(np.concatenate(parts[63:]), 4, rng))
    assert set(range(66, 100)) <= set(whole_slots(results, sent))


@pytest.mark.slow
@pytest.mark.parametrize("announced", [False, True])
@pytest.mark.parametrize("lost", [10, 140, 600, 5000, 30000, 7680 * 20, 7680 * 67 + 99])
def test_after_lost_samples_the_clock_is_found_again(lost, announced):
    carrier, sent, parts = capture(70 + lost // 7680, seed=lost)
    samples, at, receiver = np.concatenate(parts), 7680 * 23, scheduled(carrier, sent)
    results = receiver(samples[:at])
    if announced:
        receiver.mark_break()
    arrived = whole_slots(results + receiver(samples[at + lost :]), sent)
    assert {number for number in sent if not 23 <= number < 43 + lost / 7680} <= set(arrived)


def test_one_prb_decodes_once_the_clock_is_known_and_is_refused_before():
    rng, carrier = np.random.default_rng(0), pm.NRFrame([], 24)
    grants = [[{"rnti": 5, "mcs": 9, "first_prb": slot, "prbs": 1 if slot else 8}] for slot in range(23)]
    frames = [pm.NRFrame(each, 24) for each in grants]
    payloads = [nr.payloads(frame, rng) for frame in frames]
    parts = [frame.modulate(frame.encode(payloads[slot])[None], slot)[0] for slot, frame in enumerate(frames)]
    samples = nr.echoes(np.concatenate(parts), 4, rng, 15, 500, 1.3 / 512)
    sent = dict(enumerate(zip(grants, payloads, strict=True)))
    assert [result.payloads for result in scheduled(carrier, sent)(samples)] == payloads
    del sent[0]
    with pytest.warns(UserWarning, match="none of the grants so far has enough DM-RS"):
        assert scheduled(carrier, sent)(samples) == []


def test_idle_and_downlink_slots_are_not_searched(searched):
    carrier, sent, parts = capture(100, seed=2)
    assert len(scheduled(carrier, sent)(np.concatenate(parts))) == 30
    assert sum(searched) < 2 * 8  # Before the first slot, a stretch with the downlink in it is scored twice.


@pytest.mark.parametrize("downlink", [0, 3])
def test_nor_are_those_that_the_frames_own_users_leave_out(searched, downlink):
    rng, frame = np.random.default_rng(0), nr.cell(2)
    sent, samples = nr.slots(frame, 100, rng)
    is_uplink = np.arange(100) % 10 < 3
    samples = nr.echoes(samples * is_uplink.repeat(frame.length)[:, None], 4, rng)
    others = np.pad((np.arange(100) % 10 > 3).repeat(frame.length), (0, 8)) * gaussian(rng, len(samples))
    results = pm.Receiver(frame, 4)(samples + downlink * np.outer(others, gaussian(rng, 4)))
    assert [result.payloads for result in results] == [sent[slot] for slot in np.flatnonzero(is_uplink)]
    assert sum(searched) < (30 if downlink else 4)


def test_a_slots_grants_replace_the_frames_own_users():
    rng, own, other = np.random.default_rng(1), nr.cell(2), [{"rnti": 7, "mcs": 3, "prbs": 2}]
    frames, receiver = [own, own._with_users(other), own, own, own], pm.Receiver(own, 4)
    payloads = [nr.payloads(frame, rng) for frame in frames]
    parts = [frame.modulate(frame.encode(payloads[slot])[None], slot)[0] for slot, frame in enumerate(frames)]
    parts[1] = np.pad(parts[1], ((0, 0), (0, 1)))
    receiver.schedule(1, other)
    receiver.schedule(3, [])
    results = receiver(nr.echoes(np.concatenate(parts), 4, rng, lead=300))
    assert [result.payloads for result in results] == [*payloads[:3], payloads[4]]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "grant",
    [
        {"dmrs": {"type": 2}},
        {"dmrs": {"type": 2, "ports": [4], "symbols": [0, 5, 10]}, "symbols": 13},
        {"transform_precoding": True},
        {"transform_precoding": True, "dmrs": {"hopping": "group"}, "prbs": 5},
    ],
)
def test_the_first_slot_is_found_wherever_it_starts(grant, seed):
    rng, frame = np.random.default_rng(seed), pm.NRFrame([{"rnti": 1, "mcs": 14} | grant], 20)
    for lead in rng.integers(3000, size=6):
        sent, samples = nr.slots(frame, 2, rng)
        received = nr.echoes(samples, 4, rng, 25, lead, rng.uniform(-0.7, 0.7) / frame.fft_size)
        assert [result.payloads for result in pm.Receiver(frame, 4)(received)] == sent, lead


@pytest.mark.parametrize("first", [1, 4])
@pytest.mark.parametrize("symbols", [[2, 11], [0, 5, 10], [2, 7, 11]])
def test_one_dmrs_symbol_is_not_taken_for_another_with_the_same_sequence(symbols, first):
    rng, grants = np.random.default_rng(0), [{"rnti": 1, "mcs": 10, "transform_precoding": True}]
    grants[0]["dmrs"] = {"symbols": symbols}
    frame = pm.NRFrame(grants, 12)
    payloads, samples = nr.slots(frame, 20, rng)
    sent = {slot: (grants, payloads[slot]) for slot in range(first, 20, 5)}
    samples = nr.echoes(samples * np.isin(np.arange(20), list(sent)).repeat(frame.length)[:, None], 4, rng)
    results = scheduled(frame._with_users([]), sent)(samples)
    assert [(result.sfn, result.slot, result.payloads) for result in results] == [
        (0, n, payloads[n]) for n in sent
    ]


def test_the_uplink_shift_of_7_5_khz_is_a_carrier_offset():
    rng = np.random.default_rng(0)
    frame = nr.cell(1, 25, 25, spacing_khz=15, carrier_frequency=1.95e9 + 7.5e3)
    sent, samples = nr.slots(frame, 3, rng)
    results = pm.Receiver(frame, 2)(nr.echoes(samples, 2, rng, 30, 100, 7.5e3 / frame.sample_rate))
    assert [result.payloads for result in results] == sent
    assert results[-1].frequency_offset[0] * frame.sample_rate == pytest.approx(7500, abs=10)


@pytest.mark.timeout(600)
@pytest.mark.parametrize("slots", [200, pytest.param(2000, marks=pytest.mark.slow)])
def test_a_tdd_cell_runs_on(slots, monkeypatch):
    """The sample clock is 10 ppm off, by a sample that is dropped now and then."""
    monkeypatch.setattr("peach_mimo.grid.user.MOST_SILENT_USERS", 8)  # Memory is flat once that bound is met.
    cell, waiting, sizes = tdd.Cell(snr_db=6, seed=slots, first=20000), {}, []
    receiver, counts = pm.Receiver(cell.carrier, 4), np.zeros(3, int)
    for index in range(slots):
        number, start, (grants, payloads, samples) = cell.number, receiver._synchronizer.position, cell.slot()
        if grants:
            receiver.schedule(number % 20480, grants)
            waiting[number] = grants, payloads, start
        for result in receiver(samples[int(index % 13 == 0) :]):
            grants, payloads, start = waiting.pop(result._count)
            assert abs(result.start - start) < 18  # half a prefix
            assert all(got in (None, want) for got, want in zip(result.payloads, payloads, strict=True))
            cell.acknowledged(grants, result.payloads)
            repeated = np.array([not grant.get("new_data", True) for grant in grants])
            counts += len(grants), result.decoded.sum(), (result.decoded & repeated).sum()
        if slots == 2000 and index in (499, 1249, 1999):
            tracemalloc.start()
            shared_code.cache_clear()  # It holds 64 codes, whose sizes vary.
            gc.collect()
            sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert len(waiting) <= 3
    assert counts[1] > 0.5 * counts[0]
    assert counts[2] > 0.05 * counts[0]
    assert not sizes or sizes[2] - sizes[1] < 2e6, sizes

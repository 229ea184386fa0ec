"""The NR receiver beside the users of another cell."""

import numpy as np
import pytest

import peach_mimo as pm
from support import nr
from support.neighbours import Rays, grants, run
from support.urban import Cell, gaussian

# For each case: the neighbours' scrambling identity, where ours is 0; and what the receiver is told.
CASES = {"unknown": (2, "unknown"), "known": (2, "known"), "reused": (0, "silent"), "untold": (0, "unknown")}
# Our cell, the neighbours', and the mean SINRs of a short prototype with unknown and with reused pilots.
URBAN = [("umi_3", "umi_30", 13.5, 7.5), ("umi_30", "umi_3", 12.7, 10.7), ("uma_120", "umi_30", 16.4, 10.8)]


def urban(case, own, other, inr_db=5):
    identity, kind = CASES[case]
    frame, theirs = pm.NRFrame(grants(8, length=2), 24), grants(8, 101, length=2, scrambling_id=identity)
    return run(pm.Receiver(frame, 64), frame, theirs, Cell(own), Cell(other), kind, inr_db=inr_db)


def small(
    case, n_rx=16, users=2, neighbours=2, snr_db=10, inr_db=10, seed=0, spoil=None, theirs=(), **options
):
    identity, kind = CASES[case]
    frame, theirs = pm.NRFrame(grants(users), 12), theirs or grants(neighbours, 101, scrambling_id=identity)
    cells = Rays(n_rx, users, seed + 1), Rays(n_rx, len(theirs), seed + 2)
    return run(
        pm.Receiver(frame, n_rx, **options), frame, theirs, *cells, kind, snr_db, inr_db, 12, seed, spoil
    )


@pytest.mark.slow
@pytest.mark.parametrize("case", ["unknown", "known", "reused"])
@pytest.mark.parametrize(("own", "other", "unknown", "reused"), URBAN)
def test_urban_cells(case, own, other, unknown, reused):
    scores, result = urban(case, own, other)
    if case == "unknown":
        assert scores["sinr"].mean() > unknown + 0.5
    else:
        assert scores["sinr"].mean() > max(scores["best"].mean() - 1, reused)
        assert (scores["sinr"] > scores["best"] - 1.5).all()
    assert abs(scores["stated"] - scores["sinr"]).max() < 2
    assert result.decoded.all()
    assert not result.contaminated


@pytest.mark.slow
@pytest.mark.parametrize("inr_db", [-5, 15])
@pytest.mark.parametrize("case", ["unknown", "known", "reused"])
def test_neighbours_10_db_below_and_above(case, inr_db):
    scores, _ = urban(case, "umi_3", "umi_30", inr_db)
    assert (scores["sinr"] > scores["best"] - (6 if (case, inr_db) == ("unknown", 15) else 1)).all()
    assert abs(scores["stated"] - scores["sinr"]).max() < 2


@pytest.mark.parametrize(("own", "other"), [each[:2] for each in URBAN])
def test_contamination_that_nobody_announced_is_stated(own, other):
    scores, result = urban("untold", own, other)
    assert scores["sinr"].max() < 5
    assert abs(scores["stated"] - scores["sinr"]).max() < 3
    assert result.contaminated
    assert np.mean(abs(result.soft_bits[0])) < 1.5


def test_interference_in_the_data_alone_is_not_contamination():
    def burst(grid, _, rng):
        grid[[1, 3, 10, 12]] += 3 * gaussian(rng, 4, *grid.shape[1:])
        return grid

    assert not small("unknown", inr_db=-100, snr_db=0, spoil=burst)[1].contaminated


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("case", ["unknown", "known", "reused"])
@pytest.mark.parametrize(
    ("n_rx", "users", "snr_db", "inr_db"), [(4, 1, 15, 15), (8, 2, 15, 15), (32, 4, 35, 10)]
)
def test_other_sizes_and_levels(n_rx, users, snr_db, inr_db, case, seed):
    scores, _ = small(case, n_rx, users, users, snr_db, inr_db, seed)
    assert (scores["sinr"] > scores["best"] - (1.5 if case == "known" else 4)).all()
    assert abs(scores["stated"] - scores["sinr"]).max() < 2


@pytest.mark.parametrize("case", ["unknown", "known", "reused"])
@pytest.mark.parametrize("fault", ["jammer", "nan", "tiny", "huge", "gain step", "unequal antennas"])
def test_with_a_faulty_array(fault, case):
    def spoil(grid, slot, rng):
        if fault == "nan" and slot in (5, 6):
            grid[2 if slot == 5 else 5, 7, 0] = np.nan
        if fault == "jammer":
            grid += 100 * gaussian(rng, *grid.shape[:2], 1) * np.exp(1j * np.arange(32))
        gains = {
            "tiny": 1e-11,
            "huge": 1e11,
            "gain step": 1 + 9 * (slot > 5),
            "unequal antennas": [1, 4] * 16,
        }
        return grid * gains.get(fault, 1)

    scores, result = small(case, 32, spoil=spoil)
    assert (scores["sinr"] > scores["best"] - 2.5).all()
    assert result.decoded.all()


@pytest.mark.parametrize(("seed", "amplitude"), [(0, 100.01), (1, 100), (2, 30)])
@pytest.mark.parametrize("case", ["unknown", "reused"])
def test_a_jammer_beside_neighbours_is_not_learned_as_a_channel(case, seed, amplitude):
    def jam(grid, _, rng):
        return grid + amplitude * gaussian(rng, *grid.shape[:2], 1) * np.exp(1j * np.arange(32))

    quiet, jammed = (small(case, 32, seed=seed, spoil=spoil)[0]["sinr"] for spoil in (None, jam))
    assert (jammed > quiet - 2).all()


@pytest.mark.parametrize(
    "change", [{"first_prb": 4, "prbs": 5}, {"dmrs": {"symbols": [3, 9]}}, {"dmrs": {"ports": [2]}}]
)
def test_a_neighbour_that_is_scheduled_otherwise(change):
    scores, _ = small("reused", 32, theirs=[{"rnti": 9, "mcs": 3} | change])
    assert (scores["sinr"] > scores["best"] - 1).all()


@pytest.mark.parametrize("identity", [0, 2])
def test_a_neighbour_that_never_sends_costs_nothing(identity):
    scores, result = small("known", inr_db=-300, theirs=grants(2, 101, scrambling_id=identity))
    assert (scores["sinr"] > scores["best"] - 0.5).all()
    assert result.decoded.all()


@pytest.mark.parametrize("case", CASES)
def test_more_users_and_neighbours_than_antennas(case):
    scores, result = small(case, 2, 2, 4)
    assert np.isfinite(result.symbols).all()
    assert (result.noise_variance > 0).all()
    # On reused pilots the errors can pass for a leak on the DC carrier, the middle one, which is then erased.
    erasable = [72] if case == "reused" else []
    assert np.isfinite(np.delete(result.noise_variance.reshape(-1, 144, 2), erasable, 1)).all()
    assert scores["stated"].max() < scores["best"].max() + 3
    assert np.isfinite(result.H).all()


@pytest.mark.parametrize("case", ["unknown", "known", "reused"])
def test_the_papers_estimators_lie_between_least_squares_and_ours(case):
    found = {name: small(case, 32, estimator=name)[0] for name in ("least_squares", "wpeach", "mmse", "auto")}
    # The combiner nulls most of what least squares has wrong, so W-PEACH need not beat it in the SINR.
    least_squares, wpeach, mmse, ours = (scores["sinr"].mean() for scores in found.values())
    assert max(least_squares, wpeach) < mmse < ours
    least_squares, *others = (scores["nmse"].mean() for scores in found.values())
    assert max(others) < least_squares - 10


def test_each_rnti_keeps_its_statistics_whatever_its_grant():
    cell, errors = Rays(32, 3), []
    for renamed in (False, True):
        rng, receiver = np.random.default_rng(0), pm.Receiver(pm.NRFrame(grants(1), 16), 32)
        for slot in range(10):
            users, cut = rng.permutation(3)[:2], int(rng.integers(5, 11))
            rntis = (users + 1 + 10 * slot * renamed).tolist()
            given = [
                {"rnti": rntis[0], "mcs": 2, "first_prb": cut},
                {"rnti": rntis[1], "mcs": 2, "prbs": cut},
            ]
            frame = pm.NRFrame(given, 16)
            payloads, channel = (
                [rng.bytes(size) for size in frame.payload_bytes],
                cell.slot(slot, 192)[..., users],
            )
            sent = frame.grid(payloads, slot)
            received = (channel @ sent[..., None])[..., 0] + gaussian(rng, 14, 192, 32)
            result = receiver.from_grid(received, slot, grants=given)
            assert (result.rntis, result.payloads) == (rntis, payloads)
        errors.append(np.mean(abs(result.H - channel * sent.any(0)[:, None]) ** 2))
    assert errors[0] < errors[1] / 1.4


@pytest.mark.parametrize("neighbours", [[], grants(2, 101)])
def test_a_silent_slot_has_no_users(neighbours):
    receiver = pm.Receiver(pm.NRFrame(grants(2), 4), 8)
    result = receiver.from_grid(
        gaussian(np.random.default_rng(0), 14, 48, 8), 3, grants=[], neighbours=neighbours
    )
    assert (result.slot, result.rntis, result.payloads, result.soft_bits) == (3, [], [], [])
    assert (result.H.shape, result.sinr_db.shape, receiver.frames) == ((14, 48, 8, 0), (0,), 1)


@pytest.mark.parametrize(
    ("neighbours", "message"),
    [
        (grants(1, 9) * 2, "two neighbours have the RNTI 9"),
        (grants(1), "RNTI 1 is given as a neighbour too"),
        ([{"rnti": 9, "mcs": 3, "prbs": 5}], "neighbour 0, counted from 0: prbs"),
        ({"rnti": 9, "mcs": 3}, "neighbours must be a list"),
        (pm.NRFrame(grants(1, 9), 6), "must be an NRFrame of 4 PRBs"),
        (grants(2, 9, scrambling_id=5), "zero forcing cannot separate 3"),
    ],
)
def test_wrong_neighbours_are_refused_and_nothing_is_lost(neighbours, message):
    frame = pm.NRFrame(grants(1), 4)
    receiver = pm.Receiver(frame, 2, method="zf")
    payloads = [np.random.default_rng(0).bytes(frame.payload_bytes[0])]
    grid = frame.grid(payloads, 0) * [1, 1j]
    for call in (receiver.set_neighbours, lambda given: receiver.from_grid(grid, neighbours=given)):
        with pytest.raises(ValueError, match=message):
            call(neighbours)
    assert receiver.from_grid(grid).payloads == payloads


def test_other_frames_take_no_neighbours():
    with pytest.raises(ValueError, match="only an NRFrame takes neighbours"):
        pm.Receiver(pm.OFDMFrame(pm.dft_pilots(2), 4), 4, neighbours=grants(1))


@pytest.mark.parametrize("told", [False, True])
def test_slots_are_followed_when_the_neighbours_become_10_db_stronger(told):
    rng = np.random.default_rng(0)
    frame, other = pm.NRFrame(grants(2, mcs=2), 8), pm.NRFrame(grants(2, 101, 2, scrambling_id=1), 8)
    cell = pm.CellChannel(16, 2, frame.sample_rate, snr_db=5, neighbours=2, neighbour_angle_deg=20)
    (sent, ours), (_, theirs) = (nr.slots(each, 16, rng) for each in (frame, other))
    receiver, results = pm.Receiver(frame, 16, neighbours=other if told else []), []
    for power_db, part in ((0, slice(4 * frame.length)), (10, slice(4 * frame.length, None))):
        cell.set_neighbour_power_db(power_db)
        results += receiver(cell(ours[part], theirs[part]))
    results += receiver(cell(0 * ours[:100], 0 * theirs[:100]))  # The channel has a latency.
    assert [result.slot for result in results] == list(range(16))
    assert sum(result.payloads == each for result, each in zip(results, sent, strict=True)) >= 15

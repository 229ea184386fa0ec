"""On signals with no impairment, the receiver is never worse than the textbook's.

GR_PEACH_SWEEP sets how many cases are drawn.
"""

import os

import numpy as np
import pytest

import peach_mimo as pm
from support import nr, plain
from support.cells import db
from support.naive import gaussian

FRAMES, LEAD = 6, 300
QUICK, CASES = 24, int(os.environ.get("GR_PEACH_SWEEP", "120"))


def threshold_db(n_rx):
    """The detection threshold that docs/receiver.md states."""
    return 10 - 0.7 * db(n_rx)


def trained_frame(rng, kind, n_tx):
    pilots = pm.dft_pilots(n_tx, n_tx * rng.choice([1, 1, 2]))
    pilots = pilots / abs(pilots)
    modulation = rng.choice(["bpsk", "qpsk", "16qam", "64qam", "256qam"])
    data = {
        "modulation": modulation,
        "code_rate": min(rng.uniform(0.2, 0.9), 0.85),
        "silence": rng.choice([0, 150]),
    }
    if kind == "single carrier":
        return pm.SingleCarrierFrame(pilots, rng.choice([300, 400, 1500]), 128, **data)
    return pm.OFDMFrame(pilots, rng.choice([4, 10, 24]), training_period=rng.choice([0, 0, 8]), **data)


def nr_frame(rng, n_tx, smallest):
    prbs, table = rng.choice([smallest, 8, 12, 20]), rng.choice([1, 2])
    symbols, dmrs = [(14, [2, 11]), (14, [2, 7, 11]), (14, [2]), (7, [2])][
        rng.integers(2 if smallest > 1 else 4)
    ]
    layout = {"symbols": symbols, "dmrs": {"type": rng.choice([1, 2]), "symbols": dmrs}, "mcs_table": table}
    users = [{"rnti": 1 + user, "mcs": rng.integers(28), **layout} for user in range(min(n_tx, 4))]
    if prbs >= 12 and len(users) > 1 and rng.random() < 0.5:  # Some share a part of the band, or none.
        users[0] |= {"prbs": prbs // 2 + rng.integers(3)}
        users[1] |= {"first_prb": prbs // 2}
    return pm.NRFrame(users, prbs)


def draw(seed):
    """The kind, the frame, the SNR, the payloads, and the samples without noise and of unit noise."""
    rng = np.random.default_rng(seed)
    kind, n_rx = (
        ("OFDM", "single carrier", "NR grid", "NR samples")[seed % 4],
        rng.choice([1, 2, 3, 4, 8, 16, 32, 64]),
    )
    n_tx = rng.integers(1, min(n_rx, 8) + 1)
    frame = (
        nr_frame(rng, n_tx, 1 if "grid" in kind else 8) if "NR" in kind else trained_frame(rng, kind, n_tx)
    )
    payloads, sent = nr.slots(frame, FRAMES, rng)
    paths = 1 if kind == "single carrier" else rng.integers(1, 4)
    taps = gaussian(rng, paths, frame.n_tx, n_rx) * 0.6 ** np.arange(paths)[:, None, None]
    taps /= np.sqrt((abs(taps) ** 2).sum(0).mean(1))[:, None]
    sent = np.pad(sent, ((LEAD, 2 * LEAD), (0, 0)))
    clean = sum(np.roll(sent, lag, 0) @ tap for lag, tap in enumerate(taps))
    return kind, frame, rng.uniform(threshold_db(n_rx), 50), payloads, clean, gaussian(rng, *clean.shape)


def compare(seed):
    """The worst user's EVM behind the textbook's and its misstated SINR, in dB; and the blocks lost."""
    kind, frame, snr_db, payloads, clean, noise = draw(seed)
    starts, variance = LEAD + np.arange(FRAMES) * (frame.length + frame.silence), 10 ** (-snr_db / 10)
    samples, receiver = clean + variance**0.5 * noise, pm.Receiver(frame, clean.shape[1])
    if kind == "NR grid":
        results = [receiver.from_grid(plain.nr_grid(frame, samples[at:], n)) for n, at in enumerate(starts)]
    else:
        results = receiver(samples)
    assert len(results) == FRAMES
    textbook, with_less = (
        [plain.receive(frame, (clean + level**0.5 * noise)[at:], level, n) for n, at in enumerate(starts)]
        for level in (variance, variance * 10**0.1)
    )
    lost = sum(
        ours != sent == decode(user)  # Decoding takes most of the time, and is needed only where we fail.
        for result, (_, decode), own in zip(results, with_less, payloads, strict=True)
        for user, (ours, sent) in enumerate(zip(result.payloads, own, strict=True))
    )
    data, lengths = np.array([frame.encode(each) for each in payloads]), [at[0].stop for at in frame._places]
    ours, theirs = (
        db((abs(np.array(symbols) - data) ** 2).mean(0).sum(0) / lengths)
        for symbols in ([each.symbols for each in results], [each[0] for each in textbook])
    )
    stated = db(np.mean([10 ** (-each.sinr_db / 10) for each in results], 0))
    return (ours - theirs).max(), max(stated - ours, key=abs), lost


@pytest.mark.parametrize(
    "seed", [*range(QUICK), *(pytest.param(n, marks=pytest.mark.slow) for n in range(QUICK, CASES))]
)
def test_no_user_is_behind_the_textbook(seed):
    behind_db, misstated_db, lost = compare(seed)
    assert behind_db <= 1
    assert abs(misstated_db) <= 3
    assert not lost

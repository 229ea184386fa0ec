"""NR on one thread: a slot of a 64 x 8 cell from grid to payloads, a changing schedule, TDD, and LDPC."""

from pathlib import Path

import numpy as np

import peach_mimo as pm
from peach_mimo.coding.ldpc import INFORMATION_COLUMNS, LARGEST_LIFTING, LDPC
from peach_mimo.frames import Array
from peach_mimo.metrics import decibels
from peach_mimo.scenarios.slots import cell_frame, simulate

from . import schedule
from .measure import Figure, cgemm_seconds, one_thread, race, run_sionna, timed
from .wideband import load_cell

_SLOTS, _SCORED = 20, slice(10, None)
_SNR_DB, _MCS = -4, 14  # That leaves little SINR to spare, as link adaptation does.
_SIONNA_SNRS_DB = (-4, 0, 4, 8, 12)  # Its time counts at the first of these at which it decodes every block.
_SPEEDS_KMH = (3, 30, 120)  # of the drawn cells
_TDD_SLOTS, _UPLINK = 40, (7, 8, 9)
_CODE_BLOCKS = 200
_THRESHOLD_ERRORS = 0.1  # the share of code blocks that fail at the threshold
_TRIED_DB = np.arange(0.6, 2, 0.05)  # Eb/N0


def measure(sionna: Path | None = None, cell: Path | None = None) -> list[Figure]:
    cells = (
        {f"{kmh} km/h": load_cell(None, kmh) for kmh in _SPEEDS_KMH}
        if cell is None
        else {cell.stem: load_cell(cell)}
    )
    with one_thread():
        unit, figures = cgemm_seconds(), []
        for name, channel in cells.items():
            figures += _slots(name, channel, unit, sionna) + schedule.changing(name, channel, unit)
        return [
            *figures,
            *_from_samples(unit),
            *schedule.memory(),
            *_decoder(),
            Figure("the unit", "one cgemm", 1e3 * unit, "ms"),
        ]


def _slots(name: str, cell: pm.CellChannel, unit: float, sionna: Path | None) -> list[Figure]:
    """A new receiver at its defaults. The first slot, which has no statistics yet, is not in the mean."""
    frame = cell_frame(cell.n_tx, _MCS)
    receiver, times, errors, right = pm.Receiver(frame, cell.n_rx), [], [], []
    for slot in simulate(frame, cell, _SNR_DB, _SLOTS):
        result, seconds = timed(receiver.from_grid, slot.grid.astype(np.complex64))
        times.append(seconds)
        errors.append(np.sum(np.abs(result.H - slot.channel) ** 2) / np.sum(np.abs(slot.channel) ** 2))
        right.append([got == sent for got, sent in zip(result.payloads, slot.payloads, strict=True)])

    def accuracy(scored: slice, decoded: slice) -> str:
        return f"NMSE {decibels(np.mean(errors[scored])):.1f} dB, {np.mean(right[decoded]):.0%} of the blocks"

    case, mean = f"{name}, a slot of {cell.n_rx} x {cell.n_tx} at {_SNR_DB} dB", float(np.mean(times[1:]))
    figures = [
        Figure(case, "mean", mean / unit, "cgemm", at_most=0.4, accuracy=accuracy(_SCORED, slice(None))),
        Figure(case, "the slowest over the mean", max(times[1:]) / mean, "times", at_most=3),
        Figure(case, "the first slot", times[0] / unit, "cgemm", accuracy=accuracy(slice(1), slice(1))),
    ]
    return figures if sionna is None else figures + _beside_sionna(case, cell, mean, unit, sionna)


def _from_samples(unit: float) -> list[Figure]:
    """One user on 51 PRBs at 4 antennas, in the last three slots of ten. The stream starts with idle ones."""
    user, rng = {"rnti": 1, "mcs": 20, "dmrs": {"symbols": [2, 7, 11]}}, np.random.default_rng(0)
    frame, parts, sent = pm.NRFrame([user], 51, fft_size=768), [], []
    for slot in range(_TDD_SLOTS + 1):
        payload = rng.bytes(frame.payload_bytes[0]) if slot % 10 in _UPLINK else None
        parts.append(frame.modulate(frame.encode([payload])[None], slot)[0])
        sent += [[payload]] if payload else []
    samples = pm.CellChannel(4, 1, frame.sample_rate, snr_db=25)(np.concatenate(parts))
    figures = []
    for name, receiver in (
        ("no grants", pm.Receiver(frame, 4)),
        ("grants", pm.Receiver(frame._with_users([]), 4)),
    ):
        for slot in range(_TDD_SLOTS * (name == "grants")):
            if slot % 10 in _UPLINK:
                receiver.schedule(slot, [user])
        results, seconds = timed(receiver, samples)
        blocks = f"{sum(result.payloads in sent for result in results) / len(sent):.0%} of the blocks"
        mean = seconds / _TDD_SLOTS / unit
        figures.append(
            Figure(
                "TDD from samples, 4 x 1",
                f"a slot, with {name}",
                mean,
                "cgemm",
                at_most=0.05,
                accuracy=blocks,
            )
        )
    return figures


def _beside_sionna(case: str, cell: pm.CellChannel, ours: float, unit: float, python: Path) -> list[Figure]:
    """A time counts only for a slot whose payloads are all decoded, so the SNR is raised until they are."""
    frame, figures = cell_frame(cell.n_tx, _MCS), []
    for snr_db in _SIONNA_SNRS_DB:
        (slot,) = simulate(frame, cell, snr_db, 1)
        told = {"users": cell.n_tx, "mcs": _MCS, "number": frame.slot, "noise": 10 ** (-snr_db / 10)}
        result = run_sionna(python, "sionna_nr_peer.py", told | {"grid": slot.grid})
        right = [got.tobytes() == sent for got, sent in zip(result["payloads"], slot.payloads, strict=True)]
        seconds, blocks = float(result["seconds"]), f"{np.mean(right):.0%} of the blocks"
        figures.append(
            Figure(case, f"Sionna's PUSCHReceiver at {snr_db} dB", seconds / unit, "cgemm", accuracy=blocks)
        )
        if all(right):
            return [*figures, Figure(case, "that over our mean", seconds / ours, "times")]
    return figures


def _decoder() -> list[Figure]:
    """The longest code blocks at rate 1/2, in BPSK, where Eb/N0 is one over the noise variance."""
    information, rng = INFORMATION_COLUMNS[1] * LARGEST_LIFTING, np.random.default_rng(0)
    code = LDPC(1, LARGEST_LIFTING, information, 2 * information)
    bits = rng.integers(2, size=(_CODE_BLOCKS, information), dtype=np.uint8)
    sent = 2 * code.encode(bits).astype(np.float32) - 1
    noise = rng.standard_normal(sent.shape, np.float32)

    def soft_bits(ratio_db: float) -> Array:
        variance = 10 ** (-float(ratio_db) / 10)
        return (sent + variance**0.5 * noise) * (2 / variance)

    def errors(ratio_db: float) -> float:
        return float((code.decode(soft_bits(ratio_db))[0] != bits).any(1).mean())

    threshold = next(each for each in _TRIED_DB if errors(each) <= _THRESHOLD_ERRORS)
    blocks, case = np.split(soft_bits(threshold + 1), _CODE_BLOCKS // 4), "LDPC at rate 1/2"
    time = race({"LDPC": lambda: [code.decode(each) for each in blocks]}, 9)["LDPC"]
    return [
        Figure(case, "threshold, Eb/N0", threshold, "dB"),
        Figure(case, "1 dB above it: blocks in error", 100 * errors(threshold + 1), "%"),
        Figure(case, "1 dB above it: information", bits.size / time / 1e6, "Mb/s", at_least=50),
    ]

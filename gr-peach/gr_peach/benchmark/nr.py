"""NR on one thread: a slot of a 64 x 8 cell from grid to payloads, and the LDPC decoder alone."""

from functools import partial
from pathlib import Path
from statistics import median
from time import perf_counter

import numpy as np

import peach_mimo as pm
from peach_mimo.coding.ldpc import INFORMATION_COLUMNS, LARGEST_LIFTING, LDPC
from peach_mimo.frames import Array

from ..comparing import nr_comparison
from .measure import Figure, one_thread, race, run_sionna, seconds
from .wideband import load_cell

_SLOTS, _LEARNING = 40, 20  # The first are left to learning.
_ROUNDS = 3  # of a new receiver and then Sionna, so that a slow spell of the machine hits both
_SNR_DB, _MCS = 0, 14
_PRODUCT = 1000  # One complex product of this size takes a twentieth of Sionna's time.
_SLOTS_A_PRODUCT = 8
_CODE_BLOCKS = 200
_THRESHOLD_ERRORS = 0.1  # the share of code blocks that fail at the threshold
_TRIED_DB = np.arange(0.6, 2, 0.05)  # Eb/N0


def measure(sionna: Path | None = None, cell: Path | None = None) -> list[Figure]:
    with one_thread():
        return [*_slot(load_cell(cell), sionna), *_decoder()]


def _slot(cell: pm.CellChannel, sionna: Path | None) -> list[Figure]:
    frame = nr_comparison.cell_frame(cell.n_tx, _MCS)
    case = f"a slot of {cell.n_rx} x {cell.n_tx} at {_SNR_DB} dB"
    grids = [grid.astype(np.complex64) for grid, _ in nr_comparison.slots(frame, cell, _SNR_DB, _SLOTS)]
    matrix = np.ones((_PRODUCT, _PRODUCT), np.complex64)
    times, products, theirs = np.empty((_ROUNDS, _SLOTS)), [], []
    for own_times in times:
        receiver, results = pm.Receiver(frame, cell.n_rx), []
        for index, grid in enumerate(grids):
            start = perf_counter()
            results.append(receiver.from_grid(grid))
            own_times[index] = perf_counter() - start
            if sionna is None and index % _SLOTS_A_PRODUCT == 0:
                products.append(seconds(partial(np.matmul, matrix, matrix)))
        if sionna is not None:
            slot = {"grid": grids[-1], "users": cell.n_tx, "mcs": _MCS, "number": results[-1].slot}
            noise = {"noise": 10 ** (-_SNR_DB / 10)}
            theirs.append(float(run_sionna(sionna, "sionna_nr_peer.py", slot | noise)["seconds"]))
    usual, mean = float(np.median(times[:, _LEARNING:])), float(np.mean(times[:, _LEARNING:]))
    figures = [
        Figure(case, "the first slot", 1e3 * float(np.median(times[:, 0])), "ms"),
        Figure(case, f"slots from {_LEARNING} on: median", 1e3 * usual, "ms"),
        Figure(case, f"slots from {_LEARNING} on: mean, with their fits", 1e3 * mean, "ms"),
        Figure(case, "blocks delivered", 100 * float(np.mean([each.decoded for each in results])), "%"),
    ]
    if sionna is None:
        name = f"median, over one {_PRODUCT} x {_PRODUCT} cgemm"
        return [*figures, Figure(case, name, usual / median(products), "x", at_most=0.2)]
    return [
        *figures,
        Figure(case, "Sionna's PUSCHReceiver", 1e3 * median(theirs), "ms"),
        Figure(case, "speed-up of the median", median(theirs) / usual, "x", at_least=100),
        Figure(case, "speed-up of the mean", median(theirs) / mean, "x"),
    ]


def _decoder() -> list[Figure]:
    """The longest code blocks at rate 1/2, in BPSK, where Eb/N0 is one over the noise variance."""
    information, rng = INFORMATION_COLUMNS[1] * LARGEST_LIFTING, np.random.default_rng(0)
    code = LDPC(1, LARGEST_LIFTING, information, 2 * information)
    bits = rng.integers(2, size=(_CODE_BLOCKS, information), dtype=np.uint8)
    sent = 2 * code.encode(bits, 2 * information).astype(np.float32) - 1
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

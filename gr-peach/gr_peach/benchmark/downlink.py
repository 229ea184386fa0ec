"""On one thread: a prediction and its weights at 64 x 8 on 24 PRBs, over receiving a slot."""

from pathlib import Path

import numpy as np

import peach_mimo as pm
from peach_mimo.frames import Array
from peach_mimo.scenarios.downlink import DOWNLINK_SNR_DB, LAST_DMRS, SLOT_MS, user_rates
from peach_mimo.scenarios.slots import cell_frame, response, simulate
from peach_mimo.waveforms.nr.numerology import SYMBOLS

from .measure import Figure, cgemm_seconds, one_thread, timed
from .wideband import load_cell

_SLOTS, _TIMED = 36, 6  # The last ones are timed, when the history is nearly as long as it gets.
_NOISE = 10 ** (-DOWNLINK_SNR_DB / 10)
_AHEAD = 3  # slots
_SPEEDS_KMH = 3, 30, 120  # of the drawn cells


def measure(sionna: Path | None = None, cell: Path | None = None) -> list[Figure]:
    """Sionna has no predictor to compare with."""
    cells = (
        {cell.stem: load_cell(cell)} if cell else {f"{kmh} km/h": load_cell(None, kmh) for kmh in _SPEEDS_KMH}
    )
    with one_thread():
        unit = cgemm_seconds()
        return [figure for name, channel in cells.items() for figure in _in_a_cell(name, channel, unit)]


def _in_a_cell(name: str, cell: pm.CellChannel, unit: float) -> list[Figure]:
    frame, precoder = cell_frame(cell.n_tx), pm.Precoder(noise=_NOISE)
    receiver, rows = pm.Receiver(frame, cell.n_rx), []

    def weights_for(slot: int) -> Array:
        found = receiver.predict([SYMBOLS * slot + LAST_DMRS])
        return precoder(found.H[0], found.error_variance[0])

    for number, slot in enumerate(simulate(frame, cell, 0, _SLOTS)):
        _, receiving = timed(receiver.from_grid, slot.grid.astype(np.complex64))
        if number >= _SLOTS - _TIMED:
            weights, forming = timed(weights_for, number + _AHEAD)
            channel = response(cell, number + _AHEAD, frame.carriers)[LAST_DMRS]
            rates = (user_rates(each, channel, _NOISE).sum() for each in (weights, precoder(channel)))
            rows.append([receiving, forming, *rates])
    receiving, forming, rate, best = np.mean(rows, 0).tolist()
    case, accuracy = f"{name}, beams {_AHEAD * SLOT_MS} ms ahead", f"{rate:.1f} of {best:.1f} b/s/Hz"
    return [
        Figure(case, "prediction and weights", forming / unit, "cgemm", accuracy=accuracy),
        Figure(case, "that over receiving a slot", forming / receiving, "times", at_most=1),
    ]

"""NR on one thread beside another cell: what eight neighbours cost, over a quiet slot of 64 x 8."""

import numpy as np

import peach_mimo as pm
from peach_mimo.metrics import decibels
from peach_mimo.simulation.cell import sector_angles_deg

from ..comparing import nr_comparison
from ..comparing.two_cells import Case, TwoCells
from .measure import Figure, cgemm_seconds, one_thread, timed

_N_RX, _USERS, _SNR_DB, _SLOTS = 64, 8, 5, 24
_LEARNING = 4  # slots that are not scored, since they have few statistics yet
_APART_DEG = 20  # between a neighbour and the user on its DM-RS port
# For each case, what the neighbours send and the receiver is told; and their power in dB over our users'.
_CASES = {
    "quiet": (Case(reused=False, told=False), -200),
    "unknown pilots": (Case(reused=False, told=False), 0),
    "known pilots": (Case(reused=False, told=True), 0),
    "reused pilots": (Case(reused=True, told=True), 0),
}


def measure() -> list[Figure]:
    """New receivers at their defaults take turns, slot by slot. Slots in which we are silent do not count."""
    frame, runs = nr_comparison.cell_frame(_USERS), {}
    for name, (case, power_db) in _CASES.items():
        cells = TwoCells(frame, _cell(power_db), _SNR_DB, case)
        runs[name] = cells, cells.slots(_SLOTS, 0), pm.Receiver(frame, _N_RX)
    scores: dict[str, list[tuple[float, float, float]]] = {name: [] for name in runs}
    with one_thread():
        for number in range(_SLOTS):
            for name, (cells, slots, receiver) in runs.items():
                slot = next(slots)
                result, seconds = timed(cells.receive, receiver, slot)
                if number >= _LEARNING and not slot.is_silent:
                    sinr_db = -decibels(np.mean(np.abs(result.symbols - slot.symbols) ** 2, 0))
                    scores[name].append((seconds, sinr_db.mean(), sinr_db.min()))
        unit = cgemm_seconds()
    figures, quiet = [], np.mean(scores["quiet"], 0)[0]
    for name, rows in scores.items():
        seconds, mean_db, worst_db = np.mean(rows, 0)
        accuracy = f"SINR {mean_db:.1f} dB, the worst user's {worst_db:.1f} dB"
        figures.append(Figure(name, "a slot", seconds / unit, "cgemm", accuracy=accuracy))
        if name != "quiet":
            figures.append(Figure(name, "that over a quiet one", seconds / quiet, "times", at_most=3))
    return figures


def _cell(power_db: float) -> pm.CellChannel:
    angles = sector_angles_deg(_USERS)
    return pm.CellChannel(
        _N_RX,
        2 * _USERS,
        nr_comparison.CHANNEL_RATE,
        angles_deg=np.concatenate([angles, angles + _APART_DEG]),
        powers_db=np.repeat([0, power_db], _USERS),
        speeds_kmh=30,
    )

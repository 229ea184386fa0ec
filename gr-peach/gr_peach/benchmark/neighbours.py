"""NR on one thread beside another cell: what eight neighbours cost, over a quiet slot of 64 x 8."""

import numpy as np

import peach_mimo as pm
from peach_mimo.metrics import decibels
from peach_mimo.scenarios import Neighbours

from .measure import Figure, cgemm_seconds, one_thread, timed

_N_RX, _USERS, _SLOTS = 64, 8, 24
_LEARNING = 4  # slots that are not scored, since they have few statistics yet
# For each case, the neighbours' pilots, and their power in dB over our users'.
_CASES = {
    "quiet": ("unknown", -200),
    "unknown pilots": ("unknown", 0),
    "known pilots": ("known", 0),
    "reused pilots": ("reused", 0),
}


def measure() -> list[Figure]:
    """New receivers at their defaults take turns, slot by slot. Slots in which we are silent do not count."""
    runs = {}
    for name, (pilots, power_db) in _CASES.items():
        cells = Neighbours(
            _N_RX,
            _USERS,
            delay_spread_ns=100,
            frames=_SLOTS,
            warm_up=0,
            pilots=pilots,
            neighbour_power_db=power_db,
        )
        runs[name] = cells, cells.slots(0), pm.Receiver(cells.frame(), _N_RX)
    scores: dict[str, list[tuple[float, float, float]]] = {name: [] for name in runs}
    with one_thread():
        for number in range(_SLOTS):
            for name, (cells, slots, receiver) in runs.items():
                slot = next(slots)
                result, seconds = timed(cells.receive, receiver, slot)
                if number >= _LEARNING and slot.payloads:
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

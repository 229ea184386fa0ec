"""The counts and means that `gr-peach receive` reports."""

from typing import Any

import numpy as np

from peach_mimo.metrics import decibels
from peach_mimo.receiver.result import Result, is_decoded

from .roster import Roster

_KEPT = 4  # frames of each kind; enough for the diagnosis


class Tally:
    """Counts the frames `decoded`, and keeps the first few `good` and `failed` ones for a closer look."""

    def __init__(self, roster: Roster) -> None:
        self._roster, n_users = roster, len(roster.rntis)
        self.decoded = 0
        self.last: Result | None = None
        self.good: list[Result] = []
        self.failed: list[Result] = []
        self._present, self._decoded = np.zeros((2, n_users), int)
        # A row each for the error power, the frequency offset and the timing.
        self._sums = np.zeros((3, n_users))
        self._counts = np.zeros((3, n_users))

    def add(self, result: Result) -> None:
        seats = self._roster.seats(result._frame)
        if not seats.pairs:
            return
        self.decoded, self.last = self.decoded + is_decoded(result), result
        kept = self.good if is_decoded(result) else self.failed
        if len(kept) < _KEPT:
            kept.append(result)
        self._present[seats.rows] += result.present[seats.users]
        self._decoded[seats.rows] += result.decoded[seats.users]
        figures = np.array([10 ** (-result.sinr_db / 10), result.frequency_offset, result.timing])
        known = result.present & np.isfinite(figures)
        self._sums[:, seats.rows] += np.where(known, figures, 0)[:, seats.users]
        self._counts[:, seats.rows] += known[:, seats.users]

    def all_users(self) -> dict[str, Any]:
        """The sums of their counts, and the SINR of their mean error power."""
        count = self._counts[0].sum()
        return {
            "present_frames": int(self._present.sum()),
            "decoded_frames": int(self._decoded.sum()),
            "sinr_db": float(-decibels(self._sums[0].sum() / (count or np.nan))),
        }

    def users(self, sample_rate: float) -> list[dict[str, Any]]:
        """Each user's means are over the frames that it was present in. What is not known is NaN."""
        error_powers, offsets, timing = self._sums / np.where(self._counts, self._counts, np.nan)
        columns = {
            "present_frames": self._present,
            "decoded_frames": self._decoded,
            "sinr_db": -decibels(error_powers),
            "frequency_offset": offsets,
            "frequency_offset_hz": offsets * (sample_rate or np.nan),
            "timing": timing,
        }
        return [{name: each[user].item() for name, each in columns.items()} for user in range(len(timing))]

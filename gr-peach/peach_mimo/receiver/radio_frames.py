"""Finding out which radio frame a stream of samples is in.

The DM-RS repeats with each radio frame. So where a recording starts within a list of grants, and how many
frames an overflow has cost, shows only in whose grants decode.
"""

from collections.abc import Callable

import numpy as np

from ..frames import Array
from ..sync.nr.schedule import Schedule
from .result import Result

_PATIENCE = 4  # more slots with a block that fails for no clear reason than without, before a hunt begins
_TRIALS = 32  # for one slot, which bounds its delay
_LATER_TRIALS = 1 / 8  # for one slot, once each frame has been tried twice. A phone may simply have gone.
_CODE_GAP_DB = 3  # With this much more SINR than Shannon's limit, a block should have decoded.


class FrameHunt:
    """Call it with the result of each slot."""

    def __init__(self, schedule: Schedule) -> None:
        self._schedule = schedule
        self._suspicion, self._trials = 0, 0.0
        # Until a block decodes: how many slots had been given when the slot clock was started.
        self._given: int | None = None

    def __call__(self, result: Result, is_acquired: bool, trial: Callable[[int], Array]) -> int | None:
        """The number of a slot with whose grants more blocks decode, if any.

        `trial` says who decodes from the same grid with the grants of another slot.
        """
        if is_acquired:
            self._suspicion, self._trials, self._given = _PATIENCE, 0, self._schedule.given
        if result.decoded.any():
            self._given = None
        is_suspect = _fails_for_no_reason(result)
        self._suspicion = int(np.clip(self._suspicion + (1 if is_suspect else -1), 0, 2 * _PATIENCE))
        self._trials *= self._suspicion > 0
        if not is_suspect or self._suspicion < _PATIENCE:
            return None
        best, most, rivals = None, result.decoded.sum(), self._schedule.rivals(result._count)
        first = int(self._trials)
        self._trials += min(_TRIALS, len(rivals)) if first < 2 * max(len(rivals), _TRIALS) else _LATER_TRIALS
        for index in range(first, int(self._trials)) if rivals else ():
            if (decoded := trial(number := rivals[index % len(rivals)])).sum() > most:
                best, most = number, decoded.sum()
                if decoded.all():
                    break
        if best is not None:
            self._trials, self._given = 0, None
        elif self._given == self._schedule.given and not self._schedule.waiting:
            # A fixed list of grants has run out. The recording may not have reached its start yet.
            self._suspicion, self._trials = 2 * _PATIENCE, 0
            self._schedule.rewind()
        return best


def _fails_for_no_reason(result: Result) -> bool:
    """Whether a user is absent, or fails with SINR to spare."""
    codes = result._frame._codes
    limits_db = np.array([code.shannon_limit_db for code in codes])
    failed = ~result.decoded & np.array([code.size > 0 for code in codes], bool)
    return bool((failed & (~result.present | (result.sinr_db > limits_db + _CODE_GAP_DB))).any())

"""Finding out which radio frame a stream of samples is in.

The DM-RS repeats with each radio frame. So where a recording starts within a list of grants, and how many
frames an overflow has cost, shows only in whose grants decode.
"""

from collections.abc import Callable

import numpy as np

from ..sync.nr.schedule import Schedule
from .result import Result

_PATIENCE = 4  # slots in a row in which nothing decodes for no clear reason, before other frames are tried
_TRIALS = 32  # for one slot, which bounds its delay
_SPARE_TRIALS = 64  # A hunt ends after twice as many trials as there are frames to try, and so many more.
_CODE_GAP_DB = 3  # With this much more SINR than Shannon's limit, a block should have decoded.


def decoded_share(result: Result) -> float:
    """Of the transport blocks in a slot."""
    return float(result.decoded.sum() / max(np.count_nonzero(result._frame.payload_bytes), 1))


class FrameHunt:
    """Call it with the result of each slot that had grants."""

    def __init__(self, schedule: Schedule) -> None:
        self._schedule = schedule
        self._failures = self._trials = 0  # since a block last decoded

    def __call__(self, result: Result, is_acquired: bool, trial: Callable[[int], float]) -> int | None:
        """The number of a slot whose grants decode better, if any.

        `trial` gives the `decoded_share` of the same grid with the grants of another slot.
        """
        if is_acquired:
            self._failures, self._trials = _PATIENCE, 0
        best, share, is_suspect = None, decoded_share(result), _fails_for_no_reason(result)
        self._failures += is_suspect and not share
        if is_suspect and self._failures >= _PATIENCE:
            rivals = self._schedule.rivals(result._count)
            count = min(_TRIALS, len(rivals), 2 * len(rivals) + _SPARE_TRIALS - self._trials)
            for _ in range(count):
                number, self._trials = rivals[self._trials % len(rivals)], self._trials + 1
                if (found := trial(number)) > share:
                    best, share = number, found
                if share == 1:
                    break
        if share:
            self._failures = self._trials = 0
        return best


def _fails_for_no_reason(result: Result) -> bool:
    """Whether a user is absent, or fails with SINR to spare."""
    codes = result._frame._codes
    limits_db = np.array([code.shannon_limit_db for code in codes])
    failed = ~result.decoded & np.array([code.size > 0 for code in codes], bool)
    return bool((failed & (~result.present | (result.sinr_db > limits_db + _CODE_GAP_DB))).any())

"""The transport blocks that were received, beside the base station's own results."""

import hashlib
from collections import Counter
from typing import Any

import peach_mimo as pm
from peach_mimo.files.grants import ScheduledSlot
from peach_mimo.receiver.result import Result
from peach_mimo.waveforms.nr.numerology import SFN_PERIOD

from .roster import Roster


class Blocks:
    """Counts each transmission of a block. They are `listed` only if asked for, since that takes memory."""

    def __init__(self, roster: Roster, keep_list: bool) -> None:
        self._roster, self._keep_list = roster, keep_list
        self.listed: list[dict[str, Any]] = []
        # For each row, by our CRC and the base station's, which may be None.
        self._counts = [Counter[tuple[bool, bool | None]]() for _ in roster.rntis]

    def add(self, result: Result, scheduled: ScheduledSlot | None) -> None:
        frame = result._frame
        for user, row in self._roster.seats(frame).pairs if result.payloads else ():
            payload, logged = result.payloads[user], scheduled.crc_ok[user] if scheduled else None
            self._counts[row][payload is not None, logged] += 1
            if not self._keep_list:
                continue
            block = {
                "slot": result.number if result.slot is None else result.slot,
                "rnti": self._roster.rntis[row],
                "crc_ok": payload is not None,
                "sha256": None if payload is None else hashlib.sha256(payload).hexdigest(),
            }
            if scheduled and isinstance(frame, pm.NRFrame):
                block |= {
                    "sfn": scheduled.slot // frame._numerology.slots % SFN_PERIOD,
                    "harq_id": frame._allocations[user].harq_id,
                    "rv": frame._allocations[user].rv,
                    "duplicate": bool(result.duplicate[user]),
                    "logged_crc_ok": logged,
                }
            self.listed.append(block)

    def of_users(self) -> list[dict[str, Any]]:
        return [
            {"rnti": rnti} | _sums(each) for rnti, each in zip(self._roster.rntis, self._counts, strict=True)
        ]

    def totals(self) -> dict[str, Any]:
        counts = sum(self._counts, Counter[tuple[bool, bool | None]]())
        return _sums(counts) | {"only_ours": counts[True, False], "only_logged": counts[False, True]}


def _sums(counts: Counter[tuple[bool, bool | None]]) -> dict[str, Any]:
    is_logged = any(logged is not None for _, logged in counts)
    return {
        "blocks": counts.total(),
        "decoded_blocks": sum(count for (ours, _), count in counts.items() if ours),
        "logged_decoded_blocks": counts[True, True] + counts[False, True] if is_logged else None,
    }

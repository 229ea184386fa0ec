"""Counting the transport blocks that fail."""

from __future__ import annotations

from typing import Any

import numpy as np
import pmt

from peach_mimo import Frame
from peach_mimo.metrics import RunningRatio
from peach_mimo.waveforms.frame import checked_frame

from ..base.block import Block
from ..base.messages import dictionary, vector
from ..base.searching import PRESENT, SAMPLE_OFFSET
from ..receivers.whole import DECODED, REPORT

BLER = pmt.intern("bler")
_MOST_MISSED = 2**16  # frames in one gap, which bounds the memory


class block_error_probe(Block):
    """Measures each user's block error rate: the share of its transport blocks that did not decode.

    frame         the receiver's
    window        how many of the latest frames to count, or 0 for all
    count_absent  whether a user whose pilots do not show has an error. Otherwise that block is not counted
    count_missed  for a transmitter that never pauses: whether each frame that would fit between two reports
                  is an error for all users. Otherwise frames that the receiver does not find do not show

    messages  in `report`: a receiver's; out `bler`: a PDU of each user's rate as floats, after each frame
    """

    def __init__(
        self, frame: Frame, window: int = 0, count_absent: bool = True, count_missed: bool = False
    ) -> None:
        self._users, self._count_absent = checked_frame(frame, Frame).n_users, count_absent
        self._ratio = RunningRatio(self._users, window)
        self._period = frame.length + frame.silence if count_missed else 0
        self._last_start: int | None = None
        super().__init__([], [])
        self._listen(REPORT, self._count)
        self.message_port_register_out(BLER)

    def block_error_rate(self) -> list[float]:
        """Each user's rate; NaN before its first block."""
        return self._ratio.values[:-1].tolist()

    def frames(self) -> int:
        """How many frames have been counted."""
        return self._ratio.count

    def reset(self) -> None:
        """Forget all frames so far."""
        self._ratio = RunningRatio(self._users, self._ratio.window)

    def _count(self, report: Any) -> None:
        with self._refusing("a message"):
            decoded, present = self._flags(report, DECODED), self._flags(report, PRESENT)
            counted = present | self._count_absent
            missed = np.ones((self._missed(report), self._users), bool)
            errors, blocks = np.vstack([missed, counted & ~decoded]), np.vstack([missed, counted])
            # A row for each frame; a column for each user, and a last one for all together.
            rates = self._ratio.update(errors, blocks)[-1, :-1].astype(np.float32)
            self._publish(BLER, lambda _: pmt.cons(dictionary({"frames": self._ratio.count}), vector(rates)))

    def _missed(self, report: Any) -> int:
        """How many frames would fit between the last report and this one; 0 without `count_missed`."""
        if not self._period:
            return 0
        offset = pmt.dict_ref(report, SAMPLE_OFFSET, pmt.PMT_NIL)
        if not pmt.is_integer(offset):
            raise ValueError("it has no sample_offset, by which missed frames are counted")
        start = pmt.to_long(offset)
        previous, self._last_start = self._last_start, start
        if previous is None:
            return 0
        between = round((start - previous) / self._period) - 1
        return min(max(between, 0), _MOST_MISSED)

    def _flags(self, report: Any, key: Any) -> Any:
        """One entry of a report as a mask, (users,)."""
        try:
            flags = np.array(pmt.u8vector_elements(pmt.dict_ref(report, key, pmt.PMT_NIL)), bool)
        except (ValueError, TypeError, RuntimeError):
            flags = np.zeros(0, bool)
        if len(flags) != self._users:
            raise ValueError(f"it is not a receiver's report on {self._users} users")
        return flags

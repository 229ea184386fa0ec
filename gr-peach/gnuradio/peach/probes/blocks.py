"""Counting the transport blocks that fail."""

from __future__ import annotations

from typing import Any

import numpy as np
import pmt

from peach_mimo import Frame
from peach_mimo.frames import Array
from peach_mimo.metrics import RunningRatio
from peach_mimo.waveforms.frame import checked_frame

from ..base.block import Block
from ..base.messages import dictionary, vector
from ..base.searching import PRESENT, SAMPLE_OFFSET
from ..receivers.whole import DECODED, REPORT, RNTIS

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

    In NR slots with grants, each transmission counts for the frame's user with its RNTI. A bare carrier has
    one rate for all.
    """

    def __init__(
        self, frame: Frame, window: int = 0, count_absent: bool = True, count_missed: bool = False
    ) -> None:
        self._users, self._count_absent = max(checked_frame(frame, Frame).n_users, 1), count_absent
        self._rntis: list[int] = getattr(frame, "rntis", [])
        self._has_data = np.array(frame.payload_bytes or [1] * self._users) > 0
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
            rntis = pmt.dict_ref(report, RNTIS, pmt.PMT_NIL) if pmt.is_dict(report) else pmt.PMT_NIL
            owners = (
                self._owners(pmt.u32vector_elements(rntis))
                if pmt.is_u32vector(rntis)
                else np.diag(self._has_data)
            )
            decoded, present = (_flags(report, key, len(owners)) for key in (DECODED, PRESENT))
            counted = (present | self._count_absent).astype(int)
            missed = np.ones((self._missed(report), self._users), int)
            errors, blocks = (np.vstack([missed, each @ owners]) for each in (counted * ~decoded, counted))
            # A row for each frame; a column for each user, and a last one for all together.
            rates = self._ratio.update(errors, blocks)[-1, :-1].astype(np.float32)
            self._publish(BLER, lambda _: pmt.cons(dictionary({"frames": self._ratio.count}), vector(rates)))

    def _owners(self, rntis: list[int]) -> Array:
        """(grants, users): true where a grant is that user's."""
        own = np.array(rntis, int)[:, None]
        return (own == self._rntis) & self._has_data if self._rntis else own > 0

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


def _flags(report: Any, key: Any, users: int) -> Array:
    """One entry of a report as a mask, (users,)."""
    try:
        flags = np.array(pmt.u8vector_elements(pmt.dict_ref(report, key, pmt.PMT_NIL)), bool)
    except (ValueError, TypeError, RuntimeError):
        flags = np.zeros(users + 1, bool)
    if len(flags) != users:
        raise ValueError(f"it is not a receiver's report on {users} users")
    return flags

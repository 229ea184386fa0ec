"""The block behind a receiver's window."""

from __future__ import annotations

from typing import Any

import numpy as np
import pmt

from peach_mimo import Frame, checks
from peach_mimo.frames import Array
from peach_mimo.waveforms.frame import checked_frame

from ..base.block import Port
from ..base.framed import FramedBlock, Tag
from ..base.radio import LOST_SAMPLES
from ..base.searching import LOAD, PRESENT
from ..receivers.whole import DECODED, SINR_DB, data_items
from .history import History

PACKETS = pmt.intern("packets")


class receiver_display(FramedBlock):
    """A window on a receiver: each user's constellation, SINR and counts, and power over angle and delay.

    frame        the receiver's
    n_rx         the number of antennas. Angles are those of a linear array at half a wavelength
    sample_rate  in Hz, to show delays in µs. With 0 they are in samples, unless the frame is NR

    in 0      the receiver's data, with its tags `sinr_db`, `present`, `decoded`, `load` and `lost_samples`
    in 1      optional: its vec(Ĥ), one item for each carrier
    messages  in `packets`: the PDUs of any of a packet receiver's users, to be counted

    The block only keeps the latest frames. The window draws them in its own time, and never holds it up.
    """

    def __init__(self, frame: Frame, n_rx: int, sample_rate: float = 0.0) -> None:
        self._frame, self._n_rx = checked_frame(frame, Frame), checks.integer("n_rx", n_rx, 1, checks.MAX_RX)
        self._rate = checks.number("sample_rate", sample_rate, 0) or getattr(frame, "sample_rate", 0.0)
        estimates = Port(self._n_rx * frame.n_tx, frame.carriers, optional=True)
        super().__init__([Port(frame.n_tx, data_items(frame)), estimates], [])
        self._history = History(frame)
        self._window: Any = None
        self._listen(PACKETS, self._count_packet)

    def qwidget(self) -> Any:
        """The window, as a PyQt5 QWidget. Call it from Qt's thread, once there is a QApplication."""
        if self._window is None:
            from .window import ReceiverWindow  # Flowgraphs without a window need no Qt.

            self._window = ReceiverWindow(self._history.snapshot, self._frame, self._rate)
        return self._window

    def _process(self, frames: list[Array], tags: list[list[Tag]], connected: int) -> None:
        # Without a receiver's tags, all users are taken to be there.
        shape = len(frames[0]), self._frame.n_users
        sinr_db, present, decoded = np.full(shape, np.nan), np.ones(shape, bool), np.zeros(shape, bool)
        for tag in tags[0]:
            if (pmt.eq(tag.key, LOAD) or pmt.eq(tag.key, LOST_SAMPLES)) and pmt.is_number(tag.value):
                self._history.status[str(tag.key)] = pmt.to_python(tag.value)
            for key, values in (SINR_DB, sinr_db), (PRESENT, present), (DECODED, decoded):
                if pmt.eq(tag.key, key):
                    values[tag.frame] = self._for_each_user(tag)
        self._history.add_frames(frames[0], sinr_db, present, decoded)
        if len(frames) > 1:
            by_user = frames[1].reshape(shape[0], self._frame.carriers, self._frame.n_tx, self._n_rx)
            self._history.add_channels(by_user.swapaxes(2, 3))

    def _for_each_user(self, tag: Tag) -> Array:
        values = np.ravel(pmt.to_python(tag.value))
        if tag.position or len(values) != self._frame.n_users:
            raise ValueError(f"its {tag.key} tags do not fit {self._frame}; give it the receiver's frame")
        return values

    def _count_packet(self, message: Any) -> None:
        try:
            fields = pmt.to_python(pmt.car(message))
            user = checks.integer("user", fields["user"], 0, self._frame.n_users - 1)
            self._history.add_packet(user, checks.integer("sequence", fields["sequence"], 0, 2**62))
        except (ValueError, TypeError, KeyError, IndexError, RuntimeError):
            self._warn("ignored a message that is not a PDU from a Packet Receiver", once="packets")

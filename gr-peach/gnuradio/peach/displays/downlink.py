"""The block behind a downlink's window."""

from __future__ import annotations

from typing import Any

import gnuradio.gr as gr
import numpy as np

from peach_mimo import OFDMFrame, checks
from peach_mimo.frames import Array
from peach_mimo.waveforms.frame import checked_frame

from ..base.block import Port
from ..base.framed import Tag
from ..base.tagged import TaggedFrameBlock
from .history import Snapshot, side_by_side
from .receiver import receiver_display


class downlink_display(gr.hier_block2):
    """A window on a downlink: each user's constellation and SINR, and the power of its beam over angle.

    frame  the `precoding_transmitter`'s
    n_rx   the number of antennas. Angles are those of a linear array at half a wavelength

    in 0       what the antennas radiate, vlen n_rx, with the transmitter's tags `frame_start`
    in 1, 2 …  the data of each user's receiver, with its tags

    No input waits for another, so a user that misses frames holds nobody up.
    """

    def __init__(self, frame: OFDMFrame, n_rx: int) -> None:
        checked_frame(frame, OFDMFrame)
        vlens = [checks.integer("n_rx", n_rx, 1, checks.MAX_RX), *[1] * frame.n_tx]
        inputs = gr.io_signaturev(len(vlens), len(vlens), [gr.sizeof_gr_complex * vlen for vlen in vlens])
        super().__init__("downlink_display", inputs, gr.io_signature(0, 0, 0))
        self._frame, self._beams = frame, beam_probe(frame, vlens[0])
        self._users = [receiver_display(frame.for_user(user), 1) for user in range(frame.n_tx)]
        for port, block in enumerate([self._beams, *self._users]):
            self.connect((self, port), block)
        self._window: Any = None

    def qwidget(self) -> Any:
        """The window, as a PyQt5 QWidget. Call it from Qt's thread, once there is a QApplication."""
        if self._window is None:
            from .window import DownlinkWindow  # Flowgraphs without a window need no Qt.

            self._window = DownlinkWindow(self._snapshot, self._frame, 0)
        return self._window

    def _snapshot(self) -> Snapshot:
        return side_by_side([user._history.snapshot() for user in self._users], self._beams.weights)


class beam_probe(TaggedFrameBlock):
    """Reads the `weights` off the latest frame's pilots: a list of none or one (carriers, n_rx, n_tx)."""

    def __init__(self, frame: OFDMFrame, n_rx: int) -> None:
        super().__init__(Port(n_rx, frame.length), [])
        self._frame, self._despreader = frame, np.linalg.pinv(frame.pilots)
        self.weights: list[Array] = []

    def _process(self, frames: Array, tags: list[Tag], connected: int) -> None:
        pilots = self._frame.demodulate(frames[-1:])[0][0]
        latest = pilots.swapaxes(1, 2) @ self._despreader
        self.weights = [latest] if latest.any() and np.isfinite(latest).all() else []

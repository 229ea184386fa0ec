"""Making whole frames."""

import pmt

from peach_mimo import Frame
from peach_mimo.frames import Array
from peach_mimo.waveforms.frame import checked_frame

from ..base.block import FRAME_START, Port
from ..base.framed import FramedBlock, Tag


class frame_modulator(FramedBlock):
    """Builds single-carrier or OFDM frames around data symbols.

    in   data, vlen n_tx, `frame.data_length` items a frame
    out  samples, vlen n_tx; the first of each frame is tagged `frame_start` with the frame's number
    """

    def __init__(self, frame: Frame) -> None:
        self._frame = checked_frame(frame)
        super().__init__(
            [Port(frame.n_tx, frame.data_length)], [Port(frame.n_tx, frame.length + frame.silence)]
        )
        # A probe that compares the data with what was received holds it back for a whole frame or two.
        self._buffer_items *= frame.data_length // self._buffer_items + 1
        self.set_output_multiple(self._buffer_items)

    def _process(self, frames: list[Array], tags: list[list[Tag]], connected: int) -> None:
        starts = [Tag(i, 0, FRAME_START, pmt.from_long(self._frames_read + i)) for i in range(len(frames[0]))]
        self._send([self._frame.modulate(frames[0])], [starts])

"""Making whole frames."""

import pmt

from peach_mimo import Frame, OFDMFrame
from peach_mimo.frames import Array
from peach_mimo.waveforms.frame import checked_frame

from ..base.block import FRAME_START, Port
from ..base.framed import FramedBlock, Tag


class frame_modulator(FramedBlock):
    """Builds single-carrier or OFDM frames around data symbols.

    in   data, vlen n_tx, `frame.data_length` items a frame
    out  samples, vlen n_tx; the first of each frame is tagged `frame_start` with the frame's number

    Other tags go to the first sample of their symbol. Those of a frame's first data, such as UHD's `tx_sob`,
    go to its first sample, and `tx_eob` goes to its last.
    """

    def __init__(self, frame: Frame) -> None:
        self._frame = checked_frame(frame)
        super().__init__(
            [Port(frame.n_tx, frame.data_length)], [Port(frame.n_tx, frame.length + frame.silence)]
        )
        # A probe that compares the data with what was received holds it back for a whole frame or two.
        self._buffer_items *= frame.data_length // self._buffer_items + 1
        self._ask_for_buffers(True)

    def _process(self, frames: list[Array], tags: list[list[Tag]], connected: int) -> None:
        starts = [Tag(i, 0, FRAME_START, pmt.from_long(self._frames_read + i)) for i in range(len(frames[0]))]
        moved = [
            tag._replace(position=self._place(tag)) for tag in tags[0] if not pmt.eq(tag.key, FRAME_START)
        ]
        self._send([self._frame.modulate(frames[0])], [starts + moved])

    def _place(self, tag: Tag) -> int:
        frame, index = self._frame, tag.position
        if str(tag.key) == "tx_eob":
            return int(frame.length + frame.silence - 1)
        if not index:
            return 0
        centre = frame.data_centres[index * frame.symbols // frame.data_length]
        return int(
            centre - (frame.fft_size - 1) / 2 - frame.prefix if isinstance(frame, OFDMFrame) else centre
        )

"""Making whole frames."""

from __future__ import annotations

import numpy as np
import pmt

from peach_mimo import Frame, OFDMFrame
from peach_mimo.frames import Array
from peach_mimo.waveforms.frame import checked_frame

from ..base.block import FRAME_START, Port
from ..base.framed import FramedBlock, Tag

_PILOT_ONLY_BATCH = 64  # frames; few, so that a pilot inserter's new link soon takes effect


class Framer(FramedBlock):
    """Puts frames around the data of its one input. Frames of pilots only repeat without end."""

    def _step(self, inputs: list[Array], connected: int) -> list[int]:
        if self._inputs[0].per_frame:
            return super()._step(inputs, connected)
        # With no data to wait for, this block is a source.
        count = min(self._batch, _PILOT_ONLY_BATCH)
        self._process([np.zeros((count, 0, self._inputs[0].vlen), np.complex64)], [[]], connected)
        self._frames_read += count
        return []


class frame_modulator(Framer):
    """Builds single-carrier or OFDM frames around data symbols.

    frame  a `SingleCarrierFrame` or an `OFDMFrame`

    in   data, vlen n_tx, `frame.data_length` items a frame. For a frame of pilots only it is not read, and
         frames repeat without end
    out  samples, vlen n_tx; the first of each frame is tagged `frame_start` with the frame's number

    Other tags go to the first sample of their symbol. Those of a frame's first data, such as UHD's `tx_sob`,
    go to its first sample, and `tx_eob` goes to its last.
    """

    def __init__(self, frame: Frame) -> None:
        self._frame = checked_frame(frame)
        data = Port(frame.n_tx, frame.data_length, optional=not frame.data_length)
        super().__init__([data], [Port(frame.n_tx, frame.length + frame.silence)])
        # A probe that compares the data with what was received reads it a frame or two later than this block.
        # The buffer that they share must hold that much, or the flowgraph would deadlock.
        self._buffer_items *= frame.data_length // self._buffer_items + 1
        self._ask_for_buffers(True)

    def _process(self, frames: list[Array], tags: list[list[Tag]], connected: int) -> None:
        starts = [Tag(i, 0, FRAME_START, pmt.from_long(self._frames_read + i)) for i in range(len(frames[0]))]
        moved = [
            tag._replace(position=self._sample_of(tag)) for tag in tags[0] if not pmt.eq(tag.key, FRAME_START)
        ]
        self._send([self._frame.modulate(frames[0])], [starts + moved])

    def _sample_of(self, tag: Tag) -> int:
        """The sample of the frame that gets a tag of the data."""
        frame = self._frame
        if str(tag.key) == "tx_eob":
            return int(frame.length + frame.silence - 1)
        if tag.position == 0:
            return 0
        symbol = tag.position * frame.symbols // frame.data_length
        centre = frame.data_centres[symbol]
        if isinstance(frame, OFDMFrame):
            return int(centre - (frame.fft_size - 1) / 2 - frame.prefix)
        return int(centre)

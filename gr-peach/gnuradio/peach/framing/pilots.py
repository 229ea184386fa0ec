"""Putting pilots into a stream and taking them out."""

from __future__ import annotations

import numpy as np
import pmt

from peach_mimo import Link, checks
from peach_mimo.frames import Array
from peach_mimo.model.link import checked_link

from ..base.block import FRAME_START, HoldsLink, Port
from ..base.framed import Tag, at_frame_start
from ..base.tagged import TaggedFrameBlock
from .modulator import Framer


def checked_data_length(link: Link, data_length: int) -> int:
    """`data_length` as an int, if frames of the link's pilots and so much data are not too large."""
    link = checked_link(link)
    length = checks.integer("data_length", data_length, 0, checks.MAX_DATA_LENGTH)
    values = (link.n_pilots + length) * max(link.n_rx, link.n_tx)
    checks.integer("the number of samples in a frame, over all antennas,", values, 1, checks.MAX_FRAME_VALUES)
    return length


class pilot_inserter(HoldsLink, Framer):
    """Sends the link's pilots before every `data_length` data symbols.

    link         gives the pilots
    data_length  data symbols in a frame. With 0 nothing is read, and pilots repeat without end

    in   data, vlen n_tx. Data that does not fill a last frame is not sent
    out  frames, vlen n_tx; the first pilot is tagged `frame_start` with the frame's number
    """

    def __init__(self, link: Link, data_length: int) -> None:
        length = checked_data_length(link, data_length)
        super().__init__(
            [Port(link.n_tx, length, optional=not length)], [Port(link.n_tx, link.n_pilots + length)]
        )
        self._link = link

    def _process(self, frames: list[Array], tags: list[list[Tag]], connected: int) -> None:
        link, data = self._link, frames[0]
        pilots = np.broadcast_to(link.pilots.T.astype(np.complex64), (len(data), link.n_pilots, link.n_tx))
        starts = [Tag(i, 0, FRAME_START, pmt.from_long(self._frames_read + i)) for i in range(len(data))]
        moved = [
            tag._replace(position=tag.position + link.n_pilots)
            for tag in tags[0]
            if not pmt.eq(tag.key, FRAME_START)
        ]
        self._send([np.concatenate([pilots, data], 1)], [starts + moved])

    def _stream_ended(self) -> None:
        if left := self._partial[0].length:
            self._warn(f"the last frame was not sent: it had {left} of its data symbols", once="partial")


class pilot_extractor(HoldsLink, TaggedFrameBlock):
    """Splits each tagged frame into its received pilots and its data.

    link         gives the numbers of antennas and pilots
    data_length  data symbols in a frame, after the pilots

    in     frames, vlen n_rx, each from a `frame_start` tag
    out 0  vec(Y), one item a frame
    out 1  optional: data, vlen n_rx

    Tags on the pilots go to the frame's first item on both outputs. Tags on the data stay with the data.
    """

    def __init__(self, link: Link, data_length: int) -> None:
        length = checked_data_length(link, data_length)
        super().__init__(
            Port(link.n_rx, link.n_pilots + length),
            [Port(link.n_rx * link.n_pilots), Port(link.n_rx, length, optional=True)],
        )
        self._link = link

    def _process(self, frames: Array, tags: list[Tag], connected: int) -> None:
        pilots, length, period = self._link.n_pilots, frames.shape[1], self._cutter.period
        if connected > 1 and period > length:
            self._warn(
                f"frames have {period - pilots} symbols after their pilots, and only {length - pilots} are "
                "passed on; give this block the data_length of the pilot inserter",
                once="long",
            )
        leading = at_frame_start([tag for tag in tags if tag.position < pilots])
        following = [tag._replace(position=tag.position - pilots) for tag in tags if tag.position >= pilots]
        parts = [frames[:, :pilots], frames[:, pilots:]]
        self._send(parts[:connected], [leading, leading + following][:connected])

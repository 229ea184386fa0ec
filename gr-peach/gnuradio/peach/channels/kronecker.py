"""Block-fading channels with pilot contamination."""

from __future__ import annotations

import numpy as np
import pmt
from numpy.typing import ArrayLike

from peach_mimo import Link, checks
from peach_mimo.frames import Array, stack
from peach_mimo.model.simulator import Simulator

from ..base.block import FRAME_START, HoldsLink, Port
from ..base.framed import FramedBlock, Tag
from ..framing.pilots import checked_data_length


class kronecker_channel(HoldsLink, FramedBlock):
    """Draws a new H for each frame from any `Link`, and adds its interferers and noise.

    link         gives the statistics and the pilots
    data_length  data symbols in a frame, after the pilots
    seed         the same seed gives the same channels and noise

    in     frames of n_pilots + `data_length` items, vlen n_tx, from the first item on
    out 0  received frames, vlen n_rx
    out 1  optional: the true vec(H), one item a frame

    Interferers send the link's pilots, then unit-power QPSK of their own.
    """

    def __init__(self, link: Link, data_length: int, seed: int = 0) -> None:
        length = checked_data_length(link, data_length) + link.n_pilots
        super().__init__(
            [Port(link.n_tx, length)], [Port(link.n_rx, length), Port(link.n_rx * link.n_tx, optional=True)]
        )
        self._link = link
        self._simulator = Simulator(seed)
        self._batch = max(1, self._batch // 16)  # The many passes over a batch should stay in cache.

    def _channels(self, link: Link, count: int) -> Array:
        return self._simulator.channels(link, count)

    def _process(self, frames: list[Array], tags: list[list[Tag]], connected: int) -> None:
        link, sent = self._link, frames[0]
        for tag in tags[0]:
            if tag.position and pmt.eq(tag.key, FRAME_START):
                raise ValueError(
                    f"a frame starts {tag.position} items into a frame of {sent.shape[1]}; "
                    "give this block the link and data_length of the pilot inserter, and no clock error"
                )
        channels = self._channels(link, len(sent))
        kept = [tag for tag in tags[0] if tag.frame < len(channels)]
        leading = [tag for tag in kept if tag.position == 0]
        self._send(
            [self._simulator.receive(link, channels, sent[: len(channels)]), channels], [kept, leading]
        )


class channel_replay(kronecker_channel):
    """`kronecker_channel` with measured channels in the place of drawn ones.

    snapshots  H of each frame in turn, (frames, n_rx) or (frames, n_rx, n_tx)
    repeat     whether to start again after the last. Otherwise the stream ends there
    """

    def __init__(
        self, link: Link, data_length: int, snapshots: ArrayLike, seed: int = 0, repeat: bool = False
    ) -> None:
        super().__init__(link, data_length, seed)
        array = checks.numeric("snapshots", snapshots)
        if array.ndim not in (2, 3) or np.atleast_3d(array).shape[1:] != link.shape[:2] or not len(array):
            raise ValueError(
                f"snapshots must have shape (frames, n_rx, n_tx) = (frames, {link.n_rx}, {link.n_tx}) "
                f"to suit the link, not {array.shape}"
            )
        self._snapshots = np.array(stack(np.atleast_3d(array)), np.complex64, order="C")
        self._repeat = bool(repeat)

    def _channels(self, link: Link, count: int) -> Array:
        stop = self._frames_read + count
        if not self._repeat and stop >= len(self._snapshots):
            stop, self._exhausted = len(self._snapshots), True
        return self._snapshots.take(range(self._frames_read, stop), 0, mode="wrap")

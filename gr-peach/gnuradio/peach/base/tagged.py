"""The base for blocks that find their frames by tag."""

from bisect import bisect_right
from typing import Any

import numpy as np
import pmt

from peach_mimo.frames import Array

from .block import FRAME_START, Port
from .framed import BufferedBlock, Tag


class TaggedFrameBlock(BufferedBlock):
    """Cuts frames of `per_frame` items out of one input, each from a `frame_start` tag.

    Items between frames are skipped. A frame that the next tag cuts short is dropped whole, and counted.
    """

    def __init__(self, source: Port, outputs: list[Port]) -> None:
        super().__init__([source], outputs)
        self._held: list[Array] = []
        self._held_tags: list[tuple[int, Any, Any]] = []
        self._dropped = 0
        self._tagged = False

    def dropped_frames(self) -> int:
        """How many frames were cut short by the start of the next."""
        return self._dropped

    def _started(self) -> None:
        super()._started()
        self._held, self._held_tags = [], []

    def _process(self, frames: Array, tags: list[Tag], connected: int) -> None:
        raise NotImplementedError

    def _step(self, inputs: list[Array], connected: int) -> list[int]:
        length, new = self._inputs[0].per_frame, inputs[0]
        held = sum(map(len, self._held))
        tags = self._held_tags + self._read_tags(0, len(new), held)
        starts = sorted({at for at, key, _ in tags if pmt.eq(key, FRAME_START)})
        self._tagged |= bool(starts)
        end = held + len(new)
        whole = [at for at, limit in zip(starts, [*starts[1:], end], strict=False) if at + length <= limit]
        rest = starts[-1] if starts and starts[-1] + length > end else end
        if cut := len(starts) - len(whole) - (rest < end):
            self._dropped += cut
            self._warn(f"dropped a frame of fewer than {length} items; is data_length right?", once="cut")
        if rest == 0:
            self._held.append(new.copy())
        else:
            items = np.concatenate([*self._held, new]) if held else new
            self._held = [items[rest:].copy()]
            if whole:
                self._process(_cut(items, whole, length), _assign(tags, whole, length), connected)
        self._held_tags = [(at - rest, key, value) for at, key, value in tags if at >= rest]
        return [len(new)]

    def _stopped(self) -> None:
        if not self._tagged and self.nitems_read(0):
            self._warn("no item was tagged frame_start, so no frame came out", once="untagged")


def _cut(items: Array, starts: list[int], length: int) -> Array:
    if starts[-1] - starts[0] == (len(starts) - 1) * length:
        return items[starts[0] : starts[-1] + length].reshape(len(starts), length, -1)
    return items[np.add.outer(starts, np.arange(length))]


def _assign(tags: list[tuple[int, Any, Any]], starts: list[int], length: int) -> list[Tag]:
    placed = [(bisect_right(starts, at) - 1, at, key, value) for at, key, value in tags]
    return [
        Tag(i, at - starts[i], key, value)
        for i, at, key, value in placed
        if i >= 0 and at < starts[i] + length
    ]

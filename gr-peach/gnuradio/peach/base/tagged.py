"""The base for blocks that find their frames by tag."""

from bisect import bisect_right
from typing import Any

import numpy as np
import pmt

from peach_mimo.frames import Array

from .block import FRAME_START, Port
from .framed import BufferedBlock, Tag

# An endless stream with no tags would never end, and so never be reported. This many frames' worth of items
# is far more than any delay before the first frame, and passes within seconds.
_UNTAGGED_FRAMES = 1000


class Cutter:
    """Cuts frames of `length` items out of a stream, each from a tag with this `key`.

    Items between frames are skipped. A frame that the next tag cuts short is dropped whole, and counted.
    """

    def __init__(self, length: int, key: Any) -> None:
        self._length, self._key = length, key
        self._items: list[Array] = []
        self._tags: list[tuple[int, Any, Any]] = []
        self.dropped = 0
        self._has_seen_start = False
        self._items_seen = 0

    @property
    def untagged(self) -> bool:
        """Whether items have come, and none with the tag."""
        return self._items_seen > 0 and not self._has_seen_start

    @property
    def long_untagged(self) -> bool:
        """Whether that has lasted for so long that the tag is unlikely to come."""
        return self.untagged and self._items_seen > _UNTAGGED_FRAMES * self._length

    @property
    def held(self) -> int:
        """The items of an unfinished frame. The places of new tags count on from these."""
        return sum(map(len, self._items))

    def clear(self) -> None:
        self._items, self._tags = [], []

    def __call__(self, new: Array, new_tags: list[tuple[int, Any, Any]]) -> tuple[Array, list[Tag]] | None:
        """The frames that end within the `new` items, and their tags. They may be a view of those."""
        length, held, tags, found = self._length, self.held, self._tags + new_tags, None
        starts, end = sorted({at for at, key, _ in tags if pmt.eq(key, self._key)}), held + len(new)
        whole = [at for at, limit in zip(starts, [*starts[1:], end], strict=False) if at + length <= limit]
        rest = starts[-1] if starts and starts[-1] + length > end else end
        self._has_seen_start |= bool(starts)
        self._items_seen += len(new)
        self.dropped += len(starts) - len(whole) - (rest < end)
        if rest == 0:
            self._items.append(new.copy())
        else:
            items = np.concatenate([*self._items, new]) if held else new
            self._items = [items[rest:].copy()]
            found = (_cut(items, whole, length), _assign(tags, whole, length)) if whole else None
        self._tags = [(at - rest, key, value) for at, key, value in tags if at >= rest]
        return found


class TaggedFrameBlock(BufferedBlock):
    """Works on the frames of one input, each of `per_frame` items from a `frame_start` tag."""

    def __init__(self, source: Port, outputs: list[Port]) -> None:
        super().__init__([source], outputs)
        self._cutter = Cutter(source.per_frame, FRAME_START)

    def dropped_frames(self) -> int:
        """How many frames were cut short by the start of the next."""
        return self._cutter.dropped

    def _started(self) -> None:
        super()._started()
        self._cutter.clear()

    def _process(self, frames: Array, tags: list[Tag], connected: int) -> None:
        raise NotImplementedError

    def _step(self, inputs: list[Array], connected: int) -> list[int]:
        found = self._cutter(inputs[0], self._read_tags(0, len(inputs[0]), self._cutter.held))
        if self._cutter.dropped:
            length = self._inputs[0].per_frame
            self._warn(f"dropped a frame of fewer than {length} items; is data_length right?", once="cut")
        if self._cutter.long_untagged:
            self._warn_of_no_tags()
        if found:
            self._process(*found, connected)
        return [len(inputs[0])]

    def _stream_ended(self) -> None:
        if self._cutter.untagged:
            self._warn_of_no_tags()

    def _warn_of_no_tags(self) -> None:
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

"""The base for blocks that find their frames by tag."""

from bisect import bisect_right
from typing import Any

import numpy as np
import pmt

from peach_mimo.frames import Array

from .block import FRAME_START, Port
from .framed import BufferedBlock, ItemTag, Tag

# An endless stream with no tags would never end, and so never be reported. This many frames' worth of items
# is far more than any delay before the first frame, and passes within seconds.
_UNTAGGED_FRAMES = 1000


class Cutter:
    """Cuts frames of `length` items out of a stream, each from a tag with this `key`.

    Items between frames are skipped. A frame that the next tag cuts short is dropped whole, and counted.
    """

    def __init__(self, length: int, key: Any) -> None:
        self._length, self._key = length, key
        self._items: list[Array] = []  # the pieces of an unfinished frame
        self._tags: list[ItemTag] = []  # and its tags
        self.dropped = 0
        self._has_seen_start = False
        self._items_seen = 0
        self._last_start: int | None = None  # counted like `_items_seen`
        self.period = 0  # items between the last two tags, or 0 before there are two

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
        """How many items of an unfinished frame are kept. The positions of new tags count on from these."""
        return sum(map(len, self._items))

    def clear(self) -> None:
        self._items, self._tags, self._last_start = [], [], None

    def __call__(self, new: Array, new_tags: list[ItemTag]) -> tuple[Array, list[Tag]] | None:
        """The frames that end within the `new` items, (frames, length, vlen), and their tags; or None.

        The frames may be a view of `new`. Positions count from the first item that is `held`.
        """
        length, held, tags = self._length, self.held, self._tags + new_tags
        end = held + len(new)
        starts = sorted({at for at, key, _ in tags if pmt.eq(key, self._key)})
        self._has_seen_start |= bool(starts)
        for start in starts[-2:]:
            if start >= held:  # An earlier one was noted when it came.
                previous, self._last_start = self._last_start, self._items_seen + start - held
                self.period = 0 if previous is None else self._last_start - previous
        self._items_seen += len(new)

        # A frame is whole if it ends before the next starts. The last may only be waiting for more items.
        limits = [*starts[1:], end]
        whole = [start for start, limit in zip(starts, limits, strict=False) if start + length <= limit]
        last_is_unfinished = bool(starts) and starts[-1] + length > end
        self.dropped += len(starts) - len(whole) - last_is_unfinished

        keep_from = starts[-1] if last_is_unfinished else end
        self._tags = [(at - keep_from, key, value) for at, key, value in tags if at >= keep_from]
        if keep_from == 0:  # All belongs to one unfinished frame, whose pieces are joined only at its end.
            self._items.append(new.copy())
            return None
        items = np.concatenate([*self._items, new]) if held else new
        self._items = [items[keep_from:].copy()]
        if not whole:
            return None
        return _frames_at(items, whole, length), _tags_in_frames(tags, whole, length)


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
        """For subclasses: as `FramedBlock._process`, for the one input's (frames, per_frame, vlen)."""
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


def _frames_at(items: Array, starts: list[int], length: int) -> Array:
    """(frames, length, vlen): a view if the frames lie back to back, and otherwise a copy."""
    if starts[-1] - starts[0] == (len(starts) - 1) * length:
        return items[starts[0] : starts[-1] + length].reshape(len(starts), length, -1)
    return items[np.add.outer(starts, np.arange(length))]


def _tags_in_frames(tags: list[ItemTag], starts: list[int], length: int) -> list[Tag]:
    """Each tag by its frame and its position in that. Tags between the frames are left out."""
    placed = []
    for position, key, value in tags:
        frame = bisect_right(starts, position) - 1
        if frame >= 0 and position < starts[frame] + length:
            placed.append(Tag(frame, position - starts[frame], key, value))
    return placed

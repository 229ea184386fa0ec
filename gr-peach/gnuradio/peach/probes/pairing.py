"""Finding the true channel that belongs to each estimate."""

from collections import deque

import numpy as np
import pmt

from peach_mimo.frames import Array
from peach_mimo.metrics import aligned

from ..base.block import CARRIERS, CHANNEL_FRAME
from ..base.framed import ItemTag

# True channels wait here for their estimates. A frame's take about as much room as its samples at most, and
# the buffers between a channel and a probe hold 100 MiB or so of those. What is older has been missed.
_MOST_BYTES = 2**28
_FEWEST_FRAMES = 16  # are kept however large they are, since each buffer on the way holds two
_MOST_PIECES = 2**18  # It bounds the memory that very small pieces take.


class Pairing:
    """Holds the true channels of one run, and hands them out for the estimates.

    They pair in order, item by item, unless `by_frames` is set. Then each frame of estimates gets the frame
    that its tag `channel_frame` names, and is `aligned` to that.

    carriers  those of a frame, or None if the true channels have no labels
    starved   whether more true channels must come before the next estimate can be paired
    """

    def __init__(self) -> None:
        self.carriers: Array | None = None
        self.by_frames: bool | None = None  # None until the first estimate has come
        self.starved = True
        self._pieces: deque[Array] = deque()  # the true channels from item `_start` to item `_end`
        self._start = self._end = 0
        self._first_number = self._next_number = 0  # the frame at item 0, and the one after the last paired
        self._partial: list[Array] = []  # the estimates of an unfinished frame
        self._number: int | None = None  # and its label

    @property
    def reads_ahead(self) -> bool:
        """Whether true channels must be taken with no estimate in sight.

        Those of missed frames would otherwise fill their buffer, and stop the channel for good.
        """
        return self.carriers is not None and self.by_frames is not False

    def read_labels(self, tags: list[ItemTag]) -> None:
        """From the tags of the first true channel. Later frames are numbered on from there."""
        values = {str(key): value for _, key, value in tags}
        carriers, number = values.get(str(CARRIERS)), values.get(str(CHANNEL_FRAME))
        if carriers is not None and number is not None:
            self.carriers = np.array(pmt.s32vector_elements(carriers))
            self._first_number = self._next_number = pmt.to_long(number)

    def add(self, truth: Array) -> None:
        """Keep a copy of the next true channels, (items, vlen)."""
        self._pieces.append(truth.copy())
        self._end, self.starved = self._end + len(truth), False
        if self.reads_ahead and self.carriers is not None:
            most = max(_MOST_BYTES // truth[0].nbytes, _FEWEST_FRAMES * len(self.carriers))
            while self._end - self._start - len(self._pieces[0]) >= most or len(self._pieces) > _MOST_PIECES:
                self._start += len(self._pieces.popleft())

    def in_order(self, estimates: Array) -> tuple[Array, Array]:
        """The first of the `estimates`, as far as there are true channels, and those: both (items, vlen)."""
        count = min(len(estimates), self._end - self._start)
        truth = self._take(self._start, count) if count else estimates[:0]
        self.starved = self._start == self._end
        return estimates[:count], truth

    def frames(self, estimates: Array, tags: list[ItemTag]) -> tuple[int, Array, Array, int]:
        """Pair whole frames. One whose true channel is not known gets NaN for it.

        Returns how many of the `estimates` were used; the aligned estimates and the true channels of the
        frames that those complete, both (items, vlen); and how many frames were missed before them.
        """
        assert self.carriers is not None
        length, numbers = len(self.carriers), _latest_labels(tags)
        used, missed, pairs = 0, 0, []
        while used < len(estimates):
            if not self._partial:
                self._number = numbers.get(used)
            number = self._number
            first = -1 if number is None else (number - self._first_number) * length
            if first >= 0 and first + length > self._end:
                self.starved = True
                break
            wanted = length - sum(map(len, self._partial))
            self._partial.append(piece := estimates[used : used + wanted].copy())
            used += len(piece)
            if len(piece) == wanted:
                frame, self._partial = np.concatenate(self._partial), []
                if number is None or first < self._start:
                    pairs.append((frame, np.full_like(frame, np.nan)))
                else:
                    pairs.append((frame, self._take(first, length)))
                    missed, self._next_number = missed + number - self._next_number, number + 1
        if not pairs:
            return used, estimates[:0], estimates[:0], 0
        found, truth = (np.array(each) for each in zip(*pairs, strict=True))
        return used, np.concatenate(aligned(found, truth, self.carriers)), np.concatenate(truth), missed

    def _take(self, first: int, count: int) -> Array:
        """So many true channels from item `first` on. They are forgotten, and so are all earlier ones."""
        parts, stop = [], first + count
        while self._start < stop:
            piece = self._pieces.popleft()
            piece, rest = piece[: stop - self._start], piece[stop - self._start :]
            if len(rest):
                self._pieces.appendleft(rest)
            parts.append(piece[max(first - self._start, 0) :])
            self._start += len(piece)
        return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _latest_labels(tags: list[ItemTag]) -> dict[int, int]:
    """By position. A frame also carries the labels of those that were missed just before it."""
    labels = [(position, pmt.to_long(value)) for position, key, value in tags if pmt.eq(key, CHANNEL_FRAME)]
    return dict(sorted(labels))

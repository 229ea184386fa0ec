"""Base classes for blocks that work on whole frames, however the scheduler cuts the stream.

GNU Radio hands a block any number of items, with room for any number. Our algorithms take and give whole
frames, and one frame may be longer than a stream buffer. Two classes bridge that:

    inputs → gather whole frames → `_process` → `_send` → queue → copy out what fits → outputs
             └──────────── FramedBlock ─────────┘ └──────────── BufferedBlock ───────────┘

An item is one vector of a port's `vlen` values. A frame is `per_frame` items, a number that each `Port` has
for itself: one frame may be 100 items on one output, and a single item on another. A batch is the frames that
are processed in one call. Frames change their length on the way, so GNU Radio's tag propagation is off, and a
subclass passes on the tags that it wants kept.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any, NamedTuple

import gnuradio.gr as gr
import numpy as np

from peach_mimo.frames import Array

from .block import Block, Port

# In a block with several outputs, each output's buffer holds more than this many frames. Two, because a
# synchronizer that sees the stream delayed needs all of one frame and some of the next to give anything.
_FRAMES_IN_BUFFER = 2
_BATCH_BYTES = 2**22  # of a batch at the port with the largest frames; it bounds the memory and the latency

Pairs = list[tuple[Any, Any]]  # tags without their places: (key, value), both PMTs
# A tag within items that are not yet cut into frames: (position, key, value). Streams of short frames have
# very many, and a plain tuple is the cheapest to make.
ItemTag = tuple[int, Any, Any]


class Tag(NamedTuple):
    """A stream tag, placed within a batch of frames. Its key and value are PMTs."""

    frame: int  # which frame of the batch, from 0
    position: int  # which item of that frame, from 0
    key: Any
    value: Any


def at_frame_start(tags: Sequence[Tag]) -> list[Tag]:
    """The same tags, each moved to the first item of its frame."""
    return [Tag(tag.frame, 0, tag.key, tag.value) for tag in tags]


@dataclass
class _OutputQueue:
    """What one output has to write of the current batch."""

    items: Array  # (items, vlen): the whole batch, including what is already written
    tags: deque[tuple[int, Pairs]]  # those still to be written, in order, each with its index into `items`
    written: int = 0  # how many of the `items` have been


class BufferedBlock(Block):
    """Queues a batch of output frames, and writes it out over as many calls as the buffers need.

    A subclass implements `_step`, which reads input and calls `_send`. Only one batch is queued at a time:
    `_step` is not called again until all of it is written, so a slow reader holds back the input as usual.

    Several outputs often meet again downstream, in a block that needs a frame from each. That could deadlock:
    this block waits for room on output A, whose reader waits for items from output B. Two rules prevent it.

    1. The outputs advance in proportion. When one has written a third of its batch, so have the others.
    2. Each output's buffer holds whole frames. Output A then has room for its frame while B's passes through
       some block that gives nothing before it has a whole frame.
    """

    def __init__(self, inputs: Sequence[Port], outputs: Sequence[Port]) -> None:
        super().__init__(inputs, outputs)
        self.set_tag_propagation_policy(gr.TPP_DONT)
        if len(outputs) > 1:
            self._make_room_for_whole_frames()
        self._queues: list[_OutputQueue] = []  # by output port; an empty list while no batch is waiting
        # A subclass sets this to end the stream, once the queued batch is written. It survives a restart on
        # purpose: what ran out, such as recorded channels, is still used up. A subclass that can go on clears
        # it in `_started`.
        self._exhausted = False

    def _make_room_for_whole_frames(self) -> None:
        """Rule 2. Sizes are multiples of the buffer that `Block` asks for, which fills whole memory pages."""
        # `Block` asks by setting its output multiple to `_buffer_items`, and GNU Radio allocates twice that.
        default_size = 2 * self._buffer_items
        for index, port in enumerate(self._outputs):
            if port.per_frame > 1:
                multiple = _FRAMES_IN_BUFFER * port.per_frame // default_size + 1
                self.set_min_output_buffer(index, multiple * default_size)

    def _started(self) -> None:
        # A start allocates new buffers. An unlock keeps them, but resets their read and write positions and
        # clears their tags. Either way the items in flight are lost and item counts begin again at 0, so the
        # rest of a batch would no longer line up.
        self._queues = []

    def _step(self, inputs: list[Array], connected: int) -> list[int]:
        """For subclasses: read some input, and call `_send` at most once.

        inputs     the items that are available on each connected input, (items, vlen)
        connected  how many outputs are connected; optional ones at the end may not be

        Returns how many items to consume from each input.
        """
        raise NotImplementedError

    def _send(
        self, frames: Sequence[Array], tags: Sequence[Sequence[Tag]] = (), common: Sequence[Pairs] = ()
    ) -> None:
        """Queue one batch, with the same number of frames for each output.

        frames  frames[p] is for output p, in any shape that flattens to (items, vlen). Every connected output
                needs an entry; one for an unconnected output is dropped
        tags    tags[p] are the tags for output p; outputs past the end of this list get none
        common  common[f] are more tags for frame f, which go on its first item in every output
        """
        self._queues = []
        for index, (batch, port) in enumerate(zip(frames, self._outputs, strict=False)):
            placed = [(frame * port.per_frame, pairs) for frame, pairs in enumerate(common)]
            if index < len(tags):
                for tag in tags[index]:
                    placed.append((tag.frame * port.per_frame + tag.position, [(tag.key, tag.value)]))
            placed.sort(key=itemgetter(0))
            self._queues.append(_OutputQueue(batch.reshape(-1, port.vlen), deque(placed)))

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        # Writing out a batch and ending the stream need no input. If we asked for some, the scheduler would
        # end this block as soon as its input ends, and the last batch would be lost.
        needed = 0 if self._queues or self._exhausted else 1
        return [needed] * ninputs

    def general_work(self, inputs: list[Array], outputs: list[Array]) -> int:
        consumed: list[int] = []
        if not self._queues:
            if self._exhausted:
                return int(gr.WORK_DONE)
            consumed = self._step(inputs, len(outputs))
        self._write_what_fits(outputs)
        for port, count in enumerate(consumed):
            # A batch may be a view of the input buffer, which the block upstream overwrites once we consume.
            for queue in self._queues:
                if np.may_share_memory(queue.items, inputs[port]):
                    queue.items = queue.items.copy()
            self.consume(port, count)
        # The outputs write different numbers of items, so `_write` calls `produce` for each. With nothing
        # queued it is not called at all, which the scheduler takes as no items on any output.
        return int(gr.WORK_CALLED_PRODUCE) if outputs else 0

    def _write_what_fits(self, outputs: list[Array]) -> None:
        """Rule 1: the longest queue writes as much as fits, and the others reach the same share of theirs.

        The scheduler offers the same room on all outputs, so the shorter queues' shares fit as well. With
        queues of 300 and 3 items and room for 150, the first call writes 150 and 2: shares are rounded up.
        """
        queues = self._queues[: len(outputs)]
        longest = max(queues, key=lambda queue: len(queue.items), default=None)
        if longest is None or not len(longest.items):
            self._queues = []
            return
        total, room = len(longest.items), len(outputs[0])
        reached = min(longest.written + room, total)
        for port, queue in enumerate(queues):
            stop = (reached * len(queue.items) + total - 1) // total  # ⌈its length · reached / total⌉
            self._write(port, queue, stop, outputs[port])
        if reached == total:
            self._queues = []

    def _write(self, port: int, queue: _OutputQueue, stop: int, output: Array) -> None:
        """Write the queue's next items, up to the index `stop`, and the tags that lie on them."""
        count = stop - queue.written
        output[:count] = queue.items[queue.written : stop]
        batch_offset = self.nitems_written(port) - queue.written  # where in the stream the batch begins
        add_tag = self.add_item_tag  # Looked up once, since GNU Radio's attribute forwarding is slow.
        while queue.tags and queue.tags[0][0] < stop:
            index, pairs = queue.tags.popleft()
            for key, value in pairs:
                add_tag(port, batch_offset + index, key, value)
        queue.written = stop
        self.produce(port, count)

    def _read_tags(self, port: int, count: int, first: int = 0) -> list[ItemTag]:
        """The tags on an input's next `count` items, in order. The next item has the position `first`."""
        origin = self.nitems_read(port) - first
        window = self.get_tags_in_window(port, 0, count)
        tags = [(tag.offset - origin, tag.key, tag.value) for tag in window]
        return sorted(tags, key=itemgetter(0))


@dataclass
class _PartialFrame:
    """The beginning of one input's next frame: consumed from the stream, and kept until the rest comes."""

    pieces: list[Array] = field(default_factory=list)  # copies, each (items, vlen)
    tags: list[ItemTag] = field(default_factory=list)  # with positions from the frame's first item
    length: int = 0  # items in all pieces; always less than a frame


class FramedBlock(BufferedBlock):
    """Cuts each input into frames of its port's `per_frame` items, and gives batches of them to `_process`.

    Frames are found by counting items, from the first after each start or unlock, so that item must begin a
    frame. To find frames by their tags instead, use `TaggedFrameBlock`. A last frame that the stream leaves
    incomplete is dropped.
    """

    def __init__(self, inputs: Sequence[Port], outputs: Sequence[Port]) -> None:
        super().__init__(inputs, outputs)
        self._partial = [_PartialFrame() for _ in inputs]
        self._frames_read = 0  # in all earlier batches, even across restarts, so `_process` can number frames
        # `port.item` is the dtype of a whole vector, so its size includes `vlen`.
        frame_bytes = max(port.per_frame * port.item.itemsize for port in [*inputs, *outputs])
        self._batch = max(1, _BATCH_BYTES // frame_bytes)  # the most frames in a batch

    def _started(self) -> None:
        super()._started()
        self._partial = [_PartialFrame() for _ in self._inputs]

    def _process(self, frames: list[Array], tags: list[list[Tag]], connected: int) -> None:
        """For subclasses: work on one batch, and `_send` the result if the block has outputs.

        frames     for each connected input, (frames, per_frame, vlen), with as many frames on each. They may
                   be views of the input buffers: `_send` takes those, but copy what you keep for later
        tags       for each connected input, the tags on these frames
        connected  how many outputs are connected
        """
        raise NotImplementedError

    def _step(self, inputs: list[Array], connected: int) -> list[int]:
        whole_frames = [
            (self._partial[port].length + len(items)) // self._inputs[port].per_frame
            for port, items in enumerate(inputs)
        ]
        count = min(*whole_frames, self._batch)
        if count:
            return self._process_batch(inputs, count, connected)

        # Some input is short of a frame. Its items are moved out of the buffer, which may be too small ever
        # to hold a frame. An input that could complete its frame is left alone: if its stream has ended and
        # we emptied the buffer, the scheduler would end this block with that frame unprocessed.
        consumed = [0] * len(inputs)
        for port, items in enumerate(inputs):
            if not whole_frames[port] and len(items):
                self._keep(port, items)
                consumed[port] = len(items)
        return consumed

    def _keep(self, port: int, items: Array) -> None:
        """Add all of an input's available `items` to its partial frame."""
        partial = self._partial[port]
        partial.tags += self._read_tags(port, len(items), first=partial.length)
        partial.pieces.append(items.copy())
        partial.length += len(items)

    def _process_batch(self, inputs: list[Array], count: int, connected: int) -> list[int]:
        """Process `count` frames of each input, its partial one first. Returns the items to consume."""
        consumed, frames, tags = [], [], []
        for port, available in enumerate(inputs):
            partial, per_frame = self._partial[port], self._inputs[port].per_frame
            needed = count * per_frame - partial.length
            items = available[:needed]
            if partial.length:
                items = np.concatenate([*partial.pieces, items])
            item_tags = partial.tags + self._read_tags(port, needed, first=partial.length)
            consumed.append(needed)
            frames.append(items.reshape(count, per_frame, -1))
            tags.append([Tag(at // per_frame, at % per_frame, key, value) for at, key, value in item_tags])
            self._partial[port] = _PartialFrame()
        self._process(frames, tags, connected)
        self._frames_read += count
        return consumed

"""Bases for blocks that work on whole frames, however the scheduler cuts the stream."""

from collections import deque
from collections.abc import Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import gnuradio.gr as gr
import numpy as np

from peach_mimo.frames import Array

from .block import Block, Port

_FRAMES_AHEAD = 2  # A synchronizer needs all of one frame and, after a delay, some of the next.

Pairs = list[tuple[Any, Any]]  # the keys and values of tags


class Tag(NamedTuple):
    frame: int  # within the batch
    position: int  # within the frame
    key: Any
    value: Any


class BufferedBlock(Block):
    """Holds finished frames until the outputs have room, so that a frame may be longer than any buffer.

    The outputs advance together, frame by frame. If one ran ahead it could fill its buffer and block
    the others, which its reader is waiting for. That reader may also wait for a path that needs whole frames,
    as the combiner waits for the smoother. So where there are several outputs, each buffer holds whole
    frames.
    """

    def __init__(self, inputs: Sequence[Port], outputs: Sequence[Port]) -> None:
        super().__init__(inputs, outputs)
        self.set_tag_propagation_policy(gr.TPP_DONT)
        for index, port in enumerate(outputs if len(outputs) > 1 else ()):
            if port.per_frame > 1:
                usual = 2 * self._buffer_items  # It fills whole pages.
                self.set_min_output_buffer(index, (_FRAMES_AHEAD * port.per_frame // usual + 1) * usual)
        self._queues: list[Array] = []
        self._queued_tags: list[deque[tuple[int, Pairs]]] = [deque() for _ in outputs]
        self._sent: list[int] = []
        self._exhausted = False

    def _started(self) -> None:
        # A restart or an unlock empties GNU Radio's buffers, so what is held here no longer lines up.
        self._queues = []
        for tags in self._queued_tags:
            tags.clear()

    def _step(self, inputs: list[Array], connected: int) -> list[int]:
        """Read from `inputs`, `_send` any frames for the `connected` outputs, and return the items used."""
        raise NotImplementedError

    def _send(
        self, frames: Sequence[Array], tags: Sequence[Sequence[Tag]] = (), common: Sequence[Pairs] = ()
    ) -> None:
        """Queue the same number of frames, and their `tags`, for each of the first outputs.

        `common` has more tags for each frame, which go on its first item in all of them.
        """
        self._queues = [
            each.reshape(-1, port.vlen) for each, port in zip(frames, self._outputs, strict=False)
        ]
        self._sent = [0] * len(frames)
        for index, port in enumerate(self._outputs[: len(frames)]):
            placed = [(frame * port.per_frame, pairs) for frame, pairs in enumerate(common)]
            for tag in tags[index] if index < len(tags) else ():
                placed.append((tag.frame * port.per_frame + tag.position, [(tag.key, tag.value)]))
            self._queued_tags[index].extend(sorted(placed, key=itemgetter(0)))

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        return [0 if self._queues or self._exhausted else 1] * ninputs

    def general_work(self, inputs: list[Array], outputs: list[Array]) -> int:
        if self._exhausted and not self._queues:
            return int(gr.WORK_DONE)
        used = [] if self._queues else self._step(inputs, len(outputs))
        self._flush(outputs)
        for port, count in enumerate(used):  # Only now may the writer reuse what the queues looked at.
            self._queues = [q.copy() if np.may_share_memory(q, inputs[port]) else q for q in self._queues]
            self.consume(port, count)
        return int(gr.WORK_CALLED_PRODUCE) if outputs else 0

    def _flush(self, outputs: list[Array]) -> None:
        live = list(zip(self._queues, outputs, strict=False))
        total = max((len(queue) for queue, _ in live), default=0)
        reached = min(max(self._sent[: len(live)]) + len(outputs[0]), total) if total else 0
        for port, (queue, output) in enumerate(live if total else []):
            start, stop = self._sent[port], -(-reached * len(queue) // total)
            output[: stop - start] = queue[start:stop]
            tags, origin = self._queued_tags[port], self.nitems_written(port) - start
            add_tag = self.add_item_tag  # GNU Radio forwards each lookup of it, slowly.
            while tags and tags[0][0] < stop:
                offset, pairs = tags.popleft()
                for key, value in pairs:
                    add_tag(port, origin + offset, key, value)
            self._sent[port] = stop
            self.produce(port, stop - start)
        if reached == total:
            self._queues = []
            for tags in self._queued_tags:
                tags.clear()

    def _read_tags(self, port: int, count: int, first: int = 0) -> list[tuple[int, Any, Any]]:
        """(index, key, value) for the next `count` items of an input, which are numbered from `first`."""
        origin = self.nitems_read(port) - first
        tags = [(tag.offset - origin, tag.key, tag.value) for tag in self.get_tags_in_window(port, 0, count)]
        return sorted(tags, key=lambda tag: tag[0])


class FramedBlock(BufferedBlock):
    """Counts each input into frames of `per_frame` items, from the first item on."""

    def __init__(self, inputs: Sequence[Port], outputs: Sequence[Port]) -> None:
        super().__init__(inputs, outputs)
        self._held: list[list[Array]] = [[] for _ in inputs]
        self._held_tags: list[list[tuple[int, Any, Any]]] = [[] for _ in inputs]
        self._frames_read = 0
        largest = max(port.per_frame * port.item.itemsize for port in [*inputs, *outputs])
        self._batch = max(1, 2**22 // largest)

    def _started(self) -> None:
        super()._started()
        self._held, self._held_tags = [[] for _ in self._inputs], [[] for _ in self._inputs]

    def _process(self, frames: list[Array], tags: list[list[Tag]], connected: int) -> None:
        """Handle (frames, per_frame, vlen) arrays, one for each connected input. They last for this call."""
        raise NotImplementedError

    def _step(self, inputs: list[Array], connected: int) -> list[int]:
        held = [sum(map(len, parts)) for parts in self._held]
        lengths = [port.per_frame for port in self._inputs]
        ready = [(held[port] + len(items)) // lengths[port] for port, items in enumerate(inputs)]
        count = min(*ready, self._batch)
        used, frames, tags = [], [], []
        for port, items in enumerate(inputs):
            # Only a part of a frame is ever held, so an input that ends has nothing whole left in here.
            take = count * lengths[port] - held[port] if count else 0 if ready[port] else len(items)
            used.append(take)
            self._held_tags[port] += self._read_tags(port, take, held[port])
            if count:
                whole = np.concatenate([*self._held[port], items[:take]]) if held[port] else items[:take]
                frames.append(whole.reshape(count, lengths[port], -1))
                tags.append([Tag(*divmod(at, lengths[port]), *tag) for at, *tag in self._held_tags[port]])
                self._held[port], self._held_tags[port] = [], []
            elif take:
                self._held[port].append(items.copy())
        if count:
            self._process(frames, tags, connected)
            self._frames_read += count
        return used


def at_frame_start(tags: Sequence[Tag]) -> list[Tag]:
    return [Tag(tag.frame, 0, tag.key, tag.value) for tag in tags]

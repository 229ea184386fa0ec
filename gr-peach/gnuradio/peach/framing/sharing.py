"""Sharing frames out to other processes, and bringing streams in step again after one of those restarts."""

import time
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pmt

from peach_mimo import checks
from peach_mimo.frames import Array

from ..base.block import FRAME_START, Port
from ..base.framed import BufferedBlock, FramedBlock, Tag, at_frame_start
from ..base.tagged import Cutter

SHARE, SHARE_END = pmt.intern("share"), pmt.intern("share_end")
_STARTED = time.time_ns()  # tells this process's frames from those of the one before it
_MOST_PORTS = 256


def _sizes(name: str, values: Sequence[int]) -> list[int]:
    checks.integer(f"the number of {name}", np.size(values), 1, _MOST_PORTS)
    return [
        checks.integer(f"each of {name}", each, 1, checks.MAX_FRAME_VALUES)
        for each in np.ravel(values).tolist()
    ]


def _ports(lengths: list[int], vlens: list[int]) -> list[Port]:
    values = sum(length * vlen for length, vlen in zip(lengths, vlens, strict=True))
    checks.integer("the number of values in a frame", values, 1, 2 * checks.MAX_FRAME_VALUES)
    return [Port(vlen, length) for length, vlen in zip(lengths, vlens, strict=True)]


class frame_splitter(FramedBlock):
    """Cuts each frame into shares of these `lengths`, which a `frame_aligner` can find again.

    in   items of `vlen` values, as many in a frame as all shares have
    out  one for each share. Its first item has all of the frame's tags, and `share`: a pair of when this
         process started, and the frame's `frame_start` or else its count. Its last item has the same as
         `share_end`
    """

    def __init__(self, lengths: Sequence[int], vlen: int) -> None:
        shares, (vlen,) = _sizes("lengths", lengths), _sizes("vlen", [vlen])
        super().__init__([Port(vlen, sum(shares))], _ports(shares, [vlen] * len(shares)))
        self._edges = np.cumsum(shares)[:-1]

    def _process(self, frames: list[Array], tags: list[list[Tag]], connected: int) -> None:
        numbers = list(range(self._frames_read, self._frames_read + len(frames[0])))
        for tag in tags[0]:
            if pmt.eq(tag.key, FRAME_START) and pmt.is_integer(tag.value):
                numbers[tag.frame] = pmt.to_long(tag.value)
        labels = [pmt.cons(pmt.from_long(_STARTED), pmt.from_long(each)) for each in numbers]
        others = at_frame_start([tag for tag in tags[0] if str(tag.key) not in (str(SHARE), str(SHARE_END))])
        ends = [
            [Tag(i, port.per_frame - 1, SHARE_END, label) for i, label in enumerate(labels)]
            for port in self._outputs
        ]
        self._send(
            np.split(frames[0], self._edges, 1),
            [others + own for own in ends],
            [[(SHARE, each)] for each in labels],
        )


class _Share(NamedTuple):
    label: tuple[int, int]  # as in the tag
    items: Array
    tags: list[Tag]


class frame_aligner(BufferedBlock):
    """Passes on the frames that arrive whole on all inputs, by the `share` tags of a `frame_splitter`.

    in, out  for each of `lengths`: so many items in a frame, of that entry of `vlens` values

    Put it behind streams that come from another process. With `own` it takes only frames that this process
    has split, and none that are still on their way from an earlier one.
    """

    def __init__(self, lengths: Sequence[int], vlens: Sequence[int], own: bool = False) -> None:
        if np.size(lengths) != np.size(vlens):
            raise ValueError("give as many lengths as vlens: one of each for every stream")
        ports = _ports(_sizes("lengths", lengths), _sizes("vlens", vlens))
        super().__init__(ports, ports)
        self._cutters = [Cutter(port.per_frame, SHARE) for port in ports]
        self._waiting: list[deque[_Share]] = [deque() for _ in ports]
        self._has_ends = [False] * len(ports)  # Blocks on the way may have dropped those tags.
        self._own, self._next = own, (_STARTED * own, 0)
        self._frames = self._lost = 0

    def frames(self) -> int:
        """How many frames have been passed on."""
        return self._frames

    def lost_frames(self) -> int:
        """How many are missing between those. With `own`, also before the first."""
        return self._lost

    def _started(self) -> None:
        super()._started()
        for cutter in self._cutters:
            cutter.clear()

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        return [int(not (self._queues or shares)) for shares in self._waiting]

    def _step(self, inputs: list[Array], connected: int) -> list[int]:
        # An input is read only once its earlier frames have gone, which bounds what is held.
        used = [0 if shares else len(items) for shares, items in zip(self._waiting, inputs, strict=True)]
        for port in np.flatnonzero(used).tolist():
            self._take(port, inputs[port])
        frames: list[list[_Share]] = []
        while all(self._waiting):
            latest = max(shares[0].label for shares in self._waiting)
            if behind := [shares for shares in self._waiting if shares[0].label < latest]:
                behind[0].popleft()
                continue
            frames.append([shares.popleft() for shares in self._waiting])
            if latest[0] == self._next[0] and latest[1] > self._next[1]:
                self._lost += latest[1] - self._next[1]
                self._warn(f"lost {latest[1] - self._next[1]} frames before frame {latest[1]}")
            self._next = latest[0], latest[1] + 1
        if frames:
            by_port = list(zip(*frames, strict=True))
            tags = [
                [tag._replace(frame=i) for i, share in enumerate(own) for tag in share.tags]
                for own in by_port
            ]
            self._send([np.array([share.items for share in own]) for own in by_port], tags)
            self._frames += len(frames)
        return used

    def _take(self, port: int, items: Array) -> None:
        cutter = self._cutters[port]
        frames, tags = cutter(items, self._read_tags(port, len(items), cutter.held)) or ((), [])
        if cutter.long_untagged:
            self._warn_of_no_tags()
        by_frame: list[list[Tag]] = [[] for _ in frames]
        for tag in tags:
            by_frame[tag.frame].append(tag)
        for frame, own in zip(frames, by_frame, strict=True):
            value = next(tag.value for tag in own if pmt.eq(tag.key, SHARE))
            ends = [pmt.equal(tag.value, value) for tag in own if pmt.eq(tag.key, SHARE_END)]
            self._has_ends[port] |= bool(ends)
            if self._has_ends[port] and not (ends and all(ends)):
                continue  # It is the head of one frame and a part of a later one.
            if not (pmt.is_pair(value) and pmt.is_integer(pmt.car(value)) and pmt.is_integer(pmt.cdr(value))):
                self._warn("ignored a share tag that no frame_splitter made", once="foreign")
            elif pmt.to_long(pmt.car(value)) == _STARTED or not self._own:
                label = pmt.to_long(pmt.car(value)), pmt.to_long(pmt.cdr(value))
                self._waiting[port].append(_Share(label, frame.copy(), own))

    def _stream_ended(self) -> None:
        if any(cutter.untagged for cutter in self._cutters):
            self._warn_of_no_tags()

    def _warn_of_no_tags(self) -> None:
        self._warn("an input had no share tag, so no frame came out; turn on Pass Tags at both ends", "tags")

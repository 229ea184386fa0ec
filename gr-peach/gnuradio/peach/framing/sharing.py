"""Sharing frames out to other processes, and bringing streams in step again after one of those restarts."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pmt

from peach_mimo import checks
from peach_mimo.frames import Array

from ..base.block import FRAME_START, Port
from ..base.framed import BufferedBlock, FramedBlock, Tag, at_frame_start
from ..base.tagged import Cutter

SHARE, SHARE_END = pmt.intern("share"), pmt.intern("share_end")
_THIS_PROCESS = time.time_ns()  # Its start time tells its frames from those of the process before it.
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
    """Cuts each frame into shares for other processes, labelled so that a `frame_aligner` finds them again.

    lengths  the items in each share; a frame has their sum
    vlen     the values in an item

    in   frames, counted from the first item on
    out  one for each share. Its first item has all of the frame's tags, and its label as the tag `share`: a
         pair of when this process started, and the frame's `frame_start` or else its count. Its last item has
         the same label as `share_end`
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
        labels = [pmt.cons(pmt.from_long(_THIS_PROCESS), pmt.from_long(each)) for each in numbers]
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


class _Label(NamedTuple):
    """The value of a `share` tag. Later frames compare as greater, also across a restart of their process."""

    process: int  # when it started, in nanoseconds
    frame: int


class _Share(NamedTuple):
    label: _Label
    items: Array
    tags: list[Tag]


def _label(value: Any) -> _Label | None:
    if pmt.is_pair(value) and pmt.is_integer(pmt.car(value)) and pmt.is_integer(pmt.cdr(value)):
        return _Label(pmt.to_long(pmt.car(value)), pmt.to_long(pmt.cdr(value)))
    return None


class frame_aligner(BufferedBlock):
    """Passes on the frames that arrive whole on all inputs, by the `share` tags of a `frame_splitter`.

    lengths  the items of a frame in each stream
    vlens    the values in an item of each stream
    own      whether to take only frames that this process has split, and none that are still on their way
             from an earlier one

    in, out  one for each stream

    Put it behind streams that come from another process, which can then restart.
    """

    def __init__(self, lengths: Sequence[int], vlens: Sequence[int], own: bool = False) -> None:
        if np.size(lengths) != np.size(vlens):
            raise ValueError("give as many lengths as vlens: one of each for every stream")
        ports = _ports(_sizes("lengths", lengths), _sizes("vlens", vlens))
        super().__init__(ports, ports)
        self._cutters = [Cutter(port.per_frame, SHARE) for port in ports]
        self._waiting: list[deque[_Share]] = [deque() for _ in ports]
        self._has_ends = [False] * len(ports)  # whether `share_end` tags arrive; a block may drop them
        self._own = own
        self._expected = _Label(_THIS_PROCESS if own else 0, 0)  # the next frame, if none is lost
        self._frames = self._lost = 0

    def frames(self) -> int:
        """How many frames have been passed on."""
        return self._frames

    def lost_frames(self) -> int:
        """How many frames are missing between those passed on. With `own`, also before the first."""
        return self._lost

    def _started(self) -> None:
        super()._started()
        for cutter in self._cutters:
            cutter.clear()

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        # Items are needed only on the inputs that have no share waiting.
        return [0 if self._queues or shares else 1 for shares in self._waiting]

    def _step(self, inputs: list[Array], connected: int) -> list[int]:
        # An input is read only once its earlier frames have gone, which bounds what is held.
        used = [0 if shares else len(items) for shares, items in zip(self._waiting, inputs, strict=True)]
        for port in np.flatnonzero(used).tolist():
            self._take(port, inputs[port])
        if frames := self._complete_frames():
            by_port = list(zip(*frames, strict=True))
            tags = [
                [tag._replace(frame=index) for index, share in enumerate(shares) for tag in share.tags]
                for shares in by_port
            ]
            self._send([np.array([share.items for share in shares]) for shares in by_port], tags)
            self._frames += len(frames)
        return used

    def _complete_frames(self) -> list[list[_Share]]:
        """Take out the frames that wait on all inputs. A share that another input has passed is dropped."""
        frames = []
        while all(self._waiting):
            latest = max(shares[0].label for shares in self._waiting)
            if behind := [shares for shares in self._waiting if shares[0].label < latest]:
                behind[0].popleft()
                continue
            frames.append([shares.popleft() for shares in self._waiting])
            missing = latest.frame - self._expected.frame
            if latest.process == self._expected.process and missing > 0:
                self._lost += missing
                self._warn(f"lost {missing} frames before frame {latest.frame}")
            self._expected = _Label(latest.process, latest.frame + 1)
        return frames

    def _take(self, port: int, items: Array) -> None:
        """Cut an input's items into shares, and let the sound ones wait for the other inputs."""
        cutter = self._cutters[port]
        shares, all_tags = cutter(items, self._read_tags(port, len(items), cutter.held)) or ((), [])
        if cutter.long_untagged:
            self._warn_of_no_tags()
        tags_by_share: list[list[Tag]] = [[] for _ in shares]
        for tag in all_tags:
            tags_by_share[tag.frame].append(tag)
        for share, tags in zip(shares, tags_by_share, strict=True):
            value = next(tag.value for tag in tags if pmt.eq(tag.key, SHARE))
            ends_match = [pmt.equal(tag.value, value) for tag in tags if pmt.eq(tag.key, SHARE_END)]
            self._has_ends[port] |= bool(ends_match)
            if self._has_ends[port] and not (ends_match and all(ends_match)):
                continue  # Items were lost: it is the head of one frame and a part of a later one.
            label = _label(value)
            if label is None:
                self._warn("ignored a share tag that no frame_splitter made", once="foreign")
            elif label.process == _THIS_PROCESS or not self._own:
                self._waiting[port].append(_Share(label, share.copy(), tags))

    def _stream_ended(self) -> None:
        if any(cutter.untagged for cutter in self._cutters):
            self._warn_of_no_tags()

    def _warn_of_no_tags(self) -> None:
        self._warn("an input had no share tag, so no frame came out; turn on Pass Tags at both ends", "tags")

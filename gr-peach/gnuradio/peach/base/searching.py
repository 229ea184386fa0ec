"""The base for blocks that find frames in a stream of samples, and date them."""

import time
from collections import deque
from collections.abc import Sequence
from operator import is_not
from typing import Any

import pmt

from peach_mimo import checks
from peach_mimo.frames import Array
from peach_mimo.receiver.clock import Clock
from peach_mimo.receiver.nr.synchronizer import SlotSynchronizer
from peach_mimo.receiver.result import Measured
from peach_mimo.receiver.synchronizer import Synchronizer

from .block import FRAME_START, NOISE, RX_FREQ, RX_RATE, RX_TIME, Port
from .framed import BufferedBlock, Tag
from .messages import flags, time_from_pmt, time_to_pmt, vector

SAMPLE_OFFSET = pmt.intern("sample_offset")
FREQUENCY_OFFSET = pmt.intern("frequency_offset")
USER_FREQUENCY_OFFSET = pmt.intern("user_frequency_offset")
TIMING = pmt.intern("timing")
PRESENT = pmt.intern("present")
# A backlog of many frames is worked off in batches of up to this, and so much faster than frame by frame.
_BATCH_VALUES, _BATCH_SAMPLES = 2**22, 2**19
_FIRST_BATCH, _BATCH_SECONDS = 2**13, 0.5
_MOST_WAITING_TAGS = 2**20
# Tags that these blocks set themselves, or that would tell the stages behind them what does not hold here.
_OWN_KEYS = {"frame_start", "sample_offset", "frequency_offset", "user_frequency_offset", "timing", "present"}
_OWN_KEYS |= {"noise", "link", "rx_time", "sinr_db", "decoded", "slot", "restart", "bad_frame"}


class SearchingBlock(BufferedBlock):
    """Keeps a `Synchronizer` told of lost samples and retunes, by the tags of its one input."""

    _uses_kernels = True
    _bytes_per_call = 2**24

    def __init__(
        self,
        synchronizer: Synchronizer | SlotSynchronizer,
        n_rx: int,
        outputs: Sequence[Port],
        sample_rate: float,
    ) -> None:
        self._input_items = min(_BATCH_VALUES // n_rx, _BATCH_SAMPLES)
        super().__init__([Port(n_rx)], outputs)
        self._synchronizer, self._clock = synchronizer, Clock(checks.number("sample_rate", sample_rate, 0))
        self._frames, self._batch = 0, min(_FIRST_BATCH, self._input_items)
        self._frequency: Any = None
        self._foreign: deque[tuple[int, Any, Any]] = deque(maxlen=_MOST_WAITING_TAGS)
        self._shared: tuple[Any, ...] = ()
        self._shared_tags: list[tuple[Any, Any]] = []
        self._retunes: list[tuple[int, Any]] = []  # those that no frame has passed on yet

    def frames(self) -> int:
        """How many frames have been found and passed on."""
        return self._frames

    def dropped_frames(self) -> int:
        """How many frames were found, but had lost samples."""
        return self._synchronizer.dropped

    def _started(self) -> None:
        super()._started()
        if position := self._synchronizer.position:
            # Samples were lost in the buffers, and with them the count that gives the time.
            self._synchronizer.mark_break(position)
            self._clock.forget()

    def _push(self, samples: Array, connected: int) -> int:
        """Push samples into the synchronizer, `_send` what comes of them, and return how many frames."""
        raise NotImplementedError

    def _step(self, inputs: list[Array], connected: int) -> list[int]:
        samples, began = inputs[0][: self._batch], time.monotonic()
        for position, key, value in self._read_tags(0, len(samples), self._synchronizer.position):
            with self._refusing(f"a malformed {key} tag"):
                if pmt.eq(key, RX_RATE):
                    self._clock.rate = checks.number("rx_rate", pmt.to_python(value), 0)
                elif pmt.eq(key, RX_TIME) and self._clock.stamp(position, *time_from_pmt(value)):
                    self._synchronizer.mark_break(position)
                elif pmt.eq(key, RX_FREQ):
                    if self._frequency is not None and not pmt.equal(value, self._frequency):
                        self._synchronizer.mark_break(position)
                    self._frequency = value
                    self._retunes.append((position, value))
                elif str(key) not in _OWN_KEYS:
                    if len(self._foreign) == self._foreign.maxlen:
                        self._warn(
                            "too many tags came with no frame to put them on; the oldest are lost", "tags"
                        )
                    self._foreign.append((position, key, value))
        self._frames += self._push(samples, connected)
        self._clock.forget(self._synchronizer.oldest)
        while len(self._retunes) > 1 and self._retunes[1][0] <= self._synchronizer.oldest:
            del self._retunes[0]
        # Slow stretches go in smaller batches, so that results keep coming and a stop is not held up. At most
        # half of the buffer is taken, and the source can fill the other meanwhile.
        affordable = int(len(samples) * _BATCH_SECONDS / max(time.monotonic() - began, 1e-6))
        if affordable < len(samples) or len(samples) == self._batch:
            self._batch = min(
                max(affordable, self._batch // 2, _FIRST_BATCH), 4 * self._batch, self._input_items
            )
        return [len(samples)]

    def _passed_tags(self, index: int, arrival: Measured) -> list[Tag]:
        """The input's other tags, at their places in this frame.

        Those from before it go on its first sample.
        """
        tags, end = [], arrival.start + self._synchronizer.frame.length
        while self._foreign and self._foreign[0][0] < end:
            position, key, value = self._foreign.popleft()
            tags.append(Tag(index, max(position - arrival.start, 0), key, value))
        return tags

    def _tags(self, index: int, arrival: Measured) -> list[tuple[Any, Any]]:
        """For the first item of the frame with this `index` among those being sent."""
        end = arrival.start + self._synchronizer.frame.length
        # Frames in a row often share these arrays, and then their tags.
        shared = arrival.offset, arrival.noise, arrival.present, arrival.frequency_offsets
        if not self._shared or any(map(is_not, shared, self._shared)):
            self._shared, self._shared_tags = (
                shared,
                [
                    (FREQUENCY_OFFSET, pmt.from_double(arrival.offset)),
                    (NOISE, vector(arrival.noise)),
                    (PRESENT, flags(arrival.present)),
                    (USER_FREQUENCY_OFFSET, vector(arrival.frequency_offsets)),
                ],
            )
        tags = [
            (FRAME_START, pmt.from_long(self._frames + index)),
            (SAMPLE_OFFSET, pmt.from_long(arrival.start)),
            *self._shared_tags,
            (TIMING, vector(arrival.timing)),
        ]
        if stamp := self._clock.time(arrival.start, end - arrival.start):
            tags.append((RX_TIME, time_to_pmt(*stamp)))
        if passed := sum(position < end for position, _ in self._retunes):
            tags.append((RX_FREQ, self._retunes[passed - 1][1]))
            del self._retunes[:passed]
        return tags

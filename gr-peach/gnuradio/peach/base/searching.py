"""The base for blocks that search a stream of samples for frames, and tag each with what was measured."""

import time
from collections import deque
from collections.abc import Sequence
from typing import Any, NamedTuple

import pmt

from peach_mimo import checks
from peach_mimo.frames import Array
from peach_mimo.sync.clock import Clock
from peach_mimo.sync.grids import Arrival
from peach_mimo.sync.nr.synchronizer import SlotSynchronizer
from peach_mimo.sync.synchronizer import Synchronizer

from .block import FRAME_START, NOISE, RX_FREQ, RX_RATE, RX_TIME, Port
from .framed import BufferedBlock, ItemTag, Pairs, Tag
from .messages import flags, time_from_pmt, time_to_pmt, vector

SAMPLE_OFFSET = pmt.intern("sample_offset")
FREQUENCY_OFFSET = pmt.intern("frequency_offset")
USER_FREQUENCY_OFFSET = pmt.intern("user_frequency_offset")
TIMING = pmt.intern("timing")
PRESENT = pmt.intern("present")

# A backlog of many frames is worked off in large batches, which is much faster than frame by frame.
_MOST_BATCH_VALUES = 2**22  # samples times antennas: 32 MiB
_MOST_BATCH_SAMPLES = 2**19  # for few antennas, where the limit above would allow seconds of signal
_LEAST_BATCH_SAMPLES = 2**13  # also the first batch, before anything is known of the speed
_BATCH_SECONDS = 0.5  # the work in one call, so that results keep coming and a stop is not held up
_MOST_WAITING_TAGS = 2**20  # It bounds the memory when tags keep coming and frames do not.

# Input tags that are not passed on: these blocks set them anew, or they would be untrue of the output.
_DROPPED_KEYS = {
    "frame_start", "sample_offset", "frequency_offset", "user_frequency_offset", "timing", "present", "noise",
    "link", "rx_time", "sinr_db", "decoded", "slot", "restart", "bad_frame",
}  # fmt: skip


class _Retune(NamedTuple):
    position: int
    frequency: Any  # the value of its `rx_freq` tag


class SearchingBlock(BufferedBlock):
    """Feeds its one input to a synchronizer, and follows the radio's tags. A subclass implements `_push`.

    An `rx_time` that does not follow from the last means lost samples, and a new `rx_freq` a retune. Both are
    breaks, which no frame may span. Positions count the samples that the synchronizer has been given.
    """

    _uses_kernels = True
    _bytes_per_call = 2**24

    def __init__(
        self,
        synchronizer: Synchronizer | SlotSynchronizer,
        n_rx: int,
        outputs: Sequence[Port],
        sample_rate: float,
    ) -> None:
        self._input_items = min(_MOST_BATCH_VALUES // n_rx, _MOST_BATCH_SAMPLES)
        super().__init__([Port(n_rx)], outputs)
        self._synchronizer = synchronizer
        self._clock = Clock(checks.number("sample_rate", sample_rate, 0))
        self._frames = 0
        self._batch = min(_LEAST_BATCH_SAMPLES, self._input_items)  # the most samples for the next call
        self._centre_frequency: Any = None  # the latest `rx_freq`
        self._retunes: list[_Retune] = []  # those that no frame has passed on yet
        self._waiting_tags: deque[ItemTag] = deque(maxlen=_MOST_WAITING_TAGS)  # likewise other tags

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
        for position, key, value in self._read_tags(0, len(samples), first=self._synchronizer.position):
            with self._refusing(f"a malformed {key} tag"):
                self._follow(position, key, value)
        self._frames += self._push(samples, connected)
        self._forget_before(self._synchronizer.oldest)
        self._adapt_batch(len(samples), time.monotonic() - began)
        return [len(samples)]

    def _follow(self, position: int, key: Any, value: Any) -> None:
        """Act on one of the radio's tags, or keep any other for the frame that it falls into."""
        if pmt.eq(key, RX_RATE):
            self._clock.rate = checks.number("rx_rate", pmt.to_python(value), 0)
        elif pmt.eq(key, RX_TIME):
            samples_were_lost = self._clock.stamp(position, *time_from_pmt(value))
            if samples_were_lost:
                self._synchronizer.mark_break(position)
        elif pmt.eq(key, RX_FREQ):
            if self._centre_frequency is not None and not pmt.equal(value, self._centre_frequency):
                self._synchronizer.mark_break(position)
            self._centre_frequency = value
            self._retunes.append(_Retune(position, value))
        elif str(key) not in _DROPPED_KEYS:
            if len(self._waiting_tags) == _MOST_WAITING_TAGS:
                self._warn("too many tags came with no frame to put them on; the oldest are lost", "tags")
            self._waiting_tags.append((position, key, value))

    def _forget_before(self, position: int) -> None:
        """No frame can start before `position` any more, so only the last time and retune up to it matter."""
        self._clock.forget(position)
        while len(self._retunes) > 1 and self._retunes[1].position <= position:
            del self._retunes[0]

    def _adapt_batch(self, samples: int, seconds: float) -> None:
        """Aim at calls of `_BATCH_SECONDS`, given that so many `samples` have just taken so many `seconds`.

        The size at most halves or quadruples in a step. It never passes `_input_items`, which is half of the
        input buffer, so that the source can fill the other half meanwhile.
        """
        affordable = int(samples * _BATCH_SECONDS / max(seconds, 1e-6))
        too_slow, was_full = affordable < samples, samples == self._batch
        if too_slow or was_full:
            lowest = max(self._batch // 2, _LEAST_BATCH_SAMPLES)
            highest = min(4 * self._batch, self._input_items)
            self._batch = min(max(affordable, lowest), highest)

    def _passed_tags(self, index: int, arrival: Arrival) -> list[Tag]:
        """The input's own tags for frame `index` of the batch. Call it once for each frame, in order.

        They keep their samples. Those from before the frame go on its first sample.
        """
        tags, end = [], arrival.start + self._synchronizer.frame.length
        while self._waiting_tags and self._waiting_tags[0][0] < end:
            position, key, value = self._waiting_tags.popleft()
            tags.append(Tag(index, max(position - arrival.start, 0), key, value))
        return tags

    def _tags(self, index: int, arrival: Arrival) -> Pairs:
        """Our tags for the first item of frame `index` of the batch. Call it once for each, in order."""
        length = self._synchronizer.frame.length
        tags = [
            (FRAME_START, pmt.from_long(self._frames + index)),
            (SAMPLE_OFFSET, pmt.from_long(arrival.start)),
            (FREQUENCY_OFFSET, pmt.from_double(arrival.offset)),
            (NOISE, vector(arrival.noise)),
            (PRESENT, flags(arrival.present)),
            (USER_FREQUENCY_OFFSET, vector(arrival.frequency_offsets)),
            (TIMING, vector(arrival.timing)),
        ]
        if stamp := self._clock.time(arrival.start, length):
            tags.append((RX_TIME, time_to_pmt(*stamp)))
        if self._clock.rate:
            tags.append((RX_RATE, pmt.from_double(self._clock.rate)))
        retune = None
        while self._retunes and self._retunes[0].position < arrival.start + length:
            retune = self._retunes.pop(0)
        if retune:
            tags.append((RX_FREQ, retune.frequency))
        return tags

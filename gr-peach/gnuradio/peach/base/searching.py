"""The base for blocks that search a stream of samples for frames, and tag each with what was measured."""

import time
from collections import deque
from collections.abc import Sequence

import pmt

from peach_mimo import kernels
from peach_mimo.frames import Array
from peach_mimo.sync.grids import Arrival
from peach_mimo.sync.nr.synchronizer import SlotSynchronizer
from peach_mimo.sync.synchronizer import Synchronizer

from . import radio
from .block import FRAME_START, NOISE, Port
from .framed import BufferedBlock, ItemTag, Pairs, Tag
from .messages import flags, vector
from .pace import Pace

SAMPLE_OFFSET = pmt.intern("sample_offset")
FREQUENCY_OFFSET = pmt.intern("frequency_offset")
USER_FREQUENCY_OFFSET = pmt.intern("user_frequency_offset")
TIMING = pmt.intern("timing")
PRESENT = pmt.intern("present")
LOAD = pmt.intern("load")

_MOST_BATCH_VALUES = 2**22  # samples times antennas: 32 MiB
_MOST_BATCH_SAMPLES = 2**19  # for few antennas, where the limit above would allow seconds of signal
_RATE_TOLERANCE = 1e-3  # far more than a clock's error
_MOST_IDLE_TAGS = 2**14  # from between two frames. It bounds the memory when tags come and frames do not.

# Input tags that are not passed on: these blocks set them anew, or they would be untrue of the output.
_DROPPED_KEYS = {
    "frame_start", "sample_offset", "frequency_offset", "user_frequency_offset", "timing", "present", "noise",
    "link", "sinr_db", "decoded", "slot", "restart", "bad_frame", "lost_samples", "load",
}  # fmt: skip


class SearchingBlock(BufferedBlock):
    """Feeds its one input to a synchronizer, and follows the radio's tags. A subclass implements `_push`.

    Positions count the samples that the synchronizer has been given.
    """

    _uses_kernels = True
    _bytes_per_call = 2**24

    def __init__(
        self,
        synchronizer: Synchronizer | SlotSynchronizer,
        n_rx: int,
        outputs: Sequence[Port],
        sample_rate: float,
        settling_time: float,
    ) -> None:
        self._input_items = min(_MOST_BATCH_VALUES // n_rx, _MOST_BATCH_SAMPLES)
        super().__init__([Port(n_rx)], outputs)
        self._synchronizer = synchronizer
        self._radio = radio.Radio(
            sample_rate or getattr(synchronizer.frame, "sample_rate", 0), settling_time, self._warn
        )
        self._pace = Pace(self._input_items)  # That is half of the input buffer, so the source can go on.
        self._is_timed = bool(sample_rate)  # An NR frame's own rate does not say that anybody keeps to it.
        self._frames = 0
        # The input's other tags that no frame has passed on yet: those that lie before any to come; the rest.
        self._idle_tags: deque[ItemTag] = deque(maxlen=_MOST_IDLE_TAGS)
        self._waiting_tags: deque[ItemTag] = deque()

    def frames(self) -> int:
        """How many frames have been found and passed on."""
        return self._frames

    def dropped_frames(self) -> int:
        """How many frames were found, but had lost samples."""
        return self._synchronizer.dropped

    def lost_samples(self) -> int:
        """How many samples the radio has lost, as its tags `rx_time` show. It needs the sample rate."""
        return self._radio.clock.lost

    def load(self) -> float:
        """The seconds of work for each second of signal, lately. It must stay under 1 behind a radio.

        It is NaN without a sample rate.
        """
        return self._pace.load

    def _started(self) -> None:
        super()._started()
        if position := self._synchronizer.position:
            # Samples were lost in the buffers, and with them the count that gives the time.
            self._synchronizer.mark_break(position)
            self._radio.clock.forget()

    def _push(self, samples: Array, connected: int) -> int:
        """Push samples into the synchronizer, `_send` what comes of them, and return how many frames."""
        raise NotImplementedError

    def _step(self, inputs: list[Array], connected: int) -> list[int]:
        samples, first, began = inputs[0][: self._pace.batch], self._synchronizer.position, time.monotonic()
        for position, key, value in self._read_tags(0, len(samples), first):
            if (name := pmt.symbol_to_string(key) if pmt.is_symbol(key) else "") in radio.KEYS:
                self._is_timed = True
                with self._refusing(f"a malformed {name} tag", once=True):
                    self._radio.follow(position, name, value)
            elif name not in _DROPPED_KEYS:
                self._waiting_tags.append((position, key, value))
        self._check_rate()
        samples, breaks = self._radio.settled(samples, first)
        for position in breaks:
            self._synchronizer.mark_break(position)
        self._frames += self._push(samples, connected)
        self._radio.forget(self._synchronizer.oldest)
        self._set_tags_aside(self._synchronizer.oldest)
        self._pace.add(len(samples), time.monotonic() - began, self._radio.clock.rate)
        if self._pace.is_behind and self._is_timed:
            self._warn(self._too_slow(), once="too slow")
        return [len(samples)]

    def _check_rate(self) -> None:
        rate, own = self._radio.clock.rate, getattr(self._synchronizer.frame, "sample_rate", 0)
        if rate and own and abs(rate / own - 1) > _RATE_TOLERANCE:
            self._warn(
                f"the stream has {rate / 1e6:g} MS/s, but the NR frame has {own / 1e6:g}; change the radio's "
                "rate, or the frame's FFT size",
                once="rate",
            )

    def _too_slow(self) -> str:
        rate, load = self._radio.clock.rate / 1e6, self._pace.load
        compiled = "" if kernels.compiler.numba() else "install Numba, "
        return (
            f"it cannot keep up with {rate:.3g} MS/s, at a load of {load:.0%}. A file can wait, but a radio "
            f"loses samples; {compiled}lower the sample rate below {rate / load:.2g} MS/s, use fewer "
            "antennas, or record to a file first"
        )

    def _set_tags_aside(self, position: int) -> None:
        """No frame can start before `position` any more."""
        while self._waiting_tags and self._waiting_tags[0][0] < position:
            if len(self._idle_tags) == _MOST_IDLE_TAGS:
                self._warn("too many tags came with no frame to put them on; the oldest are lost", "tags")
            self._idle_tags.append(self._waiting_tags.popleft())

    def _passed_tags(self, index: int, arrival: Arrival) -> list[Tag]:
        """The input's own tags for frame `index` of the batch. Call it once for each frame, in order.

        They keep their samples. Those from before the frame go on its first sample.
        """
        self._set_tags_aside(arrival.start)
        tags = [Tag(index, 0, key, value) for _, key, value in self._idle_tags]
        self._idle_tags.clear()
        end = arrival.start + self._synchronizer.frame.length
        while self._waiting_tags and self._waiting_tags[0][0] < end:
            position, key, value = self._waiting_tags.popleft()
            tags.append(Tag(index, position - arrival.start, key, value))
        return tags

    def _tags(self, index: int, arrival: Arrival) -> Pairs:
        """Our tags for the first item of frame `index` of the batch. Call it once for each, in order."""
        tags = [
            (FRAME_START, pmt.from_long(self._frames + index)),
            (SAMPLE_OFFSET, pmt.from_long(arrival.start)),
            (FREQUENCY_OFFSET, pmt.from_double(arrival.offset)),
            (NOISE, vector(arrival.noise)),
            (PRESENT, flags(arrival.present)),
            (USER_FREQUENCY_OFFSET, vector(arrival.frequency_offsets)),
            (TIMING, vector(arrival.timing)),
        ]
        if self._is_timed and self._pace.load >= 0:
            tags.append((LOAD, pmt.from_double(self._pace.load)))
        return tags + self._radio.frame_tags(arrival.start, self._synchronizer.frame.length)

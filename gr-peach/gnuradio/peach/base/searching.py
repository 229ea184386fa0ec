"""The base for blocks that find frames in a stream of samples, and date them."""

from collections.abc import Sequence
from typing import Any

import pmt

from peach_mimo import checks
from peach_mimo.frames import Array
from peach_mimo.receiver.clock import Clock
from peach_mimo.receiver.synchronizer import Synchronizer

from .block import FRAME_START, NOISE, RX_RATE, RX_TIME, Port
from .framed import BufferedBlock
from .messages import time_from_pmt, time_to_pmt

SAMPLE_OFFSET = pmt.intern("sample_offset")
FREQUENCY_OFFSET = pmt.intern("frequency_offset")


class SearchingBlock(BufferedBlock):
    """Keeps a `Synchronizer` told of lost samples, by the tags `rx_time` and `rx_rate` of its one input."""

    def __init__(
        self, synchronizer: Synchronizer, n_rx: int, outputs: Sequence[Port], sample_rate: float
    ) -> None:
        super().__init__([Port(n_rx)], outputs)
        self._synchronizer, self._clock = synchronizer, Clock(checks.number("sample_rate", sample_rate, 0))
        self._frames = 0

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
        for position, key, value in self._read_tags(0, len(inputs[0]), self._synchronizer.position):
            with self._refusing(f"a malformed {key} tag"):
                if pmt.eq(key, RX_RATE):
                    self._clock.rate = checks.number("rx_rate", pmt.to_python(value), 0)
                elif pmt.eq(key, RX_TIME) and self._clock.stamp(position, *time_from_pmt(value)):
                    self._synchronizer.mark_break(position)
        self._frames += self._push(inputs[0], connected)
        self._clock.forget(self._synchronizer.oldest)
        return [len(inputs[0])]

    def _tags(self, index: int, start: int, frequency_offset: float, noise: Array) -> list[tuple[Any, Any]]:
        """For the first item of the frame with this `index` among those being sent."""
        tags = [
            (FRAME_START, pmt.from_long(self._frames + index)),
            (SAMPLE_OFFSET, pmt.from_long(start)),
            (FREQUENCY_OFFSET, pmt.from_double(frequency_offset)),
            (NOISE, pmt.init_f64vector(len(noise), noise.tolist())),
        ]
        if time := self._clock.time(start, self._synchronizer.frame.length):
            tags.append((RX_TIME, time_to_pmt(*time)))
        return tags

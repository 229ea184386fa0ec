"""The frame synchronizer."""

from typing import Any

import pmt

from peach_mimo import Frame, checks
from peach_mimo.frames import Array
from peach_mimo.receiver.synchronizer import Found, Synchronizer
from peach_mimo.waveforms.frame import checked_frame

from ..base.block import FRAME_START, NOISE, RX_RATE, RX_TIME, Port
from ..base.framed import BufferedBlock, Tag
from ..base.messages import time_from_pmt, time_to_pmt

SAMPLE_OFFSET = pmt.intern("sample_offset")
FREQUENCY_OFFSET = pmt.intern("frequency_offset")


class frame_synchronizer(BufferedBlock):
    """Finds frames in the samples of all antennas together, and removes their carrier offset.

    in   samples, vlen n_rx. A tag `rx_time` marks a break, and with `rx_rate` or `sample_rate` gives the time
    out  whole frames, back to back. The first sample of each is tagged
           frame_start       how many frames came before it
           sample_offset     its place in the input
           frequency_offset  what was removed, in cycles a sample
           noise             the noise variance at each antenna
           rx_time           if the input has times

    `false_alarm` bounds the chance that one input sample starts a false frame, at any signal level.
    """

    def __init__(self, frame: Frame, n_rx: int, false_alarm: float = 1e-10, sample_rate: float = 0.0) -> None:
        self._synchronizer = Synchronizer(checked_frame(frame), n_rx, false_alarm)
        super().__init__([Port(n_rx)], [Port(n_rx, frame.length)])
        self._rate = checks.number("sample_rate", sample_rate, 0)
        self._clocks: list[tuple[int, int, float]] = []  # (position, seconds, fraction)
        self._position = self._frames = 0

    def frames(self) -> int:
        """How many frames have been found and passed on."""
        return self._frames

    def dropped_frames(self) -> int:
        """How many frames were found, but had lost samples."""
        return self._synchronizer.dropped

    def _started(self) -> None:
        super()._started()
        if self._position:  # Samples were lost in the buffers, and with them the count that gives the time.
            self._synchronizer.mark_break(self._position)
            self._clocks.clear()

    def _step(self, inputs: list[Array], connected: int) -> list[int]:
        for position, key, value in self._read_tags(0, len(inputs[0]), self._position):
            with self._refusing(f"a malformed {key} tag"):
                if pmt.eq(key, RX_RATE):
                    self._rate = checks.number("rx_rate", pmt.to_python(value), 0)
                elif pmt.eq(key, RX_TIME):
                    self._set_clock(position, *time_from_pmt(value))
        self._position += len(inputs[0])
        if found := self._synchronizer.push(inputs[0]):
            count = len(found.starts)
            self._send(
                [found.samples], [[Tag(i, 0, *tag) for i in range(count) for tag in self._tags(found, i)]]
            )
            self._frames += count
        while len(self._clocks) > 1 and self._clocks[1][0] <= self._synchronizer.oldest:
            del self._clocks[0]
        return [len(inputs[0])]

    def _set_clock(self, position: int, seconds: int, fraction: float) -> None:
        """A time that merely confirms the running clock is no break."""
        if self._clocks:
            last, last_seconds, last_fraction = self._clocks[-1]
            if (
                abs((seconds - last_seconds + fraction - last_fraction) * self._rate - (position - last))
                > 0.5
            ):
                self._synchronizer.mark_break(position)
        self._clocks.append((position, seconds, fraction))

    def _tags(self, found: Found, index: int) -> list[tuple[Any, Any]]:
        start = found.starts[index]
        tags = [
            (FRAME_START, pmt.from_long(self._frames + index)),
            (SAMPLE_OFFSET, pmt.from_long(start)),
            (FREQUENCY_OFFSET, pmt.from_double(found.frequency_offsets[index])),
            (NOISE, pmt.init_f64vector(found.noise.shape[1], found.noise[index].tolist())),
        ]
        clocks = [clock for clock in self._clocks if clock[0] < start + found.samples.shape[1]]
        if clocks and self._rate:
            position, seconds, fraction = clocks[-1]
            tags.append((RX_TIME, time_to_pmt(seconds, fraction + (start - position) / self._rate)))
        return tags

"""The tags by which an MSE probe finds the true channel of a frame that a synchronizer has found."""

import pmt

from peach_mimo import Frame
from peach_mimo.simulation.true_channel import middle
from peach_mimo.waveforms.layout import carrier_numbers

from ..base.block import CARRIERS, CHANNEL_FRAME
from ..base.framed import Tag


class Labels:
    """A frame's samples and its true channel get the same number, as a tag `channel_frame`.

    That tag travels with the samples, and so stays right whatever is delayed, lost or missed on the way. It
    lies in the frame's middle: at the start, a late synchronizer would give it to the frame before.
    """

    def __init__(self, frame: Frame) -> None:
        self._middle = middle(frame)
        self._carriers = pmt.init_s32vector(frame.carriers, carrier_numbers(frame).tolist())

    def for_samples(self, index: int, start: int, number: int) -> Tag:
        """For the frame with this `number`, which begins at item `start` of the batch's frame `index`."""
        return Tag(index, start + self._middle, CHANNEL_FRAME, pmt.from_long(number))

    def for_truth(self, first: int, count: int) -> list[Tag]:
        """For a batch of `count` frames, numbered from `first`."""
        return [
            Tag(index, 0, key, value)
            for index in range(count)
            for key, value in ((CHANNEL_FRAME, pmt.from_long(first + index)), (CARRIERS, self._carriers))
        ]

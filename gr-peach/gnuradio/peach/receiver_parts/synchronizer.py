"""The frame synchronizer."""

from peach_mimo import Frame
from peach_mimo.frames import Array
from peach_mimo.receiver.synchronizer import Synchronizer
from peach_mimo.waveforms.frame import checked_frame

from ..base.block import Port
from ..base.searching import SearchingBlock


class frame_synchronizer(SearchingBlock):
    """Finds frames in the samples of all antennas together, and removes DC and the carrier offset.

    in   samples, vlen n_rx. A tag `rx_time` marks a break, and with `rx_rate` or `sample_rate` gives the
         time. A tag `rx_freq` with a new value marks a retune
    out  whole frames, back to back. The first sample of each is tagged
           frame_start       how many frames came before it
           sample_offset     its place in the input
           frequency_offset  what was removed, in cycles a sample
           noise             the power of noise and interference at each antenna
           present, user_frequency_offset, timing
                             for each user: 1 if its pilots show, its whole carrier offset, and its mean delay
           rx_time, rx_freq  if the input has times; and on the first frame after such a tag
         Other tags stay with their samples, and those between two frames go on the second

    `false_alarm` bounds the chance that one input sample starts a false frame, at any signal level.
    """

    _synchronizer: Synchronizer

    def __init__(self, frame: Frame, n_rx: int, false_alarm: float = 1e-10, sample_rate: float = 0.0) -> None:
        synchronizer = Synchronizer(checked_frame(frame), n_rx, false_alarm)
        super().__init__(synchronizer, n_rx, [Port(n_rx, frame.length)], sample_rate)

    def _push(self, samples: Array, connected: int) -> int:
        if not (found := self._synchronizer.push(samples)):
            return 0
        tags = [self._tags(index, arrival) for index, arrival in enumerate(found.arrivals)]
        passed = [
            tag for index, arrival in enumerate(found.arrivals) for tag in self._passed_tags(index, arrival)
        ]
        self._send([found.cuts.rows(0, self._synchronizer.frame.length)], [passed], tags)
        return len(found.arrivals)

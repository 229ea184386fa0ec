"""The frame synchronizer."""

from __future__ import annotations

import numpy as np

from peach_mimo import Frame
from peach_mimo.frames import Array
from peach_mimo.sync.synchronizer import Synchronizer
from peach_mimo.waveforms.frame import checked_frame

from ..base.block import Port
from ..base.searching import SearchingBlock


class frame_synchronizer(SearchingBlock):
    """Finds frames in the samples of all antennas together, and removes DC and the carrier offset.

    frame        a `SingleCarrierFrame` or an `OFDMFrame`
    n_rx         receive antennas
    false_alarm  at most this chance that one input sample starts a false frame, at any signal level
    sample_rate  in Hz, to work out each frame's `rx_time`. A tag `rx_rate` replaces it, and 0 means unknown

    settling_time  seconds after a new `rx_freq` whose samples are left out

    in   samples, vlen n_rx. A tag `rx_time` that jumps marks lost samples, and a new `rx_freq` a retune
    out  whole frames, back to back. Other tags stay with their samples, and those between two frames go on
         the second

    The first sample of each frame has these tags:

    frame_start            how many frames came before it
    sample_offset          its place in the input
    frequency_offset       what was removed, in cycles a sample
    noise                  the power of noise and interference at each antenna
    present                for each user, 1 if its pilots show
    user_frequency_offset  each user's whole carrier offset, in cycles a sample
    timing                 each user's mean delay, in samples
    rx_time, lost_samples  if the input has times: the frame's, and the samples lost before it
    load                   the block's, if it knows the sample rate
    rx_freq                on the first frame after such a tag
    """

    _synchronizer: Synchronizer

    def __init__(
        self,
        frame: Frame,
        n_rx: int,
        false_alarm: float = 1e-10,
        sample_rate: float = 0.0,
        *,
        settling_time: float = 0.0,
    ) -> None:
        synchronizer = Synchronizer(checked_frame(frame), n_rx, false_alarm)
        super().__init__(synchronizer, n_rx, [Port(n_rx, frame.length)], sample_rate, settling_time)

    def _push(self, samples: Array, connected: int) -> int:
        if not (found := self._synchronizer.push(samples)):
            return 0
        arrivals = [arrival for each in found for arrival in each.arrivals]
        tags = [self._tags(index, arrival) for index, arrival in enumerate(arrivals)]
        passed = [tag for index, arrival in enumerate(arrivals) for tag in self._passed_tags(index, arrival)]
        frames = np.concatenate([each.windows.rows(0, self._synchronizer.frame.length) for each in found])
        self._send([frames], [passed], tags)
        return len(arrivals)

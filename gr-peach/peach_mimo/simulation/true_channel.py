"""When and on which carriers a frame's true channel is taken, so that it compares with a receiver's Ĥ."""

import numpy as np

from ..frames import Array
from ..waveforms.frame import Frame, checked_frame
from ..waveforms.layout import bands, carrier_numbers
from ..waveforms.nr.frame import NRFrame
from ..waveforms.ofdm import OFDMFrame
from .cell import CellChannel


def middle(frame: Frame) -> int:
    """The sample halfway to the last data symbol. A synchronizer's frame holds it, whatever the timing."""
    ends = [band.centres[-1] for band in bands(frame) if not band.is_sounding]
    return int(max(ends, default=frame.length)) // 2


class TrueChannel:
    """A cell channel's response as a receiver reports its Ĥ: once a frame, on each carrier.

    That is at the first data symbol of an `OFDMFrame`, and at symbol 0 of an NR slot, where it is 0 outside
    each user's PRBs.
    """

    def __init__(self, channel: CellChannel, frame: Frame) -> None:
        if not isinstance(checked_frame(frame, Frame), OFDMFrame | NRFrame):
            raise ValueError(
                "a cell's paths lie between the samples, so no one H is the true channel of a single "
                "carrier; give an OFDMFrame or an NRFrame, or use multipath_channel"
            )
        if frame.n_tx != channel.n_tx:
            raise ValueError(
                f"the frame has {frame.n_tx} users or layers, but the channel has {channel.n_tx}; "
                "set n_tx to frame.n_tx"
            )
        assert isinstance(frame, OFDMFrame | NRFrame)
        self._channel, self._frame = channel, frame
        self._hertz = carrier_numbers(frame) * channel._rate / frame.fft_size
        self._occupied = np.zeros((frame.carriers, frame.n_tx, 1), bool)
        for band in bands(frame):
            self._occupied[band.carriers, band.layers, 0] = band.occupies
        if isinstance(frame, NRFrame):
            centre = frame._numerology.starts(frame.slot)[0] + (frame.fft_size - 1) / 2
        else:
            centre = frame._reported[1][0]
        self._lag = centre + channel.latency  # samples from a frame's start to that symbol's arrival

    def period(self, number: int) -> int:
        """Samples from the start of the frame with this `number` to that of the next."""
        if isinstance(frame := self._frame, NRFrame):
            return frame._numerology.length(frame.slot + number)
        return frame.length + frame.silence

    def __call__(self, starts: list[int]) -> Array:
        """vec(H), (frames, carriers, n_tx, n_rx), for frames that start so many samples from now.

        Those whose symbol lies past the end of a file's gains are left out.
        """
        channel, ahead = self._channel, np.array(starts) + self._lag
        ahead = ahead[ahead <= channel.remaining - 1]
        if not len(ahead):
            return np.zeros((0, *self._occupied.shape[:2], channel.n_rx), np.complex64)
        response = channel.response((channel._position + ahead) / channel._rate, self._hertz)
        return response.swapaxes(2, 3) * self._occupied

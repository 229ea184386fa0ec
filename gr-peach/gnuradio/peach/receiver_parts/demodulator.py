"""From frames to the narrow-band streams that estimators and combiners take, and back."""

from __future__ import annotations

import numpy as np
import pmt

from peach_mimo import Frame, Link, OFDMFrame, checks
from peach_mimo.detection.detect import by_tones
from peach_mimo.frames import Array
from peach_mimo.grid.smoother import SubcarrierSmoother
from peach_mimo.waveforms.frame import check_fit, checked_frame
from peach_mimo.waveforms.layout import bands

from ..base.block import LINK, NOISE, HoldsLink, Port
from ..base.framed import FramedBlock, Tag, at_frame_start
from ..base.messages import link_to_pmt, noise_from_pmt
from ..base.tagged import TaggedFrameBlock


class frame_demodulator(TaggedFrameBlock):
    """Splits tagged frames into received pilots and data, carrier by carrier.

    frame  a `SingleCarrierFrame` or an `OFDMFrame`
    n_rx   receive antennas

    in     frames, vlen n_rx, each from a `frame_start` tag
    out 0  vec(Y), one item a carrier
    out 1  optional: data, vlen n_rx, `frame.symbols` items a carrier

    From here on, each carrier of each frame looks like one single-carrier frame. The frame's tags go to its
    first item on both outputs. Of training that is repeated within the frame, Y is the first.
    """

    _uses_kernels = True

    def __init__(self, frame: Frame, n_rx: int) -> None:
        self._frame = checked_frame(frame)
        frame.check_size(checks.integer("n_rx", n_rx, 1, checks.MAX_RX))
        super().__init__(
            Port(n_rx, frame.length),
            [
                Port(n_rx * frame.n_pilots, frame.carriers),
                Port(n_rx, frame.carriers * frame.symbols, optional=True),
            ],
        )

    def _process(self, frames: Array, tags: list[Tag], connected: int) -> None:
        self._send(self._frame.demodulate(frames)[:connected], [at_frame_start(tags)] * connected)


class subcarrier_smoother(HoldsLink, FramedBlock):
    """Takes noise out of received OFDM pilots by their correlation across subcarriers, which it learns.

    link   the statistics of one carrier
    frame  the `OFDMFrame`

    in   vec(Y) from `frame_demodulator`. The tag `noise` gives the noise level; without it, the link does
    out  vec(Y). A tag `link` tells the blocks that follow how much noise is left
    """

    _uses_kernels = True

    def __init__(self, link: Link, frame: OFDMFrame) -> None:
        check_fit(link, checked_frame(frame, OFDMFrame))
        port = Port(link.n_rx * frame.n_pilots, frame.carriers)
        super().__init__([port], [port])
        self._link, self._frame, self._smoother = link, frame, SubcarrierSmoother(frame)
        self._announced: tuple[Link | None, float] = None, 0.0  # the link and noise of the last `link` tag

    def _process(self, frames: list[Array], tags: list[list[Tag]], connected: int) -> None:
        link, smoothed, passed = self._link, np.empty_like(frames[0]), list(tags[0])
        measured = {tag.frame: tag.value for tag in tags[0] if pmt.eq(tag.key, NOISE)}
        for index, received in enumerate(frames[0]):
            noise = link.noise_covariance.trace() / link.noise_covariance.size
            if index in measured:
                with self._refusing("a noise tag"):
                    noise = float(noise_from_pmt(measured[index], link.n_rx).mean())
            smoothed[index] = self._smoother(received, noise * self._frame.training_noise)
            if self._announced != (link, self._smoother.noise_left):
                self._announced = link, self._smoother.noise_left
                left = link.replace(pilots=self._frame.pilots, noise=self._smoother.noise_left)
                passed.append(Tag(index, 0, LINK, link_to_pmt(left)))
        self._send([smoothed], [passed])


class phase_tracker(FramedBlock):
    """Corrects each user's phase, sample clock and gain by the pilot tones, and puts the data back in order.

    frame  the `OFDMFrame`

    in   combined symbols, vlen n_tx, carrier by carrier
    out  data, vlen n_tx, `frame.data_length` items a frame, with the frame's tags on the first
    """

    _uses_kernels = True

    def __init__(self, frame: OFDMFrame) -> None:
        self._frame, (self._band,) = frame, bands(checked_frame(frame, OFDMFrame))
        if not frame.symbols:
            raise ValueError("a frame of pilots only has no data to track; leave the phase tracker out")
        super().__init__(
            [Port(frame.n_tx, frame.carriers * frame.symbols)], [Port(frame.n_tx, frame.data_length)]
        )

    def _process(self, frames: list[Array], tags: list[list[Tag]], connected: int) -> None:
        frame = self._frame
        combined = frames[0].reshape(-1, frame.carriers, frame.symbols, frame.n_tx).transpose(0, 3, 2, 1)
        # A frame may carry the same tag on many of its carriers. The last of each key is kept.
        once = {(tag.frame, str(tag.key)): tag for tag in tags[0]}
        data = by_tones(self._band, combined)[..., frame.payload].transpose(0, 2, 3, 1)
        self._send([data.reshape(len(data), -1, frame.n_tx)], [at_frame_start(list(once.values()))])

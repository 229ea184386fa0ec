"""A block-fading channel with echoes, for whole frames."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from peach_mimo import Frame, Link, checks
from peach_mimo.frames import Array
from peach_mimo.simulation.air import Air
from peach_mimo.waveforms.frame import check_fit, checked_frame

from ..base.block import HoldsLink, Port
from ..base.framed import FramedBlock, Tag
from .labels import Labels


class multipath_channel(HoldsLink, FramedBlock):
    """A block-fading channel for whole frames, with echoes, a delay and a carrier offset.

    link              gives the statistics of each tap, the interferers and the noise
    frame             what is on the air; each frame gets a new channel
    profile           the linear power of each tap, one sample apart
    delay             samples of noise that come first
    frequency_offset  in cycles a sample
    seed              the same seed gives the same channels and noise

    in     samples from `frame_modulator`, vlen n_tx
    out 0  samples, vlen n_rx. Tags pass through, so a synchronizer can be left out
    out 1  optional: the true vec(H) of each carrier, without the carrier offset. If it is connected, both
           outputs have tags `channel_frame`, by which `mse_probe` pairs frames behind a synchronizer
    """

    def __init__(
        self,
        link: Link,
        frame: Frame,
        profile: ArrayLike = (1.0,),
        delay: int = 0,
        frequency_offset: float = 0.0,
        seed: int = 0,
    ) -> None:
        check_fit(link, frame)
        length = frame.length + frame.silence
        super().__init__(
            [Port(link.n_tx, length)],
            [Port(link.n_rx, length), Port(link.n_rx * link.n_tx, frame.carriers, optional=True)],
        )
        checks.integer("the number of taps", np.size(profile), 1, length)
        self._link, self._air = link, Air(checked_frame(frame), profile, seed)
        self._delay = checks.integer("delay", delay, 0, checks.MAX_FRAME_VALUES // link.n_rx)
        self._offset = checks.number("frequency_offset", frequency_offset, -0.5, 0.5)
        self._labels = Labels(frame)
        self._batch = max(1, self._batch // 4)

    def set_frequency_offset(self, frequency_offset: float) -> None:
        """Use this offset from the next frame on."""
        with self._refusing("a new frequency offset"):
            self._offset = checks.number("frequency_offset", frequency_offset, -0.5, 0.5)

    def _process(self, frames: list[Array], tags: list[list[Tag]], connected: int) -> None:
        link, delay = self._link, 0 if self._frames_read else self._delay
        lead = [self._air.noise(link, delay)] if delay else []
        received, channels = self._air(link, frames[0], self._offset)
        samples = np.concatenate([*lead, *received]) if delay else received
        moved = [tag._replace(position=tag.position + delay) for tag in tags[0]]
        leading = [tag for tag in tags[0] if tag.position == 0]
        if connected > 1:
            first, count = self._frames_read, len(channels)
            moved += [self._labels.for_samples(index, delay, first + index) for index in range(count)]
            leading += self._labels.for_truth(first, count)
        self._send([samples, channels], [moved, leading])

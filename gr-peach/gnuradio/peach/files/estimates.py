"""Writing estimates to a file."""

from __future__ import annotations

import numpy as np
import pmt

from peach_mimo import Link, checks
from peach_mimo.files.atomic import PathLike
from peach_mimo.files.recorder import VERSION, Recorder, record_type
from peach_mimo.frames import Array
from peach_mimo.model.link import checked_link

from ..base.block import FRAME_START, RX_TIME, HoldsLink, Port
from ..base.framed import FramedBlock, Tag
from ..base.inputs import checked_output, claim_output, release_output
from ..base.messages import time_from_pmt


class estimate_sink(HoldsLink, FramedBlock):
    """Records estimates with their frame numbers and times. docs/formats.md describes the fields.

    link      gives the numbers of antennas and users
    file      a .npy, .npz or .mat file
    carriers  estimates in a frame: 1, or `frame.carriers` for OFDM

    in  vec(Ĥ), `carriers` items a frame. The tags `frame_start` and `rx_time` give the number and the time

    Frames are on disk as soon as they arrive. An existing file is replaced only when the flowgraph stops;
    until then, and for .npz and .mat, they go to NAME.*.partial.npy.
    """

    def __init__(self, link: Link, file: PathLike, carriers: int = 1) -> None:
        self._link = checked_link(link)
        carriers = checks.integer("carriers", carriers, 1, checks.MAX_FRAME_VALUES // (link.n_rx * link.n_tx))
        super().__init__([Port(link.n_rx * link.n_tx, carriers)], [])
        self._shape = (link.n_rx, link.n_tx) if carriers == 1 else (carriers, link.n_rx, link.n_tx)
        self._recorder = Recorder(checked_output(file), record_type(self._shape))
        self._keep_old = False

    def frames(self) -> int:
        """How many frames have been written."""
        return self._recorder.count

    def abandon(self) -> None:
        """From now on, leave an existing file as it is: the frames stay in the partial file.

        That also holds for later runs.
        """
        self._keep_old = True

    def _started(self) -> None:
        super()._started()
        claim_output(self, self._recorder.path)

    def _process(self, frames: list[Array], tags: list[list[Tag]], connected: int) -> None:
        link, count = self._link, len(frames[0])
        records = np.zeros(count, record_type(self._shape))
        records["version"], records["rx_fraction"] = VERSION, np.nan
        records["frame"] = self._frames_read + np.arange(count)
        matrices = frames[0].reshape(count, -1, link.n_tx, link.n_rx).swapaxes(2, 3)  # from vec(Ĥ)
        records["H"] = matrices.reshape(count, *self._shape)
        for tag in tags[0]:
            if pmt.eq(tag.key, FRAME_START) and pmt.is_integer(tag.value):
                records["frame"][tag.frame] = pmt.to_long(tag.value)
            elif pmt.eq(tag.key, RX_TIME):
                with self._refusing("a malformed rx_time tag"):
                    seconds, fraction = time_from_pmt(tag.value)
                    records["rx_seconds"][tag.frame] = seconds
                    records["rx_fraction"][tag.frame] = fraction
        self._recorder.append(records)

    def _stopped(self) -> None:
        release_output(self)
        # What a failure has cut short does not take the place of an earlier recording.
        cut_short = self._flowgraph_has_failed() and self._recorder.would_replace
        if self._keep_old or self._has_failed or cut_short:
            if (partial := self._recorder.abandon()) and cut_short:
                self._warn(f"{self._recorder.path} stays as it was; the new frames are in {partial}")
        else:
            self._recorder.finish()

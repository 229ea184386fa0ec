"""Writing estimates to a file."""

from __future__ import annotations

import numpy as np
import pmt

from peach_mimo import Frame, Link, checks
from peach_mimo.files.atomic import PathLike
from peach_mimo.files.recorder import Recorder
from peach_mimo.files.records import estimate_record, set_radio
from peach_mimo.frames import Array
from peach_mimo.model.link import checked_link
from peach_mimo.waveforms.frame import checked_frame
from peach_mimo.waveforms.layout import carrier_frequencies

from ..base.block import FRAME_START, RX_FREQ, RX_RATE, RX_TIME, HoldsLink, Port
from ..base.framed import FramedBlock, Tag
from ..base.inputs import checked_output, claim_output, release_output
from ..base.messages import time_from_pmt
from ..base.searching import SAMPLE_OFFSET


class estimate_sink(HoldsLink, FramedBlock):
    """Records estimates with their times and frequencies. docs/formats.md describes the fields.

    link      gives the number of antennas, and without a `frame` that of the users
    file      a .npy, .npz or .mat file
    carriers  without a `frame`, the estimates in one. Their frequencies are then not known
    frame     the receiver's, which gives the users, the carriers and their frequencies

    in  vec(Ĥ), one item a carrier. The tags `frame_start`, `sample_offset` and `rx_time` give a frame's
        number, place and time; `rx_rate` and `rx_freq` the sample rate and centre frequency from there on

    Frames are on disk as soon as they arrive. An existing file is replaced only when the flowgraph stops;
    until then, and for .npz and .mat, they go to NAME.*.partial.npy.
    """

    def __init__(self, link: Link, file: PathLike, carriers: int = 1, *, frame: Frame | None = None) -> None:
        self._link = checked_link(link)
        self._n_tx = link.n_tx if frame is None else checked_frame(frame, Frame).n_tx
        if not self._n_tx:
            raise ValueError("the frame is a carrier with no users, so its receiver gives no estimates")
        if frame is not None and carriers not in (1, frame.carriers):
            raise ValueError(f"carriers is {carriers}, but the frame has {frame.carriers}; leave it at 1")
        most = checks.MAX_FRAME_VALUES // (link.n_rx * self._n_tx)
        carriers = checks.integer("carriers", carriers if frame is None else frame.carriers, 1, most)
        super().__init__([Port(link.n_rx * self._n_tx, carriers)], [])
        frequencies = np.full(carriers, np.nan) if frame is None else carrier_frequencies(frame)
        self._blank = estimate_record(frequencies, link.n_rx, self._n_tx)
        # An NR frame states both, until the tags do. 0 is unknown.
        self._sample_rate = getattr(frame, "sample_rate", 0.0)
        self._centre_frequency = getattr(frame, "carrier_frequency", 0.0)
        self._recorder = Recorder(checked_output(file), self._blank.dtype)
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
        records = np.repeat(self._blank, len(frames[0]))
        records["frame"] = self._frames_read + np.arange(len(records))
        matrices = frames[0].reshape(len(records), -1, self._n_tx, self._link.n_rx)  # from vec(Ĥ)
        records["H"] = matrices.swapaxes(2, 3).reshape(records["H"].shape)
        set_radio(records, self._sample_rate, self._centre_frequency)
        for tag in tags[0]:
            with self._refusing(f"a malformed {tag.key} tag"):
                self._follow(tag, records[tag.frame :])
        self._recorder.append(records)

    def _follow(self, tag: Tag, records: Array) -> None:
        """Write a tag into the first of the `records`. A radio's setting holds until the next."""
        if pmt.eq(tag.key, FRAME_START) and pmt.is_integer(tag.value):
            records["frame"][0] = pmt.to_long(tag.value)
        elif pmt.eq(tag.key, SAMPLE_OFFSET) and pmt.is_integer(tag.value):
            records["sample_offset"][0] = pmt.to_long(tag.value)
        elif pmt.eq(tag.key, RX_TIME):
            records["rx_seconds"][0], records["rx_fraction"][0] = time_from_pmt(tag.value)
        elif pmt.eq(tag.key, RX_RATE) and pmt.to_python(tag.value) != self._sample_rate:
            self._sample_rate = checks.number("rx_rate", pmt.to_python(tag.value), 0)
            set_radio(records, self._sample_rate, self._centre_frequency)
        elif pmt.eq(tag.key, RX_FREQ):
            self._centre_frequency = checks.number("rx_freq", pmt.to_python(tag.value))
            set_radio(records, self._sample_rate, self._centre_frequency)

    def _stopped(self) -> None:
        release_output(self)
        # What a failure has cut short does not take the place of an earlier recording.
        cut_short = self._flowgraph_has_failed() and self._recorder.would_replace
        if self._keep_old or self._has_failed or cut_short:
            if (partial := self._recorder.abandon()) and cut_short:
                self._warn(f"{self._recorder.path} stays as it was; the new frames are in {partial}")
        else:
            self._recorder.finish()

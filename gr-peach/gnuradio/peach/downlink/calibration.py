"""Reciprocity calibration: sending an array's sounding, and solving for the coefficients."""

from __future__ import annotations

import numpy as np
import pmt

from peach_mimo import ArraySounding, OFDMFrame, save_calibration
from peach_mimo.downlink.calibration import coefficients, dead_antennas
from peach_mimo.files.atomic import PathLike
from peach_mimo.frames import Array

from ..base.block import Port
from ..base.draining import PausingSource
from ..base.framed import BufferedBlock, FramedBlock, Tag
from ..base.inputs import checked_output, claim_output, release_output
from ..base.messages import dictionary

CALIBRATION = pmt.intern("calibration")


class sounding_source(PausingSource, BufferedBlock):
    """Sends a `peach_mimo.ArraySounding`: each antenna in turn, and then silence.

    frame      the `OFDMFrame` whose carriers are calibrated
    n_rx       the number of antennas
    max_delay  samples of silence at the end: the longest delay on the way to the `reciprocity_calibrator`
    peak       the magnitude of the largest sample
    repeat     whether to send soundings without end. Otherwise the stream ends after one

    out  samples, vlen n_rx
    """

    def __init__(
        self, frame: OFDMFrame, n_rx: int, max_delay: int = 512, peak: float = 1.0, repeat: bool = False
    ) -> None:
        sounding = ArraySounding(frame, n_rx, max_delay, peak)
        super().__init__([], [Port(sounding.n_rx)])
        self._samples, self._repeat = sounding.samples(), repeat

    def _started(self) -> None:
        if self._queues:  # A part of a sounding is of no use, so one that was cut short begins again.
            self._exhausted = False
        super()._started()

    def _step(self, inputs: list[Array], connected: int) -> list[int]:
        if not self._is_paused:
            self._send([self._samples])
            self._exhausted = not self._repeat
        return []


class reciprocity_calibrator(FramedBlock):
    """Turns each sounding that the array receives into the coefficients of `reciprocity_calibration`.

    frame      that of the `sounding_source`
    n_rx       the number of antennas
    max_delay  that of the `sounding_source`
    file       if given, each calibration replaces this file, for `peach_mimo.load_calibration`

    in        samples, vlen n_rx, from the start of the first sounding on
    messages  out `calibration`: a dictionary with `coefficients`, complex64, (carriers, n_rx)

    A sounding that gives no calibration is logged with the cause. Nothing is then published or saved.
    """

    def __init__(self, frame: OFDMFrame, n_rx: int, max_delay: int = 512, file: PathLike = "") -> None:
        sounding = ArraySounding(frame, n_rx, max_delay)
        super().__init__([Port(sounding.n_rx, sounding.length)], [])
        self._sounding, self._file = sounding, checked_output(file) if file else None
        self._calibrations, self._last_warning = 0, ""
        self.message_port_register_out(CALIBRATION)

    def calibrations(self) -> int:
        """How many soundings have given a calibration."""
        return self._calibrations

    def _started(self) -> None:
        super()._started()
        if self._file:
            claim_output(self, self._file)

    def _stopped(self) -> None:
        release_output(self)

    def _process(self, frames: list[Array], tags: list[list[Tag]], connected: int) -> None:
        for samples in frames[0]:
            warning = self._calibrate(samples)
            if warning and warning != self._last_warning:  # A lasting fault is logged once.
                self._warn(warning)
            self._last_warning = warning

    def _calibrate(self, samples: Array) -> str:
        """Solve, publish and save. Returns a warning, or "" if all went well."""
        try:
            c = coefficients(self._sounding.measure(samples)).astype(np.complex64)
        except ValueError as error:
            return f"the calibration failed: {error}"
        self._calibrations += 1
        self.message_port_pub(CALIBRATION, dictionary({"coefficients": c}))
        if self._file:
            try:
                save_calibration(self._file, c)
            except (OSError, ValueError) as error:
                return f"the calibration is published, but could not be saved: {error}"
        return dead_antennas(c)

    def _stream_ended(self) -> None:
        if not self._frames_read:
            self._warn(
                f"no calibration: the stream ended within a sounding of {self._sounding.length} samples"
            )

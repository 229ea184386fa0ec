"""Sending PDUs on beams."""

from __future__ import annotations

import time
from collections import deque
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pmt
from numpy.typing import ArrayLike

import peach_mimo as pm
from peach_mimo import checks
from peach_mimo.downlink.transmitter import MAX_AGE, MAX_WAITING
from peach_mimo.files.atomic import PathLike
from peach_mimo.frames import Array

from ..base.block import FRAME_START, RX_TIME, SYSTEM, Port
from ..base.framed import BufferedBlock, Tag
from ..base.inputs import note_inputs
from ..base.messages import _from_pmt, pdu_bytes, time_from_pmt, time_to_pmt, user_ports
from ..framing.bursts import TX_EOB, TX_SOB, TX_TIME
from ..receivers.predicting import CHANNELS
from .calibration import CALIBRATION

# Of channels that wait for the output. Messages have no way to hold their sender back.
_BACKLOG_BYTES = 2**28
_HELD_FRAMES = 100  # that wait for a first calibration, whose sounding starts with the flowgraph
_GRACE_SECONDS = 2.0  # without a message, after which a port that has never had one counts as unconnected


class _Burst(NamedTuple):
    """A frame that is yet to be made."""

    start: int  # in the uplink's samples
    H: Array
    error_variance: Array
    age: Array
    rx_time: tuple[int, float] | None  # of its middle


class precoding_transmitter(BufferedBlock):
    """`peach_mimo.PrecodingTransmitter` as a block: one frame for each of a receiver's messages `channels`.

    frame        an `OFDMFrame` with a `code_rate`. User k receives it as `frame.for_user(k)`
    n_rx         the number of antennas
    sample_rate  in Hz, for `tx_time`; 0 means unknown
    calibration  a file of `peach_mimo.save_calibration`, to use until a message replaces it
    calibrate    True sends only with a calibration, False takes the radios for reciprocal, and None uses a
                 calibration if there is one
    zeros        whether zeros fill the time between frames, so that the stream keeps the uplink's sample
                 count. A radio needs none, since it follows the tags

    method, noise, power, limit, shares, degree  as for `peach_mimo.Precoder`. No sample is above `power`
    max_age, max_waiting                         as for `peach_mimo.PrecodingTransmitter`

    messages  in `in0`, `in1` …, or `in` for a single user: PDUs of bytes. In `channels`: from a receiver. In
              `calibration`: from a `reciprocity_calibrator`
    out       samples, vlen n_rx. Each frame is centred on its message's `sample_offset`, and has the tags
              `frame_start`, `tx_sob` and `tx_eob`, and `tx_time` if the message has an `rx_time`

    The stream ends once the sources of all messages have ended.
    """

    def __init__(
        self,
        frame: pm.OFDMFrame,
        n_rx: int,
        method: str = "rzf",
        *,
        noise: float = 0.1,
        power: float = 1.0,
        limit: str = "sum",
        shares: ArrayLike | None = None,
        degree: int = 3,
        sample_rate: float = 0.0,
        calibration: PathLike = "",
        calibrate: bool | None = None,
        zeros: bool = True,
        max_age: float = MAX_AGE,
        max_waiting: int = MAX_WAITING,
    ) -> None:
        precoder = pm.Precoder(method, noise=noise, power=power, limit=limit, shares=shares, degree=degree)
        transmitter = pm.PrecodingTransmitter(
            frame, n_rx, precoder, max_age=max_age, max_waiting=max_waiting, warn=self._warn
        )
        super().__init__([], [Port(int(n_rx))])
        self._transmitter, self._frame, self._n_rx = transmitter, frame, int(n_rx)
        self._rate, self._zeros = checks.number("sample_rate", sample_rate, 0), zeros
        self._calibration = self._checked(pm.load_calibration(calibration)) if calibration else None
        note_inputs(self, [calibration] if calibration else [])
        self._calibrate = calibrate
        self._bursts: deque[_Burst] = deque()
        self._position, self._late, self._refused = 0, 0, 0
        self._senders: set[str] = set()  # the ports that are wired, or have had a message
        self._sources_ended, self._heard_at = 0, 0.0

        handlers = [partial(self._queue, user) for user in range(frame.n_tx)]
        handlers += [self._take_channels, self._take_calibration]  # type: ignore[list-item]
        for port, handler in zip(
            [*user_ports("in", frame.n_tx), CHANNELS, CALIBRATION], handlers, strict=True
        ):
            self._listen(port, partial(self._take, str(port), handler))
        self._listen(SYSTEM, self._source_ended)  # GNU Radio's own would end this block with the first.

    def frames(self) -> int:
        """How many frames have been made."""
        return self._transmitter.frames

    def late_frames(self) -> int:
        """How many were skipped since their time had passed, or 256 MiB of later channels were waiting."""
        return self._late

    def refused_pdus(self) -> int:
        """How many messages were no PDU of bytes, or found `max_waiting` reached."""
        return self._refused

    def waiting_bytes(self) -> list[int]:
        """For each user, the bytes that are still to be sent, with 4 for each packet's length."""
        return self._transmitter.waiting

    def set_calibrate(self, calibrate: bool | None) -> None:
        """Use the calibration from the next frame on, or leave it out."""
        self._calibrate = calibrate

    def _started(self) -> None:
        super()._started()
        self._sources_ended, self._exhausted, self._heard_at = 0, False, time.monotonic()
        self._senders = self._run.fed_message_ports(self) if self._run else {str(CHANNELS)}

    def _take(self, port: str, handler: Any, message: Any) -> None:
        self._senders.add(port)
        self._heard_at = time.monotonic()
        try:
            handler(message)
        except (ValueError, TypeError, IndexError, RuntimeError) as error:
            self._refused += port.startswith("in")
            self._warn(f"ignored a message on {port}: {error}", once=port)

    def _queue(self, user: int, message: Any) -> None:
        self._transmitter.send(user, pdu_bytes(message))

    def _take_calibration(self, message: Any) -> None:
        self._calibration = self._checked(_field(message, "coefficients"))

    def _checked(self, calibration: Array) -> Array:
        if calibration.shape not in ((self._n_rx,), (self._frame.carriers, self._n_rx)):
            raise ValueError(
                f"the calibration has shape {calibration.shape}, and is not for {self._n_rx} antennas on "
                f"{self._frame.carriers} carriers"
            )
        return calibration

    def _take_channels(self, message: Any) -> None:
        H, errors, age = (_field(message, name) for name in ("H", "error_variance", "age"))
        carriers, n_tx = self._frame.carriers, self._frame.n_tx
        if (H.shape, errors.shape, age.shape) != ((carriers, self._n_rx, n_tx), (carriers, n_tx), (n_tx,)):
            raise ValueError(
                f"its channels, {H.shape}, are not those of {carriers} carriers, {self._n_rx} antennas and "
                f"{n_tx} users; give the receiver a frame with the same carriers and users"
            )
        middle = checks.integer("sample_offset", _field(message, "sample_offset").item(), 0, 2**62)
        stamp = pmt.dict_ref(message, RX_TIME, pmt.PMT_NIL)
        rx_time = None if pmt.is_null(stamp) else time_from_pmt(stamp)
        self._bursts.append(_Burst(middle - self._frame.length // 2, H, errors, age.real, rx_time))
        if (len(self._bursts) - 1) * H.nbytes > _BACKLOG_BYTES:
            self._skip("the output is not taken as fast as the channels come")

    def _skip(self, reason: str) -> None:
        self._bursts.popleft()
        self._late += 1
        self._warn(f"skipped a frame, and late_frames() counts them: {reason}", once=reason)

    def _source_ended(self, message: Any) -> None:
        self._sources_ended += 1

    def _finished(self) -> bool:
        """Whether no message can come any more. A program may also post them, with no wire."""
        if self._sources_ended < len(self._senders) or not self.to_basic_block().empty_p():
            return False
        ports = self._frame.n_tx + 2
        return self._sources_ended >= ports or time.monotonic() > self._heard_at + _GRACE_SECONDS

    def _stream_ended(self) -> None:
        if str(CHANNELS) not in self._senders:
            self._warn("nothing was sent; connect the port channels to that of a receiver")
        elif any(waiting := self._transmitter.waiting):
            self._warn(f"the channels have ended while the users still wait for {waiting} bytes")

    def _step(self, inputs: list[Array], connected: int) -> list[int]:
        while self._bursts and self._bursts[0].start < self._position:
            self._skip("it would begin before the last one has ended, as when the receiver's lead is cut")
        if self._bursts and self._calibrate and self._calibration is None:
            # A radio's frames cannot be held back, since their time would pass.
            if self._zeros and len(self._bursts) <= _HELD_FRAMES and not self._finished():
                return []
            self._bursts.clear()
            self._warn("nothing is sent until there is a calibration; the PDUs wait", once="uncalibrated")

        if not self._bursts:
            self._exhausted = self._finished()
            if self._exhausted and self._zeros and self.frames():
                self._send_zeros(self._frame.length)  # They carry the last frame through a channel's delays.
        elif self._zeros and (gap := self._bursts[0].start - self._position):
            self._send_zeros(min(gap, self._buffer_items))
        else:
            self._send_frame(self._bursts.popleft())
        return []

    def _send_zeros(self, count: int) -> None:
        self._send([np.zeros((count, self._n_rx), np.complex64)])
        self._position += count

    def _send_frame(self, burst: _Burst) -> None:
        length = self._frame.length
        tags = [
            Tag(0, 0, FRAME_START, pmt.from_long(self.frames())),
            Tag(0, 0, TX_SOB, pmt.PMT_T),
            Tag(0, length - 1, TX_EOB, pmt.PMT_T),
        ]
        if burst.rx_time and self._rate:
            seconds, fraction = burst.rx_time
            tags.append(Tag(0, 0, TX_TIME, time_to_pmt(seconds, fraction - length // 2 / self._rate)))
        elif burst.rx_time or not self._zeros:
            fix = "give the receiver a stream with rx_time" if self._rate else "give the sample_rate"
            self._warn(f"the frames have no tx_time; {fix}", once="rate")
        calibration = self._calibration if self._calibrate or self._calibrate is None else None
        samples = self._transmitter.next_frame(
            burst.H, burst.error_variance[:, None], age=burst.age, calibration=calibration
        )
        self._send([samples], [tags])
        self._position = burst.start + length


def _field(message: Any, name: str) -> Array:
    value = pmt.dict_ref(message, pmt.intern(name), pmt.PMT_NIL) if pmt.is_dict(message) else pmt.PMT_NIL
    if pmt.is_null(value):
        raise ValueError(f"it is not a dictionary with {name}")
    return checks.numeric(name, _from_pmt(value))

"""Sending PDUs."""

from __future__ import annotations

import time
from collections import deque
from functools import partial
from typing import Any

import numpy as np
import pmt

import peach_mimo as pm
from peach_mimo.frames import Array
from peach_mimo.waveforms.frame import coded
from peach_mimo.waveforms.transmitter import FrameStream

from ..base.block import FRAME_START, SYSTEM, Port
from ..base.framed import BufferedBlock, Tag
from ..base.messages import pdu_bytes, user_ports

TX_SOB, TX_EOB = pmt.intern("tx_sob"), pmt.intern("tx_eob")
_MOST_WAITING_BYTES = 2**29  # for one user. Messages have no way to hold their sender back.
_GRACE_SECONDS = 1.0  # from the start, in which a source that is yet to send keeps the stream from ending


class packet_transmitter(BufferedBlock):
    """Sends each user's PDUs in coded frames. The stream ends once their sources have ended and all is sent.

    frame       an `NRFrame`, or another frame with a `code_rate`
    continuous  whether to send padding while nothing is waiting. Otherwise it sends bursts, with UHD's tags
                `tx_sob` and `tx_eob`, and each closes with a frame of padding and one of silence
    packets     whether PDUs are numbered, split and padded to fit. Otherwise each is one transport block,
                filled up with zeros, and a user with no PDU sends no data

    messages  in `in0`, `in1` …, or `in` for a single user: PDUs of bytes, of any length
    out       samples, vlen n_tx. The first of each frame is tagged `frame_start`
    """

    def __init__(self, frame: pm.Frame, continuous: bool = False, packets: bool = True) -> None:
        self._transmitter = pm.PacketTransmitter(frame) if packets else _TransportBlocks(frame)
        super().__init__([], [Port(frame.n_tx)])
        self._continuous, self._in_burst, self._refused = continuous, False, 0
        self._senders: set[int] = set()  # the users that have had a message
        self._sources_ended, self._start_time = 0, 0.0
        for user, port in enumerate(user_ports("in", frame.n_users)):
            self._listen(port, partial(self._queue, user))
        # GNU Radio's own handler would end this block with the first of its sources.
        self._listen(SYSTEM, self._source_ended)

    def frames(self) -> int:
        """How many frames have been made."""
        return self._transmitter.frames

    def refused_pdus(self) -> int:
        """How many messages were no PDU of bytes, were too long, or found the queue full."""
        return self._refused

    def _started(self) -> None:
        super()._started()
        self._sources_ended, self._exhausted, self._start_time = 0, False, time.monotonic()

    def _queue(self, user: int, message: Any) -> None:
        self._senders.add(user)
        try:
            if self._transmitter.waiting[user] > _MOST_WAITING_BYTES:
                raise ValueError(f"{_MOST_WAITING_BYTES >> 20} MiB are waiting already; send more slowly")
            self._transmitter.send(user, pdu_bytes(message))
        except ValueError as error:
            self._refused += 1
            self._warn(
                f"ignored a message for user {user}: {error}. refused_pdus() counts them", f"user {user}"
            )

    def _source_ended(self, message: Any) -> None:
        self._sources_ended += 1

    def _finished(self) -> bool:
        """Whether no PDU can come any more. A block cannot see which of its ports have a source."""
        known_sources = max(len(self._senders), 1)
        if self._sources_ended < known_sources:
            return False
        if not self.to_basic_block().empty_p():  # Messages are still to be handled.
            return False
        users = len(self._transmitter.waiting)
        return self._sources_ended >= users or time.monotonic() > self._start_time + _GRACE_SECONDS

    def _step(self, inputs: list[Array], connected: int) -> list[int]:
        tags = [Tag(0, 0, FRAME_START, pmt.from_long(self._transmitter.frames))]
        if any(self._transmitter.waiting) or (self._continuous and not self._finished()):
            if not self._in_burst:
                tags.append(Tag(0, 0, TX_SOB, pmt.PMT_T))
            self._send([self._transmitter.next_frame()], [tags])
            self._in_burst = True
        elif self._in_burst:
            samples, self._in_burst = self._transmitter.closing(), False
            self._send([samples], [[*tags, Tag(len(samples) - 1, 0, TX_EOB, pmt.PMT_T)]])
        else:
            self._exhausted = self._finished()
        return []


class _TransportBlocks:
    """A `PacketTransmitter` whose packets are whole payloads."""

    def __init__(self, frame: pm.Frame) -> None:
        self._sizes, self._stream = coded(frame).payload_bytes, FrameStream(frame)
        self._queues: list[deque[bytes]] = [deque() for _ in self._sizes]

    @property
    def frames(self) -> int:
        return self._stream.frames

    @property
    def waiting(self) -> list[int]:
        return np.multiply(self._sizes, list(map(len, self._queues))).tolist()

    def send(self, user: int, data: bytes) -> None:
        if len(data) > self._sizes[user]:
            raise ValueError(f"its {len(data)} bytes do not fit a transport block of {self._sizes[user]}")
        self._queues[user].append(data.ljust(self._sizes[user], b"\0"))

    def next_frame(self) -> Array:
        return self._stream([queue.popleft() if queue else None for queue in self._queues])

    def closing(self) -> Array:
        return self._stream.silence()

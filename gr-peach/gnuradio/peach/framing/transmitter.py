"""Sending PDUs."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable
from functools import partial
from os import PathLike
from typing import Any

import numpy as np
import pmt

import peach_mimo as pm
from peach_mimo import checks
from peach_mimo.frames import Array
from peach_mimo.waveforms.frame import coded
from peach_mimo.waveforms.nr.grants import Grants
from peach_mimo.waveforms.transmitter import FrameStream

from ..base.block import FRAME_START, SYSTEM, Port
from ..base.draining import PausingSource
from ..base.framed import BufferedBlock, Tag
from ..base.grants import GRANTS, GrantReader
from ..base.messages import pdu_bytes, user_ports
from .bursts import TX_EOB, TX_SOB, TX_TIME, BurstTimer
from .scheduled import ScheduledSlots

RNTI = pmt.intern("rnti")
_MOST_WAITING_BYTES = 2**29  # for one user. Messages have no way to hold their sender back.
_GRACE_SECONDS = 1.0  # from the start, in which a source that is yet to send keeps the stream from ending


class packet_transmitter(PausingSource, BufferedBlock):
    """Sends each user's PDUs in coded frames. The stream ends once their sources have ended and all is sent.

    frame       an `NRFrame`, or another frame with a `code_rate`
    continuous  whether to send padding while nothing is waiting. Otherwise it sends bursts, with UHD's tags
                `tx_sob` and `tx_eob`, and each closes with a frame of padding and one of silence
    packets     whether PDUs are numbered, split and padded to fit. Otherwise each is one transport block,
                filled up with zeros, and a user with no PDU sends no data
    scheduled   for NR, whether grants say who sends in each slot, as they always do on a bare carrier. PDUs
                are then transport blocks, and one that is too long goes on in the user's next blocks
    grants      a file of grants to send, as `peach_mimo.load_grants` reads it. That implies `scheduled`

    clock        for timed bursts, a function that gives the radio's time in seconds. Each burst then has a
                 `tx_time`, at which all channels start. With None the radio sends it as it arrives
    sample_rate  in Hz, for timed bursts. With 0 it is the `NRFrame`'s
    lead_time    seconds for a timed burst to reach the radio, which drops one that comes late

    messages  in `in0`, `in1` …, or `in` for a single user: PDUs of bytes, of any length. On a bare carrier
              they may name their `rnti`. In `grants`: a grant with its `slot`, or a whole slot's
    out       samples, vlen n_tx. The first of each frame is tagged `frame_start`
    """

    def __init__(
        self,
        frame: pm.Frame,
        continuous: bool = False,
        packets: bool = True,
        *,
        scheduled: bool = False,
        grants: str | PathLike[str] = "",
        clock: Callable[[], float] | None = None,
        sample_rate: float = 0.0,
        lead_time: float = 0.05,
    ) -> None:
        self._transmitter: pm.PacketTransmitter | _TransportBlocks | ScheduledSlots
        if scheduled or grants or not coded(frame).n_users:
            self._transmitter = ScheduledSlots(frame)
        else:
            self._transmitter = pm.PacketTransmitter(frame) if packets else _TransportBlocks(frame)
        rate = sample_rate or (frame.sample_rate if isinstance(frame, pm.NRFrame) else 0)
        self._timer = None if clock is None else BurstTimer(clock, rate, lead_time)
        super().__init__([], [Port(max(frame.n_tx, 1))])
        self._grants, self._has_file = GrantReader(frame, self._add_grants, self._warn), bool(grants)
        self._is_slot_open = False  # whether more grants may come for the latest slot
        if grants:
            self._grants.read_file(grants, self)
        self._listen(GRANTS, self._take_grants)
        self._continuous, self._in_burst, self._refused = continuous, False, 0
        self._has_begun = False  # whether the radio has been told of this burst's start
        self._senders: set[int] = set()  # the users that have had a message, and −1 for the grants
        self._sources_ended, self._start_time = 0, 0.0
        for user, port in enumerate(user_ports("in", len(self._transmitter.waiting))):
            self._listen(port, partial(self._queue, user))
        # GNU Radio's own handler would end this block with the first of its sources.
        self._listen(SYSTEM, self._source_ended)

    def frames(self) -> int:
        """How many frames have been made."""
        return self._transmitter.frames

    def refused_pdus(self) -> int:
        """How many messages were no PDU of bytes, were too long, or found the queue full."""
        return self._refused

    def skipped_grants(self) -> int:
        """How many grants were malformed, collided with another, or came too late."""
        return self._grants.skipped

    def _add_grants(self, slot: int, grants: Grants, neighbours: Grants | None) -> None:
        if not isinstance(self._transmitter, ScheduledSlots):
            raise ValueError("this transmitter sends its frame's own users; set scheduled=True")
        self._transmitter.add(slot, grants, neighbours)

    def _take_grants(self, message: Any) -> None:
        self._senders.add(-1)
        self._is_slot_open = not self._grants.read_message(message)

    def _started(self) -> None:
        super()._started()
        self._sources_ended, self._exhausted, self._start_time = 0, False, time.monotonic()
        self._has_begun = False  # UHD's sink ends its burst when it stops.
        if self._timer:
            self._timer.clear()

    def _queue(self, user: int, message: Any) -> None:
        self._senders.add(user)
        try:
            if self._transmitter.waiting[user] > _MOST_WAITING_BYTES:
                raise ValueError(f"{_MOST_WAITING_BYTES >> 20} MiB are waiting already; send more slowly")
            if isinstance(self._transmitter, ScheduledSlots):
                self._transmitter.send(user, pdu_bytes(message), _rnti(message))
            else:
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
        ports = (
            len(self._transmitter.waiting) + isinstance(self._transmitter, ScheduledSlots) - self._has_file
        )
        return self._sources_ended >= ports or time.monotonic() > self._start_time + _GRACE_SECONDS

    def _has_a_frame(self) -> bool:
        if not isinstance(slots := self._transmitter, ScheduledSlots):
            return any(slots.waiting) or (self._continuous and not self._finished())
        if not slots.schedule.waiting or self._finished():
            return slots.schedule.waiting > 0
        if self._is_slot_open and slots.schedule.due >= slots.schedule.latest:
            return False
        return self._continuous or any(slots.waiting) or not slots.has_only_new_data()

    def _is_over(self) -> bool:
        """With no frame to send now: whether the burst ends. Scheduled slots are one burst, with no gap."""
        if not isinstance(slots := self._transmitter, ScheduledSlots):
            return True
        return not slots.schedule.waiting and (self._has_file or self._finished())

    def _stream_ended(self) -> None:
        if isinstance(slots := self._transmitter, ScheduledSlots) and any(slots.waiting):
            self._warn(f"the grants have ended with {sum(slots.waiting)} bytes still to send")

    def _step(self, inputs: list[Array], connected: int) -> list[int]:
        number = self._transmitter.frames
        if self._is_paused:
            if self._in_burst and not isinstance(self._transmitter, ScheduledSlots):
                self._send_in_burst(number, self._transmitter.closing(), is_last=True)
        elif self._has_a_frame():
            self._send_in_burst(number, self._transmitter.next_frame(), is_last=False)
        elif self._in_burst and self._is_over():
            self._send_in_burst(number, self._transmitter.closing(), is_last=True)
        elif not self._in_burst and self._is_over():
            self._exhausted = self._has_file or self._finished()
        return []

    def _send_in_burst(self, number: int, samples: Array, is_last: bool) -> None:
        """The clock is read once the samples are made, so that making them takes nothing of the lead time."""
        tags = [Tag(0, 0, FRAME_START, pmt.from_long(number))]
        if not self._has_begun:
            tags.append(Tag(0, 0, TX_SOB, pmt.PMT_T))
            if self._timer:
                tags.append(Tag(0, 0, TX_TIME, self._timer.begin()))
        if is_last:
            tags.append(Tag(0, len(samples) - 1, TX_EOB, pmt.PMT_T))
        if self._timer:
            self._timer.extend(len(samples))
        self._send([samples], [tags])
        self._in_burst = self._has_begun = not is_last


def _rnti(message: Any) -> int | None:
    """The one that a PDU's metadata names."""
    if not (pmt.is_pair(message) and pmt.is_dict(pmt.car(message))):
        return None
    value = pmt.dict_ref(pmt.car(message), RNTI, pmt.PMT_NIL)
    return None if pmt.is_null(value) else checks.integer("its rnti", pmt.to_python(value), 0, 2**16 - 1)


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

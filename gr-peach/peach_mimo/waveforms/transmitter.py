"""Packets onto the air."""

from __future__ import annotations

import numpy as np

from .. import checks
from ..coding.packets import Splitter
from ..copying import Stateful
from ..frames import Array
from .frame import Frame, Payloads, coded


class PacketTransmitter(Stateful):
    """Packets of any length in, and the samples of coded frames out, (samples, n_tx).

    frame  an `NRFrame`, or another frame with a `code_rate`

    Each user's packets are numbered from 0, and are split and padded to fill its payloads. A user with
    nothing to send sends padding.
    """

    def __init__(self, frame: Frame) -> None:
        self._frame, self._splitters = frame, [Splitter(size) for size in coded(frame).payload_bytes]
        self._stream = FrameStream(frame)

    @property
    def frames(self) -> int:
        """How many frames have been made."""
        return self._stream.frames

    @property
    def waiting(self) -> list[int]:
        """For each user, the bytes that are still to be sent, with 4 for each packet's length."""
        return [splitter.waiting for splitter in self._splitters]

    def send(self, user: int, data: bytes | Array) -> None:
        """Queue one packet.

        user  who sends it, counted from 0
        data  its bytes, up to 256 MiB
        """
        user = checks.integer("user", user, 0, len(self._splitters) - 1)
        self._splitters[user].put(checks.byte_string("a packet", data))

    def next_frame(self) -> Array:
        """The samples of one frame, whether or not anything is waiting."""
        return self._stream([splitter.next_payload() for splitter in self._splitters])

    def closing(self) -> Array:
        """What ends a burst: one more frame, whose numbers show a loss at the end, and one of silence.

        The silence carries that frame through the delays of a channel and of the receiver.
        """
        return np.concatenate([self.next_frame(), self._stream.silence()])

    def burst(self) -> Array:
        """The samples of all that is waiting, and then those of `closing`."""
        frames = np.max(np.divide(self.waiting, self._frame.payload_bytes))
        checks.fits("the burst", int(frames) * (self._frame.length + self._frame.silence) * self._frame.n_tx)
        parts = []
        while any(self.waiting):
            parts.append(self.next_frame())
        return np.concatenate([*parts, self.closing()])

    def __repr__(self) -> str:
        return f"PacketTransmitter({self._frame}, {sum(self.waiting)} bytes waiting)"


class FrameStream:
    """The samples of one frame after another, for payloads. NR's slots count on with the `frames`."""

    def __init__(self, frame: Frame) -> None:
        self._frame, self.frames = frame, 0

    def __call__(self, payloads: Payloads) -> Array:
        samples = self._frame.modulate(self._frame.encode(payloads)[None], self.frames)[0]
        self.frames += 1
        return samples

    def silence(self) -> Array:
        """Zeros in the place of the next frame, which counts as made."""
        return 0 * self([None] * self._frame.n_users)

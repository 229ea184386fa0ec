"""Packets of any length, carried in the payloads of coded frames. docs/formats.md has the layout.

A payload is a header, then pieces of consecutive packets, each after its packet's length, and then zeros.
Only the first piece can be the rest of a packet, and only the last can leave its packet unfinished.
"""

from __future__ import annotations

import struct
import zlib
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

from .. import checks

_MARK = 0xA1  # the layout's version, 1, behind a pattern that tells it from an empty or a foreign payload
# The mark; the first packet's number; how many of its bytes were sent before; and their CRC-32. Without that,
# a sender that starts again could have the halves of two packets joined.
_HEADER = struct.Struct(">BIII")
_LENGTH = struct.Struct(">I")  # of the whole packet, plus 1. Padding reads as 0.
_NUMBERS = 2**32  # Sequence numbers are sent modulo this.
SMALLEST_PAYLOAD = _HEADER.size + _LENGTH.size + 1
LONGEST_PACKET = 2**28  # bytes; it bounds what a receiver holds


@dataclass(frozen=True)
class Packet:
    """One packet that has arrived whole.

    user      who sent it, counted from 0
    sequence  its number among that user's packets, from 0
    data      its bytes
    sinr_db   of the worst frame that carried some of it
    """

    user: int
    sequence: int
    data: bytes
    sinr_db: float

    def __repr__(self) -> str:
        return f"Packet({self.sequence} of user {self.user}, {len(self.data)} bytes, {self.sinr_db:.1f} dB)"


class Splitter:
    """Cuts one user's packets into payloads of `size` bytes. `waiting` counts the bytes still to send."""

    def __init__(self, size: int) -> None:
        if size < SMALLEST_PAYLOAD:
            raise ValueError(
                f"a payload of {size} bytes is too short for packets, which need {SMALLEST_PAYLOAD}; "
                "give the user more symbols or a higher rate"
            )
        self._size = size
        self._queue: deque[bytes] = deque()
        self._sequence = 0  # the number of the first packet in the queue
        self._sent = 0  # how many of its bytes have gone
        self._crc = 0  # and their CRC-32
        self.waiting = 0

    def put(self, packet: bytes) -> None:
        checks.integer("the length of a packet in bytes", len(packet), 0, LONGEST_PACKET)
        self._queue.append(packet)
        self.waiting += _LENGTH.size + len(packet)

    def next_payload(self) -> bytes:
        """With nothing to send it still has the next number, so that the receiver sees a gap at the end."""
        payload = bytearray(_HEADER.pack(_MARK, self._sequence % _NUMBERS, self._sent, self._crc))
        while self._queue and (room := self._size - len(payload) - _LENGTH.size) > 0:
            piece = self._queue[0][self._sent : self._sent + room]
            payload += _LENGTH.pack(len(self._queue[0]) + 1) + piece
            self._sent += len(piece)
            self.waiting -= len(piece)
            self._crc = zlib.crc32(piece, self._crc)
            if self._sent == len(self._queue[0]):
                self._queue.popleft()
                self._sequence += 1
                self._sent = self._crc = 0
                self.waiting -= _LENGTH.size
        return bytes(payload.ljust(self._size, b"\0"))


@dataclass(frozen=True)
class _Payload:
    number: int  # of the first packet, modulo 2³²
    offset: int  # how many of that packet's bytes were sent before
    crc: int  # of those bytes
    pieces: Sequence[tuple[int, bytes]]  # each with the length of its whole packet


class Joiner:
    """Puts one user's packets together again, and counts those `delivered` and `lost`.

    The numbers show what was lost, counted from 0. If they go back, the sender has started again.
    """

    def __init__(self, user: int) -> None:
        self._user = user
        self._next = 0  # All packets before this one are delivered, or counted as lost.
        self._expected = 0, 0  # the sequence number and the offset at which the latest payload ended
        self._held = bytearray()  # the beginning of an unfinished packet
        self._crc, self._sinr_db = 0, float("inf")  # of what is held
        self.delivered = self.lost = 0

    def __call__(self, payload: bytes, sinr_db: float) -> list[Packet]:
        """The packets that end in this payload. One that is not in our layout raises ValueError."""
        parsed = _parse(payload)
        sequence, offset = self._unwrapped(parsed.number), parsed.offset
        self._check_continuity((sequence, offset), parsed.crc)
        packets = []
        for length, piece in parsed.pieces:
            if offset == len(self._held):  # Otherwise the packet's beginning is lost, and the piece useless.
                self._hold(piece, sinr_db)
            if len(self._held) == length:
                self._lose_up_to(sequence)
                packets.append(Packet(self._user, sequence, bytes(self._held), self._sinr_db))
                self._next = sequence + 1
                self.delivered += 1
            offset += len(piece)
            if offset == length:
                sequence, offset, self._held = sequence + 1, 0, bytearray()
        unfinished_is_lost = offset != len(self._held)
        self._lose_up_to(sequence + 1 if unfinished_is_lost else sequence)
        self._expected = sequence, offset
        return packets

    def _unwrapped(self, number: int) -> int:
        """The sequence number nearest to the expected one that is `number` modulo 2³², and not negative."""
        expected = self._expected[0]
        ahead = (number - expected + _NUMBERS // 2) % _NUMBERS - _NUMBERS // 2
        return max(expected + ahead, number)

    def _check_continuity(self, start: tuple[int, int], crc: int) -> None:
        """Drop what is held, unless a payload with this sequence number, offset and CRC continues it."""
        other_bytes_came_before = start == self._expected and self._held and crc != self._crc
        sender_has_restarted = start < self._expected or other_bytes_came_before
        if sender_has_restarted:
            self.lost += bool(self._held)
            self._next = 0
        if sender_has_restarted or start != self._expected:
            self._held = bytearray()

    def _hold(self, piece: bytes, sinr_db: float) -> None:
        if not self._held:
            self._crc, self._sinr_db = 0, sinr_db
        self._crc = zlib.crc32(piece, self._crc)
        self._sinr_db = min(self._sinr_db, sinr_db)
        self._held += piece

    def _lose_up_to(self, sequence: int) -> None:
        """Count the packets before this one that have not been delivered."""
        if sequence > self._next:
            self.lost += sequence - self._next
            self._next = sequence


def _parse(payload: bytes) -> _Payload:
    if len(payload) < SMALLEST_PAYLOAD or payload[0] != _MARK:
        raise ValueError("the payload does not hold packets in the layout of this release")
    _, number, first_offset, crc = _HEADER.unpack_from(payload)
    at, offset, pieces = _HEADER.size, first_offset, []
    while at + _LENGTH.size < len(payload):
        length = _LENGTH.unpack_from(payload, at)[0] - 1
        if length < 0:  # The padding begins.
            break
        if not offset <= length <= LONGEST_PACKET:
            raise ValueError(
                f"the payload names a packet of {length} bytes, with {offset} of them sent before"
            )
        at += _LENGTH.size
        piece = payload[at : at + length - offset]
        pieces.append((length, piece))
        at, offset = at + len(piece), 0
    return _Payload(number, first_offset, crc, pieces)

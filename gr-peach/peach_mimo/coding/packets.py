"""Packets of any length, carried in the payloads of coded frames. docs/formats.md has the layout."""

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
_NUMBERS = 2**32
SMALLEST_PAYLOAD = _HEADER.size + _LENGTH.size + 1
LONGEST_PACKET = 2**28


@dataclass(frozen=True)
class Packet:
    """`user` and `sequence` count from 0. `sinr_db` is that of the worst frame that carried some of it."""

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
        self._size, self._sequence, self._sent, self.waiting = size, 0, 0, 0
        self._queue: deque[bytes] = deque()
        self._crc = 0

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
            self._sent, self.waiting = self._sent + len(piece), self.waiting - len(piece)
            self._crc = zlib.crc32(piece, self._crc)
            if self._sent == len(self._queue[0]):
                self._queue.popleft()
                self._crc = 0
                self._sequence, self._sent, self.waiting = self._sequence + 1, 0, self.waiting - _LENGTH.size
        return bytes(payload.ljust(self._size, b"\0"))


class Joiner:
    """Puts one user's packets together again, and counts those `delivered` and `lost`.

    The numbers show what was lost, counted from 0. If they go back, the sender has started again.
    """

    def __init__(self, user: int) -> None:
        self._user, self._next = user, 0  # All packets before the next are delivered or counted.
        self._position = 0, 0  # the number and the bytes that the latest payload ended at
        self._held, self._crc, self._sinr_db = bytearray(), 0, float("inf")
        self.delivered = self.lost = 0

    def __call__(self, payload: bytes, sinr_db: float) -> list[Packet]:
        """The packets that end in this payload. One that is not in our layout raises ValueError."""
        number, before, crc, pieces = _parse(payload)
        ahead = (number - self._position[0] + _NUMBERS // 2) % _NUMBERS - _NUMBERS // 2
        sequence, packets = max(self._position[0] + ahead, number), []
        if (sequence, before) < self._position or (
            (sequence, before) == self._position and self._held and crc != self._crc
        ):
            self.lost += bool(self._held)
            self._next, self._held = 0, bytearray()
        if (sequence, before) != self._position:
            self._held = bytearray()
        for length, piece in pieces:
            if before == len(self._held):
                self._sinr_db = min(self._sinr_db, sinr_db) if before else sinr_db
                self._crc = zlib.crc32(piece, self._crc if before else 0)
                self._held += piece
            if len(self._held) == length:
                self._lose_up_to(sequence)
                packets.append(Packet(self._user, sequence, bytes(self._held), self._sinr_db))
                self._next, self.delivered = sequence + 1, self.delivered + 1
            before += len(piece)
            if before == length:
                sequence, before, self._held = sequence + 1, 0, bytearray()
        self._lose_up_to(sequence + (before != len(self._held)))
        self._position = sequence, before
        return packets

    def _lose_up_to(self, sequence: int) -> None:
        self.lost, self._next = self.lost + max(sequence - self._next, 0), max(sequence, self._next)


def _parse(payload: bytes) -> tuple[int, int, int, Sequence[tuple[int, bytes]]]:
    """The header's three numbers, and each piece with the length of its whole packet."""
    if len(payload) < SMALLEST_PAYLOAD or payload[0] != _MARK:
        raise ValueError("the payload does not hold packets in the layout of this release")
    _, number, first_before, crc = _HEADER.unpack_from(payload)
    at, before, pieces = _HEADER.size, first_before, []
    while at + _LENGTH.size < len(payload) and (length := _LENGTH.unpack_from(payload, at)[0] - 1) >= 0:
        if not before <= length <= LONGEST_PACKET:
            raise ValueError(
                f"the payload names a packet of {length} bytes, with {before} of them sent before"
            )
        piece = payload[at + _LENGTH.size : at + _LENGTH.size + length - before]
        pieces.append((length, piece))
        at, before = at + _LENGTH.size + len(piece), 0
    return number, first_before, crc, pieces

"""What a receiver's window shows: the latest frames, and each user's counts. It needs no Qt."""

from __future__ import annotations

import threading
from collections import deque
from dataclasses import dataclass, field

import numpy as np

from peach_mimo import Frame
from peach_mimo.frames import Array
from peach_mimo.plot import thinned

_SINR_FRAMES = 200  # along the SINR plot
_SYMBOLS = 600  # in each constellation; drawing takes time in proportion
_CHANNELS = 4  # frames in the picture of angle and delay, which evens out their fading


@dataclass(frozen=True)
class Snapshot:
    """The state after some frame. Arrays and lists run over the users, unless a shape says otherwise."""

    frames: int  # so far
    symbols: list[Array]  # the latest ones; none for a user that was absent from the last frame
    sinr_db: Array  # (frames, users), the latest last; NaN where a user was absent or it is unknown
    present: Array  # in how many frames
    decoded: Array  # in how many frames
    packets: Array  # how many were delivered
    lost_packets: Array  # how many are missing from their sequence
    channels: list[Array]  # the latest finite estimates, each (carriers, n_rx, n_tx)
    status: dict[str, float] = field(default_factory=dict)  # the latest `load` and `lost_samples`, if known


class History:
    """The block's thread adds to it, and the window's takes snapshots. Its memory is bounded."""

    def __init__(self, frame: Frame) -> None:
        self._places, self._lock, self._frames = frame._places, threading.Lock(), 0
        self._symbols = [np.zeros(0, np.complex64) for _ in range(frame.n_users)]
        self._sinr_db: deque[Array] = deque(maxlen=_SINR_FRAMES)
        self._channels: deque[Array] = deque(maxlen=_CHANNELS)
        self._present, self._decoded, self._packets, self._lost = np.zeros((4, frame.n_users), int)
        self._next_sequence = [0] * frame.n_users
        self.status: dict[str, float] = {}

    def add_frames(self, symbols: Array, sinr_db: Array, present: Array, decoded: Array) -> None:
        """Take in a batch: `symbols` is (frames, data_length, n_tx), and the others are (frames, users)."""
        with self._lock:
            self._frames += len(symbols)
            self._sinr_db.extend(np.where(present, sinr_db, np.nan))
            self._present += present.sum(0)
            self._decoded += decoded.sum(0)
            for user, place in enumerate(self._places):
                picked = thinned(symbols[-1][place].ravel(), _SYMBOLS)
                # Short frames add up to a constellation, and a long one replaces it.
                latest = np.concatenate([self._symbols[user], picked[np.isfinite(picked)]])
                self._symbols[user] = latest[-_SYMBOLS:] if present[-1, user] else latest[:0]

    def add_channels(self, channels: Array) -> None:
        """Take in a batch of estimates, (frames, carriers, n_rx, n_tx)."""
        usable = [each.copy() for each in channels[-_CHANNELS:] if np.isfinite(each).all() and each.any()]
        with self._lock:
            self._channels.extend(usable)

    def add_packet(self, user: int, sequence: int) -> None:
        with self._lock:
            self._packets[user] += 1
            # A lower number than is due means that the transmitter has started again.
            self._lost[user] += max(sequence - self._next_sequence[user], 0) if self._packets[user] > 1 else 0
            self._next_sequence[user] = sequence + 1

    def snapshot(self) -> Snapshot:
        with self._lock:
            return Snapshot(
                frames=self._frames,
                symbols=list(self._symbols),
                sinr_db=np.array(self._sinr_db).reshape(-1, len(self._symbols)),
                present=self._present.copy(),
                decoded=self._decoded.copy(),
                packets=self._packets.copy(),
                lost_packets=self._lost.copy(),
                channels=list(self._channels),
                status=self.status.copy(),
            )


def side_by_side(users: list[Snapshot], channels: list[Array]) -> Snapshot:
    """One snapshot of single users' receivers, with their latest frames aligned, and these `channels`."""
    sinr_db = np.full((max(len(user.sinr_db) for user in users), len(users)), np.nan)
    for column, user in zip(sinr_db.T, users, strict=True):
        column[len(column) - len(user.sinr_db) :] = user.sinr_db[:, 0]
    counts = {
        name: np.concatenate([getattr(user, name) for user in users])
        for name in ("present", "decoded", "packets", "lost_packets")
    }
    frames, symbols = max(user.frames for user in users), [user.symbols[0] for user in users]
    return Snapshot(frames=frames, symbols=symbols, sinr_db=sinr_db, channels=channels, **counts)

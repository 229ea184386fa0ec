"""Packets onto the downlink's beams."""

from __future__ import annotations

import warnings
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..coding.packets import Splitter
from ..copying import Stateful
from ..frames import Array
from ..waveforms.frame import checked_frame, coded
from ..waveforms.ofdm import OFDMFrame
from .precoder import Precoder

MAX_AGE = 100_000  # samples
MAX_WAITING = 2**26  # bytes


class PrecodingTransmitter(Stateful):
    """Each user's packets and channel in, and what each antenna sends out.

    The array sends W s on each carrier, where s is the whole `frame`: preamble, training, pilot tones and
    data. User k receives it with one antenna as `frame.for_user(k)`. Each user has its own pilots and
    scrambling, so another's payload fails its CRC.

    No sample is above the precoder's `power`: a frame whose peak would be is scaled down as a whole.

    frame        an `OFDMFrame` with a `code_rate`, for all users, on the carriers of their channels
    n_rx         the number of antennas
    precoder     a `Precoder`; by default regularized zero forcing at a total power of 1
    max_age      samples since a user's last pilots, beyond which its channel is too old
    max_waiting  the most bytes that may wait for one user
    warn         is called with the text of each warning

    A user whose channel is missing or too old gets no power, and one warning. Its packets wait. A user with a
    channel and nothing to send gets padding. Further attributes:

    frames  how many frames have been made
    served  which users had power in the last of them, (n_tx,)
    """

    def __init__(
        self,
        frame: OFDMFrame,
        n_rx: int,
        precoder: Precoder | None = None,
        *,
        max_age: float = MAX_AGE,
        max_waiting: int = MAX_WAITING,
        warn: Callable[[str], None] = warnings.warn,
    ) -> None:
        self._frame: OFDMFrame = checked_frame(frame, OFDMFrame)
        self._splitters = [Splitter(size) for size in coded(frame).payload_bytes]
        self._n_rx = checks.integer("n_rx", n_rx, 1, checks.MAX_RX)
        frame.check_size(self._n_rx)
        if not isinstance(precoder, Precoder | None):
            raise TypeError(f'precoder must be a Precoder, such as Precoder("zf"), not {precoder!r}')
        self._precoder = precoder or Precoder()
        self._precoder.check_size(self._n_rx, frame.n_tx)
        self._max_age = checks.number("max_age", max_age, 0)
        self._max_waiting = checks.integer("max_waiting", max_waiting, 1, checks.MAX_ARRAY_BYTES)
        self._warn, self._warned = warn, np.zeros(frame.n_tx, bool)
        self.frames, self.served = 0, np.zeros(frame.n_tx, bool)

    @property
    def waiting(self) -> list[int]:
        """For each user, the bytes that are still to be sent, with 4 for each packet's length."""
        return [splitter.waiting for splitter in self._splitters]

    def send(self, user: int, data: bytes | Array) -> None:
        """Queue one packet, or raise ValueError if more than `max_waiting` bytes would then wait.

        user  who is to receive it, counted from 0
        data  its bytes
        """
        splitter = self._splitters[checks.integer("user", user, 0, len(self._splitters) - 1)]
        packet = checks.byte_string("a packet", data)
        if splitter.waiting + len(packet) > self._max_waiting:
            raise ValueError(
                f"{splitter.waiting} bytes are waiting, and {len(packet)} more would pass max_waiting, "
                f"{self._max_waiting}"
            )
        splitter.put(packet)

    def next_frame(
        self,
        H: ArrayLike,
        error_variance: ArrayLike | None = None,
        *,
        age: ArrayLike = 0,
        calibration: ArrayLike | None = None,
        neighbours: ArrayLike | None = None,
    ) -> Array:
        """The samples of one frame, (length, n_rx), without the frame's silence.

        H               the uplink's channels at the middle of this frame, (carriers, n_rx, n_tx). Each user's
                        may have any phase and delay
        error_variance  of each entry of H, (carriers, 1, n_tx)
        age             the samples since each user's last pilots, (n_tx,)
        calibration     the reciprocity coefficients, (n_rx,) or (carriers, n_rx)
        neighbours      channels that are to receive nothing, (carriers, n_rx, neighbours)
        """
        frame, H, ages = self._frame, checks.numeric("H", H), checks.numeric("age", age)
        if H.shape != (shape := (frame.carriers, self._n_rx, frame.n_tx)):
            raise ValueError(f"H must have shape (carriers, n_rx, n_tx) = {shape}, not {H.shape}")
        if ages.shape not in ((), (frame.n_tx,)):
            raise ValueError(f"age must be one number for each of {frame.n_tx} users, not {ages.shape}")
        fresh = np.where(ages <= self._max_age, H, np.zeros_like(H))
        weights, missing = self._precoder.beams(fresh, error_variance, neighbours, calibration)
        self.served = weights.any(1).all(0)
        self._report(missing.any(0), np.broadcast_to(ages, frame.n_tx))

        turns = zip(self._splitters, self.served, strict=True)
        data = frame.encode([splitter.next_payload() if served else None for splitter, served in turns])
        weights = _without_mean_delay(weights * self.served, frame.active).astype(np.complex64)
        self.frames += 1
        return self._precoder.limit_peaks(frame.precode(data, weights))

    def _report(self, missing: Array, ages: Array) -> None:
        for user in np.flatnonzero(missing & ~self._warned):
            self._warned[user] = True
            cause = (
                "no usable channel on some carriers, where H, its error or the calibration is 0, NaN or Inf"
                if ages[user] <= self._max_age
                else f"no channel estimate from the last {self._max_age:g} samples"
            )
            self._warn(f"user {user} has {cause}, so it gets no power and its packets wait")

    def __repr__(self) -> str:
        return f"PrecodingTransmitter({self._frame}, {self._precoder}, {sum(self.waiting)} bytes waiting)"


def _without_mean_delay(weights: Array, carriers: Array) -> Array:
    """Weights, (carriers, n_rx, n_tx), less each user's mean phase slope over the carriers.

    The slope would shift that user's symbols cyclically, and so lead its receiver to an FFT window that
    reaches past the prefix.
    """
    steps = np.diff(carriers)
    lower = np.flatnonzero(steps == steps.min())
    slopes = np.angle(np.sum(weights[lower + 1] * weights[lower].conj(), (0, 1))) / steps.min()
    return weights * np.exp(-1j * carriers[:, None, None] * slopes)

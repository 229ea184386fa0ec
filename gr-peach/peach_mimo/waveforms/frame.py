"""The layout of a frame on the air."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..coding.constellations import MODULATIONS, bits_per_symbol
from ..coding.transport import TransportCode, payload_bytes
from ..frames import Array
from ..model.link import Link, checked_link, checked_pilots
from .cuts import Cuts

Payloads = Sequence[bytes | None]  # one for each user

_LOWEST_RATE, _HIGHEST_RATE = 0.02, 0.95  # NR's LDPC code cannot be decoded above that.


class Frame(ABC):
    """What transmitter and receiver agree on. Sample batches are (frames, samples, antennas or users).

    pilots         P, (n_tx, n_pilots)
    length         samples in a frame, without the `silence` that follows it
    data_length    data symbols in a frame, for each user
    modulation     the data's constellation, if it is stated
    carriers       how many narrow-band channels the frame is split into, each with `symbols` data symbols
    payload_bytes  in a coded frame, what each of the `n_users` sends; otherwise it is empty
    """

    length: int
    data_length: int
    carriers = 1
    _codes: Sequence[TransportCode] = ()

    def __init__(self, pilots: ArrayLike, symbols: int, silence: int, modulation: str | None = None) -> None:
        self.pilots = checked_pilots(pilots)
        self.n_tx, self.n_pilots = self.pilots.shape
        self.symbols = checks.integer("the number of data symbols", symbols, 1, checks.MAX_DATA_LENGTH)
        self.silence = checks.integer("silence", silence, 0, checks.MAX_DATA_LENGTH)
        self.modulation = None if modulation is None else checks.choice("modulation", modulation, MODULATIONS)

    @property
    def n_users(self) -> int:
        """It is n_tx, unless users have several layers."""
        return len(self._codes) or self.n_tx

    @property
    def payload_bytes(self) -> list[int]:
        return [code.size for code in self._codes]

    @cached_property
    def _layers(self) -> list[slice]:
        """Each user's columns among the n_tx."""
        ends = np.cumsum([0, *([code.layers for code in self._codes] or [1] * self.n_tx)]).tolist()
        return list(map(slice, ends, ends[1:]))

    @cached_property
    def _places(self) -> list[tuple[slice, slice]]:
        """Each user's part of the data, (data_length, n_tx)."""
        lengths = [code.length for code in self._codes] or [self.data_length] * self.n_tx
        return list(zip(map(slice, lengths), self._layers, strict=True))

    def check_size(self, antennas: int) -> None:
        values = (self.length + self.silence) * antennas
        checks.integer(
            "the number of samples in a frame, over all antennas,", values, 1, checks.MAX_FRAME_VALUES
        )

    def _check_batch(self, frames: int, antennas: int) -> None:
        checks.fits(f"the samples of {frames} frames", frames * (self.length + self.silence) * antennas)

    def encode(self, payloads: Payloads) -> Array:
        """Each user's `payload_bytes` to one frame's data, (data_length, n_tx). With None they are zero."""
        codes, data = coded(self)._codes, np.zeros((self.data_length, self.n_tx), np.complex64)
        if isinstance(payloads, bytes | str) or len(payloads) != len(codes):
            raise ValueError(f"payloads must be a list with the bytes of each of {len(codes)} users, or None")
        for user, (code, place, payload) in enumerate(zip(codes, self._places, payloads, strict=True)):
            if payload is None:
                continue
            if len(payload := checks.byte_string("a payload", payload)) != code.size:
                raise ValueError(
                    f"the payload of user {user} must have {code.size} bytes, not {len(payload)}; "
                    "PacketTransmitter takes any length"
                )
            data[place] = code.encode(payload)
        return data

    def _arguments(self) -> dict[str, Any]:
        """Those that build the same frame again."""
        raise NotImplementedError

    def _checked_data(self, data: Array) -> Array:
        if np.shape(data)[1:] != (self.data_length, self.n_tx):
            raise ValueError(
                f"data must have shape (frames, {self.data_length}, {self.n_tx}), not {np.shape(data)}; "
                "for one frame, give data[None]"
            )
        return data

    @abstractmethod
    def modulate(self, data: Array, number: int = 0) -> Array:
        """Data, (frames, data_length, n_tx), to samples, with the silence. `number` frames came before."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.n_tx} users)"


class TrainedFrame(Frame):
    """A frame that opens with known symbols: a preamble, then the pilots. Data and silence follow.

    For the synchronizer, `sequence` is sent twice in a row at each offset of `known`, and something is sent
    twice at each offset of `repeated`. Echoes may last `spread` samples, and the carrier offset may reach
    `widest_offset` cycles a sample.

    For the estimator, the pilots come `trainings` times. `training_times` and `data_times` say when each
    symbol is sent, as whole numbers in any unit, and `training_centres` and `data_centres` in samples.
    Training has `training_noise` times the noise of the samples.
    """

    sequence: Array
    known: Array
    repeated: Array
    training_times: Array
    data_times: Array
    training_centres: Array
    data_centres: Array
    widest_offset: float
    has_preamble = True
    spread, trainings, training_noise = 0, 1, 1.0
    occupancy = 1.0  # of the band

    def _set_code_rate(self, code_rate: float | None) -> None:
        """Each user then sends one of NR's transport blocks in a frame, scrambled by its number from 1."""
        self.code_rate = code_rate
        if code_rate is None:
            return
        rate = checks.number("code_rate", code_rate, _LOWEST_RATE, _HIGHEST_RATE)
        if self.modulation is None:
            raise ValueError("a frame with a code_rate needs a modulation too")
        size = payload_bytes(self.data_length * bits_per_symbol(self.modulation) * rate, rate)
        self._codes = [
            TransportCode(size, rate, self.modulation, self.data_length, 1, (user + 1) * 2**15)
            for user in range(self.n_tx)
        ]
        if self._codes[0].rate > _HIGHEST_RATE:
            raise ValueError(
                f"with its CRC, a payload of {size} bytes would have the rate {self._codes[0].rate:.3f} in "
                f"this frame, and above {_HIGHEST_RATE} it cannot be decoded; lower code_rate, or send more "
                "symbols"
            )

    def _arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("pilots", "silence", "modulation", "code_rate")}

    def modulate(self, data: Array, number: int = 0) -> Array:
        self._check_batch(len(data), self.n_tx)
        samples = np.zeros((len(data), self.length + self.silence, self.n_tx), np.complex64)
        self._fill(samples[:, : self.length], data)
        return samples

    @abstractmethod
    def _fill(self, samples: Array, data: Array) -> None: ...

    @abstractmethod
    def spectra(self, samples: Array) -> tuple[Array, Array]:
        """Samples to the received training and data, both (frames, symbols, carriers, n_rx)."""

    @abstractmethod
    def received_training(self, cuts: Cuts) -> Array:
        """The first of the `spectra`, for frames that still lie in their stream."""

    @abstractmethod
    def received_data(self, cuts: Cuts) -> Array:
        """Likewise the second."""

    def demodulate(self, samples: Array) -> tuple[Array, Array]:
        """Samples to the first pilots, (frames, carriers, n_pilots, n_rx), and data, (…, symbols, n_rx)."""
        self._check_batch(len(samples), np.shape(samples)[-1])
        training, data = self.spectra(samples)
        return training[:, : self.n_pilots].swapaxes(1, 2), data.swapaxes(1, 2)

    @abstractmethod
    def response(self, taps: Array) -> Array:
        """Channel taps, (frames, taps, n_tx, n_rx), to the channel of each carrier."""


def checked_frame(frame: object, kind: type[Any] = TrainedFrame) -> Any:
    if not isinstance(frame, kind):
        names = "OFDMFrame or SingleCarrierFrame" if kind is TrainedFrame else kind.__name__
        wanted = names if isinstance(frame, Frame) or kind is not TrainedFrame else "Frame"
        raise TypeError(f"frame must be a peach_mimo.{wanted}, not {type(frame).__name__}")
    return frame


def coded(frame: Frame) -> Frame:
    if not checked_frame(frame, Frame).payload_bytes:
        raise ValueError("this frame has no code, and so no payloads; give it a modulation and a code_rate")
    return frame


def check_fit(link: Link, frame: Frame) -> None:
    if checked_link(link).n_tx != checked_frame(frame).n_tx:
        raise ValueError(f"the link has {link.n_tx} transmit antennas, but the frame has {frame.n_tx} users")
    frame.check_size(link.n_rx)


def scrambled(length: int) -> Array:
    """Phases π n³ (√5 − 1): they look random, so no delay or frequency offset resembles another."""
    return np.exp(2j * np.pi * (np.arange(length) ** 3 * (math.sqrt(5) - 1) / 2 % 1))

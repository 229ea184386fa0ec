"""The layout of a frame on the air."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..coding.constellations import MODULATIONS, bits_per_symbol
from ..coding.segmentation import payload_bytes
from ..coding.transport import TransportCode
from ..copying import ReadOnlyArrays
from ..frames import Array
from ..model.link import Link, checked_link, checked_pilots
from .cuts import Cuts

Payloads = Sequence[bytes | None]  # one for each user

_LOWEST_RATE = 0.02  # a little below the lowest of NR's MCS tables
_HIGHEST_RATE = 0.95  # NR's LDPC code cannot be decoded above that.


class Frame(ReadOnlyArrays, ABC):
    """What transmitter and receiver agree on: the base of `SingleCarrierFrame`, `OFDMFrame` and `NRFrame`.

    pilots      P, (n_tx, n_pilots), power included
    symbols     data symbols on each carrier of a frame; with 0 it is pilots only, for channel sounding
    silence     samples of silence after each frame
    modulation  the name of the data's `constellation`, or None if it is not stated

    These are attributes too, and so are:

    n_tx, n_pilots  the shape of the pilots
    length          samples in a frame, without the silence
    data_length     data symbols in a frame, over all carriers, for each of the n_tx
    carriers        how many narrow-band channels the frame is split into

    Batches of samples are (frames, samples, antennas or users).
    """

    length: int
    data_length: int
    carriers = 1
    _codes: Sequence[TransportCode] = ()  # one for each user, in a coded frame

    def __init__(self, pilots: ArrayLike, symbols: int, silence: int, modulation: str | None = None) -> None:
        self.pilots = checked_pilots(pilots)
        self.n_tx, self.n_pilots = self.pilots.shape
        self.symbols = checks.integer("the number of data symbols", symbols, 0, checks.MAX_DATA_LENGTH)
        self.silence = checks.integer("silence", silence, 0, checks.MAX_DATA_LENGTH)
        self.modulation = None if modulation is None else checks.choice("modulation", modulation, MODULATIONS)

    @property
    def n_users(self) -> int:
        """How many users there are: n_tx, unless some have several layers."""
        return len(self._codes) or self.n_tx

    @property
    def payload_bytes(self) -> list[int]:
        """The bytes that each user sends in a coded frame. Without a code the list is empty."""
        return [code.size for code in self._codes]

    @cached_property
    def _layers(self) -> list[slice]:
        """Each user's columns among the n_tx."""
        counts = [code.layers for code in self._codes] or [1] * self.n_tx
        return [slice(start, stop) for start, stop in pairwise([0, *accumulate(counts)])]

    @cached_property
    def _places(self) -> list[tuple[slice, slice]]:
        """Each user's part of the data, (data_length, n_tx)."""
        lengths = [code.length for code in self._codes] or [self.data_length] * self.n_tx
        return [(slice(length), layers) for length, layers in zip(lengths, self._layers, strict=True)]

    def check_size(self, antennas: int) -> None:
        """Internal: raise ValueError if one frame would be too large to hold on so many antennas.

        antennas  how many send or receive it
        """
        values = (self.length + self.silence) * antennas
        checks.integer(
            "the number of samples in a frame, over all antennas,", values, 1, checks.MAX_FRAME_VALUES
        )

    def _check_batch(self, frames: int, antennas: int) -> None:
        checks.fits(f"the samples of {frames} frames", frames * (self.length + self.silence) * antennas)

    def encode(self, payloads: Payloads) -> Array:
        """One coded frame's data symbols, (data_length, n_tx).

        payloads  for each user, bytes as many as its `payload_bytes`; or None, which leaves its symbols zero
        """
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
        """The constructor's arguments that build the same frame again."""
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
        """The samples of frames, each with its silence: (frames, samples, n_tx).

        data    symbols, (frames, data_length, n_tx). For pilots only, give `np.zeros((frames, 0, n_tx))`
        number  how many frames came before these. Only NR's frames depend on it
        """

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.n_tx} users)"


class TrainedFrame(Frame):
    """A frame that opens with known symbols: a preamble, then the pilots. Data and silence follow.

    code_rate  from 0.02 to 0.95, or None for no code. With it and a `modulation`, each user sends one
               LDPC-coded payload in a frame
    """

    # For the synchronizer. Offsets are in samples from the start of the frame.
    sequence: Array  # known samples, which are sent twice in a row
    known: Array  # the offsets at which `sequence` is
    repeated: Array  # the offsets at which anything of that length is sent twice in a row
    widest_offset: float  # the largest carrier offset to search, in cycles a sample
    has_preamble = True
    spread = 0  # samples that echoes may last
    occupancy = 1.0  # the share of the band that the signal fills

    # For the estimator.
    trainings = 1  # how often the pilots come
    training_noise = 1.0  # the noise variance of a received pilot, over that of a sample
    training_times: Array  # when each pilot symbol is sent, as whole numbers in any unit
    data_times: Array  # likewise each data symbol
    training_centres: Array  # the middle of each pilot symbol, in samples
    data_centres: Array  # likewise each data symbol

    @property
    def _reported(self) -> tuple[Array, Array]:
        """The times and centres of the symbols that H is given at: the data, or else the middle pilot."""
        if self.symbols:
            return self.data_times, self.data_centres
        middle = [self.n_pilots // 2]
        return self.training_times[middle], self.training_centres[middle]

    def _set_code_rate(self, code_rate: float | None, first_user: int = 0) -> None:
        """Have each user send one of NR's transport blocks in a frame.

        It is scrambled as in TS 38.211, 6.3.1.1, with the user's number from 1 as the RNTI.
        """
        self.code_rate = code_rate
        if code_rate is None:
            return
        rate = checks.number("code_rate", code_rate, _LOWEST_RATE, _HIGHEST_RATE)
        if not self.symbols:
            raise ValueError("a frame of pilots only has nothing to code; leave code_rate out, or send data")
        if self.modulation is None:
            raise ValueError("a frame with a code_rate needs a modulation too")
        size = payload_bytes(self.data_length * bits_per_symbol(self.modulation) * rate, rate)
        self._codes = [
            TransportCode(size, rate, self.modulation, self.data_length, 1, (user + 1) * 2**15)
            for user in range(first_user, first_user + self.n_tx)
        ]
        if self._codes[0].rate > _HIGHEST_RATE:
            raise ValueError(
                f"with its CRC, a payload of {size} bytes would have the rate {self._codes[0].rate:.3f} in "
                f"this frame, and above {_HIGHEST_RATE} it cannot be decoded; lower code_rate, or send more "
                "symbols"
            )

    def _arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("pilots", "silence", "modulation", "code_rate")}

    def _describe(self, layout: str) -> str:
        """The `repr`, around a subclass's words for its `layout`."""
        parts = [f"{self.n_tx} users", layout, f"{self.length} samples"]
        if self.modulation is not None:
            parts.append(self.modulation)
        if self.code_rate is not None:
            parts.append(f"rate {self.code_rate:.3g}")
        return f"{type(self).__name__}({', '.join(parts)})"

    def modulate(self, data: Array, number: int = 0) -> Array:
        self._check_batch(len(data), self.n_tx)
        samples = np.zeros((len(data), self.length + self.silence, self.n_tx), np.complex64)
        self._fill(samples[:, : self.length], data)
        return samples

    @abstractmethod
    def _fill(self, samples: Array, data: Array) -> None:
        """Write frames with this `data` into `samples`, (frames, length, n_tx)."""

    @abstractmethod
    def spectra(self, samples: Array) -> tuple[Array, Array]:
        """Internal: the received training and the received data, both (frames, symbols, carriers, n_rx).

        samples  whole frames from their first sample on, (frames, length, n_rx)
        """

    @abstractmethod
    def received_training(self, cuts: Cuts) -> Array:
        """Internal: the training of `spectra`, read straight from a stream.

        cuts  where the frames lie in the stream, with their DC and carrier offsets
        """

    @abstractmethod
    def received_data(self, cuts: Cuts) -> Array:
        """Internal: the data of `spectra`, read straight from a stream.

        cuts  where the frames lie in the stream, with their DC and carrier offsets
        """

    def demodulate(self, samples: Array) -> tuple[Array, Array]:
        """The pilots, (frames, carriers, n_pilots, n_rx), and the data, (frames, carriers, symbols, n_rx).

        samples  whole frames from their first sample on, (frames, length, n_rx)

        Of training that is repeated within the frame, these pilots are the first.
        """
        self._check_batch(len(samples), np.shape(samples)[-1])
        training, data = self.spectra(samples)
        return training[:, : self.n_pilots].swapaxes(1, 2), data.swapaxes(1, 2)

    @abstractmethod
    def response(self, taps: Array) -> Array:
        """The channel of each carrier, (frames, carriers, n_tx, n_rx). A single carrier has the first tap.

        taps  the impulse response, one sample apart: (frames, taps, n_tx, n_rx)
        """


def checked_frame(frame: object, kind: type[Any] = TrainedFrame) -> Any:
    """`frame`, if it is of this `kind`; otherwise TypeError."""
    if isinstance(frame, kind):
        return frame
    if kind is not TrainedFrame:
        wanted = kind.__name__
    elif isinstance(frame, Frame):
        wanted = "OFDMFrame or SingleCarrierFrame"
    else:
        wanted = "Frame"
    raise TypeError(f"frame must be a peach_mimo.{wanted}, not {type(frame).__name__}")


def coded(frame: Frame) -> Frame:
    """`frame`, if it carries payloads; otherwise ValueError."""
    if checked_frame(frame, Frame).n_tx and not frame.payload_bytes:
        raise ValueError("this frame has no code, and so no payloads; give it a modulation and a code_rate")
    return frame


def check_fit(link: Link, frame: Frame) -> None:
    """Raise ValueError unless these frames can be sent over the link."""
    if checked_link(link).n_tx != checked_frame(frame).n_tx:
        raise ValueError(f"the link has {link.n_tx} transmit antennas, but the frame has {frame.n_tx} users")
    frame.check_size(link.n_rx)


def cubic_phase(length: int) -> Array:
    """A cubic-phase sequence, exp(j π (√5 − 1) n³), (length,), for preambles.

    Its phases look random. Unlike with a chirp, no frequency offset therefore resembles a delay.
    """
    return np.exp(2j * np.pi * (np.arange(length) ** 3 * (math.sqrt(5) - 1) / 2 % 1))

"""The layout of a frame on the air: a preamble, pilots, data and silence."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..coding.constellations import MODULATIONS
from ..frames import Array
from ..model.link import Link, checked_link, checked_pilots


class Frame(ABC):
    """What transmitter and receiver agree on. Sample batches are (frames, samples, antennas or users).

    pilots        P, (n_tx, n_pilots)
    length        samples in a frame, without the `silence` that follows it
    data_length   data symbols in a frame, for each user
    modulation    the data's constellation, if it is stated
    carriers      how many narrow-band channels the frame is split into, each with `symbols` data symbols

    For the synchronizer, `sequence` is sent twice in a row at each offset of `known`, and something is sent
    twice at each offset of `repeated`. Echoes may last `spread` samples, and the carrier offset may reach
    `widest_offset` cycles a sample.

    For the estimator, the pilots come `trainings` times. `training_times` and `data_times` say when each
    symbol is sent, as whole numbers in any unit, and `training_centres` and `data_centres` in samples.
    Training has `training_noise` times the noise of the samples.
    """

    length: int
    data_length: int
    sequence: Array
    known: Array
    repeated: Array
    training_times: Array
    data_times: Array
    training_centres: Array
    data_centres: Array
    widest_offset: float
    has_preamble = True
    carriers, spread, trainings, training_noise = 1, 0, 1, 1.0
    occupancy = 1.0  # of the band

    def __init__(self, pilots: ArrayLike, symbols: int, silence: int, modulation: str | None = None) -> None:
        self.pilots = checked_pilots(pilots)
        self.n_tx, self.n_pilots = self.pilots.shape
        self.symbols = checks.integer("the number of data symbols", symbols, 1, checks.MAX_DATA_LENGTH)
        self.silence = checks.integer("silence", silence, 0, checks.MAX_DATA_LENGTH)
        self.modulation = None if modulation is None else checks.choice("modulation", modulation, MODULATIONS)

    def check_size(self, antennas: int) -> None:
        values = (self.length + self.silence) * antennas
        checks.integer(
            "the number of samples in a frame, over all antennas,", values, 1, checks.MAX_FRAME_VALUES
        )

    def modulate(self, data: Array) -> Array:
        """Data, (frames, data_length, n_tx), to samples, with the silence."""
        samples = np.zeros((len(data), self.length + self.silence, self.n_tx), np.complex64)
        self._fill(samples[:, : self.length], data)
        return samples

    @abstractmethod
    def _fill(self, samples: Array, data: Array) -> None: ...

    @abstractmethod
    def spectra(self, samples: Array) -> tuple[Array, Array]:
        """Samples to the received training and data, both (frames, symbols, carriers, n_rx)."""

    def demodulate(self, samples: Array) -> tuple[Array, Array]:
        """Samples to the first pilots, (frames, carriers, n_pilots, n_rx), and data, (…, symbols, n_rx)."""
        training, data = self.spectra(samples)
        return training[:, : self.n_pilots].swapaxes(1, 2), data.swapaxes(1, 2)

    @abstractmethod
    def response(self, taps: Array) -> Array:
        """Channel taps, (frames, taps, n_tx, n_rx), to the channel of each carrier."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.n_tx} users)"


def checked_frame(frame: object, kind: type[Any] = Frame) -> Any:
    if not isinstance(frame, kind):
        raise TypeError(f"frame must be a peach_mimo.{kind.__name__}, not {type(frame).__name__}")
    return frame


def check_fit(link: Link, frame: Frame) -> None:
    if checked_link(link).n_tx != checked_frame(frame).n_tx:
        raise ValueError(f"the link has {link.n_tx} transmit antennas, but the frame has {frame.n_tx} users")
    frame.check_size(link.n_rx)


def scrambled(length: int) -> Array:
    """Phases π n³ (√5 − 1): they look random, so no delay or frequency offset resembles another."""
    return np.exp(2j * np.pi * (np.arange(length) ** 3 * (math.sqrt(5) - 1) / 2 % 1))

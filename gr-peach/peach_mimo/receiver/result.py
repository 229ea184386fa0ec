"""What the receiver makes of one frame."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..frames import Array
from ..metrics import decibels
from .estimation import Run
from .synchronizer import Arrival


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """One received frame.

    number            how many frames came before it
    start             its first sample's place in the stream; with echoes allowed, a little before the first
                      path
    symbols           (data_length, n_tx), at unit gain. They are NaN where the samples had NaN or Inf
    noise_variance    (data_length, n_tx): the expected |symbol − sent|², from noise, interference and the
                      channel estimate's error
    sinr_db           (n_tx,): one over the mean of that
    frequency_offset  (n_tx,), in cycles a sample
    timing            (n_tx,): each user's mean delay after `start`, in samples
    present           (n_tx,): whose pilots stood above the noise. The others have NaN for their offset and
                      timing
    decoded           (n_tx,): whose symbols have an SINR above 0 dB, and look like what the frame says was
                      sent
    noise             (n_rx,): the power of the noise and interference in the samples
    changed           (n_tx,), true for a user that contradicted its statistics, and is learned afresh from
                      here
    H                 (frame.symbols, frame.carriers, n_rx, n_tx): the channel at each data symbol, built when
                      it is first asked for
    """

    number: int
    symbols: Array
    noise_variance: Array
    decoded: Array
    changed: Array
    _arrival: Arrival
    _run: Run
    _index: int  # within the run
    _turns: Array | None  # the users' own offsets, which the run's channel is without

    @property
    def start(self) -> int:
        return self._arrival.start

    @property
    def frequency_offset(self) -> Array:
        return self._arrival.frequency_offsets

    @property
    def timing(self) -> Array:
        return self._arrival.timing

    @property
    def present(self) -> Array:
        return self._arrival.present

    @property
    def noise(self) -> Array:
        return self._arrival.noise

    @cached_property
    def sinr_db(self) -> Array:
        return np.maximum(-decibels(self.noise_variance.mean(0, dtype=float)), decibels(0.0))

    @cached_property
    def H(self) -> Array:
        return self._channel(slice(None))

    def _first_channel(self) -> Array:
        """H at the first data symbol: the one estimate for each carrier that blocks and files hold."""
        return self._channel(slice(1))[0]

    def _channel(self, symbols: slice) -> Array:
        channel = self._run.channels.expanded(self._index, symbols)
        return channel if self._turns is None else channel * self._turns[symbols, :, None]

    def __repr__(self) -> str:
        return f"Result(frame {self.number} at sample {self.start}, SINR {self.sinr_db.round(1).tolist()} dB)"


def is_decoded(result: Result) -> bool:
    """Whether somebody was present in the frame, and all who were have been decoded."""
    return bool(result.present.any() and (result.decoded == result.present).all())

"""What the receiver makes of one frame."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..frames import Array
from ..metrics import decibels
from .estimation import Run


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
    noise             (n_rx,): the noise variance of the samples
    changed           (n_tx,), true for a user that contradicted its statistics, and is learned afresh from
                      here
    H                 (frame.symbols, frame.carriers, n_rx, n_tx): the channel at each data symbol, built when
                      it is first asked for
    """

    number: int
    start: int
    symbols: Array
    noise_variance: Array
    frequency_offset: Array
    noise: Array
    changed: Array
    _run: Run = field(repr=False)
    _index: int = field(repr=False)

    @cached_property
    def sinr_db(self) -> Array:
        return np.maximum(-decibels(self.noise_variance.mean(0, dtype=float)), decibels(0.0))

    @cached_property
    def H(self) -> Array:
        return self._run.channels.expanded(self._index)

    def _first_channel(self) -> Array:
        """H at the first data symbol: the one estimate for each carrier that blocks and files hold."""
        return self._run.channels.expanded(self._index, slice(1))[0]

    def __repr__(self) -> str:
        return f"Result(frame {self.number} at sample {self.start}, SINR {self.sinr_db.round(1).tolist()} dB)"

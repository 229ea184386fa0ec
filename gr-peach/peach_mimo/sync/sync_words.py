"""The known part of GNU Radio's stock frame: its two sync words, in the place of a pair's halves.

With the signs that were sent taken out, sync word 2 is the channel H. Sync word 1 is √2 H on the odd
carriers, and on the even ones only noise and interference.
"""

import numpy as np

from ..frames import Array
from ..significance import RunningMean
from ..waveforms.cuts import Cuts
from ..waveforms.stock import StockFrame
from .known import KnownPart
from .offsets import repetition_offset


class SyncWords(KnownPart):
    """`size` is that of the halves of sync word 1, which the search has matched."""

    def __init__(self, frame: StockFrame, n_rx: int) -> None:
        super().__init__(frame, n_rx)
        self.firsts, self._fft_size = frame.window_starts(np.arange(2)), frame.fft_size
        self.length, self._active = int(self.firsts[-1]) + frame.fft_size, frame.active
        self._is_odd, self._inverse = frame.sync_words[0] != 0, np.where(frame.sync_words < 0, -1, 1)

    def halves(self, cuts: Cuts) -> Array:
        return cuts.spectra(self.firsts, self._fft_size, self._active, self._inverse)[:, None]

    def training(self, halves: Array) -> Array:
        return halves[:, :, 1]

    def rows(self, cuts: Cuts) -> Array:
        return np.ascontiguousarray(self.halves(cuts)[:, 0][:, :, self._is_odd])

    def sent(self) -> tuple[Array, Array]:
        return self.firsts + (self._fft_size - 1) / 2, np.array([[2**0.5], [1]])

    def residual(self, halves: Array) -> tuple[Array, int]:
        first, second = halves[0]
        samples = np.vstack(
            [first[~self._is_odd], *(rows @ second[part] for part, rows in self._projections)]
        )
        return samples, len(samples)

    def offset(self, halves: Array, head: Array) -> tuple[float, float]:
        """The halves of sync word 1 give it roughly. The phase between the two words gives it three times as
        well, but only up to whole cycles."""
        early, late = head[self.firsts[0] :][: 2 * self.size].reshape(2, self.size, -1).astype(complex)
        rough, rough_variance = repetition_offset(-(late * early.conj()).sum(1), self.size)
        first, second = halves[0][:, self._is_odd].astype(complex)
        lag = int(self.firsts[1] - self.firsts[0])
        fine, fine_variance = repetition_offset((second * first.conj()).sum(1), lag)
        fine += np.round((rough - fine) * lag) / lag
        mean = RunningMean.unknown(1).updated(rough, rough_variance).updated(fine, fine_variance)
        return float(mean.values[0]), float(mean.variances[0])

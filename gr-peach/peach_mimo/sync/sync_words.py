"""The known part of GNU Radio's stock frame: its two sync words, in the place of a pair's halves.

With the signs that were sent taken out, sync word 2 is the channel H. Sync word 1 is √2 H on the odd
carriers, and on the even ones only noise and interference. Sync word 2 also confirms what the search finds.
"""

import numpy as np
from scipy.special import betainc

from ..frames import Array, adjoint
from ..grid.modes import squared
from ..significance import RunningMean
from ..waveforms.cuts import Cuts
from ..waveforms.stock import StockFrame
from .buffer import SampleBuffer
from .known import KnownPart
from .offsets import repetition_offset

# Sync word 1 is short. At one antenna, a multipath channel passes the search only at this bound on its false
# alarms. Each further antenna is as much evidence again.
_LEAST_SEARCH_RATE = 0.03
_MOST_PASSED = 1e-3  # of the search's false peaks. Each would disturb the running means.
_OFFSET_ERRORS = np.arange(-2, 3) / 3  # in carrier spacings, which the search may have left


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
        """The halves of sync word 1 give it roughly, and the phase between the two words refines that."""
        early, late = head[self.firsts[0] :][: 2 * self.size].reshape(2, self.size, -1).astype(complex)
        rough, rough_variance = repetition_offset(-(late * early.conj()).sum(1), self.size)
        first, second = halves[0][:, self._is_odd].astype(complex)
        lag = int(self.firsts[1] - self.firsts[0])
        fine, fine_variance = repetition_offset((second * first.conj()).sum(1), lag)
        fine += np.round((rough - fine) * lag) / lag
        mean = RunningMean.unknown(1).updated(rough, rough_variance).updated(fine, fine_variance)
        return float(mean.values[0]), float(mean.variances[0])


class SecondWordTest:
    """Whether sync word 2 follows a peak of the search, which has matched only the short sync word 1.

    The statistic is the share of an antenna's window that the word explains at the searched delays, as a mean
    over the antennas. For k delays in N dimensions and n independent antennas, chance gives it about the
    distribution Beta(n k, n (N − k)). Correlated antennas count as n = (tr G)² / ‖G‖², with their Gram matrix
    G (Satterthwaite, 1946).

    search_rate  the part of `false_alarm` that is left to the search. This test has the rest.
    """

    def __init__(self, frame: StockFrame, n_rx: int, false_alarm: float) -> None:
        self.search_rate = max(false_alarm, _LEAST_SEARCH_RATE**n_rx)
        self._false_alarm = min(false_alarm / self.search_rate, _MOST_PASSED) / len(_OFFSET_ERRORS)
        self._first, self._times = int(frame.window_starts(np.array(1))), np.arange(frame.fft_size)[:, None]
        self._delays, self._dimensions = frame.spread // 2 + 1, frame.carriers
        word = frame._inverse_fft(frame.training[:, None])[:, 0]
        echoes = np.linalg.qr(np.transpose([np.roll(word, delay) for delay in range(self._delays)]))[0]
        turns = np.exp(2j * np.pi * _OFFSET_ERRORS[:, None, None] * self._times / frame.fft_size)
        self._projections = adjoint(echoes * turns)  # (offset errors, delays, fft_size)

    def __call__(self, buffer: SampleBuffer, position: int, offset: float, limiter: Array | None) -> bool:
        """For the frame at that `position` and carrier `offset`. The `limiter` may help, or not."""
        first = position + self._first
        window = buffer.window(first, first + len(self._times)).astype(complex)
        window = (window - window.mean(0)) * np.exp(-2j * np.pi * offset * self._times)
        return self._passes(window) or (limiter is not None and self._passes(window @ limiter))

    def _passes(self, window: Array) -> bool:
        norms = np.linalg.norm(window, axis=0)
        if not (live := np.isfinite(norms) & (norms > 0)).any():
            return False
        unit, n_rx = window[:, live] / norms[live], np.count_nonzero(live)
        share = squared(self._projections @ unit).sum((1, 2)).max() / n_rx
        gram = adjoint(unit) @ unit if n_rx < len(unit) else unit @ adjoint(unit)
        count = n_rx**2 / squared(gram).sum()
        chance = betainc(count * (self._dimensions - self._delays), count * self._delays, max(1 - share, 0))
        return bool(chance < self._false_alarm)

"""Finding a known preamble in the samples of many antennas.

For each antenna and each known segment, ρ is the share of the segment's energy that lies along the known
sequence. The score is the mean of all ρ, so no antenna's gain matters. Where the frame allows for echoes, it
is summed over a few delays. A position passes in two steps:

1. A threshold for noise that is independent between antennas, which nearly all samples fail.
2. A bound that holds however the antennas are correlated, as they are when data or a jammer is on the air.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from .. import checks
from ..frames import Array, adjoint
from ..waveforms.frame import Frame

_SLOPES = 1 / (1 + np.geomspace(300, 0.01, 24))


class Detector:
    """Scores start positions. `false_alarm` bounds the chance that one position without a frame passes."""

    def __init__(self, frame: Frame, n_rx: int, false_alarm: float) -> None:
        self._false_alarm = checks.number("false_alarm", false_alarm, 1e-30, 0.1)
        self.size = size = len(frame.sequence)
        self.segments = np.add.outer(frame.known, [0, size]).ravel()
        self._template = (frame.sequence / np.linalg.norm(frame.sequence)).astype(np.complex64)
        self._block = fft.next_fast_len(8 * size)
        self._spectrum = fft.fft(self._template, self._block).conj()
        self.delays = frame.spread // 2 + 1
        # A signal that fills only the preamble's band has fewer dimensions to be random in.
        self.background = 1 / (size * frame.occupancy)
        shifts = np.array(
            [np.roll(np.pad(self._template, (0, self.delays)), lag) for lag in range(self.delays)]
        )
        self._delay_levels = np.maximum(np.linalg.eigvalsh(shifts @ adjoint(shifts)), 0) * self.background
        count = len(self.segments)
        self.threshold, self._certain = (self._bound(np.full(k, 1 / k)) for k in (count * n_rx, count))

    def _bound(self, shares: Array) -> float:
        """The score that chance reaches at the rate `false_alarm`, given the spatial eigenvalues' `shares`.

        The score is then a weighted sum of ratios whose tails are lighter than exponential. This is the
        Chernoff bound for exponential ones.
        """
        levels = np.outer(shares, self._delay_levels).ravel()
        slopes = _SLOPES / levels.max()
        return float(
            ((-np.log1p(-np.outer(slopes, levels)).sum(1) - np.log(self._false_alarm)) / slopes).min()
        )

    def matches(self, samples: Array) -> Array:
        """The mean ρ over the antennas, at each position where one segment fits into (samples, n_rx)."""
        size, (length, n_rx) = self.size, samples.shape
        count, hop = length - size + 1, self._block - size
        padded = np.zeros((n_rx, -(-count // hop) * hop + size), np.complex64)
        padded[:, :length] = samples.T
        # Single precision must hold the squares, whatever the level is.
        parts = padded.view(np.float32)
        if not np.isfinite(peak := max(parts.max(), -parts.min())):
            parts[~np.isfinite(parts)] = 0
            peak = max(parts.max(), -parts.min())
        parts *= np.float32(2.0 ** -np.clip(np.frexp(peak)[1] - 40, -120, 120))

        spectra = fft.fft(sliding_window_view(padded, self._block, 1)[:, ::hop])
        spectra *= self._spectrum
        along = _power(fft.ifft(spectra, overwrite_x=True)[..., :hop])
        total = window_sums(_power(padded), size)[:, :-1].reshape(along.shape)
        # The FFT spreads the rounding of a block's loudest samples over all of it, silence included.
        total += 1e-9 * total.max(2, keepdims=True) + 1e-9 * along.max(2, keepdims=True) + np.float32(1e-30)
        along /= total
        return along.mean(0).ravel()[:count]

    def confirms(self, samples: Array, score: float) -> bool:
        """Whether the `score` of the position at the start of `samples` is beyond chance."""
        if score >= self._certain:
            return True
        windows = np.nan_to_num(
            samples[np.add.outer(self.segments, np.arange(self.size))].astype(complex), posinf=0, neginf=0
        )
        windows /= np.maximum(np.linalg.norm(windows, axis=1, keepdims=True), 1e-300)
        count, _, n_rx = windows.shape
        gram = adjoint(windows) @ windows if n_rx < self.size else windows @ adjoint(windows)
        shares = np.linalg.eigvalsh(gram).ravel() / (count * n_rx)
        return bool(shares.max() > 0 and score >= self._bound(np.maximum(shares, 0)))


def _power(values: Array) -> Array:
    power = np.abs(values)
    return np.square(power, out=power)


def window_sums(values: Array, size: int) -> Array:
    """Sums of `size` neighbours along the last axis, by doubling: a running sum loses quiet stretches."""
    count, total, done, width = values.shape[-1] - size + 1, None, 0, 1
    while done < size:
        if size & width:
            part = values[..., done : done + count]
            total, done = part if total is None else total + part, done + width
        if done < size:
            values, width = values[..., :-width] + values[..., width:], 2 * width
    assert total is not None
    return total

"""Fractional delays for each path of each user."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..frames import Array

# Samples. Half the filter: long enough for the accuracy below, and short enough for a cyclic prefix of 16.
LATENCY = 8
# With this window the filter is within −45 dB of a pure delay over the middle 80 % of the band.
_KAISER_BETA = 5.0
# Samples: 0.5 ms at 122.88 MHz. It bounds the input that is kept.
MAX_DELAY = 2**16


class DelayLines:
    """Delays each user's stream by LATENCY + d for each d of `delays`, (users, paths) in samples.

    A path's filter is a Kaiser-windowed sinc, h[k] = w(k − LATENCY − d) sinc(k − LATENCY − d).
    """

    def __init__(self, delays: Array) -> None:
        self._shape = delays.shape
        # A user's filters share one matrix, (paths, lags), over only those lags k at which one has a tap.
        self._lags = [np.unique(own.astype(int)[:, None] + np.arange(1, 2 * LATENCY + 1)) for own in delays]
        self._taps = [
            windowed_sinc(lags - LATENCY - own[:, None]) for lags, own in zip(self._lags, delays, strict=True)
        ]
        self._history = np.zeros((len(delays), max(lags[-1] for lags in self._lags)), np.complex64)
        self._tails = np.zeros_like(self._history)  # of `summed`: what is delayed past the samples so far

    def __call__(self, samples: Array) -> Array:
        """The next samples, (samples, users), to their echoes, (users, paths, samples)."""
        count, kept = len(samples), self._history.shape[1]
        streams = np.empty((self._shape[0], kept + count), np.complex64)
        streams[:, :kept], streams[:, kept:] = self._history, samples.T
        self._history = streams[:, count:]
        windows = sliding_window_view(streams, count, axis=1)
        echoes = np.empty((*self._shape, count), np.complex64)
        for user, (lags, taps) in enumerate(zip(self._lags, self._taps, strict=True)):
            # The taps are real, so I and Q go through one real product.
            np.matmul(taps, windows[user, kept - lags].view(np.float32), out=echoes[user].view(np.float32))
        return echoes

    def summed(self, signals: Array) -> Array:
        """The other way: the next samples of each path, (users, paths, samples), to their delayed sums."""
        count, kept = signals.shape[2], self._tails.shape[1]
        sums = np.zeros((self._shape[0], count + kept), np.complex64)
        sums[:, :kept] = self._tails
        for total, own, lags, taps in zip(sums, signals, self._lags, self._taps, strict=True):
            for lag, part in zip(lags, (taps.T @ own.view(np.float32)).view(np.complex64), strict=True):
                total[lag : lag + count] += part
        self._tails = sums[:, count:]
        return sums[:, :count].T

    def response(self, frequencies: Array) -> Array:
        """Each filter's transform, (users, frequencies, paths), at `frequencies` in cycles a sample."""
        responses = [
            np.exp(-2j * np.pi * np.outer(frequencies, lags)) @ taps.T
            for lags, taps in zip(self._lags, self._taps, strict=True)
        ]
        return np.array(responses, np.complex64)


def windowed_sinc(offsets: Array) -> Array:
    """The weight of a sample that lies `offsets` samples from the instant that is wanted."""
    inside = np.maximum(1 - (offsets / LATENCY) ** 2, 0)
    window = np.i0(_KAISER_BETA * np.sqrt(inside)) / np.i0(_KAISER_BETA)
    return np.where(inside > 0, window * np.sinc(offsets), 0).astype(np.float32)

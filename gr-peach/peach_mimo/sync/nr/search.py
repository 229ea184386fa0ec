"""Looking for slots at any time and carrier offset, with the score of `matching.py`.

Starts are tried eight times a symbol, which is fine enough for the phase to tell the rest, and offsets in
steps of half a spacing. An FFT of twice the size gives carriers half a spacing apart, and an offset is then
only a shift along those.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...frames import Array
from ...kernels import fourier
from ...kernels.lags import lag_products
from ...waveforms.nr.frame import NRFrame
from .matching import Matcher, phases

STEPS = 8  # starts in a symbol
WIDEST_SPACINGS = 4.5  # of carrier offset
_OFFSETS = np.arange(-2 * WIDEST_SPACINGS, 2 * WIDEST_SPACINGS + 1).astype(int)  # in half spacings
# One CDM group's pilots are another's at an offset of a spacing or two, and a low-PAPR sequence resembles
# itself at an offset of two. So of two like matches, the one that is nearer the expected offset wins.
_NEARER = 0.03  # for each half spacing
_HEADROOM = 1.2  # A perfect match must score this many times the threshold, or noise would hide every slot.
_BETWEEN_STARTS = 0.6  # A slot keeps more than this share of its score one start away from its best.
_LOUDEST = 4  # times the mean product: a spur's carriers count no more than that


class Wanted(NamedTuple):
    """A slot to look for: its users' `matcher`, and its `number`."""

    matcher: Matcher
    number: int


def step_of(carrier: NRFrame) -> float:
    """Samples between the starts that are tried."""
    return (carrier.fft_size + carrier._numerology.prefix) / STEPS


def threshold_for(carrier: NRFrame, false_alarm: float) -> float:
    """Chance tops a score s with the probability exp(−s), for each slot number, offset and start."""
    return float(np.log(carrier._numerology.slots * len(_OFFSETS) / step_of(carrier) / false_alarm))


def is_findable(matcher: Matcher, threshold: float) -> bool:
    return matcher.count >= _HEADROOM * threshold


class Search:
    """For any of the `wanted` slots. Start j has its first symbol's FFT window at the sample j · `step`."""

    def __init__(self, wanted: Sequence[Wanted]) -> None:
        self.wanted, self._carrier = wanted, wanted[0].matcher.frame
        self.step = step_of(self._carrier)
        self._symbols = np.unique(np.concatenate([each.matcher.frame._dmrs_symbols for each in wanted]))
        self._by_lag = {lag: self._references(lag) for lag in {each.matcher.lag for each in wanted}}

    def _references(self, lag: int) -> tuple[list[int], Array, Array]:
        """The slots with this `lag`; their carriers; and z₀* / √M, (symbols, those slots, carriers)."""
        places = [place for place, each in enumerate(self.wanted) if each.matcher.lag == lag]
        references = np.zeros((len(self._symbols), len(places), self._carrier.carriers), np.complex64)
        for row, (matcher, number) in enumerate(self.wanted[place] for place in places):
            own = np.ix_(np.searchsorted(self._symbols, matcher.frame._dmrs_symbols), matcher.carriers)
            references[:, row][own] = matcher.references(number) / matcher.count**0.5
        carriers = np.flatnonzero(references.any((0, 1)))
        return places, carriers, np.ascontiguousarray(references[..., carriers])

    def reach(self, starts: int) -> int:
        """How many samples so many starts need."""
        return round(self.step * (starts - 1 + STEPS * self._symbols[-1])) + self._carrier.fft_size

    def scores(self, samples: Array, starts: int, threshold: float) -> Array:
        """(starts, wanted slots), each at its best offset; or zeros if none comes near the `threshold`.

        Every other start is enough to tell that.
        """
        if self._scores(samples, starts, stride=2).max() < _BETWEEN_STARTS * threshold:
            return np.zeros((starts, len(self.wanted)))
        return self._scores(samples, starts, stride=1)

    def _scores(self, samples: Array, starts: int, stride: int) -> Array:
        scores = np.empty((len(self.wanted), -(-starts // stride)), np.float32)
        by_lag, columns = self._products(samples, starts, stride)
        for lag, products in by_lag.items():
            totals = self._correlations(phases(products), columns, lag)
            scores[self._by_lag[lag][0]] = np.abs(totals).max(0) ** 2
        return scores.T

    def locate(self, samples: Array, starts: int, expected_offset: float) -> tuple[float, float]:
        """For the one wanted slot: where its first symbol begins, after its prefix; and its offset.

        The phases alone would saturate well before the peak, so here the products keep their magnitudes.
        """
        (matcher, _), unit = self.wanted[0], 1 / (2 * self._carrier.fft_size)
        by_lag, columns = self._products(samples, starts)
        magnitudes = np.abs(products := by_lag[matcher.lag])
        # The mean is taken where the users are, however few their carriers.
        own = magnitudes[2 * matcher.carriers - _OFFSETS[0]].mean()
        limited = phases(products) * np.minimum(magnitudes, _LOUDEST * own)
        totals = self._correlations(limited, columns, matcher.lag)[:, 0]
        preferred = np.abs(totals) * (1 - _NEARER * np.abs(_OFFSETS - expected_offset / unit))[:, None]
        offset, start = np.unravel_index(preferred.argmax(), totals.shape)
        return start * self.step + matcher.delay(complex(totals[offset, start])), _OFFSETS[offset] * unit

    def _products(self, samples: Array, starts: int, stride: int = 1) -> tuple[dict[int, Array], Array]:
        """For each lag z, (half carriers, windows); and each DM-RS symbol's window for the first start.

        Later starts have the windows that follow. One that several starts share is transformed once.
        """
        steps = np.unique(STEPS * self._symbols[:, None] + np.arange(0, starts, stride))
        size, carriers = self._carrier.fft_size, self._carrier.carriers
        # The band is moved to the middle of the FFT's output, so that its carriers follow one another there.
        scale = np.full(len(samples), 1 / (np.abs(samples).max() * size**0.5 or 1), np.float32)
        scale[1::2] *= -1
        by_antenna, lowest = np.multiply(samples.T, scale, order="C"), size - carriers + _OFFSETS[0]
        width = 2 * carriers + len(_OFFSETS) - 1
        by_lag = {lag: np.empty((len(steps), width - 2 * lag), np.complex64) for lag in self._by_lag}

        def fill(part: slice, windows: Array) -> None:
            windows[..., size:] = 0
            for window, step in zip(windows, steps[part].tolist(), strict=True):
                window[:, :size] = by_antenna[:, round(step * self.step) :][:, :size]

        def read(part: slice, spectra: Array) -> None:
            if lowest < 0:  # At the farthest offsets, the band wraps around.
                spectra = np.pad(spectra, ((0, 0), (0, 0), (-lowest, -lowest)), "wrap")
            for lag, products in by_lag.items():
                lag_products(spectra, max(lowest, 0), 2 * lag, products[part])

        fourier.transform((len(steps), samples.shape[1], 2 * size), fill, read, axis=2)
        columns = np.searchsorted(steps, STEPS * self._symbols)[:, None] + [0, -(-starts // stride)]
        return {lag: np.ascontiguousarray(products.T) for lag, products in by_lag.items()}, columns

    def _correlations(self, products: Array, columns: Array, lag: int) -> Array:
        """Σ z z₀* / √M: (offsets, the slots with this `lag`, starts)."""
        _, carriers, references = self._by_lag[lag]
        totals = np.zeros((len(_OFFSETS), references.shape[1], np.ptp(columns[0])), np.complex64)
        for offset, total in enumerate(totals):
            shifted = products.take(2 * carriers + offset, 0)
            for own, (first, stop) in zip(references, columns.tolist(), strict=True):
                total += own @ shifted[:, first:stop]
        return totals

"""Recognizing a slot's DM-RS through an unknown channel.

A channel changes little over d carriers, after which a port's cover code repeats. So the product

    z(k) = Σ_antennas Y(k + d) Y*(k)  ≈  ‖H(k)‖² r(k + d) r*(k) exp(−j 2π d τ / N)

shows the sequence r, summed coherently over all antennas and users, and its phase gives the delay τ. This is
differential detection. With the products z₀ that a slot number predicts, the score over all M products is

    |Σ (z / |z|) z₀*|² / M.

Without that DM-RS the phases are random, and the score is about exponential with the mean 1, at any level.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft
from scipy.special import gammaincc

from ...frames import Array
from ...waveforms.nr.frame import NRFrame

STEPS = 8  # Starts are tried so many times a symbol, which is fine enough for the phase to tell the rest.
WIDEST_SPACINGS = 4.5  # of carrier offset, in steps of half a spacing
_OFFSETS = np.arange(-2 * WIDEST_SPACINGS, 2 * WIDEST_SPACINGS + 1).astype(int)  # in half spacings
# One CDM group's pilots are another's at an offset of a spacing or two. Of two like matches the nearer wins.
_NEARER = 0.03
_WIDEST_LAG = 25  # carriers, over which most channels are still alike
_LOUDEST = 4  # times the mean product: a spur's carriers count no more than that
_BATCH_VALUES = 2**21  # samples that are transformed at a time, which bounds the memory


@dataclass(frozen=True)
class Match:
    """By chance, a `score` is above s with a probability of exp(−s) at most."""

    score: float
    delay: float  # in samples, up to a multiple of N / d


class Matcher:
    """Of the lags d at which the users' cover codes repeat, it uses the one that gives the most products.

    count       M, which is also the highest score
    step        samples between the starts that are tried
    period      N / d: delays that differ by so many samples give the same phase
    aliases     the periods by which `locate` may be off. It can miss the best start by a step.
    hypotheses  pairs of a slot number and a carrier offset that are tried at each start
    """

    def __init__(self, frame: NRFrame) -> None:
        self._frame, self._size, covers = frame, frame.fft_size, frame._covers
        by_lag = {
            lag: np.sign((covers[:, lag:] * covers[:, :-lag]).sum(2))
            for lag in sorted({user.dmrs.period for user in frame._allocations})
        }
        self._lag, signs = max(by_lag.items(), key=lambda pair: np.count_nonzero(pair[1]))
        self._carriers = np.flatnonzero(signs.any(0))
        self._signs, self.count = signs[:, self._carriers], np.count_nonzero(signs)
        self.step = (self._size + frame._numerology.prefix) / STEPS  # in samples
        self.period = self._size / self._lag
        self.aliases = (0, -1, 1) if self.period < 1.5 * self.step else (0,)
        self.hypotheses = frame._numerology.slots * len(_OFFSETS)  # for each start

    @cached_property
    def _references(self) -> Array:
        """The conjugates of what the products should be: (DM-RS symbols, products, slots)."""
        sequences = np.stack(
            [self._frame._sequence(slot) for slot in range(self._frame._numerology.slots)], 2
        )
        products = sequences[:, self._carriers + self._lag].conj() * sequences[:, self._carriers]
        return products * self._signs[..., None]

    def match(self, pilots: Array, slot: int) -> Match:
        """For the DM-RS symbols of a grid, (symbols, carriers, n_rx)."""
        products = _products(pilots, self._lag)[:, self._carriers]
        total = np.sum(_phases(products) * self._references[..., slot])
        return Match(abs(total) ** 2 / self.count, self._delay(total))

    def confirms(self, pilots: Array, slot: int, false_alarm: float) -> bool:
        """Whether a slot's DM-RS is in `pilots`, as for `match`, beside a cell with another sequence.

        That cell's products have random phases, which differ from one lag to the next. So the scores of
        several multiples of the lag are summed. By chance that is a gamma variable.
        """
        plain = pilots * self._frame._sequence(slot).conj()[..., None]
        covers = self._frame._covers
        score = 0.0
        lags = 0
        for lag in range(self._lag, min(_WIDEST_LAG, pilots.shape[1]), self._lag):
            signs = np.sign((covers[:, lag:] * covers[:, :-lag]).sum(2))
            if count := np.count_nonzero(signs):
                score = score + abs(np.sum(_phases(_products(plain, lag)) * signs)) ** 2 / count
                lags = lags + 1
        return bool(lags and gammaincc(lags, score) < false_alarm)

    def _delay(self, total: complex) -> float:
        return -float(np.angle(total)) * self.period / (2 * np.pi)

    def reach(self, starts: int) -> int:
        """How many samples `scores` needs for so many starts."""
        return round(self.step * (starts - 1 + STEPS * self._frame._dmrs_symbols[-1])) + self._size

    def scores(self, samples: Array, starts: int) -> Array:
        """(starts, slots), at the best offset. Start j has its first symbol's window at sample j · `step`."""
        totals = self._correlations(_phases(self._at_all_offsets(samples, starts)), slice(None))
        return np.abs(totals).max(1) ** 2 / self.count

    def locate(self, samples: Array, starts: int, slot: int) -> tuple[float, float]:
        """Where the first symbol of a slot with this number begins, after its prefix, and the offset.

        The phases alone would saturate well before the peak, so here the products keep their magnitudes.
        """
        products = self._at_all_offsets(samples, starts)
        magnitudes = np.abs(products)
        limited = _phases(products) * np.minimum(magnitudes, _LOUDEST * magnitudes.mean())
        totals = self._correlations(limited, slice(slot, slot + 1))[..., 0]
        preferred = np.abs(totals) * (1 - _NEARER * np.abs(_OFFSETS))
        start, offset = np.unravel_index(preferred.argmax(), totals.shape)
        position = start * self.step + self._delay(complex(totals[start, offset]))
        return position, _OFFSETS[offset] / (2 * self._size)

    def _at_all_offsets(self, samples: Array, starts: int) -> Array:
        """The products, (DM-RS symbols, starts, carriers), on carriers half a spacing apart.

        An FFT of twice the size gives those, and an offset is then only a shift along the carriers. Windows
        that several starts share are transformed once.
        """
        steps, where = np.unique(
            STEPS * self._frame._dmrs_symbols[:, None] + np.arange(starts), return_inverse=True
        )
        bins = np.arange(_OFFSETS[0], 2 * self._frame.carriers + _OFFSETS[-1]) - self._frame.carriers
        samples, products = samples / (np.abs(samples).max() or 1), []
        for batch in np.array_split(steps, -(-len(steps) * self._size * samples.shape[1] // _BATCH_VALUES)):
            windows = samples[np.rint(batch * self.step).astype(int)[:, None] + np.arange(self._size)]
            spectra = fft.fft(windows, 2 * self._size, 1)[:, bins % (2 * self._size)]
            products.append(_products(spectra, 2 * self._lag))
        return np.concatenate(products)[where.reshape(-1, starts)]

    def _correlations(self, products: Array, slots: slice) -> Array:
        """Σ z z₀*, from `_at_all_offsets`: (starts, offsets, slots)."""
        references = self._references[..., slots]
        shifted = (products[..., 2 * self._carriers + offset] for offset in range(len(_OFFSETS)))
        return np.stack([(each @ references).sum(0) for each in shifted], 1)


def _products(spectra: Array, lag: int) -> Array:
    """z, from (symbols, carriers, n_rx). It is in double precision, so that any level works."""
    return np.einsum("ska,ska->sk", spectra[:, lag:], spectra[:, :-lag].conj(), dtype=complex)


def _phases(values: Array) -> Array:
    """z / |z|. A weak user then counts as much as a strong one."""
    return np.nan_to_num(values / np.maximum(np.abs(values), np.finfo(float).tiny)).astype(np.complex64)

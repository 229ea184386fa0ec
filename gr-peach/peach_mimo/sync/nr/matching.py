"""Recognizing a slot's DM-RS through an unknown channel.

A channel changes little over d carriers, after which a port's cover code repeats. So the product

    z(k) = Σ_antennas Y(k + d) Y*(k)  ≈  ‖H(k)‖² r(k + d) r*(k) exp(−j 2π d τ / N)

shows the sequence r, summed coherently over all antennas and users, and its phase gives the delay τ. This is
differential detection. With the products z₀ that a slot number predicts, the score over all M products is

    |Σ (z / |z|) z₀*|² / M.

Without that DM-RS the phases are random, and the score is about exponential with the mean 1, at any level.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import gammaincc

from ...frames import Array, adjoint
from ...significance import FALSE_ALARM
from ...waveforms.nr.frame import NRFrame
from ...waveforms.nr.numerology import PRB_CARRIERS
from ..jamming import DOMINANT

CLEAR_SCORE = -np.log(FALSE_ALARM)  # for one slot at one time and offset
_WIDEST_LAG = 25  # carriers, over which most channels are still alike
_LEVELLED_ROWS = 3  # for each antenna, in the sample covariance of a stretch of the band
_WEAKEST_SYMBOL = 0.4  # of the best one's match
_TINY = np.finfo(np.float32).tiny


@dataclass(frozen=True)
class Match:
    """By chance, a `score` is above s with a probability of exp(−s) at most."""

    score: float
    delay: float  # in samples, up to a multiple of N / d
    strength: float  # |Σ z z₀*|. Unlike the score, it falls as soon as the FFT's window leaves the symbol.


class Matcher:
    """For the users of a `frame`. Of the lags at which their cover codes repeat, it takes the most useful.

    lag       d
    count     M, which is also the highest score
    period    N / d: delays that differ by so many samples give the same phase
    carriers  those k at which any DM-RS symbol has a product
    """

    def __init__(self, frame: NRFrame) -> None:
        self.frame = frame
        by_lag = {
            lag: self._signs_at(lag) for lag in sorted({user.dmrs.period for user, _ in frame._pusch} or {1})
        }
        self.lag, signs = max(by_lag.items(), key=lambda pair: np.count_nonzero(pair[1]))
        self.carriers = np.flatnonzero(signs.any(0))
        self._signs, self.count = signs[:, self.carriers], np.count_nonzero(signs)
        self.period = frame.fft_size / self.lag

    def _signs_at(self, lag: int) -> Array:
        """The sign that the cover codes give each product, or 0 where no one user has both carriers."""
        covers = self.frame._covers
        return np.sign((covers[:, lag:] * covers[:, :-lag]).sum(2))

    def references(self, slot: int) -> Array:
        """z₀*, (DM-RS symbols, `carriers`)."""
        sequence = self.frame._sequence(slot)
        return sequence[:, self.carriers + self.lag].conj() * sequence[:, self.carriers] * self._signs

    def match(self, pilots: Array, slot: int) -> Match:
        """For the DM-RS symbols of a grid, (symbols, carriers, n_rx)."""
        found = _products(pilots, self.lag)[:, self.carriers] * self.references(slot)
        total = complex(phases(found).sum())
        return Match(abs(total) ** 2 / max(self.count, 1), self.delay(total), abs(found.sum()))

    def is_partial(self, pilots: Array, slot: int) -> bool:
        """Whether only some of the DM-RS symbols match, as for `match`.

        With transform precoding they all may have one sequence, so a slot also matches where its first DM-RS
        symbol is taken for its last.
        """
        if not any(user.transform_precoding for user, _ in self.frame._pusch):
            return False
        found = phases(_products(pilots, self.lag)[:, self.carriers] * self.references(slot))
        shares = np.abs(found.sum(1)) / np.maximum(np.count_nonzero(self._signs, 1), 1)
        return bool(shares.min() < _WEAKEST_SYMBOL * shares.max())

    def may_be_in(self, grid: Array, slot: int) -> bool:
        """Whether the DM-RS shows in a whole `grid` as clearly as it can be expected to."""
        return self.match(grid[self.frame._dmrs_symbols], slot).score > min(CLEAR_SCORE, self.count / 2)

    def delay(self, total: complex) -> float:
        return -float(np.angle(total)) * self.period / (2 * np.pi)

    def confirms(self, pilots: Array, slot: int, false_alarm: float) -> bool:
        """Whether a slot's DM-RS is in `pilots`, as for `match`, beside a cell with another sequence.

        That cell is turned down first. Its products have random phases, which differ from one lag to the
        next. So the scores of several multiples of the lag are summed. By chance that is a gamma variable.
        """
        plain, scores = _levelled(pilots) * self.frame._sequence(slot).conj()[..., None], []
        for lag in range(self.lag, min(_WIDEST_LAG, pilots.shape[1]), self.lag):
            if count := np.count_nonzero(signs := self._signs_at(lag)):
                scores.append(abs(np.sum(phases(_products(plain, lag)) * signs)) ** 2 / count)
        return bool(scores and gammaincc(len(scores), sum(scores)) < false_alarm)


matcher_for = lru_cache(64)(Matcher)  # The clock and the search both ask for that of a slot.


def _levelled(pilots: Array) -> Array:
    """With the dominant directions clipped in each stretch of the band, as `jamming.limiter` does.

    A neighbour has few directions only within a few resource blocks.
    """
    symbols, carriers, n_rx = pilots.shape
    width = max(-(-_LEVELLED_ROWS * n_rx // symbols), 2 * PRB_CARRIERS)
    stretches = max(carriers // width, 1)
    rows = np.zeros((stretches * -(-carriers // stretches), symbols, n_rx), np.complex64)
    rows[:carriers] = pilots.swapaxes(0, 1) / (np.abs(pilots).max() or 1)
    rows = rows.reshape(stretches, -1, n_rx)
    powers, vectors = np.linalg.eigh(adjoint(rows) @ rows)
    limits = DOMINANT * np.maximum(powers[:, (n_rx - 1) // 2, None], _TINY)
    clipping = vectors * np.sqrt(limits / np.maximum(powers, limits))[:, None]
    return (rows @ clipping @ adjoint(vectors)).reshape(-1, symbols, n_rx)[:carriers].swapaxes(0, 1)


def _products(spectra: Array, lag: int) -> Array:
    """z, from (symbols, carriers, n_rx). It is in double precision, so that any level works."""
    return np.einsum("ska,ska->sk", spectra[:, lag:], spectra[:, :-lag].conj(), dtype=complex)


def phases(values: Array) -> Array:
    """z / |z|, or 0 for 0. A weak user then counts as much as a strong one."""
    return values * (1 / np.maximum(np.abs(values), _TINY))

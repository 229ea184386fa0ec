"""Following each user's phase through a single-carrier frame, by the constellation that it sends."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from ..coding.constellations import MODULATIONS, constellation, nearest
from ..frames import Array
from .phase import smoothed

_BLOCK = 16  # symbols to one measurement of the phase
_COARSE_BLOCKS = 5  # The fourth power of QAM needs this many to be safe from slips.
_SYMMETRIES = {"bpsk": 2, "8psk": 8}  # Square QAM has 4.
_FEWEST_SYMBOLS = 64  # Fewer could fit a constellation by chance, and have no time to drift.
_RETRY = 16  # frames until a user with no known constellation is tried again
# A constellation explains the symbols if their mean squared distance from it, times its size, is below this.
# Gaussian symbols give 1 or more on any.
FITS = 0.8


def misfit(symbols: Array, modulation: str) -> Array:
    """That figure for each user, from (symbols, n_tx)."""
    return np.mean(np.abs(symbols - nearest(symbols, modulation)) ** 2, 0) * len(constellation(modulation))


class DecisionTracker:
    """With no `modulation` it finds each user's own.

    Symbols that fit no constellation are left as they are.
    """

    def __init__(self, n_tx: int, modulation: str | None) -> None:
        self._candidates = MODULATIONS if modulation is None else (modulation,)
        self._found: list[str | None] = n_tx * [modulation]
        self._waits = np.zeros(n_tx, int)

    def __call__(self, symbols: Array, times: Array, present: Array) -> Array:
        """What to multiply one frame's `symbols`, (symbols, n_tx), by. `times` count from the pilots."""
        phases, open_users = np.zeros(symbols.shape), present & np.isfinite(symbols).all(0)
        if len(symbols) < _FEWEST_SYMBOLS:
            return np.ones((1, 1), np.complex64)
        for modulation in sorted({each for each in self._found if each}):
            if len(users := np.flatnonzero(open_users & [each == modulation for each in self._found])):
                found, figures = _follow(symbols[:, users], times, modulation)
                phases[:, users], open_users[users] = found * (figures < FITS), figures >= FITS / 2
        self._waits -= 1
        if len(users := np.flatnonzero(open_users & (self._waits <= 0))):
            trials = [_follow(symbols[:, users], times, each) for each in self._candidates]
            figures = np.array([each for _, each in trials])
            for column, (user, best) in enumerate(zip(users, figures.argmin(0), strict=True)):
                fits = figures[best, column] < FITS
                self._found[user], self._waits[user] = self._candidates[best] if fits else None, _RETRY
                phases[:, user] = fits * trials[best][0][:, column]
        return np.exp(-1j * phases).astype(np.complex64)


def _follow(symbols: Array, times: Array, modulation: str) -> tuple[Array, Array]:
    """Each user's phase at each symbol, and its `misfit` after that.

    A power of the symbols takes the data out, and gives a coarse phase (Viterbi and Viterbi, 1983). Decisions
    then refine it.
    """
    edges = np.arange(0, len(symbols) - _BLOCK // 2, _BLOCK)
    sizes = np.diff(edges, append=len(symbols))
    centres, order = np.add.reduceat(times, edges) / sizes, _SYMMETRIES.get(modulation, 4)
    points = constellation(modulation)
    powers = np.add.reduceat(symbols**order, edges) * np.mean(points**order).conj()
    coarse = np.unwrap(np.angle(uniform_filter1d(powers, _COARSE_BLOCKS, 0, mode="constant")), axis=0) / order

    def at_each_symbol(phases: Array) -> Array:
        # Half a block lies beyond the outer centres, where the phase goes on as it did.
        beyond = np.concatenate([2 * phases[:1] - phases[1:2], phases, 2 * phases[-1:] - phases[-2:-1]])
        places = np.concatenate([2 * centres[:1] - centres[1:2], centres, 2 * centres[-1:] - centres[-2:-1]])
        return np.transpose([np.interp(times, places, each) for each in beyond.T])

    phases = coarse
    for _ in range(2):
        turned = symbols * np.exp(-1j * at_each_symbol(phases)).astype(np.complex64)
        decided = nearest(turned, modulation)
        products = turned * decided.conj()
        weights = np.abs(decided) ** 2
        noise = np.mean((products.real - weights) ** 2 / weights, 0) / _BLOCK  # from the radial error alone
        measured = phases + np.angle(np.add.reduceat(products, edges))
        phases = smoothed(measured, centres, noise, noise / len(edges))
    result = at_each_symbol(phases)
    return result, misfit(symbols * np.exp(-1j * result).astype(np.complex64), modulation)

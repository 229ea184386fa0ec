"""Following one user's phase from symbol to symbol of a slot, by its data."""

import numpy as np

from ...coding.constellations import constellation, nearest
from ...frames import Array
from ...waveforms.nr.allocation import Allocation
from ..decisions import FITS, misfit
from ..phase import smoothed

_TURNS = np.linspace(-0.7, 0.7, 281)  # radians a symbol. QAM looks the same after π/2.
_STANDARD_ERRORS = 3
_HOPELESS = 2 * FITS  # With such a noise variance, times the constellation's size, decisions show nothing.
_ROUNDS = 2  # of deciding and measuring


class SlotPhase:
    """Between two DM-RS positions the channel estimate follows a carrier offset. With one, only data can."""

    def __init__(self, user: Allocation) -> None:
        counts = user.data_mask.sum(1)
        self._counts, self._modulation = counts[counts > 0], user.code.modulation
        self._edges = self._counts.cumsum() - self._counts
        self._times = np.flatnonzero(counts) - np.mean(user.dmrs.symbols)
        self._trained_once = len(user.dmrs.symbols) == user.dmrs.length

    def __call__(self, symbols: Array, variance: float) -> tuple[Array, float]:
        """The `symbols`, (length, layers), turned back; and the steady turn in that, in radians a symbol."""
        if not np.isfinite(variance):
            return symbols, 0.0
        turn = self._steady_turn(symbols) if self._trained_once else 0.0
        phases = turn * self._times
        steady = turned = self._turned_back(symbols, phases) if turn else symbols
        if variance * len(constellation(self._modulation)) > _HOPELESS or len(phases) < 2:
            return steady, turn
        for _ in range(_ROUNDS):
            decided = nearest(turned, self._modulation)
            products, weights = turned * decided.conj(), np.abs(decided) ** 2
            # The noise of a symbol's mean phase, from the radial error alone.
            noise = (
                np.mean((products.real - weights) ** 2 / weights, keepdims=True)[0]
                * len(phases)
                / turned.size
            )
            measured = phases + np.angle(np.add.reduceat(products.sum(1), self._edges))
            phases = smoothed(measured[:, None], self._times, noise, noise / len(phases))[:, 0]
            turned = self._turned_back(symbols, phases)
        if not misfit(turned.ravel(), self._modulation) < FITS:
            return steady, turn
        return turned, float(np.polyfit(self._times, phases, 1)[0])

    def _steady_turn(self, symbols: Array) -> float:
        """The fourth power of QAM has a negative mean, whatever the data are (Viterbi and Viterbi, 1983)."""
        powers = symbols.astype(complex) ** 4
        by_symbol = -np.add.reduceat(powers.sum(1), self._edges)
        likelihoods = (np.exp(-4j * np.outer(_TURNS, self._times)) @ by_symbol).real
        standard_error, unturned = np.linalg.norm(powers) / 2**0.5, by_symbol.sum().real
        clear = likelihoods.max() > max(_STANDARD_ERRORS * standard_error, unturned + standard_error / 2)
        return float(_TURNS[likelihoods.argmax()]) if clear else 0.0

    def _turned_back(self, symbols: Array, phases: Array) -> Array:
        return symbols * np.repeat(np.exp(-1j * phases).astype(np.complex64), self._counts)[:, None]

"""Following users' phases from symbol to symbol of a slot, by their data."""

import numpy as np

from ...coding.constellations import constellation
from ...frames import Array, phasors
from ...kernels.phases import smoothed
from ...kernels.symbols import block_products
from ...waveforms.nr.allocation import Allocation
from ..decisions import FITS
from ..rows import decide, errors

_TURNS = np.linspace(-0.7, 0.7, 281)  # radians a symbol. QAM looks the same after π/2.
_STANDARD_ERRORS = 3
_HOPELESS = 2 * FITS  # With such a noise variance, times the constellation's size, decisions show nothing.
_ROUNDS = 2  # of deciding and measuring


class SlotPhase:
    """Between two DM-RS positions the channel estimate follows a carrier offset. With one, only data can.

    It serves all users that have the same `key`, each as one row of symbols in the order sent. With one
    DM-RS position, a steady turn is first found blindly. Then each OFDM symbol's phase is measured against
    the decisions d, as arg Σ x d*, and smoothed. A row that still does not fit keeps only the steady turn.
    """

    def __init__(self, user: Allocation) -> None:
        counts = user.data_mask.sum(1) * user.code.layers
        self._counts, self.modulation = counts[counts > 0], user.code.modulation
        self._edges = self._counts.cumsum() - self._counts
        self._times = np.flatnonzero(counts) - np.mean(user.dmrs.symbols)
        self._trained_once = len(user.dmrs.symbols) == user.dmrs.length
        self.key = self.modulation, user.code.layers, user.dmrs.symbols, user.dmrs.length, counts.tobytes()

    def __call__(self, rows: Array, variances: Array) -> tuple[Array, Array]:
        """The `rows`, turned back; and the steady turn in that, in radians a symbol.

        `rows` are (users, symbols sent), and `variances` is the mean noise variance of each.
        """
        size, finite = len(constellation(self.modulation)), np.isfinite(variances)
        turns = self._steady_turns(rows) * finite if self._trained_once else np.zeros(len(rows))
        phases = np.outer(self._times, turns)
        steady = turned = self._turned_back(rows, phases) if turns.any() else rows
        hopeful = variances * size <= _HOPELESS
        if len(phases) < 2 or not hopeful.any():
            return steady, turns
        for _ in range(_ROUNDS):
            decided = decide(turned, self.modulation)
            noise = errors(turned, decided).radial * len(phases) / rows.shape[1]  # of a symbol's mean phase
            measured = phases + np.angle(block_products(turned, decided, self._edges)).T
            phases = smoothed(measured, self._times, noise, noise / len(phases))
            turned = self._turned_back(rows, phases)
        fits = hopeful & (errors(turned, decide(turned, self.modulation)).squared * size < FITS)
        turned[~fits] = steady[~fits]
        centred = self._times - self._times.mean()
        return turned, np.where(fits, centred @ phases / (centred @ centred), turns)

    def _steady_turns(self, rows: Array) -> Array:
        """The fourth power of QAM has a negative mean, whatever the data are (Viterbi and Viterbi, 1983).

        So the turn ω maximizes −Re Σ x⁴ exp(−j 4 ω t). It is taken only if that tops both chance and ω = 0.
        """
        powers = np.square(np.square(rows.astype(complex)))
        by_symbol = -np.add.reduceat(powers, self._edges, 1)
        likelihoods = (by_symbol @ np.exp(-4j * np.outer(self._times, _TURNS))).real
        standard_errors, unturned = np.linalg.norm(powers, axis=1) / 2**0.5, by_symbol.sum(1).real
        needed = np.maximum(_STANDARD_ERRORS * standard_errors, unturned + standard_errors / 2)
        clear = likelihoods.max(1) > needed
        return np.where(clear, _TURNS[likelihoods.argmax(1)], 0)

    def _turned_back(self, rows: Array, phases: Array) -> Array:
        return rows * np.repeat(phasors(-phases.T), self._counts, 1)

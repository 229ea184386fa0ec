"""Following each user's phase through a frame, by the constellation that it sends."""

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d

from ..coding.constellations import MODULATIONS, constellation, nearest
from ..frames import Array
from ..waveforms.frame import TrainedFrame
from ..waveforms.ofdm import OFDMFrame
from .phase import significant, smoothed

_BLOCK = 16  # symbols of a single carrier to one measurement of the phase
_COARSE_BLOCKS = 5  # The fourth power of QAM needs this many to be safe from slips.
_SYMMETRIES = {"bpsk": 2, "8psk": 8}  # Square QAM has 4.
_FEWEST_SYMBOLS = 64  # Fewer could fit a constellation by chance, and have no time to drift.
_OVERSAMPLING = 32
_LINE, _TURNED = 18, 4  # A line must be this far above the noise, and above the spectrum at no turn.
_ROUNDS = 2  # of deciding and measuring
_RETRY = 16  # frames until a user with no known constellation is tried again
# A constellation explains the symbols if their mean squared distance from it, times its size, is below this.
# Gaussian symbols give 1 or more on any.
FITS = 0.8


def misfit(symbols: Array, modulation: str) -> Array:
    """That figure for each user, from (symbols, n_tx)."""
    return np.mean(np.abs(symbols - nearest(symbols, modulation)) ** 2, 0) * len(constellation(modulation))


class DecisionTracker:
    """If the frame states no modulation, it finds each user's own. Symbols that fit none are left alone.

    The phase is measured in blocks: a few symbols of a single carrier, or one OFDM symbol.
    """

    def __init__(self, frame: TrainedFrame) -> None:
        self._candidates = MODULATIONS if frame.modulation is None else (frame.modulation,)
        self.modulations: list[str | None] = frame.n_tx * [frame.modulation]
        self._waits, self._fitted = np.zeros(frame.n_tx, int), np.zeros(frame.n_tx, bool)
        self._has_tones = isinstance(frame, OFDMFrame) and len(frame.tones) > 0
        per_symbol = frame.data_length // frame.symbols
        block = per_symbol * -(-_BLOCK // per_symbol)
        self._edges = np.arange(0, max(frame.data_length - block // 2, 1), block)
        self._sizes = np.diff(self._edges, append=frame.data_length)
        times = frame.data_centres - frame.training_centres[: frame.n_pilots].mean()
        self._centres = np.add.reduceat(np.repeat(times, per_symbol), self._edges) / self._sizes
        self._evenly = frame.trainings == 1
        self._times, self._per_symbol = times, per_symbol

    def __call__(self, symbols: Array, present: Array, again: bool) -> Array:
        """What to multiply one frame's `symbols`, (data_length, n_tx), by. A frame may come `again`."""
        if len(symbols) < _FEWEST_SYMBOLS or len(self._edges) < 2:
            return np.ones((1, 1), np.complex64)
        if self._has_tones:
            return self._by_decisions(symbols, present, again)
        steady = self._leftover_offset(symbols)
        return steady * self._by_decisions(symbols * steady, present, again)

    def _leftover_offset(self, symbols: Array) -> Array:
        """Undoes a steady turn, which shows as a line in the fourth power, even where decisions fail."""
        powers = np.add.reduceat(np.nan_to_num(symbols).astype(complex) ** 4, self._edges)
        size = fft.next_fast_len(_OVERSAMPLING * len(powers))
        spectrum = np.abs(fft.fft(powers, size, 0)) ** 2
        # With the data's own share of the scatter, since no noise is known here.
        noise = np.sum(np.abs(symbols).astype(float) ** 8, 0)
        clear = (spectrum.max(0) > _LINE * noise) & (spectrum.max(0) > spectrum[0] + _TURNED * noise)
        if not clear.any() or not self._evenly:
            return np.ones((1, 1), np.complex64)
        turns = (
            clear * 2 * np.pi * fft.fftfreq(size, self._centres[1] - self._centres[0])[spectrum.argmax(0)] / 4
        )
        return self._turning_back(np.outer(self._centres, turns))

    def _by_decisions(self, symbols: Array, present: Array, again: bool) -> Array:
        result, open_users = np.ones(symbols.shape, np.complex64), present & np.isfinite(symbols).all(0)
        for modulation in sorted({each for each in self.modulations if each}):
            if len(users := np.flatnonzero(open_users & [each == modulation for each in self.modulations])):
                corrections, figures = self._follow(symbols[:, users], modulation)
                self._fitted[users] |= figures < FITS
                result[:, users] = np.where(figures < FITS, corrections, 1)
                open_users[users] = figures >= FITS / 2
        if again or len(self._candidates) == 1:
            return result
        self._waits -= 1
        if len(users := np.flatnonzero(open_users & (self._waits <= 0))):
            trials = [self._follow(symbols[:, users], each) for each in self._candidates]
            figures = np.array([each for _, each in trials])
            for column, (user, best) in enumerate(zip(users, figures.argmin(0), strict=True)):
                # One bad frame is more likely a fault than a new kind of data, and should show as one.
                known = self.modulations[user] if self._fitted[user] else None
                fits = figures[best, column] < FITS / (1 if known in (None, self._candidates[best]) else 2)
                self.modulations[user] = self._candidates[best] if fits else known
                self._fitted[user] = fits
                clear = figures[best, column] < FITS / 2 or (known is not None and not fits)
                self._waits[user] = 0 if clear else _RETRY
                result[:, user] = trials[best][0][:, column] if fits else 1
        return result

    def _follow(self, symbols: Array, modulation: str) -> tuple[Array, Array]:
        """The correction of each symbol, and each user's `misfit` after it."""
        edges, size = self._edges, self._sizes[0]
        phases = np.zeros((len(edges), symbols.shape[1]))
        if not self._has_tones:
            phases = self._coarse(symbols, modulation)
        turned = symbols if self._has_tones else symbols * self._turning_back(phases)
        for _ in range(_ROUNDS):
            decided = nearest(turned, modulation)
            products, weights = turned * decided.conj(), np.abs(decided) ** 2
            noise = np.mean((products.real - weights) ** 2 / weights, 0) / size  # from the radial error alone
            measured = phases + np.angle(np.add.reduceat(products, edges))
            phases = smoothed(measured, self._centres, noise, noise / len(edges))
            corrections = self._turning_back(phases)
            turned = symbols * corrections
            if np.array_equal(nearest(turned, modulation), decided):
                break
        gains = 1 + significant(products.real.sum(0) / weights.sum(0) - 1, noise / len(edges))
        # The misfit is without the gain, which would make any noise fit better.
        return corrections / np.where(gains > 0, gains, 1).astype(np.float32), misfit(turned, modulation)

    def _coarse(self, symbols: Array, modulation: str) -> Array:
        """A power of the symbols takes the data out, and leaves the phase (Viterbi and Viterbi, 1983)."""
        order = _SYMMETRIES.get(modulation, 4)
        usual = np.mean(constellation(modulation) ** order)
        powers = np.add.reduceat(symbols**order, self._edges) * usual.conj()
        powers = uniform_filter1d(powers, _COARSE_BLOCKS, 0, mode="constant")
        return np.unwrap(np.angle(powers), axis=0) / order

    def _turning_back(self, phases: Array) -> Array:
        """exp(−j phase) at each symbol. Beyond the outer blocks' centres, the phase goes on as it did."""
        places, phases = (
            np.concatenate([2 * each[:1] - each[1:2], each, 2 * each[-1:] - each[-2:-1]])
            for each in (self._centres, phases)
        )
        at_symbols = np.transpose([np.interp(self._times, places, each) for each in phases.T])
        return np.repeat(np.exp(-1j * at_symbols).astype(np.complex64), self._per_symbol, 0)

"""Decision-directed tracking of each user's phase and gain through a frame, on the rows of `rows.py`."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from ..coding.constellations import MODULATIONS, bits_per_symbol, constellation, nearest
from ..frames import Array
from ..kernels.phases import significant, smoothed, unwrapped
from ..kernels.samples import energies
from ..kernels.symbols import block_products, interpolate, power_sums
from ..waveforms.frame import TrainedFrame
from ..waveforms.ofdm import OFDMFrame
from .rows import Correction, by_modulation, decide, errors

_BLOCK = 16  # symbols of a single carrier to one measurement of the phase
_COARSE_BLOCKS = 5  # The fourth power of QAM needs this many to be safe from slips.
_SYMMETRIES = {"bpsk": 2, "8psk": 8}  # the power that takes the data out; for square QAM it is 4
_FEWEST_SYMBOLS = 64  # Fewer could fit a constellation by chance, and have no time to drift.
_OVERSAMPLING = 32  # of the periodogram, so that its grid leaves no turn worth correcting
_ABOVE_NOISE = 18  # times the noise: chance gives so high a spectral line once in e¹⁸
_ABOVE_UNTURNED = 4  # times the noise, by which the line must also top the periodogram at no turn
_ALIGNED = 0.98  # With this share of the highest possible line at no turn, decisions need no help.
_TURNED_AT_ONCE = 0.1  # radians; so soon after the training, a true phase is smaller
_ON_A_LINE = 0.8  # |Σ x²| over Σ |x|², which is near 1 for BPSK and near 0 for all others
_ROUNDS = 2  # of deciding and measuring
# A constellation explains the symbols if their `misfit` is below this. Gaussian symbols give 1 or more.
FITS = 0.8


def misfit(symbols: Array, modulation: str) -> Array:
    """The mean squared distance of (symbols, n_tx) from the constellation, times its size: (n_tx,)."""
    return np.mean(np.abs(symbols - nearest(symbols, modulation)) ** 2, 0) * len(constellation(modulation))


@cache
def _mean_point(modulation: str, order: int) -> np.complex64:
    """E[dᴹ] over the constellation, for M = `order`."""
    return np.complex64(np.mean(constellation(modulation) ** order))


class Fit(NamedTuple):
    """For each row."""

    phases: Array  # (rows, symbols), and
    gains: Array  # (rows,), as `Correction.then` takes them
    misfits: Array  # (rows,), once the phases are out


class DecisionTracker:
    """Measures the phase in blocks: a few symbols of a single carrier, or one OFDM symbol.

    With the decisions d on the symbols x, a block's phase is arg Σ x d*, and a row's gain is
    Σ Re x d* / Σ |d|². The phases are smoothed (`phase.smoothed`), interpolated and taken out, and the
    symbols are decided again. Where no pilot tones have brought the phase near, a blind estimate comes first.

    A frame is `long_enough` for this if it has several blocks.
    """

    def __init__(self, frame: TrainedFrame) -> None:
        self._has_tones = isinstance(frame, OFDMFrame) and len(frame.tones) > 0
        per_symbol = frame.data_length // frame.symbols
        block = per_symbol * -(-_BLOCK // per_symbol)
        self._edges = np.arange(0, max(frame.data_length - block // 2, 1), block)
        self._sizes = np.diff(self._edges, append=frame.data_length)
        self.long_enough = frame.data_length >= _FEWEST_SYMBOLS and len(self._edges) > 1
        times = frame.data_centres - frame.training_centres[: frame.n_pilots].mean()
        self._centres = np.add.reduceat(np.repeat(times, per_symbol), self._edges) / self._sizes
        self._evenly_spaced = frame.trainings == 1
        # For each symbol, the block before it and how far it is on the way to the next.
        self._before = np.clip(np.searchsorted(self._centres, times) - 1, 0, max(len(self._edges) - 2, 0))
        gaps = np.diff(self._centres, append=np.inf)[self._before]
        self._fractions = ((times - self._centres[self._before]) / gaps).astype(np.float32)

    def leftover_offset(self, rows: Array) -> Array | None:
        """The phases of a steady turn, which is a line in the fourth power even where decisions fail.

        They are (rows, symbols), from the peak of the periodogram of x⁴, or None if no row shows a turn.
        """
        if self._has_tones or not (self.long_enough and self._evenly_spaced):
            return None
        # The noise has the data's own share of the scatter, since no other is known here.
        sums, noise = power_sums(rows, 2, self._edges)  # squared twice
        # The periodogram at no turn, and the most that it can reach at any. Together they spare most FFTs.
        unturned, most = np.abs(sums.sum(1)) ** 2, np.abs(sums).sum(1) ** 2
        needed = np.maximum(_ABOVE_NOISE * noise, unturned + _ABOVE_UNTURNED * noise)
        possible = np.flatnonzero((most > needed) & (unturned < _ALIGNED * most))
        if not len(possible):
            return None
        size = fft.next_fast_len(_OVERSAMPLING * len(self._edges))
        spectra = fft.fft(sums[possible], size)
        spectra = spectra.real**2 + spectra.imag**2
        clear = spectra.max(1) > needed[possible]
        if not clear.any():
            return None
        turns, frequencies = np.zeros(len(rows)), fft.fftfreq(size, self._centres[1] - self._centres[0])
        turns[possible] = clear * 2 * np.pi * frequencies[spectra.argmax(1)] / 4
        return self._at_symbols(np.outer(self._centres, turns))

    def __call__(self, rows: Array, modulations: Array) -> Fit:
        """A row that does not fit its entry of `modulations` gets no correction."""
        if not self.long_enough:
            return Fit(np.zeros((len(rows), 1)), np.ones(len(rows)), np.full(len(rows), np.inf))
        phases, gains = np.zeros((len(self._edges), len(rows))), np.ones(len(rows))
        misfits = np.full(len(rows), np.inf)
        for modulation, which in by_modulation(modulations):
            phases[:, which], gains[which], misfits[which] = self._follow(rows[which], modulation)
        misfits[self._turned_bpsk(rows, phases, modulations)] = np.inf
        fits = misfits < FITS
        return Fit(self._at_symbols(np.where(fits, phases, 0)), np.where(fits, gains, 1), misfits)

    def _turned_bpsk(self, rows: Array, phases: Array, modulations: Array) -> Array:
        """The rows that fit only once they are turned from the start, and whose symbols lie on one line.

        BPSK fits two points of any larger constellation that way.
        """
        turned = np.abs(phases[: len(phases) // 4 + 1]).mean(0) > _TURNED_AT_ONCE
        suspects = np.flatnonzero(turned & (modulations != MODULATIONS.index("bpsk")))
        if not len(suspects):
            return suspects
        squares = power_sums(rows[suspects], 1, self._edges)[0]
        return suspects[np.abs(squares).sum(1) > _ON_A_LINE * energies(rows[suspects])]

    def _follow(self, rows: Array, modulation: str) -> tuple[Array, Array, Array]:
        """The phase of each block, (blocks, rows); the gains; and the misfits."""
        blocks, none = len(self._edges), Correction.none(*rows.shape)
        if self._has_tones:
            phases, turned = np.zeros((blocks, len(rows))), rows
        else:
            phases = self._coarse(rows, modulation)
            turned = none.then(self._at_symbols(phases)).applied(rows)
        decided = decide(turned, modulation)
        unsettled, gains, misfits = np.arange(len(rows)), np.empty(len(rows)), np.empty(len(rows))
        for _ in range(_ROUNDS):
            before, found = decided, errors(turned, decided)
            noise = found.radial / self._sizes[0]  # of a block's phase: the tangential error is as the radial
            measured = phases[:, unsettled] + np.angle(block_products(turned, decided, self._edges)).T
            phases[:, unsettled] = latest = smoothed(measured, self._centres, noise, noise / blocks)
            gains[unsettled] = 1 + significant(found.along / found.decided_power - 1, noise / blocks)
            turned = none[unsettled].then(self._at_symbols(latest)).applied(rows)
            decided = decide(turned, modulation)
            # The misfit is without the gain, which would make any noise fit better.
            misfits[unsettled] = errors(turned, decided).squared * 2 ** bits_per_symbol(modulation)
            # Only rows in which a decision has changed go another round. Integers compare faster.
            moved = (decided.view(np.int64) != before.view(np.int64)).any(1)
            if not moved.any():
                break
            unsettled, rows, turned, decided = unsettled[moved], rows[moved], turned[moved], decided[moved]
        return phases, 1 / np.where(gains > 0, gains, 1), misfits

    def _coarse(self, rows: Array, modulation: str) -> Array:
        """A power of the symbols takes the data out, and leaves the phase (Viterbi and Viterbi, 1983).

        For the power M it is arg(Σ xᴹ · E[dᴹ]*) / M over a few blocks, unwrapped: (blocks, rows).
        """
        order = _SYMMETRIES.get(modulation, 4)
        sums = (
            power_sums(rows, order.bit_length() - 1, self._edges)[0] * _mean_point(modulation, order).conj()
        )
        padded = np.pad(sums.T, ((_COARSE_BLOCKS // 2, _COARSE_BLOCKS // 2), (0, 0)))
        summed = sum(padded[first : first + len(self._edges)] for first in range(_COARSE_BLOCKS))
        return unwrapped(np.angle(summed)) / order

    def _at_symbols(self, phases: Array) -> Array:
        """(blocks, rows) to (rows, symbols). Beyond the outer centres, the phase goes on as it did."""
        return interpolate(np.ascontiguousarray(phases.T, np.float32), self._before, self._fractions)

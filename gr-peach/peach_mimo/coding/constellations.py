"""Unit-power constellations, and decisions on them."""

from collections.abc import Callable

import numpy as np

from .. import checks
from ..frames import Array, finite_frames, phasors
from ..kernels.symbols import slice_levels
from ..metrics import SlidingSum

QAM_SIDES = {"qpsk": 2, "16qam": 4, "64qam": 8, "256qam": 16}
_PSK_ORDERS = {"bpsk": 2, "8psk": 8}
MODULATIONS = ("bpsk", "qpsk", "8psk", "16qam", "64qam", "256qam")


def constellation(modulation: str) -> Array:
    """The points of "bpsk", "qpsk", "8psk", "16qam", "64qam" or "256qam", indexed by Gray-coded bits."""
    if checks.choice("modulation", modulation, MODULATIONS) in _PSK_ORDERS:
        order = _PSK_ORDERS[modulation]
        return np.exp(2j * np.pi * _gray_ranks(order) / order).astype(np.complex64)
    side = QAM_SIDES[modulation]
    levels = (2 * _gray_ranks(side) - side + 1) * half_step(side)
    return (levels + 1j * levels[:, None]).ravel().astype(np.complex64)


def bits_per_symbol(modulation: str) -> int:
    return (_PSK_ORDERS.get(modulation) or QAM_SIDES[modulation] ** 2).bit_length() - 1


def nearest(symbols: Array, modulation: str, slicer: Callable[..., Array] = slice_levels.twin) -> Array:
    """The nearest point to each symbol. The default `slicer` does not wait for the compiler."""
    if modulation in _PSK_ORDERS:
        step = 2 * np.pi / _PSK_ORDERS[modulation]
        return phasors(step * (np.round(np.angle(symbols) / step) % _PSK_ORDERS[modulation]))
    side, single = QAM_SIDES[modulation], np.ascontiguousarray(symbols, np.complex64)
    levels = slicer(single.view(np.float32).ravel(), 2 * half_step(side), (side - 1) / 2)
    return levels.view(np.complex64).reshape(single.shape)


class SymbolErrors:
    """Each user's mean squared error, `evm`, and `error_rate`, over the last `window` symbols or all."""

    def __init__(self, n_tx: int, modulation: str, window: int) -> None:
        self._modulation, self._sums = modulation, SlidingSum(window)
        self.window = self._sums.window
        checks.fits(f"a window of {window} symbols", 8 * self.window * n_tx)
        self.evm = self.error_rate = np.full(n_tx, np.nan)
        self.count = self.skipped = 0

    def update(self, symbols: Array, sent: Array | None = None) -> Array:
        """Take in (count, n_tx) symbols, and return `evm` as it stood after each."""
        good = finite_frames(symbols) if sent is None else finite_frames(symbols - sent)
        decided = nearest(symbols[good], self._modulation)
        reference = decided if sent is None else sent[good]
        wrong = (
            np.full(decided.shape, np.nan)
            if sent is None
            else abs(decided - nearest(reference, self._modulation)) > 1e-3
        )
        sums = self._sums.update(np.stack([np.abs(symbols[good] - reference).astype(float) ** 2, wrong], 1))
        counts = np.minimum(self.count + np.arange(1, len(sums) + 1), self.window or np.inf)
        means = np.concatenate([[[self.evm, self.error_rate]], sums / counts[:, None, None]])
        self.evm, self.error_rate = means[-1].copy()
        self.count, self.skipped = self.count + len(sums), self.skipped + len(symbols) - len(sums)
        return means[good.cumsum(), 0]


def half_step(side: int) -> float:
    """Half the distance between neighbours in square QAM with `side` levels on each axis."""
    return float((1.5 / (side**2 - 1)) ** 0.5)


def _gray_ranks(count: int) -> Array:
    ranks = np.arange(count)
    return np.argsort(ranks ^ (ranks >> 1))

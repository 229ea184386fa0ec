"""Unit-power constellations, and decisions on them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .. import checks
from ..frames import Array, finite_frames, phasors
from ..kernels.symbols import slice_levels
from ..metrics import SlidingSum

QAM_SIDES = {"qpsk": 2, "16qam": 4, "64qam": 8, "256qam": 16}  # amplitude levels on each of I and Q
_PSK_ORDERS = {"bpsk": 2, "8psk": 8}
MODULATIONS = ("bpsk", "qpsk", "8psk", "16qam", "64qam", "256qam")
_SAME_POINT = 1e-3  # Decisions closer than this are equal; neighbours in 256-QAM are 0.15 apart.


def constellation(modulation: str) -> Array:
    """The points of a constellation, (2^bits,), complex64 of unit mean power, indexed by Gray-coded bits.

    modulation  "bpsk", "qpsk", "8psk", "16qam", "64qam" or "256qam"

    For QPSK and QAM, the low half of an index's bits chooses I, and the high half Q.
    """
    if checks.choice("modulation", modulation, MODULATIONS) in _PSK_ORDERS:
        order = _PSK_ORDERS[modulation]
        return np.exp(2j * np.pi * _gray_ranks(order) / order).astype(np.complex64)
    side = QAM_SIDES[modulation]
    levels = (2 * _gray_ranks(side) - side + 1) * half_step(side)
    return (levels + 1j * levels[:, None]).ravel().astype(np.complex64)


def bits_per_symbol(modulation: str) -> int:
    points = _PSK_ORDERS[modulation] if modulation in _PSK_ORDERS else QAM_SIDES[modulation] ** 2
    return points.bit_length() - 1


def nearest(symbols: Array, modulation: str, slicer: Callable[..., Array] = slice_levels.twin) -> Array:
    """The hard decision: the nearest point to each of the `symbols`, in their shape.

    `slicer` rounds I and Q to the levels of QAM. The default is plain NumPy, which needs no compiling.
    """
    if modulation in _PSK_ORDERS:
        step = 2 * np.pi / _PSK_ORDERS[modulation]
        return phasors(step * (np.round(np.angle(symbols) / step) % _PSK_ORDERS[modulation]))
    side, single = QAM_SIDES[modulation], np.ascontiguousarray(symbols, np.complex64)
    levels = slicer(single.view(np.float32).ravel(), 2 * half_step(side), (side - 1) / 2)
    return levels.view(np.complex64).reshape(single.shape)


class SymbolErrors:
    """Each user's errors over the last `window` symbols, or with 0 over all.

    evm             the mean of |symbol − reference|², (n_tx,): the square of the error vector magnitude
    error_rate      the share of wrong decisions, (n_tx,); NaN unless what was sent is given
    count, skipped  how many rows of symbols were measured, and how many left out for NaN or Inf
    """

    def __init__(self, n_tx: int, modulation: str, window: int) -> None:
        self._modulation, self._sums = modulation, SlidingSum(window)
        self.window = self._sums.window
        checks.fits(f"a window of {window} symbols", 8 * self.window * n_tx)
        self.evm = self.error_rate = np.full(n_tx, np.nan)
        self.count = self.skipped = 0

    def update(self, symbols: Array, sent: Array | None = None) -> Array:
        """Take in (count, n_tx) symbols, and return `evm` as it stood after each row, in the same shape.

        The reference is what was `sent`, or without that the nearest point.
        """
        good = finite_frames(symbols) if sent is None else finite_frames(symbols - sent)
        decided = nearest(symbols[good], self._modulation)
        if sent is None:
            reference, wrong = decided, np.full(decided.shape, np.nan)
        else:
            reference = sent[good]
            wrong = abs(decided - nearest(reference, self._modulation)) > _SAME_POINT
        squared_errors = np.abs(symbols[good] - reference).astype(float) ** 2
        sums = self._sums.update(np.stack([squared_errors, wrong], 1))  # (good rows, 2, n_tx)
        counts = np.minimum(self.count + np.arange(1, len(sums) + 1), self.window or np.inf)
        # Entry i holds the means after i good rows, so a bad row repeats those before it.
        means = np.concatenate([[[self.evm, self.error_rate]], sums / counts[:, None, None]])
        self.evm, self.error_rate = means[-1].copy()
        self.count += len(sums)
        self.skipped += len(symbols) - len(sums)
        return means[good.cumsum(), 0]


def half_step(side: int) -> float:
    """Half the distance between neighbours in unit-power square QAM with `side` levels on each axis.

    With levels at ±d, ±3d …, the mean power is 2 d² (side² − 1) / 3.
    """
    return float((1.5 / (side**2 - 1)) ** 0.5)


def _gray_ranks(count: int) -> Array:
    """For each label, its place in the binary reflected Gray code of `count` labels."""
    ranks = np.arange(count)
    return np.argsort(ranks ^ (ranks >> 1))

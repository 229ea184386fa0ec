"""The scenario of the paper's numerical section."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from .. import checks
from .hermitian import Toeplitz
from .kronecker import Kronecker
from .link import Link
from .pilots import identity_pilots

# (magnitude, phase / −π) of the tx and rx correlation coefficients: our cell, then the two that interfere.
_CELLS = (
    ((0.4, 0.9349), (0.9, 0.9289)),
    ((0.35, 0.8537), (0.9, 0.7464)),
    ((0.4, 0.4583), (0.9, 0.2649)),
)


def paper_link(
    n_rx: int = 100, n_tx: int = 10, snr_db: float = 5.0, contamination: float = 0.0, snr_sets: str = "pilots"
) -> Link:
    """The paper's scenario: exponentially correlated channels of unit variance, and pilots P = √p·I.

    n_rx, n_tx     the numbers of receive and transmit antennas; there are n_tx pilots
    snr_db         the pilot power p over the noise variance, in dB
    contamination  the power of each of two interfering cells relative to our own, linear
    snr_sets       "pilots": the noise variance is 1 and p follows the SNR, as in the paper.
                   "noise": p is 1 and the noise follows the SNR, as in the Companion's Link variable.

    Both give the same NMSE. Use "pilots" to follow the paper's formulas, and "noise" whenever frames carry
    data: data symbols have unit power, so with "pilots" they stay at 0 dB whatever `snr_db` is.
    """
    n_rx = checks.integer("n_rx", n_rx, 1, checks.MAX_RX)
    n_tx = checks.integer("n_tx", n_tx, 1, checks.MAX_TX)
    checks.integer("n_rx · n_tx", n_rx * n_tx, 1, checks.MAX_CHANNEL_VALUES)
    snr = checks.from_db("snr_db", snr_db)
    contamination = checks.number("contamination", contamination, 0)
    if checks.choice("snr_sets", snr_sets, ("pilots", "noise")) == "pilots":
        pilot_power, noise = snr, 1.0
    else:
        pilot_power, noise = 1.0, 1 / snr
    own, *others = paper_cells(n_rx, n_tx)
    interferers = [contamination * cell for cell in others] if contamination else []
    return Link(identity_pilots(n_tx, power=pilot_power), own, interferers, noise)


@lru_cache(maxsize=2)  # A slider asks for the same cells many times a second.
def paper_cells(n_rx: int, n_tx: int) -> tuple[Kronecker, ...]:
    """The channel covariances of our cell and of the two that interfere, each of unit variance."""

    def factor(n: int, magnitude: float, phase: float) -> Toeplitz:
        """`exponential_correlation` for r = magnitude · exp(−jπ phase), from its first column."""
        return Toeplitz((magnitude * np.exp(1j * np.pi * phase)) ** np.arange(n))

    return tuple(Kronecker(factor(n_tx, *tx), factor(n_rx, *rx)) for tx, rx in _CELLS)

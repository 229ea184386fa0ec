"""The scenario of the paper's numerical section."""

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


def paper_link(n_rx: int = 100, n_tx: int = 10, snr_db: float = 5.0, contamination: float = 0.0) -> Link:
    """P = √p·I with p = `snr_db`, unit noise, and two cells that are each weakened by `contamination`."""
    n_rx = checks.integer("n_rx", n_rx, 1, checks.MAX_RX)
    checks.integer(
        "n_rx · n_tx", n_rx * checks.integer("n_tx", n_tx, 1, checks.MAX_TX), 1, checks.MAX_CHANNEL_VALUES
    )
    pilots = identity_pilots(n_tx, power=checks.from_db("snr_db", snr_db))
    contamination = checks.number("contamination", contamination, 0)
    own, *others = paper_cells(n_rx, len(pilots))
    return Link(pilots, own, [contamination * cell for cell in others if contamination])


@lru_cache(maxsize=2)  # A slider asks for the same cells many times a second.
def paper_cells(n_rx: int, n_tx: int) -> tuple[Kronecker, ...]:
    def factor(n: int, magnitude: float, phase: float) -> Toeplitz:
        return Toeplitz((magnitude * np.exp(1j * np.pi * phase)) ** np.arange(n))

    return tuple(Kronecker(factor(n_tx, *tx), factor(n_rx, *rx)) for tx, rx in _CELLS)

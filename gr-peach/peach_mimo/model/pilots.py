"""Orthogonal pilot matrices P, (n_tx, n_pilots), and despreading for any pilots."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .. import checks
from ..frames import Array, is_diagonal

# A singular value below this share of the largest is the rounding of pilots that came in single precision.
_RANK_CUTOFF = 1e-6
_ORTHOGONAL = 1e-14  # Pilots that are so up to the rounding of double precision need no pseudo-inverse.


def identity_pilots(n_tx: int, n_pilots: int | None = None, power: float = 1.0) -> Array:
    """Pilots P, (n_tx, n_pilots), that sound one antenna at a time, and repeat if there is room.

    n_tx      the number of transmit antennas or users
    n_pilots  the number of pilot symbols, by default n_tx. With fewer, antennas share pilots in turn.
    power     tr(PᴴP) / n_pilots, linear: the mean power of one symbol, summed over the transmit antennas
    """
    antenna, time, length = _grid(n_tx, n_pilots)
    return _with_power((antenna - time) % min(len(antenna), length) == 0, power)


def dft_pilots(n_tx: int, n_pilots: int | None = None, power: float = 1.0) -> Array:
    """Pilots P, (n_tx, n_pilots), that are the first rows of the DFT matrix.

    n_tx      the number of transmit antennas or users
    n_pilots  the number of pilot symbols, by default n_tx. With fewer, antennas share pilots in turn.
    power     tr(PᴴP) / n_pilots, linear: the mean power of one symbol, summed over the transmit antennas
    """
    antenna, time, length = _grid(n_tx, n_pilots)
    return _with_power(np.exp(-2j * np.pi * (antenna * time % length) / length), power)


def zadoff_chu_pilots(n_tx: int, n_pilots: int | None = None, power: float = 1.0) -> Array:
    """Pilots P, (n_tx, n_pilots), that are evenly spaced cyclic shifts of the root-1 Zadoff-Chu sequence.

    n_tx      the number of transmit antennas or users
    n_pilots  the number of pilot symbols, by default n_tx. With fewer, antennas share pilots in turn.
    power     tr(PᴴP) / n_pilots, linear: the mean power of one symbol, summed over the transmit antennas
    """
    antenna, time, length = _grid(n_tx, n_pilots)
    n = (time - antenna * max(length // len(antenna), 1)) % length
    return _with_power(np.exp(-1j * np.pi * n * (n + length % 2) / length), power)


PILOTS: dict[str, Callable[..., Array]] = {
    "identity": identity_pilots,
    "dft": dft_pilots,
    "zadoff_chu": zadoff_chu_pilots,
}


def _grid(n_tx: int, n_pilots: int | None) -> tuple[Array, Array, int]:
    """The antenna numbers as a column, the symbol numbers as a row, and n_pilots."""
    n_tx = checks.integer("n_tx", n_tx, 1, checks.MAX_TX)
    length = n_tx if n_pilots is None else checks.integer("n_pilots", n_pilots, 1, checks.MAX_PILOTS)
    return np.arange(n_tx)[:, None], np.arange(length), length


def _with_power(pattern: Array, power: float) -> Array:
    present = (np.abs(pattern) ** 2).sum() / pattern.shape[1]
    return pattern.astype(complex) * np.sqrt(checks.number("power", power, 0) / present)


def despreader(pilots: Array) -> Array:
    """(Pᵀ)⁺, (n_tx, n_pilots): the matrix that takes a stack of received pilots to least-squares estimates.

    Diagonal and orthogonal pilots have closed forms, which spare the singular value decomposition.
    """
    if is_diagonal(pilots):
        magnitudes = np.abs(pilots.diagonal())
        if magnitudes.min() > _RANK_CUTOFF * magnitudes.max():
            return np.diag(1 / pilots.diagonal())
    gram = pilots.conj() @ pilots.T
    powers = gram.diagonal().real
    full_rank = powers.min() > _RANK_CUTOFF * powers.max()
    if full_rank and np.abs(gram - np.diag(powers)).max() < _ORTHOGONAL * powers.min():
        return pilots.conj() / powers[:, None]
    return np.linalg.pinv(pilots.T, _RANK_CUTOFF)


def spare_dimensions(pilots: Array) -> Array:
    """Orthonormal rows, (n_pilots − rank, n_pilots), that cancel the pilots. They leave only noise."""
    vectors, values, _ = np.linalg.svd(pilots.T)
    return vectors[:, np.count_nonzero(values > _RANK_CUTOFF * values[0]) :].conj().T


def pilot_rank(pilots: Array) -> int:
    """How many transmit antennas the pilots can tell apart."""
    return int(pilots.shape[1]) - len(spare_dimensions(pilots))


def require_separable(pilots: Array, who: str, advice: str) -> None:
    """Refuse pilots that cannot tell all transmit antennas apart."""
    n_tx, n_pilots = pilots.shape
    if (rank := pilot_rank(pilots)) < n_tx:
        raise ValueError(
            f"{who} needs at least as many independent pilots as transmit antennas, but the {n_pilots} "
            f"pilots have rank {rank} for n_tx = {n_tx}. {advice}"
        )

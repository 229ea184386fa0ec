"""Orthogonal pilot matrices, (n_tx, n_pilots).

`n_pilots` defaults to `n_tx`. `power` is the paper's: tr(PᴴP) / n_pilots, the mean power of one symbol
summed over the transmit antennas. With fewer pilots than antennas, antennas share pilots in turn.
"""

from collections.abc import Callable

import numpy as np

from .. import checks
from ..frames import Array, is_diagonal

# A singular value below this share of the largest is the rounding of pilots that came in single precision.
_RANK_CUTOFF = 1e-6
_ORTHOGONAL = 1e-14  # Pilots that are so up to the rounding of double precision need no pseudo-inverse.


def identity_pilots(n_tx: int, n_pilots: int | None = None, power: float = 1.0) -> Array:
    """One antenna at a time, repeating where there are more pilots than antennas."""
    antenna, time, length = _grid(n_tx, n_pilots)
    return _with_power((antenna - time) % min(len(antenna), length) == 0, power)


def dft_pilots(n_tx: int, n_pilots: int | None = None, power: float = 1.0) -> Array:
    """The first rows of the DFT matrix."""
    antenna, time, length = _grid(n_tx, n_pilots)
    return _with_power(np.exp(-2j * np.pi * (antenna * time % length) / length), power)


def zadoff_chu_pilots(n_tx: int, n_pilots: int | None = None, power: float = 1.0) -> Array:
    """Cyclic shifts of the Zadoff-Chu sequence with root 1, spread evenly over its length."""
    antenna, time, length = _grid(n_tx, n_pilots)
    n = (time - antenna * max(length // len(antenna), 1)) % length
    return _with_power(np.exp(-1j * np.pi * n * (n + length % 2) / length), power)


PILOTS: dict[str, Callable[..., Array]] = {
    "identity": identity_pilots,
    "dft": dft_pilots,
    "zadoff_chu": zadoff_chu_pilots,
}


def _grid(n_tx: int, n_pilots: int | None) -> tuple[Array, Array, int]:
    n_tx = checks.integer("n_tx", n_tx, 1, checks.MAX_TX)
    length = n_tx if n_pilots is None else checks.integer("n_pilots", n_pilots, 1, checks.MAX_PILOTS)
    return np.arange(n_tx)[:, None], np.arange(length), length


def _with_power(pattern: Array, power: float) -> Array:
    present = (np.abs(pattern) ** 2).sum() / pattern.shape[1]
    return pattern.astype(complex) * np.sqrt(checks.number("power", power, 0) / present)


def despreader(pilots: Array) -> Array:
    """The matrix that takes a stack of received pilots to least-squares estimates: (Pᵀ)⁺."""
    if is_diagonal(pilots) and (sizes := np.abs(pilots.diagonal())).min() > _RANK_CUTOFF * sizes.max():
        return np.diag(1 / pilots.diagonal())
    powers = (gram := pilots.conj() @ pilots.T).diagonal().real
    alike = powers.min() > _RANK_CUTOFF * powers.max()
    if alike and np.abs(gram - np.diag(powers)).max() < _ORTHOGONAL * powers.min():
        return pilots.conj() / powers[:, None]
    return np.linalg.pinv(pilots.T, _RANK_CUTOFF)


def spare_dimensions(pilots: Array) -> Array:
    """Orthonormal rows that cancel the pilots. Applied to a stack, they leave only noise."""
    vectors, values, _ = np.linalg.svd(pilots.T)
    return vectors[:, np.count_nonzero(values > _RANK_CUTOFF * values[0]) :].conj().T


def require_separable(pilots: Array, who: str, advice: str) -> None:
    """Refuse pilots that cannot tell all transmit antennas apart."""
    n_tx, n_pilots = pilots.shape
    if (rank := n_pilots - len(spare_dimensions(pilots))) < n_tx:
        raise ValueError(
            f"{who} needs at least as many independent pilots as transmit antennas, but the {n_pilots} "
            f"pilots have rank {rank} for n_tx = {n_tx}. {advice}"
        )

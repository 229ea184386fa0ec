"""Karhunen-Loève bases along the symbols or the carriers of a tile.

With R the channel's covariance between the blocks and W the diagonal of their weights, let

    W^½ R W^½ = U Λ Uᴴ.

The modes have the powers Λ, and the pilots show each in noise of the variance 1. At any place whose
covariance with the blocks is the row r, their values are r W^½ U Λ⁻¹. That is Nyström's extension, and with
Wiener gains on the coefficients it is Wiener interpolation (Edfors and others, "OFDM Channel Estimation by
Singular Value Decomposition", 1998).
"""

from dataclasses import dataclass

import numpy as np

from ..frames import Array
from .pattern import Tile


@dataclass(frozen=True, eq=False)
class Modes:
    """A basis along one axis.

    powers       (modes,): Λ
    vectors      (blocks, modes): U
    everywhere   (places, modes): the modes at every symbol, or at every carrier that the tile serves
    unexplained  (places,): the share of the channel's power that lies outside these modes
    """

    powers: Array
    vectors: Array
    everywhere: Array
    unexplained: Array

    @classmethod
    def of(cls, powers: Array, vectors: Array, everywhere: Array, total: float) -> "Modes":
        """For a channel with the power `total` at each place."""
        unexplained = 1 - squared(everywhere) @ powers / total
        return cls(powers, vectors, everywhere.astype(np.complex64), np.maximum(unexplained, 0))


def from_nearest(tile: Tile, vectors: Array) -> Array:
    """Frequency modes with these `vectors` at every served carrier, as they are at its nearest block."""
    return (vectors[tile.nearest] / np.sqrt(tile.column_weights[tile.nearest, None])).astype(np.complex64)


def squared(values: Array) -> Array:
    """|values|²."""
    return values.real**2 + values.imag**2


def mix_symbols(matrix: Array, values: Array) -> Array:
    """Multiply the third axis from the end, which holds rows or time modes, by a matrix."""
    flat, matrix = values.reshape(*values.shape[:-2], -1), matrix.astype(values.dtype, order="C")
    mixed = matrix * flat if matrix.shape[1] == 1 else matrix @ flat
    return mixed.reshape(*mixed.shape[:-1], *values.shape[-2:])

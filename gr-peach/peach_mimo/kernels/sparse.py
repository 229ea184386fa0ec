"""A sparse matrix on rows of antennas: how pilots are picked from a grid, weighed and summed."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from ..frames import Array
from .compiler import kernel

_PLACES = "const int64[:]"


def _twin(source: Array, rows: Array, weights: Array, targets: Array, out: Array) -> None:
    """out[g, targets[n]] += weights[n] · source[g, rows[n]]. Both are (grids, places, n_rx)."""
    matrix = csr_array((weights, (targets, rows)), (out.shape[1], source.shape[1]))
    for grid, total in zip(source, out, strict=True):
        total += matrix @ grid


@kernel(_twin, "const complex64[:,:,:]", _PLACES, "const complex64[:]", _PLACES, "complex64[:,:,:]")
def add_rows(source: Array, rows: Array, weights: Array, targets: Array, out: Array) -> None:
    index = np.uint64
    for grid in range(len(source)):
        n = 0
        while n < len(rows):
            row, weight, target = index(rows[n]), weights[n], index(targets[n])
            if n + 1 < len(rows) and targets[n + 1] == targets[n]:  # Two entries for one load and store.
                other_row, other_weight = index(rows[n + 1]), weights[n + 1]
                for antenna in range(source.shape[2]):
                    first, second = source[grid, row, antenna], source[grid, other_row, antenna]
                    out[grid, target, antenna] += weight * first + other_weight * second
                n += 2
            else:
                for antenna in range(source.shape[2]):
                    out[grid, target, antenna] += weight * source[grid, row, antenna]
                n += 1


@dataclass(frozen=True)
class RowMap:
    """A linear map from arrays (grids, *`source`, n_rx) to arrays (grids, *`target`, n_rx).

    Entry n adds `weights[n]` times the source's row `rows[n]` to the target's row `targets[n]`. A row is the
    values of all antennas at one flat place.
    """

    source: tuple[int, ...]
    target: tuple[int, ...]
    rows: Array
    targets: Array
    weights: Array

    @classmethod
    def of(
        cls, source: tuple[int, ...], target: tuple[int, ...], rows: Array, targets: Array, weights: Array
    ) -> "RowMap":
        """From flat places in both shapes and their weights, which broadcast against each other."""
        rows, targets, weights = np.broadcast_arrays(rows, targets, weights)
        rows, targets, weights = rows.ravel(), targets.ravel(), weights.ravel()
        used = np.flatnonzero(weights)
        used = used[targets[used].argsort(kind="stable")]  # The kernel is fastest in this order.
        return cls(
            source,
            target,
            rows[used].astype(np.int64),
            targets[used].astype(np.int64),
            weights[used].astype(np.complex64),
        )

    def adjoint(self) -> "RowMap":
        return RowMap.of(self.target, self.source, self.targets, self.rows, self.weights.conj())

    def __call__(self, values: Array, out: Array | None = None) -> Array:
        """With `out`, which must be in C order, the result is added to that."""
        grids, n_rx = len(values), values.shape[-1]
        out = np.zeros((grids, *self.target, n_rx), np.complex64) if out is None else out
        # The kernel checks no bounds.
        assert values.shape[1:-1] == self.source
        assert out.shape == (grids, *self.target, n_rx)
        flat = np.ascontiguousarray(values, np.complex64).reshape(grids, -1, n_rx)
        add_rows(flat, self.rows, self.weights, self.targets, out.reshape(grids, -1, n_rx))
        return out

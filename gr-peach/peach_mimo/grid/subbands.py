"""Interference that differs across the band, as that of other cells does: a covariance for each subband.

A neighbouring cell's user arrives from other directions on each resource block. Over the whole band eight of
them fill most of an array's dimensions, but within two or three resource blocks only about ten. So

    Q(b) = noise · level(b) · (I + Σᵢ powerᵢ(b) uᵢ(b) uᵢ(b)ᴴ)

for the subband b, with a few orthonormal directions u. `measuring` finds them. Neighbours are scheduled anew
in each slot, so nothing is kept from one to the next.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..frames import Array, adjoint, along_antennas
from .modes import squared

WIDTH = 12  # carriers in a subband: NR's resource block

_DEEP = 0.01  # A shallower null is no worse when it is found in each subband.
_DEEPEST_NULL = 1e-5  # that single precision resolves
_FLAT = 1.5  # the factor by which a jammer's power differs between the subbands by chance


@dataclass(frozen=True, eq=False)
class Subbands:
    """Q(b) for a band of so many `carriers`, from about `count` samples for each.

    levels      (subbands,), at least 1
    directions  (subbands, rank, n_rx): u in each row
    powers      (subbands, rank), and 0 where a subband has fewer directions
    """

    carriers: int
    count: float
    noise: float
    levels: Array
    directions: Array
    powers: Array
    _means: dict[tuple[int, int], tuple[Array, Array]] = field(default_factory=dict, init=False)

    @cached_property
    def _nulls(self) -> Array:
        """G, (subbands, rank, n_rx), with noise · level · Q⁻¹ = I − Gᵀ G*."""
        return self.directions * np.sqrt(self.powers / (1 + self.powers))[..., None]

    def weigh(self, grids: Array) -> Array:
        """noise · Q⁻¹ y for each y of `grids`, (…, carriers, n_rx)."""
        n_rx, count = grids.shape[-1], len(self.levels)
        padded = np.zeros((count * WIDTH, *grids.shape[:-2], n_rx), np.complex64)
        padded[: self.carriers] = np.moveaxis(grids, -2, 0)
        rows = padded.reshape(count, -1, n_rx)
        rows -= (rows @ adjoint(self._nulls)) @ self._nulls
        rows /= self.levels[:, None, None]
        return np.ascontiguousarray(np.moveaxis(padded[: self.carriers], 0, -2))

    def mean_weights(self, carriers: range) -> Array:
        """M, the mean of noise · Q⁻¹ over some `carriers`: (n_rx, n_rx)."""
        return self._mean_and_root(carriers)[0]

    def jammers(self) -> Array:
        """The amplitudes, (jammers, n_rx), of strong interferers with the same direction in all subbands.

        The harmonic mean of their power over the subbands is then near the arithmetic mean. The error of a
        measured direction parts them by 1 + n_rx / count.
        """
        everywhere = range(self.carriers)
        weights, vectors = np.linalg.eigh(self.mean_weights(everywhere))
        powers = self.mean_noise(everywhere, vectors)
        is_flat = (weights - _DEEPEST_NULL) * powers < _FLAT * (1 + len(weights) / self.count)
        return (vectors * np.sqrt(self.noise * powers))[:, (weights < _DEEP) & is_flat].T

    def mean_noise(self, carriers: range, directions: Array) -> Array:
        """The mean power over the level's, on some `carriers`, in each column of `directions`."""
        own = _covering(carriers)
        added = (self.powers[own, None] @ squared(self.directions[own] @ directions.conj())).mean((0, 1))
        return 1 + added

    def rewhiten(self, values: Array, carriers: range) -> Array:
        """M^(−1/2) times `values`, (…, n_rx), that have been weighed and lie on these `carriers`."""
        return along_antennas(values, self._mean_and_root(carriers)[1].T)

    def _mean_and_root(self, carriers: range) -> tuple[Array, Array]:
        first, stop = (own := _covering(carriers)).start, own.stop
        if (first, stop) not in self._means:
            shares, n_rx = 1 / (self.levels[first:stop] * (stop - first)), self.directions.shape[2]
            nulls = (self._nulls[first:stop] * np.sqrt(shares)[:, None, None]).reshape(-1, n_rx)
            mean = shares.sum() * np.eye(n_rx, dtype=np.complex64) - nulls.T @ nulls.conj()
            eigenvalues, vectors = np.linalg.eigh(mean)
            root = vectors / np.sqrt(eigenvalues.clip(_DEEPEST_NULL)) @ adjoint(vectors)
            self._means[first, stop] = mean, root
        return self._means[first, stop]


def _covering(carriers: range) -> slice:
    return slice(carriers.start // WIDTH, -(-carriers.stop // WIDTH))

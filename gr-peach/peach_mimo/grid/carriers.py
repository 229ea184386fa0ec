"""What a power-delay profile cannot express, but a tile shows again and again.

A profile takes the echoes to fade independently, and the statistics to be the same on every carrier. A user
who stands still breaks the first. A radio's fixed ripple, a notch or junk on some carriers breaks the second.
The sample covariance S between the tile's columns has no such limits, but is noisy. So the modes come from

    R = w (S − σ² I) + (1 − w) R_profile,

after Ledoit and Wolf, "A Well-Conditioned Estimator for Large-Dimensional Covariance Matrices", 2004. The
weight w is the one that would have predicted each *new* grid best. To keep it cheap, R is only formed within
the profile's modes, and what one step of subspace iteration with S clearly adds to them.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..frames import Array, adjoint, vdot
from ..significance import STANDARD_ERRORS
from .modes import Modes, from_nearest
from .pattern import Tile

_HIGHEST_WEIGHT = 0.98  # The profile keeps the rest, so that none of its echoes is ruled out.
_WEAKEST = 0.003  # over the noise: a mode with less power is left out
_MARGIN = 2  # over the edge of Marchenko and Pastur (1967), which noise in a finite sample passes
_FEWEST_VECTORS = 2  # for each column, before S is searched beyond the profile's modes
_JUMP = 0.3  # of two neighbours' usual power. Their difference has half of that if one of them is 0.


@dataclass(frozen=True, eq=False)
class CarrierCovariance:
    """S, of the pilots W^½ z, is worth `count` vectors. The ratio of the running sums in `fit` is w.

    `junk` names the pairs of carriers between which the channel jumps, once enough has been seen.
    """

    matrix: Array
    count: float
    fit: tuple[float, float] = (0.0, 0.0)
    junk: str = ""

    @classmethod
    def of(cls, values: Array, noise: float) -> "CarrierCovariance":
        """From `values` W^½ z / σ, (grids, columns, n_rx), for the `noise` variance σ²."""
        vectors = np.hstack(list(values)).astype(complex)
        return cls(vectors @ adjoint(vectors) * (noise / vectors.shape[1]), vectors.shape[1])

    def updated(
        self, other: "CarrierCovariance", share: float, tile: Tile, profile: Modes, noise: float
    ) -> "CarrierCovariance":
        """With that `share` of a newer one."""
        # Whitened so that the profile predicts I, w is the regression of the newer S − I on the older.
        basis = profile.vectors / np.sqrt(noise * (1 + profile.powers))
        old, new = (adjoint(basis) @ each.matrix @ basis - np.eye(basis.shape[1]) for each in (self, other))
        fit = (1 - share) * np.array(self.fit) + share * np.array([vdot(old, new).real, vdot(old, old).real])
        count = 1 / ((1 - share) ** 2 / self.count + share**2 / other.count)
        result = CarrierCovariance(
            self.matrix + share * (other.matrix - self.matrix), count, tuple(fit), self.junk
        )
        if self.count < _FEWEST_VECTORS * len(basis) <= count:
            return replace(result, junk=result._jumps(tile, noise))
        return result

    def modes(self, tile: Tile, profile: Modes, noise: float) -> Modes:
        """The eigenvectors of R. Between the blocks, what lies outside the `profile`'s modes is held."""
        weight = min(max(self.fit[0], 0) / (self.fit[1] or 1), _HIGHEST_WEIGHT)
        basis, everywhere, inside = profile.vectors, profile.everywhere, len(profile.powers)
        product = self.matrix @ basis / noise
        within = adjoint(basis) @ product
        if (rest := self._beyond(product - basis @ within, within)).size:
            basis, everywhere = np.hstack([basis, rest]), np.hstack([everywhere, from_nearest(tile, rest)])
            within, weight = adjoint(basis) @ self.matrix @ basis / noise, _HIGHEST_WEIGHT

        size = len(within)
        from_profile = (1 - weight) * np.pad(profile.powers, (0, size - inside))
        powers, rotation = np.linalg.eigh(weight * (within - np.eye(size)) + np.diag(from_profile))
        above_noise = powers > weight * ((1 + (size / self.count) ** 0.5) ** 2 - 1)
        powers = np.maximum(powers * above_noise, from_profile @ np.abs(rotation) ** 2)
        kept = powers >= min(_WEAKEST, powers.max())
        powers, rotation = powers[kept].clip(_WEAKEST), rotation[:, kept]
        everywhere = everywhere @ rotation.astype(np.complex64)
        return Modes(powers, basis @ rotation, everywhere, profile.unexplained)

    def _beyond(self, outside: Array, within: Array) -> Array:
        """Orthonormal vectors for what clearly stands above the noise in S U / σ², `outside` the modes U."""
        columns, modes = outside.shape
        if self.count < _FEWEST_VECTORS * columns:
            return outside[:, :0]
        # Noise alone then gives entries of the power 1 / count.
        outside = outside / np.sqrt(np.maximum(within.diagonal().real, 1))
        energies, mixtures = np.linalg.eigh(adjoint(outside) @ outside)
        clear = energies > _MARGIN * ((columns - modes) ** 0.5 + modes**0.5) ** 2 / self.count
        return outside @ (mixtures[:, clear] / np.sqrt(energies[clear]))

    def _jumps(self, tile: Tile, noise: float) -> str:
        """Name the few places where a channel that is otherwise smooth jumps from one column to the next."""
        if tile.column_weights.min() < tile.column_weights.max() / 2:  # Such pilots make jumps of their own.
            return ""
        powers, products = self.matrix.diagonal().real - noise, self.matrix.diagonal(-1)
        # The power of the difference between neighbours, once their mean delay is taken out.
        steps = powers[1:] + powers[:-1] - 2 * (products * np.exp(-1j * np.angle(products.sum()))).real
        usual = 2 * np.median(powers)
        jumps = steps > _JUMP * usual + 2 * STANDARD_ERRORS * noise / self.count**0.5
        jumps &= np.diff(tile.centres) <= tile.spacing  # Across a gap, as at DC, a delay alone makes one.
        if np.median(steps) >= _JUMP / 3 * usual:
            return ""
        firsts = tile.carriers[tile.columns[:, 0]]
        return ", ".join(f"{low} and {high}" for low, high in np.c_[firsts[:-1], firsts[1:]][jumps])

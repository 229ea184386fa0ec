"""A user's basis across the antennas: the eigenvectors of its covariance, so nothing is assumed of the array.

The estimate is made behind a *whitener*, the matrix that makes noise and interference white. The directions
are kept as the antennas see them, and are made orthonormal behind whichever whitener is in use. Whenever they
change from U to U′, powers that were measured in them are carried over by the *mixing* matrix |Uᴴ U′|².
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..frames import Array, adjoint
from .interference import same_whitener
from .modes import squared

_NEW_SHARE = 0.2  # of the covariance must be new before it is worth new eigenvectors, which cost n_rx³


@dataclass(frozen=True, eq=False)
class Directions:
    """The covariance across the antennas is `vectors` · `covariance` · `vectors`ᴴ, up to a factor.

    vectors     (n_rx, n_rx): a direction in each column
    covariance  (n_rx, n_rx): a running mean without the noise. It is diagonal but for its `new` share.
    whitener    (n_rx, n_rx), or None where the noise is white
    """

    vectors: Array
    covariance: Array
    whitener: Array | None
    new: float = 0.0

    @classmethod
    def of(cls, orthonormal: Array, powers: Array, whitener: Array | None) -> "Directions":
        """From directions that are `orthonormal` behind the `whitener`, and the `powers` in them."""
        vectors = orthonormal if whitener is None else np.linalg.solve(whitener, orthonormal)
        return cls(vectors, np.diag(powers), whitener)

    @cached_property
    def whitened(self) -> Array:
        return (self.vectors if self.whitener is None else self.whitener @ self.vectors).astype(np.complex64)

    def is_behind(self, whitener: Array | None) -> bool:
        return same_whitener(self.whitener, whitener)

    def updated(self, covariance: Array, share: float) -> tuple["Directions", Array | None]:
        """With that `share` of a new `covariance`, measured in these directions; and the mixing, if any."""
        covariance, new = (1 - share) * self.covariance + share * covariance, (1 - share) * self.new + share
        if new < _NEW_SHARE:
            return Directions(self.vectors, covariance, self.whitener, new), None
        powers, rotation = np.linalg.eigh(covariance)
        return Directions(self.vectors @ rotation, np.diag(powers), self.whitener), squared(rotation)

    def behind(self, whitener: Array | None) -> tuple["Directions", Array]:
        """The same covariance for another `whitener`; and the mixing."""
        seen = self.vectors if whitener is None else whitener @ self.vectors
        # What was measured under an interferer is mostly its noise, and must not grow when that has gone.
        norms = np.linalg.norm(seen, axis=0)
        seen = seen * np.minimum(np.median(norms) / norms, 1)
        powers, vectors = np.linalg.eigh(seen @ self.covariance @ adjoint(seen))
        return Directions.of(vectors, powers, whitener), squared(adjoint(seen) @ vectors)

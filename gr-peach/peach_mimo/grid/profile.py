"""A user's power-delay profile p(d), and the basis across the carriers that it gives for any tile.

With the phasors a_d of `delays`, the covariance between the carriers is R = Σ p(d) a_d a_dᴴ.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft
from scipy.linalg.lapack import zpstrf
from scipy.ndimage import uniform_filter1d

from ..frames import Array, adjoint
from .delays import Delays
from .modes import Modes, from_nearest, squared
from .observation import Observation, largest
from .pattern import Tile

_FIRST_STEPS = 3  # of `measured` on the first grid, which take the periodogram's sidelobes out
_NARROW = 24  # columns. With fewer, the lobes are wider, and take more steps in proportion.
_MARGIN = 3  # standard errors that are taken off the profile, so that few of its modes are only noise
# A mode with less power than this, over the noise's, is left out. That is a mean over the antennas, and
# within the user's own direction it is up to n_rx times more.
_WEAKEST = 0.01
_ROUNDING = 1e-13  # of the strongest mode's power: double precision does not resolve weaker ones
_TILT = 1e-4  # of the power that a basis may leave out: too little to matter, but more than rounding
_WHITE = 0.3  # A profile is white if it has this share of its mean power even in its quietest stretch,
_STRETCH = 0.15  # which is this share of the delays.


@dataclass(frozen=True, eq=False)
class DelayModes:
    """The `modes` of a profile on one geometry of tiles, and where they lie in delay.

    responses  (delays, modes): |a_dᴴ W^½ u|² for each mode u. Its power is the sum of this times p(d) / σ².
    """

    modes: Modes
    responses: Array


@dataclass(frozen=True, eq=False)
class Profile:
    """The power at each of the `delays`, in each direction.

    by_direction  (delays, n_rx). The noise has been taken out, so it may be a little below 0.
    noise         (delays,): what was taken out
    count         how many measurements each entry is the mean of
    """

    delays: Delays
    by_direction: Array
    noise: Array
    count: float

    @cached_property
    def powers(self) -> Array:
        """p(d): the mean over the directions, as far as it stands above its own error."""
        standard_error = self.noise / (self.count * self.by_direction.shape[1]) ** 0.5
        return np.maximum(self.by_direction.mean(1) - _MARGIN * standard_error, 0)

    @classmethod
    def fit(cls, seen: Sequence[Observation], noise: float, steps: int = _FIRST_STEPS) -> "Profile":
        """To what one grid has shown of each tile. It starts from a periodogram."""
        delays, widest = Delays().covering([each.tile for each in seen]), largest(seen)
        tile, (snapshots, share) = widest.tile, widest.snapshots(noise)
        powers, of_a_path = delays.periodogram(tile, snapshots)
        if (
            _is_white((inside := powers[delays.window(tile)]) - 1) and inside.mean() > 2
        ):  # Its peaks are chance, and must not be sharpened.
            powers, steps = np.full(len(powers), inside.mean()), 0
        unit = delays.window(tile) * noise / (share * of_a_path)
        profile = cls(delays, (unit * (powers - 1))[:, None], unit, snapshots[:, 0].size)
        for _ in range(steps * max(_NARROW // len(tile.columns), 1)):
            profile = profile.measured(tile, profile.modes(tile, noise), snapshots, noise, share)
        return profile

    def covering(self, tiles: Sequence[Tile]) -> "Profile":
        """The same, on delays that are as fine and as wide as the `tiles` need."""
        delays = self.delays.covering(tiles)
        if delays == self.delays:
            return self
        by_direction, noise = (
            delays.resampled(each, self.delays) for each in (self.by_direction, self.noise)
        )
        return Profile(delays, by_direction, noise, self.count)

    def mixed(self, other: "Profile", share: float) -> "Profile":
        """The mean of this and that `share` of an `other` on the same delays."""
        return replace(
            self,
            by_direction=self.by_direction + share * (other.by_direction - self.by_direction),
            noise=self.noise + share * (other.noise - self.noise),
            count=1 / ((1 - share) ** 2 / self.count + share**2 / other.count),
        )

    def bases(self, tiles: Sequence[Tile], noise: float) -> list[DelayModes]:
        """The `modes` for each of the `tiles`. Those of the same geometry share theirs."""
        distinct = {tile.geometry: tile for tile in tiles}
        by_geometry = {geometry: self.modes(tile, noise) for geometry, tile in distinct.items()}
        return [by_geometry[tile.geometry] for tile in tiles]

    def modes(self, tile: Tile, noise: float) -> DelayModes:
        """The basis for a `tile` in noise of that variance.

        A white profile says that the blocks are too far apart to interpolate: each carrier gets its nearest.
        """
        delays, weights = self.delays, tile.column_weights
        snrs = self.powers / noise + (delays.numbers == 0) * _WEAKEST / weights.sum()
        total = snrs.sum()
        if _is_white(snrs[delays.window(tile)]):
            vectors = np.eye(len(weights), dtype=complex)[:, weights > 0]
            is_pilot = np.isin(np.arange(len(tile.served)), tile.offsets)
            unexplained = np.where(is_pilot, 1 - 1 / tile.columns.shape[1], 1)
            modes = Modes(total * weights[weights > 0], vectors, from_nearest(tile, vectors), unexplained)
            return DelayModes(modes, squared(delays.transform(tile, vectors)))

        spectrum = np.zeros(2 * delays.points)
        spectrum[delays.numbers] = snrs
        places = np.rint(2 * tile.centres).astype(int)
        between = fft.fft(spectrum).take(places[:, None] - places, mode="wrap")  # R, from half-carrier lags
        weighted = between * np.sqrt(np.outer(weights, weights))
        vectors = _strong_eigenvectors(weighted)
        transformed = delays.transform(tile, vectors)
        responses = squared(transformed)
        powers = snrs @ responses
        # Nyström's extension is Σ p(d) a_d(f) · a_dᴴ W^½ u / λ, which is one more transform.
        to_first_carrier = np.exp(2j * np.pi * delays.numbers * tile.centres[0] / delays.points)
        paths = np.zeros((len(powers), delays.points), complex)
        paths[:, delays.numbers] = transformed.T * (snrs * to_first_carrier) / powers[:, None]
        everywhere = fft.fft(paths, overwrite_x=True)[:, : len(tile.served)].T
        # The weakest are only roughly eigenvectors, so their extension would miss them at the blocks.
        everywhere += from_nearest(tile, vectors - weighted @ vectors / powers)
        return DelayModes(Modes.of(powers, vectors, everywhere, total), responses)

    def measured(self, tile: Tile, basis: DelayModes, values: Array, noise: float, share: float) -> "Profile":
        """What new `values` show, (count, columns, n_rx): that `share` of W^½ z / σ, in unit noise.

        The profile predicts the covariance C = U Λ Uᴴ + I for them. The filter a_dᴴ W^½ C⁻¹ passes the
        delay d and nulls the strong paths, so it has none of a periodogram's sidelobes. Its output is
        compared with what p predicts, as in Richardson-Lucy deconvolution:

            measured(d) = p(d) · (output power − the noise's part of it) / the signal's predicted part.

        A weak white profile is added to p for this, so that a new path can show at a delay that was empty.
        """
        vectors, powers, weights = basis.modes.vectors, share * basis.modes.powers, tile.column_weights
        values = values.astype(complex)
        filtered = values - (vectors * (powers / (1 + powers))) @ (adjoint(vectors) @ values)  # C⁻¹ values
        output = squared(self.delays.transform(tile, filtered.astype(np.complex64))).mean(0)
        outside_modes = np.maximum(weights.sum() - basis.responses.sum(1), 0)
        from_noise = outside_modes + basis.responses @ (1 + powers) ** -2.0
        from_signal = basis.responses @ (powers / (1 + powers) ** 2) + share * _WEAKEST * from_noise
        window = self.delays.window(tile)
        white = window * noise * _WEAKEST / (weights[weights > 0].mean() * window.sum())
        gains = (self.powers + white) / from_signal
        by_direction = gains[:, None] * (output - from_noise[:, None])
        return Profile(self.delays, by_direction, gains * from_noise, len(values))


def _is_white(powers: Array) -> bool:
    quietest = uniform_filter1d(powers, int(_STRETCH * len(powers)) + 1, mode="wrap").min()
    return bool(quietest > _WHITE * powers.mean())


def _strong_eigenvectors(matrix: Array) -> Array:
    """Those with eigenvalues above _WEAKEST, and at least one.

    Echoes fill few delays, so the rank is low. A pivoted Cholesky factor L stops at that rank, and
    L Lᴴ has the eigenvalues of the much smaller Lᴴ L.

    On evenly spaced carriers the matrix is Toeplitz, so the pivots tie. A slight tilt of the diagonal settles
    that. Otherwise rounding would choose them, and with them what the basis leaves out.
    """
    largest = matrix.diagonal().real.max()
    tolerance = min(max(4 * _WEAKEST / len(matrix), _ROUNDING * largest), largest / 2)
    tilt = np.diag(np.linspace(_TILT * tolerance, 0, len(matrix)))
    triangle, pivots, rank, _ = zpstrf(matrix + tilt, tolerance, lower=True)
    factor = np.empty((len(matrix), rank), complex)
    factor[pivots - 1] = np.tril(triangle[:, :rank])
    powers, vectors = np.linalg.eigh(adjoint(factor) @ factor)
    kept = powers >= min(max(_WEAKEST, _ROUNDING * powers[-1]), powers[-1])
    return factor @ (vectors[:, kept] / np.sqrt(powers[kept]))

"""One user's channel on one tile, as its statistics describe it.

    H(t, f, a) = σ · Σ c[i, j, m] · T(t, i) · F(f, j) · A(a, m)

for the symbol t, the carrier f and the antenna a. T, F and A are the user's own Karhunen-Loève bases, so the
coefficients c are uncorrelated. Each has a variance of its own, which couples angles to delays
(Weichselberger, Herdin, Özcelik and Bonek, "A Stochastic MIMO Channel Model With Joint Correlation of Both
Link Ends", 2006). With σ² the noise variance, the pilots show each coefficient in noise of the variance 1.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..frames import Array, adjoint, along_antennas
from .modes import Modes, mix_symbols, squared
from .pattern import Tile
from .profile import DelayModes
from .subbands import WIDTH, Subbands


@dataclass(frozen=True, eq=False)
class Model:
    """The bases and the variances. Coefficients are (grids, time modes, frequency modes, n_rx).

    time, frequency  T and F
    from_profile     the modes of the power-delay profile. They are F, unless the tile has shown better ones.
    antennas         A, (n_rx, n_rx)
    snrs             (time modes, frequency modes, n_rx): the variance of each coefficient
    errors           the same shape: its MSE after the Wiener filter
    noise            σ²
    """

    tile: Tile
    time: Modes
    frequency: Modes
    from_profile: DelayModes
    antennas: Array
    snrs: Array
    errors: Array
    noise: float

    @cached_property
    def power(self) -> float:
        """Of H, at one antenna."""
        return float(self.noise * self.frequency.powers.sum() / self.tile.weights.sum())

    @property
    def is_rough(self) -> bool:
        """Whether its frequency modes span most of what the tile's columns can hold."""
        return 2 * len(self.frequency.powers) > len(self.tile.columns)

    @cached_property
    def values(self) -> int:
        """How many despread values a grid has on the tile."""
        return np.count_nonzero(self.tile.weights) * len(self.antennas)

    @cached_property
    def gains(self) -> Array:
        """Each coefficient's Wiener gain."""
        return (self.snrs / (1 + self.snrs)).astype(np.float32)

    def errors_behind(self, subbands: Subbands | None) -> Array:
        """Each coefficient's MSE, p / (1 + ω p), if the nulls leave it the share ω of its pilots.

        Without any, those are the `gains`.
        """
        if subbands is None:
            return self.gains
        weighted = subbands.mean_weights(self.tile.served) @ self.antennas
        shares = (self._conjugate_antennas * weighted).sum(0).real.clip(0)
        return (self.snrs / (1 + shares * self.snrs)).astype(np.float32)

    def amid(self, subbands: Subbands) -> "Model":
        """With the errors that their interference can cause at most, which is if no null helped.

        The nulls do help. But they also hide the user's own channel in those directions from the learning.
        """
        tile, errors = self.tile, self.errors
        if (levels := subbands.levels[(tile.served.start + tile.centres.astype(int)) // WIDTH]).max() > 1:
            # A loud subband is a gap in the pilots. The errors are the diagonal of (Uᴴ U / level + P⁻¹)⁻¹.
            vectors = self.frequency.vectors
            precisions = (
                adjoint(vectors) / levels @ vectors
                + np.eye(vectors.shape[1]) / self.snrs.swapaxes(1, 2)[..., None]
            )
            errors = errors / self.gains * np.einsum("imjj->ijm", np.linalg.inv(precisions)).real
        noise = subbands.mean_noise(tile.served, self.antennas)
        return replace(self, errors=errors * (1 + self.snrs) / (1 + self.snrs / noise))

    @cached_property
    def summed_gains(self) -> float:
        return float(self.gains.sum())

    @cached_property
    def _at_pilots(self) -> tuple[Array, Array]:
        """F at the pilot carriers, and its adjoint."""
        frequency = self.frequency.everywhere[self.tile.offsets]
        return frequency, adjoint(frequency)

    @cached_property
    def _conjugate_antennas(self) -> Array:
        return self.antennas.conj()

    def to_directions(self, values: Array) -> Array:
        """Aᴴ, along the last axis."""
        return along_antennas(values, self._conjugate_antennas)

    def synthesize(self, coefficients: Array) -> Array:
        """H / σ in each time mode: (grids, time modes, pilot carriers, n_rx)."""
        return self._at_pilots[0] @ along_antennas(coefficients, self.antennas.T)

    def analyse(self, values: Array) -> Array:
        """The adjoint of `synthesize`."""
        return self.to_directions(self._at_pilots[1] @ values)

    def at_rows(self, coefficients: Array, frequency: Array) -> Array:
        """H in each row, at places where F is `frequency`: (grids, rows, places, n_rx)."""
        time = self.time.everywhere[self.tile.symbols[self.tile.rows]].mean(1)
        return self.at_antennas(frequency @ coefficients, time)

    def at_blocks(self, coefficients: Array) -> Array:
        """H as despreading sees it: (grids, rows, columns, n_rx)."""
        return self.at_rows(
            coefficients, self.frequency.everywhere[self.tile.offsets[self.tile.columns]].mean(1)
        )

    def at_antennas(self, coefficients: Array, time: Array) -> Array:
        """H in each frequency mode, (grids, modes, frequency modes, n_rx), in another basis B of time.

        `time` is (modes, time modes), with T = B · `time`.
        """
        return along_antennas(mix_symbols(time * self.noise**0.5, coefficients), self.antennas.T)

    @cached_property
    def error_variance(self) -> Array:
        """(symbols, served carriers), as a mean over antennas: what is filtered wrongly, or not modelled."""
        time, frequency = self.time, self.frequency
        filtered = squared(time.everywhere) @ self.errors.mean(2) @ squared(frequency.everywhere).T
        missed = 1 - np.outer(1 - time.unexplained, 1 - frequency.unexplained)
        return self.noise * filtered + self.power * missed

    def covariance(self) -> Array:
        """Of H across the antennas."""
        variances = self.snrs.sum((0, 1))
        return self._across_antennas(variances * self.power / variances.mean())

    @cached_property
    def error_covariance(self) -> Array:
        """Of the error across the antennas, as a mean over the tile."""
        filtered = self.errors.sum((0, 1)) * self.noise / self.tile.weights.sum()
        # The rest comes from interpolating, and lies in the directions of the channel itself.
        rest = max(self.error_variance.mean() - filtered.mean(), 0)
        variances = self.snrs.sum((0, 1))
        return self._across_antennas(filtered + rest * variances / variances.mean())

    def _across_antennas(self, variances: Array) -> Array:
        """A diag(`variances`) Aᴴ. Scaled to at most 1, the product fits single precision."""
        scaled = (variances / variances.max()).astype(np.float32)
        return ((self.antennas * scaled) @ self._conjugate_antennas.T).astype(complex) * variances.max()

"""What has been learned of one user on one set of tiles.

    H(t, f, a) = σ · Σ c[i, j, m] · T(t, i) · F(f, j) · A(a, m)

for the symbol t, the carrier f and the antenna a. T, F and A are the user's own Karhunen-Loève bases, so the
coefficients c are uncorrelated. With σ² the noise variance, the scale is such that the pilots show each
coefficient in noise of the variance 1.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..frames import Array, adjoint, along_antennas
from .antennas import fit_directions
from .delays import decorrelated, frequency_modes
from .doppler import time_modes
from .pattern import Tiles
from .spectrum import Modes

_HARDLY_SEEN = 2  # A mode is hardly seen if aliasing raises its noise from 1 to more than this.
_MOST_ALIASED = 1024  # modes; with more, the channel is too rich for scattered pilots in any case


@dataclass(frozen=True, eq=False)
class Model:
    """The bases and the variances. Coefficients are (..., time modes, frequency modes, n_rx).

    time, frequency  T and F
    antennas         A, (n_rx, n_rx), or None for the antennas themselves
    snrs             (time modes, frequency modes, n_rx): the variance of each coefficient
    errors           the same shape: its MSE after the Wiener filter
    noise            σ²
    power            of H, at one antenna
    """

    tiles: Tiles
    time: Modes
    frequency: Modes
    antennas: Array | None
    snrs: Array
    errors: Array
    noise: float
    power: float

    @classmethod
    def fit(cls, tiles: Tiles, despread: Array, noise: float, symbols: int, spatial: bool) -> "Model":
        """To `despread` pilots, (samples, rows, columns, n_rx), for a grid of `symbols` symbols.

        Without `spatial`, the antennas are taken to be uncorrelated.
        """
        despread, n_rx = despread.astype(complex, order="C"), despread.shape[-1]
        despread.view(float)[...] *= noise**-0.5
        frequency = frequency_modes(tiles, despread)
        time = time_modes(tiles, despread, frequency, symbols)
        power = noise * frequency.powers.sum() / tiles.weights.sum()
        in_time = _mix_symbols(adjoint(time.at_blocks), tiles.weighted(despread))
        if not _aliased(tiles, time):
            frequency = decorrelated(frequency, time.powers, adjoint(frequency.at_blocks) @ in_time)
        # From here on, a mode is a pair of a time mode and a frequency mode.
        powers = np.outer(time.powers, frequency.powers).ravel()
        matched = (adjoint(frequency.at_blocks) @ in_time).reshape(len(despread), -1, n_rx)
        measured, noises = _unaliased(tiles, time, frequency, matched)
        if spatial:
            directions = fit_directions(measured / np.sqrt(noises), powers / noises[:, 0])
            antennas = directions.vectors.astype(np.complex64)
            # A mode that the pilots hardly see is measured as mostly noise, and so its spectra must bound it.
            bound = np.minimum(powers[:, None] / directions.snrs.mean(1, keepdims=True), noises)
            scale = np.where(noises > _HARDLY_SEEN, bound, noises)
            snrs, errors = scale * directions.snrs, scale * directions.errors
        else:
            antennas, snrs = None, np.repeat(powers[:, None], n_rx, 1)
            errors = snrs * noises / (snrs + noises)
        shape = len(time.powers), -1, n_rx
        return cls(tiles, time, frequency, antennas, snrs.reshape(shape), errors.reshape(shape), noise, power)

    def at_noise(self, noise: float) -> "Model":
        """The same channel in another noise."""
        if noise == self.noise:
            return self
        snrs = self.snrs * (self.noise / noise)
        return replace(self, snrs=snrs, errors=self.errors * snrs / (1 + snrs) / self.gains, noise=noise)

    @cached_property
    def gains(self) -> Array:
        """Each coefficient's Wiener gain."""
        return (self.snrs / (1 + self.snrs)).astype(np.float32)

    @cached_property
    def summed_gains(self) -> float:
        return float(self.gains.sum())

    @cached_property
    def preconditioner(self) -> Array:
        """M = diag(ΦᴴΦ + P⁻¹)⁻¹ of `joint`. It equals `gains` unless the pilots are scattered."""
        seen = np.abs(self.time.at_blocks.T) ** 2 @ self.tiles.weights @ np.abs(self.frequency.at_blocks) ** 2
        return (self.snrs / (1 + seen[..., None] * self.snrs)).astype(np.float32)

    @cached_property
    def precisions(self) -> Array:
        """The diagonal of P⁻¹."""
        return (1 / self.snrs).astype(np.float32)

    @cached_property
    def _at_pilots(self) -> tuple[Array, Array]:
        """F at the pilot carriers, and its adjoint."""
        frequency = self.frequency.everywhere[self.tiles.offsets - self.tiles.served_offsets[0]]
        return frequency, adjoint(frequency)

    @cached_property
    def _conjugate_antennas(self) -> Array | None:
        return None if self.antennas is None else self.antennas.conj()

    def synthesize(self, coefficients: Array, gain: float = 1.0) -> Array:
        """gain · H / σ in each time mode: (..., time modes, pilot carriers, n_rx)."""
        frequency = self._at_pilots[0] if gain == 1 else self._at_pilots[0] * np.float32(gain)
        return frequency @ self._to_antennas(coefficients)

    def analyse(self, values: Array) -> Array:
        """The adjoint of `synthesize`."""
        return self._to_directions(self._at_pilots[1] @ values)

    @cached_property
    def _from_blocks(self) -> Array:
        """Fᴴ W / σ, for one row of blocks with the weights W."""
        return (self._at_pilots[1] * self.tiles.weights[0] / self.noise**0.5).astype(np.complex64)

    def alone(self, despread: Array) -> tuple[Array, Array]:
        """Where `Pilots.is_alone`: the coefficients, and the `despread` pilots that they give."""
        coefficients = self._to_directions(self._from_blocks @ despread)
        coefficients *= self.preconditioner
        return coefficients, self.synthesize(coefficients, self.noise**0.5)

    def differs_from(self, other: "Model", despread: Array) -> float:
        """How far apart the two estimates of one grid's `despread` pilots are, over this model's error."""
        difference = (self._filtered(despread) - other._filtered(despread)) / self.noise**0.5
        apart = np.sum(np.abs(difference) ** 2 * self.tiles.weights[..., None])
        return float(apart / (self.errors.sum() * len(despread)))

    def _filtered(self, despread: Array) -> Array:
        """The Wiener estimate at the blocks, for this user alone."""
        time, frequency = self.time.at_blocks, self.frequency.at_blocks
        measured = adjoint(frequency) @ _mix_symbols(adjoint(time), self.tiles.weighted(despread))
        coefficients = self.preconditioner * self._to_directions(measured)
        return _mix_symbols(time, frequency @ self._to_antennas(coefficients))

    def _to_directions(self, values: Array) -> Array:
        if self._conjugate_antennas is None:
            return values
        return along_antennas(values, self._conjugate_antennas)

    def _to_antennas(self, coefficients: Array) -> Array:
        return coefficients if self.antennas is None else along_antennas(coefficients, self.antennas.T)

    def at_antennas(self, coefficients: Array, time: Array) -> Array:
        """H in each frequency mode, (grids, tiles, modes, frequency modes, n_rx), in another basis B of time.

        `time` is (modes, time modes), with T = B · `time`.
        """
        return self._to_antennas(_mix_symbols(time * np.float32(self.noise**0.5), coefficients))

    def interpolators(self, carriers: Array) -> list[tuple[slice, Array]]:
        """For each tile: which of the grid's `carriers`, in ascending order, it serves; and F at those."""
        found = []
        for served, own in self.tiles.served_slices:
            some = slice(*np.searchsorted(carriers, [served.start, served.stop]))
            found.append((some, self.frequency.everywhere[own][carriers[some] - served.start]))
        return found

    @cached_property
    def error_variance(self) -> Array:
        """(symbols, served offsets), as a mean over antennas: what is filtered wrongly, or not modelled."""
        time, frequency = self.time, self.frequency
        filtered = np.abs(time.everywhere) ** 2 @ self.errors.mean(2) @ np.abs(frequency.everywhere.T) ** 2
        missed = 1 - np.outer(1 - time.unexplained, 1 - frequency.unexplained)
        return self.noise * filtered + self.power * missed

    def covariance(self) -> Array:
        """Of H across the antennas."""
        variances = self.snrs.sum((0, 1))
        return self._across_antennas(variances * self.power / variances.mean())

    @cached_property
    def error_covariance(self) -> Array:
        """Of the error across the antennas, as a mean over the grid."""
        filtered = self.errors.sum((0, 1)) * self.noise / self.tiles.weights.sum()
        # The rest comes from interpolating, and lies in the directions of the channel itself.
        rest = max(self.error_variance.mean() - filtered.mean(), 0)
        variances = self.snrs.sum((0, 1))
        return self._across_antennas(filtered + rest * variances / variances.mean())

    def _across_antennas(self, variances: Array) -> Array:
        """A diag(`variances`) Aᴴ."""
        if self.antennas is None:
            return np.diag(variances)
        return (self.antennas * variances) @ adjoint(self.antennas)


def _aliased(tiles: Tiles, time: Modes) -> bool:
    """Whether the channel moves, and the rows have their pilots on different carriers."""
    return len(time.powers) > 1 and not tiles.weights.all()


def _unaliased(tiles: Tiles, time: Modes, frequency: Modes, matched: Array) -> tuple[Array, Array]:
    """An unbiased measurement of each coefficient, (samples, modes, n_rx), and its noise, (modes, 1).

    The products of the two bases are orthonormal only if all rows have their pilots on the same carriers.
    Else they alias, with the Gram matrix G. For the variances Λ, the Wiener estimate is then Σ · `matched`,
    with Σ = (G + Λ⁻¹)⁻¹, and each coefficient's own gain in it is 1 − Σᵢᵢ / Λᵢ.
    """
    powers = np.outer(time.powers, frequency.powers).ravel()
    if not _aliased(tiles, time) or len(powers) > _MOST_ALIASED:
        return matched, np.ones((len(powers), 1))
    rows, columns = np.nonzero(tiles.weights)
    products = (time.at_blocks[rows, :, None] * frequency.at_blocks[columns, None]).reshape(len(rows), -1)
    gram = adjoint(products) * tiles.weights[rows, columns] @ products
    posterior = np.linalg.inv(gram + np.diag(1 / powers))
    errors = posterior.diagonal().real[:, None]
    gains = (posterior * gram.T).sum(1).real[:, None]  # the diagonal of Σ G
    return posterior @ matched / gains, errors / gains


def _mix_symbols(matrix: Array, values: Array) -> Array:
    """Multiply the third axis from the end by a matrix."""
    flat = values.reshape(*values.shape[:-2], -1)
    mixed = matrix * flat if matrix.shape[1] == 1 else np.ascontiguousarray(matrix) @ flat
    return mixed.reshape(*mixed.shape[:-1], *values.shape[-2:])

"""The covariance of noise and interference across the antennas, Q = level · shape, and whitening by it.

It is a running mean over *residuals*, which are received values with the users taken out. The shape is a
factor model, D + L: each antenna's own noise on the diagonal D, and a low-rank L with one direction for each
interferer or spur. A direction gets a null only if it stands above what white noise could show in so many
samples. Those eigenvalues lie within (1 ± √(n_rx / count))² of their mean (Marchenko and Pastur, 1967).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import median_filter

from ..frames import Array, adjoint, along_antennas
from ..kernels.samples import energies
from ..significance import power_limit
from .estimate import Channels
from .subbands import Subbands

RESOLUTION = 1e-8  # of the users' power: no noise is taken to be weaker, since single precision is not
_MEMORY = 32  # residuals: the time constant of the mean
_HARMLESS = 1.5  # A level, or one antenna's noise, that is off by this factor costs the equalizer 0.2 dB.
_WORTH_A_NULL = 2.0  # So does a direction whose power is off by this factor.
_EDGE_MARGIN = 1.25  # over the Marchenko-Pastur edge, which a finite sample passes a little
_MOST_SAMPLED = 0.9  # The model keeps the rest, so that a dead antenna is not taken for a quiet one.
_DEAD = 1e-3  # An antenna with this share of the upper quartile's noise is dead, and no better than others.
_SPUR, _NEIGHBOURS = 6, 25  # A spur has so many times the median power of two PRBs. No echo peaks so sharply.


@dataclass(frozen=True, eq=False)
class Interference:
    """An immutable value. Received values have the antennas on their last axis.

    measured  (n_rx, n_rx): the mean sample covariance of so many `residuals`
    level     the variance behind the whitener
    whitener  shape^(−1/2), or None for white noise. It stays as it is until it is clearly wrong.
    colourer  its inverse
    subbands  what is left behind the whitener in one frame, if that differs across the band
    """

    measured: Array
    residuals: int = 0
    level: float = 0.0
    whitener: Array | None = None
    colourer: Array | None = None
    subbands: Subbands | None = None

    @classmethod
    def unknown(cls, n_rx: int) -> "Interference":
        return cls(np.zeros((n_rx, n_rx), complex))

    @property
    def covariance(self) -> Array:
        return self.colour_covariance(self.level * np.eye(len(self.measured)))

    @cached_property
    def local(self) -> tuple[Array, Array] | None:
        """The levels and v, (subbands, rank, n_rx), of Q(b) = levels[b] · covariance + Σᵢ vᵢ vᵢᴴ."""
        if (own := self.subbands) is None:
            return None
        amplitudes = np.sqrt(self.level * own.levels[:, None].astype(float) * own.powers)
        return own.levels, self.colour(own.directions * amplitudes[..., None])

    @property
    def mean(self) -> Array:
        """The covariance as a mean over the subbands."""
        if self.local is None:
            return self.covariance
        levels, rows = self.local[0], self.local[1].reshape(-1, len(self.measured))
        return levels.mean() * self.covariance + rows.T @ rows.conj() / len(levels)

    def whiten(self, values: Array) -> Array:
        return (
            values if self.whitener is None else along_antennas(values, self.whitener.T.astype(values.dtype))
        )

    def colour(self, values: Array) -> Array:
        return (
            values if self.colourer is None else along_antennas(values, self.colourer.T.astype(values.dtype))
        )

    def colour_channels(self, channels: Channels) -> Channels:
        """From behind the whitener."""
        if self.colourer is None:
            return channels
        covariance = self.colour_covariance(channels.error_covariance)
        growth = np.float32(covariance.trace().real / (channels.error_covariance.trace().real or 1))
        errors = channels.error_variance * growth
        return replace(
            channels, modes=self.colour(channels.modes), error_variance=errors, error_covariance=covariance
        )

    def colour_covariance(self, covariance: Array) -> Array:
        return covariance if self.colourer is None else self.colourer @ covariance @ self.colourer

    def updated(self, residual: Array, count: float, floor: float, is_flat: bool = True) -> "Interference":
        """With a `residual`, (samples, n_rx), worth `count` independent samples, and a white `floor`.

        One that contradicts the mean replaces it. Unless it `is_flat` across the band, it only shows each
        antenna's own noise behind the whitener.
        """
        residual = residual.astype(complex)
        covariance = residual.T @ residual.conj() / count + floor * np.eye(residual.shape[1])
        if not 0 < (level := self._level_of(covariance)) < np.inf:
            return self
        if not is_flat:
            covariance = self.colour_covariance(
                np.diag(_own_noise(self.whiten_covariance(covariance), count)) + 0j
            )
            level = self._level_of(covariance)
        allowed = _HARMLESS * power_limit(count * len(covariance))
        whitens = self._whitens(covariance, count)
        residuals = self.residuals + 1 if whitens and 1 / allowed < self.level / level < allowed else 1
        averaged = min(residuals, _MEMORY)
        measured = self.measured * (1 - 1 / averaged) + covariance / averaged
        result = replace(self, measured=measured, residuals=residuals)
        # A longer mean shows weaker interferers. A look costs n_rx³, so it is taken whenever the mean
        # doubles.
        is_due = residuals.bit_count() == 1 or residuals % _MEMORY == 0
        if not whitens or (is_due and residuals > 1 and not self._whitens(measured, count * averaged)):
            result = Interference(
                measured, residuals, 0.0, *_whitener_and_inverse(measured, count * averaged)
            )
        return replace(result, level=result._level_of(measured))

    def with_nulls(self, amplitudes: Array) -> "Interference":
        """A new start, with more interferers: (count, n_rx), behind the whitener and over its noise."""
        added = amplitudes.T.astype(complex) @ amplitudes.conj()
        shape = self.colour_covariance(np.eye(len(added)) + added)
        return Interference(self.measured, 0, self.level, *_inverse_root_and_root(shape))

    def whiten_covariance(self, covariance: Array) -> Array:
        return covariance if self.whitener is None else self.whitener @ covariance @ self.whitener

    def _level_of(self, covariance: Array) -> float:
        return self.whiten_covariance(covariance).trace().real / len(covariance)

    def _whitens(self, covariance: Array, count: float) -> bool:
        """Whether the whitener suits a sample covariance of `count` samples, to within a harmless factor."""
        eigenvalues = np.linalg.eigvalsh(self.whiten_covariance(covariance))
        lowest, highest = eigenvalues[[0, -1]] / eigenvalues.mean()
        lower_edge = max(1 - (len(covariance) / count) ** 0.5, 0) ** 2
        return bool(
            lowest >= lower_edge / _WORTH_A_NULL - RESOLUTION and highest <= _edge(len(covariance), count)
        )


def enough_samples(n_rx: int) -> int:
    """For a sample covariance whose noise eigenvalues stay below twice their mean."""
    return max(512, 8 * n_rx)


def spurs(data: Array) -> Array:
    """The amplitude of each spur at each antenna, (spurs, n_rx), in a grid of (symbols, carriers, n_rx).

    A spur is a carrier whose power peaks far above its neighbours'. A channel estimator may take it for an
    echo, so that no residual shows it. Its direction is that carrier's first singular vector.
    """
    if not data.size:
        return np.zeros((0, data.shape[2]))
    powers = energies(data.reshape(-1, data.shape[2])).reshape(data.shape[:2]).sum(0)
    if not (powers > _SPUR * np.fmin.reduce(powers)).any():  # That spares the medians. `fmin` skips NaN.
        return np.zeros((0, data.shape[2]))
    towering = powers > max(_SPUR, power_limit(len(data))) * median_filter(powers, _NEIGHBOURS, mode="mirror")
    peaks = towering & (powers >= np.roll(powers, 1)) & (powers > np.roll(powers, -1)) & np.isfinite(powers)
    _, amplitudes, directions = np.linalg.svd(data[:, peaks].swapaxes(0, 1), full_matrices=False)
    return directions[:, 0] * amplitudes[:, :1] / len(data) ** 0.5


def same_whitener(one: Array | None, other: Array | None) -> bool:
    return (one is None) == (other is None) and (one is None or other is None or np.array_equal(one, other))


def _edge(n_rx: int, count: float) -> float:
    """Over the noise: the least eigenvalue that is both an interferer's and worth a null."""
    return max(_EDGE_MARGIN * (1 + (n_rx / count) ** 0.5) ** 2, _WORTH_A_NULL)


def _whitener_and_inverse(covariance: Array, count: float) -> tuple[Array | None, Array | None]:
    """D comes first. L is what stands out once D is whitened, and D is then rescaled to fill the rest."""
    noise = _own_noise(covariance, count)
    amplitudes = np.sqrt(np.outer(noise, noise))
    interference = amplitudes * _low_rank_part(covariance / amplitudes, count)
    if not interference.any() and not np.ptp(noise):
        return None, None
    noise = noise * np.mean((covariance - interference).diagonal().real / noise)
    # Of a signal with no noise at all, only rounding is left here, and that may be negative.
    noise = np.maximum(noise, RESOLUTION * covariance.diagonal().real.mean())
    shape = _with_the_rest(np.diag(noise) + interference, covariance, count)
    return _inverse_root_and_root(shape / noise.mean())


def _inverse_root_and_root(shape: Array) -> tuple[Array, Array]:
    eigenvalues, vectors = np.linalg.eigh(shape)
    return (vectors * eigenvalues**-0.5) @ adjoint(vectors), (vectors * eigenvalues**0.5) @ adjoint(vectors)


def _with_the_rest(model: Array, covariance: Array, count: float) -> Array:
    """Move a `model` towards the sample `covariance`, as far as they differ by more than sampling noise.

    Behind the model's whitener, that noise has the squared norm n_rx² / count (Ledoit and Wolf, 2004).
    """
    relative = np.linalg.solve(model, covariance) - np.eye(len(model))
    by_chance = len(model) ** 2 / count
    share = np.clip(1 - by_chance / max((relative * relative.T).sum().real, by_chance), 0, _MOST_SAMPLED)
    return model + share * (covariance - model)


def _own_noise(covariance: Array, count: float) -> Array:
    """The noise that each antenna does not share with the others. It is the same for all, if it may be."""
    n_rx, powers = len(covariance), covariance.diagonal().real
    if count > 2 * n_rx:
        # 1 / (C⁻¹)ᵢᵢ is what a regression on the other antennas leaves, at the cost of n_rx samples.
        noise = 1 / np.linalg.inv(covariance + RESOLUTION * powers.mean() * np.eye(n_rx)).diagonal().real
        count = count - n_rx
    else:
        noise = powers - _low_rank_part(covariance, count).diagonal().real
    noise = np.maximum(noise, RESOLUTION * powers.mean())
    live = noise > _DEAD * np.quantile(noise, 0.75)
    median = np.median(noise[live])
    outliers = live & (np.abs(np.log(noise / median)) > np.log(_HARMLESS * power_limit(count)))
    return np.where(live & outliers.any(), noise, median)


def _low_rank_part(covariance: Array, count: float) -> Array:
    """The part of a sample covariance that stands above its white floor: Σ (λᵢ − floor) uᵢ uᵢᴴ.

    From the largest down, an eigenvalue counts for as long as it is beyond the edge of those below it.
    """
    eigenvalues, vectors = np.linalg.eigh(covariance)  # in ascending order
    n_rx = quiet = len(eigenvalues)

    def floor(quiet: int) -> float:
        """From the `quiet` lowest. Each of the others has taken one sample's worth of the noise with it."""
        return float(eigenvalues[:quiet].mean() * count / (count - (n_rx - quiet)))

    while (
        quiet > 1
        and n_rx - quiet < count / 2
        and eigenvalues[quiet - 1] > _edge(n_rx, count) * floor(quiet - 1)
    ):
        quiet -= 1
    strong = vectors[:, quiet:]
    return (strong * (eigenvalues[quiet:] - floor(quiet))) @ adjoint(strong)

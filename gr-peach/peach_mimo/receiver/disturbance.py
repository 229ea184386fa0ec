"""All that is received besides the users: noise, DC, spurs and interferers."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..frames import Array, adjoint

MEMORY = 32  # frames
_LOOKS = (1, 2, 4, 8)  # After a jump, the shape is looked at in these frames, and then in one of every 16.
_LOOK_PERIOD = 16
_JUMP = 1.5  # A frame whose level is off by this factor, beyond its own error, starts the averages afresh.
_WORTH = 2.0  # A direction that is off by less than this factor is not worth a new shape.
_ALIKE = 1.6  # Antennas within this factor of each other, beyond their error, count as having the same noise.
_EDGE_MARGIN = 1.25  # over the Marchenko-Pastur edge, which a finite sample passes a little
_STANDARD_ERRORS = 5
_DEAD = 1e-3  # An antenna with this share of the usual noise is dead, and no better than the others.
RESOLUTION = 1e-8  # of the users' power: no noise is taken to be weaker, since single precision is not


@dataclass(frozen=True, eq=False)
class Shape:
    """A covariance across the antennas that is not white. Its quiet directions have the power 1."""

    matrix: Array

    @cached_property
    def _roots(self) -> tuple[Array, Array]:
        powers, vectors = np.linalg.eigh(self.matrix)
        return (vectors * powers**-0.5) @ adjoint(vectors), (vectors * powers**0.5) @ adjoint(vectors)

    def whiten(self, samples: Array) -> Array:
        """Along the last axis."""
        return samples @ self._roots[0].T.astype(samples.dtype)

    def colour(self, samples: Array) -> Array:
        return samples @ self._roots[1].T.astype(samples.dtype)

    def whiten_covariance(self, covariance: Array) -> Array:
        return self._roots[0] @ covariance @ self._roots[0]

    def colour_covariance(self, covariance: Array) -> Array:
        return self._roots[1] @ covariance @ self._roots[1]


@dataclass(frozen=True, eq=False)
class Disturbance:
    """Running means over recent frames. The covariance to use is `level` times `shape`, or white without one.

    The shape stays the same object until it is clearly wrong, because all that was learned through it then
    goes.
    """

    measured: Array  # the sample covariance, without DC
    dc: Array  # what to take off each antenna
    shape: Shape | None = None
    level: float = 0.0
    frames: int = 0
    dc_sum: Array | float = 0.0  # the measurements of DC, each times its weight
    dc_weight: float = 0.0

    @classmethod
    def unknown(cls, n_rx: int) -> "Disturbance":
        return cls(np.zeros((n_rx, n_rx), complex), np.zeros(n_rx, complex))

    @property
    def covariance(self) -> Array:
        return self.level * (np.eye(len(self.dc)) if self.shape is None else self.shape.matrix)

    def whiten(self, samples: Array) -> Array:
        return samples if self.shape is None else self.shape.whiten(samples)

    def colour(self, samples: Array) -> Array:
        return samples if self.shape is None else self.shape.colour(samples)

    @property
    def antenna_gains(self) -> Array:
        """Each antenna's power over the `level`."""
        return np.ones(len(self.dc)) if self.shape is None else self.shape.matrix.diagonal().real

    def _whitened(self, covariance: Array) -> Array:
        return covariance if self.shape is None else self.shape.whiten_covariance(covariance)

    def updated(self, leftover: Array, dc_wave: Array, count: int, floor: float) -> "Disturbance":
        """With one more frame's `leftover`, (samples, n_rx), of which `count` are independent.

        `dc_wave`, (samples,), is what a DC of 1 would leave. `floor` is added as white noise.
        """
        n_rx, leftover = len(self.dc), leftover.astype(complex)
        weight, projection = float(np.vdot(dc_wave, dc_wave).real), dc_wave.conj() @ leftover
        if weight > RESOLUTION:
            leftover, count = leftover - np.outer(dc_wave, projection / weight), count - 1
        covariance = leftover.T @ leftover.conj() / count + floor * np.eye(n_rx)
        level = self._whitened(covariance).trace().real / n_rx
        if not 0 < level < np.inf:
            return self
        factor = _JUMP * (1 + _STANDARD_ERRORS / (count * n_rx) ** 0.5)
        frames = self.frames + 1 if self.level / factor < level < self.level * factor else 1
        share = 1 / min(frames, MEMORY)
        result = replace(self, measured=(1 - share) * self.measured + share * covariance, frames=frames)
        if (frames in _LOOKS or not frames % _LOOK_PERIOD) and not result._shape_holds(count / share):
            result = replace(result, shape=_fit_shape(result.measured, count / share))
        result = replace(result, level=result._whitened(result.measured).trace().real / n_rx)
        return result._with_dc(projection, weight)

    def _shape_holds(self, count: float) -> bool:
        if self.shape is None:
            return False  # Looking for a shape is then the test.
        powers, root = np.linalg.eigvalsh(self._whitened(self.measured)), (len(self.dc) / count) ** 0.5
        lowest, highest = powers[[0, -1]] / powers.mean()
        return bool(
            max(1 - root, 0) ** 2 / _WORTH - RESOLUTION <= lowest and highest <= _WORTH * (1 + root) ** 2
        )

    def _with_dc(self, projection: Array, weight: float) -> "Disturbance":
        """A running mean of the least-squares DC, used only as far as it stands above its own error."""
        n_rx = len(self.dc)
        by_chance = (n_rx + _STANDARD_ERRORS * (n_rx**0.5 + 1)) * self.level

        def power(values: Array) -> float:
            return float(np.linalg.norm(self.whiten(values)) ** 2)

        if weight <= RESOLUTION:
            return self
        kept = 1 - 1 / MEMORY
        if self.dc_weight:
            change = power(projection / weight - self.dc_sum / self.dc_weight) / (
                1 / weight + 1 / self.dc_weight
            )
            kept *= change < by_chance
        total, weight = kept * self.dc_sum + projection, kept * self.dc_weight + weight
        seen = power(total) / weight
        dc = total / weight * (1 - n_rx * self.level / seen) if seen > by_chance else 0 * total
        return replace(self, dc=dc, dc_sum=total, dc_weight=weight)


def _fit_shape(covariance: Array, count: float) -> Shape | None:
    """A noise level for each antenna, plus a few strong directions: factor analysis. None if it is white."""
    noise = _own_noise(covariance, count)
    amplitudes = np.sqrt(np.outer(noise, noise))
    directions = amplitudes * _strong_directions(covariance / amplitudes, count)
    if not directions.any() and not np.ptp(noise):
        return None
    noise = noise * np.mean((covariance - directions).diagonal().real / noise)
    return Shape((np.diag(noise) + directions) / noise.mean())


def _own_noise(covariance: Array, count: float) -> Array:
    """The noise that each antenna does not share with the others. It is the same for all, if it may be."""
    n_rx, powers = len(covariance), covariance.diagonal().real
    if count > 2 * n_rx:  # What the other antennas cannot predict.
        loading = RESOLUTION * powers.mean() * np.eye(n_rx)
        noise, count = 1 / np.linalg.inv(covariance + loading).diagonal().real, count - n_rx
    else:
        noise = powers - _strong_directions(covariance, count).diagonal().real
    noise = np.maximum(noise, RESOLUTION * powers.mean())
    live = noise > _DEAD * np.quantile(noise, 0.75)
    usual, factor = np.median(noise[live]), _ALIKE * (1 + _STANDARD_ERRORS / count**0.5)
    apart = live & (np.abs(np.log(noise / usual)) > np.log(factor))
    return np.where(live & apart.any(), noise, usual)


def _strong_directions(covariance: Array, count: float) -> Array:
    """The part of a sample covariance that stands above its white floor, beyond the Marchenko-Pastur edge."""
    powers, vectors = np.linalg.eigh(covariance)
    n_rx = len(powers)
    edge = max(_EDGE_MARGIN * (1 + (n_rx / count) ** 0.5) ** 2, _WORTH)
    quiet = n_rx
    # The strongest is set aside for as long as it stands out from the mean of the rest.
    while (
        quiet > 1 and n_rx - quiet < count / 2 and powers[quiet - 1] > edge * _floor(powers, quiet - 1, count)
    ):
        quiet -= 1
    strong = vectors[:, quiet:]
    return (strong * (powers[quiet:] - _floor(powers, quiet, count))) @ adjoint(strong)


def _floor(powers: Array, quiet: int, count: float) -> float:
    """The white level. Each direction that is set aside takes one sample's worth of the noise with it."""
    return float(powers[:quiet].mean() * count / (count - (len(powers) - quiet)))

"""The spatial shape of noise that is not white: fitting it to a sample covariance, and whitening by it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..frames import Array, adjoint

RESOLUTION = 1e-8  # of the users' power: no noise is taken to be weaker, since single precision is not
_WORTH_WHITENING = 2.0  # A direction whose power is off by less than this factor costs the combiner little.
_ALIKE = 1.6  # Antennas within this factor of each other, beyond their error, count as having the same noise.
_EDGE_MARGIN = 1.25  # over the Marchenko-Pastur edge, which a finite sample passes a little
_STANDARD_ERRORS = 5
_DEAD = 1e-3  # An antenna with this share of the upper quartile's noise is dead, and no better than others.


@dataclass(frozen=True, eq=False)
class Shape:
    """A covariance S across the antennas, (n_rx, n_rx), scaled so that its quiet directions have the power 1.

    Whitening multiplies by S^(−1/2) and colouring by S^(1/2). Samples have the antennas on their last axis.
    """

    matrix: Array

    @cached_property
    def _roots(self) -> tuple[Array, Array]:
        """S^(−1/2) and S^(1/2)."""
        eigenvalues, vectors = np.linalg.eigh(self.matrix)
        inverse_root = (vectors * eigenvalues**-0.5) @ adjoint(vectors)
        return inverse_root, (vectors * eigenvalues**0.5) @ adjoint(vectors)

    @property
    def whitener(self) -> Array:
        return self._roots[0]

    def whiten(self, samples: Array) -> Array:
        return samples @ self._roots[0].T.astype(samples.dtype)

    def colour(self, samples: Array) -> Array:
        return samples @ self._roots[1].T.astype(samples.dtype)

    def whiten_covariance(self, covariance: Array) -> Array:
        return self._roots[0] @ covariance @ self._roots[0]

    def colour_covariance(self, covariance: Array) -> Array:
        return self._roots[1] @ covariance @ self._roots[1]

    def fits(self, covariance: Array, count: float) -> bool:
        """Whether it still whitens a sample covariance of `count` independent samples well enough.

        The eigenvalues of white noise lie within (1 ± √(n_rx / count))² of their mean (Marchenko and Pastur,
        1967). Those of the whitened covariance may pass these edges by a harmless factor.
        """
        eigenvalues = np.linalg.eigvalsh(self.whiten_covariance(covariance))
        lowest, highest = eigenvalues[[0, -1]] / eigenvalues.mean()
        spread = (len(covariance) / count) ** 0.5
        lower_edge, upper_edge = max(1 - spread, 0) ** 2, (1 + spread) ** 2
        not_too_low = lowest >= lower_edge / _WORTH_WHITENING - RESOLUTION
        return bool(not_too_low and highest <= _WORTH_WHITENING * upper_edge)


def fit_shape(covariance: Array, count: float) -> Shape | None:
    """Factor analysis of a sample covariance of `count` independent samples, or None if it may be white.

        covariance ≈ D + L

    D is diagonal: each antenna's own noise. L has low rank, with one direction for each interferer or spur.
    D is estimated first. L is then what stands out once D is whitened, and D is rescaled to fill the rest.
    """
    noise = _own_noise(covariance, count)
    amplitudes = np.sqrt(np.outer(noise, noise))
    interference = amplitudes * _low_rank_part(covariance / amplitudes, count)
    if not interference.any() and not np.ptp(noise):
        return None
    noise = noise * np.mean((covariance - interference).diagonal().real / noise)
    # Of a signal with no noise at all, only rounding is left here, and that may be negative.
    noise = np.maximum(noise, RESOLUTION * covariance.diagonal().real.mean())
    return Shape((np.diag(noise) + interference) / noise.mean())


def _own_noise(covariance: Array, count: float) -> Array:
    """The noise that each antenna does not share with the others. It is the same for all, if it may be."""
    n_rx, powers = len(covariance), covariance.diagonal().real
    if count > 2 * n_rx:
        # 1 / (C⁻¹)ᵢᵢ is what a regression on the other antennas leaves, at the cost of n_rx samples.
        loading = RESOLUTION * powers.mean() * np.eye(n_rx)
        noise = 1 / np.linalg.inv(covariance + loading).diagonal().real
        count = count - n_rx
    else:
        noise = powers - _low_rank_part(covariance, count).diagonal().real
    noise = np.maximum(noise, RESOLUTION * powers.mean())
    live = noise > _DEAD * np.quantile(noise, 0.75)
    median = np.median(noise[live])
    allowed_factor = _ALIKE * (1 + _STANDARD_ERRORS / count**0.5)
    outliers = live & (np.abs(np.log(noise / median)) > np.log(allowed_factor))
    return np.where(live & outliers.any(), noise, median)


def _low_rank_part(covariance: Array, count: float) -> Array:
    """The part of a sample covariance that stands above its white floor: Σ (λᵢ − floor) uᵢ uᵢᴴ.

    From the largest down, an eigenvalue counts for as long as it is beyond the Marchenko-Pastur edge of those
    below it.
    """
    eigenvalues, vectors = np.linalg.eigh(covariance)  # in ascending order
    n_rx = len(eigenvalues)
    edge = max(_EDGE_MARGIN * (1 + (n_rx / count) ** 0.5) ** 2, _WORTH_WHITENING)

    def floor(quiet: int) -> float:
        """From the `quiet` lowest. Each of the others has taken one sample's worth of the noise with it."""
        return float(eigenvalues[:quiet].mean() * count / (count - (n_rx - quiet)))

    quiet = n_rx
    while quiet > 1 and n_rx - quiet < count / 2 and eigenvalues[quiet - 1] > edge * floor(quiet - 1):
        quiet -= 1
    strong = vectors[:, quiet:]
    return (strong * (eigenvalues[quiet:] - floor(quiet))) @ adjoint(strong)

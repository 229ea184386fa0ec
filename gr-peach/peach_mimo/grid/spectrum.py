"""Power spectra along one axis of the grid, and the bases that they give.

Along the carriers the spectrum is the power-delay profile, and along the symbols it is the Doppler spectrum.
A spectrum p on `points` frequencies ν/points has the autocorrelation r(lag) = Σ p(ν) exp(j 2π ν lag /
points).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d
from scipy.special import gammainccinv

from ..frames import Array, adjoint

_CHANCE = 0.01  # A periodogram's cell starts at the floor unless noise would reach it less often than this.
_FLOOR = 0.003  # of the periodogram's standard error
_STRETCH = 0.15  # of the frequencies that the samples tell apart; a shorter quiet stretch may be chance
_WHITE = 0.3  # A spectrum is white if its quietest stretch has this share of its mean power.
_LOADING = 1e-10  # of the total power; keeps the covariance invertible where there is no noise


@dataclass(frozen=True)
class Samples:
    """The sample `covariance` of `count` vectors, taken at the integer `places`.

    The noise in each entry has the variance σ² / `weights`.
    """

    places: Array
    covariance: Array
    weights: Array
    count: float

    @property
    def lags(self) -> Array:
        return self.places[:, None] - self.places


@dataclass(frozen=True)
class Spectrum:
    powers: Array
    noise: float

    def autocorrelation(self, lags: Array) -> Array:
        return fft.ifft(self.powers, norm="forward")[lags % len(self.powers)]

    def quietest(self, allowed: Array) -> float:
        """The total power that the spectrum would have, were it everywhere as in its quietest stretch."""
        powers = self.powers[allowed]
        return float(
            uniform_filter1d(powers, int(_STRETCH * len(powers)) + 1, mode="wrap").min() * len(powers)
        )


def fit_spectrum(
    sets: Sequence[Samples], allowed: Array, noise: float, steps: int, learn_noise: bool = False
) -> Spectrum:
    """The spectrum, on the `allowed` frequencies, that makes the samples most likely.

    This is sparse Bayesian learning (Wipf and Rao, 2007) with MacKay's fixed-point update. For the model
    Z = Σ p a aᴴ + σ² W⁻¹ and the sample covariance S, each step is

        p ← p · (aᴴ Z⁻¹ S Z⁻¹ a) / (aᴴ Z⁻¹ a),

    and the same for σ² with `learn_noise`. Unlike a periodogram it has no sidelobes, whatever the places are.
    """
    points = len(allowed)
    measured, per_noise = periodogram(sets, points)
    count = sum(each.count for each in sets)
    # A path shows in all the cells that the samples cannot tell apart, and is shared out among them.
    share = max(len(each.places) for each in sets) / allowed.sum()
    standard_error = noise * per_noise / np.sqrt(count)
    above_noise = measured - noise * per_noise * gammainccinv(count, _CHANCE) / count
    floor = _FLOOR * standard_error * share * allowed
    spectrum = Spectrum(np.maximum(above_noise * share * allowed, floor), noise)
    for _ in range(steps):
        seen, expected = np.zeros((2, points + 1))
        for each in sets:
            diagonal = spectrum.noise / each.weights + _LOADING * spectrum.powers.sum()
            inverse = np.linalg.inv(spectrum.autocorrelation(each.lags) + np.diag(diagonal))
            for total, matrix in (seen, inverse @ each.covariance @ inverse), (expected, inverse):
                total[:-1] += each.count * _along_frequencies(matrix, each.lags, points)
                total[-1] += each.count * matrix.diagonal().real @ (1 / each.weights)
        expected = np.maximum(expected, _LOADING * expected.max())
        ratios = np.abs(seen) / expected
        # Sidelobes of the start that have sunk to the noise would linger there, so they take a Newton step
        # down.
        near_noise = np.minimum(count / expected[:-1], spectrum.noise * per_noise) * share
        powers = spectrum.powers * ratios[:-1] + np.minimum(ratios[:-1] - 1, 0) * near_noise
        level = spectrum.noise * (ratios[-1] if learn_noise else 1)
        spectrum = Spectrum(np.maximum(powers, floor * level / noise), level)
    return spectrum


def periodogram(sets: Sequence[Samples], points: int) -> tuple[Array, float]:
    """The power of the best single path at each frequency, and what unit noise adds to it. Hann's taper."""
    measured, per_noise, count = np.zeros(points), 0.0, sum(each.count for each in sets)
    for each in sets:
        position = (each.places - each.places[0]) / (np.ptp(each.places) or 1)
        taper = each.weights * np.sin(np.pi * (position * (len(position) - 1) + 1) / (len(position) + 1)) ** 2
        taper /= taper.sum()
        measured += each.count * _along_frequencies(
            each.covariance * np.outer(taper, taper), each.lags, points
        )
        per_noise += each.count * taper**2 @ (1 / each.weights)
    return measured / count, per_noise / count


def _along_frequencies(matrix: Array, lags: Array, points: int) -> Array:
    """aᴴ M a at each frequency: the DFT of the sums of M's entries at each lag."""
    places = (lags % points).ravel()
    real, imag = (np.bincount(places, part.ravel(), points) for part in (matrix.real, matrix.imag))
    return fft.fft(real + 1j * imag).real


@dataclass(frozen=True)
class Modes:
    """A Karhunen-Loève basis along one axis.

    powers       (modes,): the variance of each mode's coefficient
    at_blocks    (blocks, modes): orthonormal under the blocks' weights
    everywhere   (places, modes): the same modes at every place, which interpolates them
    unexplained  (places,): the share of the channel's power that lies outside these modes
    """

    powers: Array
    at_blocks: Array
    everywhere: Array
    unexplained: Array


def karhunen_loeve(
    spectrum: Spectrum, allowed: Array, blocks: Array, weights: Array, places: Array, weakest: float
) -> Modes:
    """The modes above the power `weakest`, as seen through the means of `blocks`, (blocks, places in one).

    They are the eigenvectors of the covariance between the blocks. Nyström's formula extends them to
    `places`. A white spectrum says that the blocks are too far apart to interpolate, and each place gets its
    nearest.
    """
    total = spectrum.powers.sum()
    if spectrum.quietest(allowed) > _WHITE * total:
        at_blocks = np.diag(weights**-0.5)
        nearest = np.abs(places[:, None, None] - blocks).min(2).argmin(1)
        unexplained = np.where(np.isin(places, blocks), 1 - 1 / blocks.shape[1], 1)
        return Modes(total * weights, at_blocks, at_blocks[nearest].astype(np.complex64), unexplained)
    cross = spectrum.autocorrelation(places[:, None, None] - blocks).mean(2)
    between = spectrum.autocorrelation(blocks[:, :, None, None] - blocks).mean((1, 3))
    roots = np.sqrt(weights)
    powers, vectors = np.linalg.eigh(between * np.outer(roots, roots))
    kept = max(np.count_nonzero(powers > max(weakest, _LOADING * powers[-1])), 1)
    powers, vectors = powers[::-1][:kept], roots[:, None] * vectors[:, ::-1][:, :kept]
    extension = vectors / powers
    everywhere = cross @ extension
    unexplained = 1 - np.abs(everywhere) ** 2 @ powers / total
    return Modes(powers, between @ extension, everywhere.astype(np.complex64), unexplained.clip(0))


def sample_covariance(vectors: Array) -> Array:
    """The mean of x xᴴ over the columns of (..., size, columns)."""
    columns = np.moveaxis(vectors, -2, 0).reshape(vectors.shape[-2], -1).astype(complex)
    return columns @ adjoint(columns) / columns.shape[1]

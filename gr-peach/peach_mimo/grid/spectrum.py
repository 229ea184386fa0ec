"""Power spectra along one axis of the grid, and the bases that they give.

Along the carriers the spectrum is the power-delay profile, and along the symbols it is the Doppler spectrum.
A spectrum p on N frequencies ν / N has the autocorrelation r(lag) = Σ p(ν) exp(j 2π ν lag / N).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d
from scipy.special import gammainccinv

from ..frames import Array
from ..kernels.parallel import slices

_CHANCE = 0.01  # A periodogram's cell starts at the floor unless noise would reach it less often than this.
_FLOOR = 0.003  # of the periodogram's standard error. The update multiplies, so a power of 0 would stay 0.
_STRETCH = 0.15  # of the frequencies that the samples tell apart; a shorter quiet stretch may be chance
_WHITE = 0.3  # A spectrum is white if its quietest stretch has this share of its mean power.
_CACHED_VALUES = 2**15  # that are widened to double precision at a time
LOADING = 1e-10  # of the total power; keeps the covariance invertible where there is no noise


@dataclass(frozen=True)
class Samples:
    """The sample `covariance` of `count` vectors, taken at the integer `places`.

    The noise in each entry has the variance σ² / `weights`.
    """

    places: Array
    covariance: Array
    weights: Array
    count: float

    @cached_property
    def lags(self) -> Array:
        return self.places[:, None] - self.places


@dataclass(frozen=True)
class Spectrum:
    """The `powers` p, (N,), beside white noise of the variance `noise`."""

    powers: Array
    noise: float

    @cached_property
    def _at_each_lag(self) -> Array:
        return fft.ifft(self.powers, norm="forward")

    def autocorrelation(self, lags: Array) -> Array:
        return self._at_each_lag.take(lags, mode="wrap")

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

    This is sparse Bayesian learning with MacKay's fixed-point update (Wipf and Rao, "An Empirical Bayesian
    Strategy for Solving the Simultaneous Sparse Approximation Problem", 2007). Let a be a frequency's
    phasors at the places, W the diagonal of the weights, and S the sample covariance. Each of the `steps` is

        p ← p · (aᴴ Z⁻¹ S Z⁻¹ a) / (aᴴ Z⁻¹ a),    for the model Z = Σ p a aᴴ + σ² W⁻¹,

    with both sides of the fraction summed over the `sets`. σ² starts at `noise`, and with `learn_noise` it is
    updated in the same way. Unlike a periodogram, the result has no sidelobes, whatever the places are.
    `allowed` is a mask, (N,).
    """
    points = len(allowed)
    measured, noise_gain = periodogram(sets, points)
    count = sum(each.count for each in sets)
    # A path shows in all the cells that the samples cannot tell apart, and is shared out among them.
    share = max(len(each.places) for each in sets) / allowed.sum()
    standard_error = noise * noise_gain / np.sqrt(count)
    above_noise = measured - noise * noise_gain * gammainccinv(count, _CHANCE) / count
    floor = _FLOOR * standard_error * share * allowed
    spectrum = Spectrum(np.maximum(above_noise * share * allowed, floor), noise)
    bins = [_lag_bins(each.lags, points) for each in sets]
    for _ in range(steps):
        numerators, denominators = _update_terms(sets, bins, spectrum)
        ratios = np.abs(numerators) / denominators
        # Sidelobes of the start that have sunk to the noise would linger there, since a factor near 1 hardly
        # moves them. So a power that should fall also takes a Newton step, of the size of the noise.
        step = np.minimum(count / denominators[:-1], spectrum.noise * noise_gain) * share
        powers = spectrum.powers * ratios[:-1] + np.minimum(ratios[:-1] - 1, 0) * step
        level = spectrum.noise * (ratios[-1] if learn_noise else 1)
        spectrum = Spectrum(np.maximum(powers, floor * level / noise), level)
    return spectrum


def _update_terms(sets: Sequence[Samples], bins: Sequence[Array], spectrum: Spectrum) -> tuple[Array, Array]:
    """aᴴ Z⁻¹ S Z⁻¹ a and aᴴ Z⁻¹ a, both (N + 1,). The last entry is that of σ², with W⁻¹ in place of a aᴴ."""
    points, loading = len(spectrum.powers), LOADING * spectrum.powers.sum()
    by_lag, terms = np.zeros((2, points), complex), np.zeros((2, points + 1))
    for each, own_bins in zip(sets, bins, strict=True):
        model = spectrum.autocorrelation(each.lags)
        model.ravel()[:: len(model) + 1] += spectrum.noise / each.weights + loading
        inverse = np.linalg.inv(model)
        for row, matrix in enumerate([inverse @ each.covariance @ inverse, inverse]):
            by_lag[row] += each.count * _sums_by_lag(matrix, own_bins, points)
            terms[row, -1] += each.count * (matrix.diagonal().real @ (1 / each.weights))
    terms[:, :-1] = fft.fft(by_lag).real
    numerators, denominators = terms
    return numerators, np.maximum(denominators, LOADING * denominators.max())


def periodogram(sets: Sequence[Samples], points: int) -> tuple[Array, float]:
    """The Hann-tapered periodogram, (points,), with unit gain for a path; and what unit noise adds to it."""
    measured, noise_gain, count = np.zeros(points), 0.0, sum(each.count for each in sets)
    for each in sets:
        size = len(each.places)
        position = (each.places - each.places[0]) / (np.ptp(each.places) or 1)  # from 0 to 1
        # The window's zeros lie one place outside, so that the outer samples count too.
        taper = each.weights * np.sin(np.pi * (position * (size - 1) + 1) / (size + 1)) ** 2
        taper /= taper.sum()
        tapered = each.covariance * np.outer(taper, taper)
        measured += each.count * fft.fft(_sums_by_lag(tapered, _lag_bins(each.lags, points), points)).real
        noise_gain += each.count * taper**2 @ (1 / each.weights)
    return measured / count, noise_gain / count


def _lag_bins(lags: Array, points: int) -> Array:
    """Where the real and the imaginary part of each entry go in `_sums_by_lag`."""
    real = 2 * (lags.ravel() % points)
    return np.column_stack([real, real + 1]).ravel()


def _sums_by_lag(matrix: Array, bins: Array, points: int) -> Array:
    """The sums of M's entries at each lag, (points,). Their DFT is aᴴ M a at each frequency."""
    return np.bincount(bins, matrix.ravel().view(float), 2 * points).view(complex)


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

    With R the covariance between the blocks and W the diagonal of their `weights`, let W^½ R W^½ = U Λ Uᴴ.
    The modes have the powers Λ. At any of the `places`, whose covariance with the blocks is the row r, their
    values are r W^½ U Λ⁻¹. That is Nyström's extension, and with Wiener gains on the coefficients it is
    Wiener interpolation (Edfors and others, "OFDM Channel Estimation by Singular Value Decomposition", 1998).

    A white spectrum says that the blocks are too far apart to interpolate, and each place gets its nearest.
    """
    total = spectrum.powers.sum()
    if spectrum.quietest(allowed) > _WHITE * total:
        at_blocks = np.diag(weights**-0.5)
        nearest = np.abs(places[:, None, None] - blocks).min(2).argmin(1)
        unexplained = np.where(np.isin(places, blocks), 1 - 1 / blocks.shape[1], 1)
        return Modes(total * weights, at_blocks, at_blocks[nearest].astype(np.complex64), unexplained)
    members = blocks.T.copy()  # The means are faster over a leading axis.
    cross = spectrum.autocorrelation(places[:, None] - members[:, None]).mean(0)  # r, (places, blocks)
    between = spectrum.autocorrelation(members[:, None, :, None] - members[:, None]).mean((0, 1))  # R
    roots = np.sqrt(weights)
    powers, vectors = np.linalg.eigh(between * np.outer(roots, roots))
    kept = max(np.count_nonzero(powers > max(weakest, LOADING * powers[-1])), 1)
    powers, vectors = powers[::-1][:kept], vectors[:, ::-1][:, :kept]  # strongest first
    extension = roots[:, None] * vectors / powers
    everywhere = cross @ extension
    unexplained = 1 - np.abs(everywhere) ** 2 @ powers / total
    return Modes(powers, between @ extension, everywhere.astype(np.complex64), unexplained.clip(0))


def sample_covariance(vectors: Array) -> Array:
    """The mean of x xᴴ over the columns of (..., size, columns)."""
    size, width = vectors.shape[-2:]
    matrices, sums = vectors.reshape(-1, size, width), np.zeros((2 * size, 2 * size))
    # The real parts above the imaginary ones, times their transpose, take half a complex product's work.
    for some in slices(len(matrices), _CACHED_VALUES // (size * width)):
        columns = matrices[some].swapaxes(0, 1)
        parts = np.array([columns.real, columns.imag], float, order="C").reshape(2 * size, -1)
        sums += parts @ parts.T
    real, imag = slice(size), slice(size, None)
    summed = sums[real, real] + sums[imag, imag] + 1j * (sums[imag, real] - sums[real, imag])
    return summed / (len(matrices) * width)


def z_score(ratio: float, count: float) -> float:
    """By how many standard errors a mean of `count` powers lies above its expectation, at `ratio` times that.

    The cube root of such a mean is nearly Gaussian (Wilson and Hilferty, 1931).
    """
    return float(3 * (np.cbrt(ratio) - 1) * count**0.5)

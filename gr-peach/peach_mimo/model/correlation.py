"""Spatial correlation models. Each returns a Hermitian matrix with a unit diagonal."""

from __future__ import annotations

import numpy as np
from scipy.linalg import toeplitz

from .. import checks
from ..frames import Array

_MAX_SIDE = 128  # of a planar array. The grid of angles grows with the square of it.

# E exp(j m δ) for each distribution of δ, as a function of m times its standard deviation.
_CHARACTERISTIC = {
    "gaussian": lambda t: np.exp(-(t**2) / 2),
    "uniform": lambda t: np.sinc(np.sqrt(3) * t / np.pi),
    "laplace": lambda t: 1 / (1 + t**2 / 2),
}


def exponential_correlation(n: int, coefficient: complex) -> Array:
    """The exponential model, (n, n): [R]ᵢⱼ = r^(j−i) for j ≥ i, and Hermitian.

    n            the number of antennas
    coefficient  r, the complex correlation between neighbouring antennas, with |r| ≤ 1
    """
    n = checks.integer("the number of antennas", n, 1, checks.MAX_RX)
    checks.number("the magnitude of the correlation coefficient", abs(coefficient), 0, 1 + 1e-12)
    row = complex(coefficient) ** np.arange(n)
    return toeplitz(row.conj(), row)


def local_scattering_correlation(
    n: int, angle_deg: float, spread_deg: float, distribution: str = "gaussian", spacing: float = 0.5
) -> Array:
    """The correlation, (n, n), of a uniform linear array that is lit from around one direction.

        [R]ᵢⱼ = E exp(j 2π d (j−i) sin(θ + δ))

    n             the number of antennas
    angle_deg     θ, in degrees from broadside
    spread_deg    the standard deviation of δ, in degrees
    distribution  of δ: "gaussian", "uniform" or "laplace"
    spacing       d, between neighbouring antennas, in wavelengths

    This is the local scattering model of Björnson, Hoydis and Sanguinetti, "Massive MIMO Networks", 2017.
    """
    n = checks.integer("the number of antennas", n, 1, checks.MAX_RX)
    step = 2 * np.pi * checks.number("spacing", spacing, 0, 16)
    angles, weights = _angle_grid("angle_deg", angle_deg, spread_deg, distribution, step * (n - 1))
    phases = step * np.sin(angles)
    row = np.array([np.exp(1j * lag * phases) @ weights for lag in range(n)])
    row[0] = 1
    return toeplitz(row.conj(), row)


def planar_correlation(
    rows: int,
    columns: int,
    azimuth_deg: float,
    elevation_deg: float,
    azimuth_spread_deg: float,
    elevation_spread_deg: float,
    distribution: str = "gaussian",
    spacing: float = 0.5,
) -> Array:
    """Local scattering on an upright uniform planar array: a square matrix of size rows · columns.

    Antennas are numbered row by row. For an antenna j that lies c columns and r rows on from antenna i,

        [R]ᵢⱼ = E exp(j 2π d (c sin φ cos θ + r sin θ)),

    where the azimuth φ and the elevation θ scatter independently.

    rows, columns                             the numbers of antennas upwards and across
    azimuth_deg, elevation_deg                the means of φ and θ, in degrees from broadside
    azimuth_spread_deg, elevation_spread_deg  their standard deviations, in degrees
    distribution                              of both: "gaussian", "uniform" or "laplace"
    spacing                                   d, between neighbouring antennas, in wavelengths
    """
    rows = checks.integer("rows", rows, 1, _MAX_SIDE)
    columns = checks.integer("columns", columns, 1, _MAX_SIDE)
    checks.integer("rows · columns", rows * columns, 1, checks.MAX_RX)
    step = 2 * np.pi * checks.number("spacing", spacing, 0, 4)
    azimuths, azimuth_weights = _angle_grid(
        "azimuth_deg", azimuth_deg, azimuth_spread_deg, distribution, step * columns
    )
    elevations, elevation_weights = _angle_grid(
        "elevation_deg", elevation_deg, elevation_spread_deg, distribution, step * (rows + columns)
    )
    # The mean over the azimuth, for each lag c ≥ 0 and each elevation.
    turn = np.exp(1j * step * np.outer(np.cos(elevations), np.sin(azimuths)))
    phase, by_column = np.ones_like(turn), []
    for _ in range(columns):
        by_column.append(phase @ azimuth_weights)
        phase *= turn
    # The mean over the elevation, for each lag r. Negative c follow, since the lag (−r, −c) is the conjugate.
    by_row = np.exp(1j * step * np.outer(np.arange(1 - rows, rows), np.sin(elevations))) * elevation_weights
    half = by_row @ np.transpose(by_column)
    lags = np.hstack([half[::-1, :0:-1].conj(), half])
    # Make that symmetry and the unit diagonal exact, so that the estimators find the structure.
    lags = (lags + lags[::-1, ::-1].conj()) / (2 * lags[rows - 1, columns - 1].real)
    row, column = np.divmod(np.arange(rows * columns, dtype=np.int16), np.int16(columns))
    return lags[row - row[:, None] + rows - 1, column - column[:, None] + columns - 1]


def _angle_grid(
    name: str, mean_deg: float, spread_deg: float, distribution: str, reach: float
) -> tuple[Array, Array]:
    """Angles and weights that average exactly any periodic function whose phase swings by up to `reach`.

    Such a function has no harmonics much past `reach`. So an even grid suffices, once the density is wrapped
    onto the circle and cut to the same harmonics.
    """
    mean = np.radians(checks.number(name, mean_deg))
    spread = np.radians(checks.number("the spread in degrees", spread_deg, 0, 360))
    characteristic = _CHARACTERISTIC[checks.choice("distribution", distribution, _CHARACTERISTIC)]
    # The harmonics are Bessel functions Jₘ(reach), which die out past m = reach over a width of ∛reach.
    harmonics = int(reach + 10 * reach ** (1 / 3) + 20)
    points = 2 * harmonics + 1
    angles = mean + 2 * np.pi * np.arange(points) / points
    weights = np.fft.irfft(characteristic(spread * np.arange(harmonics + 1)), points)
    return angles, weights

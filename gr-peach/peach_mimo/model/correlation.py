"""Spatial correlation models. Each returns a Hermitian matrix with a unit diagonal."""

import numpy as np
from scipy.linalg import toeplitz

from .. import checks
from ..frames import Array

_MAX_SIDE = 128

# E exp(j m δ) for each distribution of δ, as a function of m times its standard deviation.
_CHARACTERISTIC = {
    "gaussian": lambda t: np.exp(-(t**2) / 2),
    "uniform": lambda t: np.sinc(np.sqrt(3) * t / np.pi),
    "laplace": lambda t: 1 / (1 + t**2 / 2),
}


def exponential_correlation(n: int, coefficient: complex) -> Array:
    """[R]ᵢⱼ = r^(j−i) for j ≥ i, where r is `coefficient` and |r| ≤ 1."""
    n = checks.integer("the number of antennas", n, 1, checks.MAX_RX)
    checks.number("the magnitude of the correlation coefficient", abs(coefficient), 0, 1 + 1e-12)
    row = complex(coefficient) ** np.arange(n)
    return toeplitz(row.conj(), row)


def local_scattering_correlation(
    n: int, angle_deg: float, spread_deg: float, distribution: str = "gaussian", spacing: float = 0.5
) -> Array:
    """A uniform linear array lit from around one direction: [R]ᵢⱼ = E exp(j 2π d (j−i) sin(θ + δ)).

    θ is `angle_deg` from broadside and d is `spacing` in wavelengths. δ has the standard deviation
    `spread_deg` and is "gaussian", "uniform" or "laplace".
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
    """Local scattering on an upright uniform planar array, whose antennas are numbered row by row.

    For an antenna j that lies c columns and r rows on from antenna i,
    [R]ᵢⱼ = E exp(j 2π d (c sin φ cos θ + r sin θ)). Azimuth φ and elevation θ are measured from broadside
    and scatter independently.
    """
    rows, columns = (
        checks.integer("rows", rows, 1, _MAX_SIDE),
        checks.integer("columns", columns, 1, _MAX_SIDE),
    )
    checks.integer("rows · columns", rows * columns, 1, checks.MAX_RX)
    step = 2 * np.pi * checks.number("spacing", spacing, 0, 4)
    azimuths, across = _angle_grid(
        "azimuth_deg", azimuth_deg, azimuth_spread_deg, distribution, step * columns
    )
    elevations, up = _angle_grid(
        "elevation_deg", elevation_deg, elevation_spread_deg, distribution, step * (rows + columns)
    )
    turn = np.exp(1j * step * np.outer(np.cos(elevations), np.sin(azimuths)))
    phase, by_column = np.ones_like(turn), []
    for _ in range(columns):
        by_column.append(phase @ across)
        phase *= turn
    by_row = np.exp(1j * step * np.outer(np.arange(1 - rows, rows), np.sin(elevations))) * up
    half = by_row @ np.transpose(by_column)
    lags = np.hstack([half[::-1, :0:-1].conj(), half])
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
    harmonics = int(reach + 10 * reach ** (1 / 3) + 20)
    points = 2 * harmonics + 1
    return mean + 2 * np.pi * np.arange(points) / points, np.fft.irfft(
        characteristic(spread * np.arange(harmonics + 1)), points
    )

"""Spatial correlation models. Each returns a Hermitian matrix with a unit diagonal."""

import numpy as np
from scipy.linalg import toeplitz

from .. import checks
from ..frames import Array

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
    angle = np.radians(checks.number("angle_deg", angle_deg))
    spread = np.radians(checks.number("spread_deg", spread_deg, 0, 360))
    characteristic = _CHARACTERISTIC[checks.choice("distribution", distribution, _CHARACTERISTIC)]
    phase_step = 2 * np.pi * checks.number("spacing", spacing, 0, 16)
    # The integrand is periodic in δ and has no harmonics much past its phase range, so a sum over an
    # even grid is exact, once the density is wrapped onto the circle and cut to the same harmonics.
    reach = phase_step * (n - 1)
    harmonics = int(reach + 10 * reach ** (1 / 3) + 20)
    points = 2 * harmonics + 1
    weights = np.fft.irfft(characteristic(spread * np.arange(harmonics + 1)), points)
    phases = phase_step * np.sin(angle + 2 * np.pi * np.arange(points) / points)
    row = np.array([np.exp(1j * lag * phases) @ weights for lag in range(n)])
    row[0] = 1
    return toeplitz(row.conj(), row)

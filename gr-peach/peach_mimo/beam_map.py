"""Where a channel's power lies in angle and delay."""

from __future__ import annotations

import numpy as np

from .frames import Array

ANGLES_DEG = np.linspace(-90, 90, 181)  # from broadside
RANGE_DB = 30  # Pictures show this much below the peak. The tapers' sidelobes lie lower still.
_KAISER_BETA = 4.5  # sidelobes near −33 dB


def angle_delay_power(channels: Array, carriers: Array, delays: Array) -> Array:
    """Bartlett's beamformer over a half-wavelength linear array, and a periodogram over the carriers.

        P(τ, θ) = mean over frames of Σ_users |Σ_k Σ_m w_k w_m H[k, m] exp(j 2π k τ) exp(j π m sin θ)|²

    The Kaiser tapers w sum to 1, so a single path of gain g has the peak |g|².

    channels  H, (frames, carriers, n_rx, n_tx)
    carriers  k, (carriers,): each one's number, in ascending order; there may be gaps
    delays    τ, (delays,), as fractions of 1 / spacing

    Returns (delays, angles), at `ANGLES_DEG`.
    """
    antennas = np.arange(channels.shape[2])
    to_delays = np.exp(2j * np.pi * np.outer(delays, carriers)) * _taper(carriers)
    to_angles = (
        np.exp(1j * np.pi * np.outer(antennas, np.sin(np.radians(ANGLES_DEG)))) * _taper(antennas)[:, None]
    )
    to_delays, to_angles = to_delays.astype(np.complex64), to_angles.astype(np.complex64)
    power = np.zeros((len(delays), len(ANGLES_DEG)))
    for channel in channels:
        power += np.sum(abs(to_delays @ np.moveaxis(channel, 2, 0) @ to_angles) ** 2, 0)
    return power / len(channels)


def radiated_power(weights: Array) -> Array:
    """What each beam of that array sends towards `ANGLES_DEG`: the carriers' mean of |a(θ)ᵀ w|².

    weights  W, (carriers, n_rx, n_tx)

    Returns (angles, n_tx).
    """
    steering = np.exp(-1j * np.pi * np.outer(np.sin(np.radians(ANGLES_DEG)), np.arange(weights.shape[1])))
    return np.mean(abs(steering @ weights) ** 2, 0)


def _taper(positions: Array) -> Array:
    """A Kaiser window at whole `positions`. It ends just outside them, so that the outermost still count."""
    window = np.kaiser(np.ptp(positions) + 3, _KAISER_BETA)[positions - positions.min() + 1]
    return window / window.sum()

"""Where a channel's power lies in angle and delay."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import i0

from . import checks
from .frames import Array, phasors

ANGLES_DEG = np.linspace(-90, 90, 181)  # from broadside
RANGE_DB = 30  # Pictures show this much below the peak. The tapers' sidelobes lie lower still.
_KAISER_BETA = 4.5  # sidelobes near −33 dB
# A resolution cell is 1 / bandwidth of delay.
_FEWEST_DELAYS, _DELAYS_IN_A_CELL = 200, 2
_DELAY_MARGIN = 3  # resolution cells on either side of the echoes


def angle_delay_power(
    H: ArrayLike,
    frequencies: ArrayLike,
    *,
    delays: ArrayLike | None = None,
    angles_deg: ArrayLike | None = None,
    antenna_spacing: float = 0.5,
) -> tuple[Array, Array, Array]:
    """Each user's power over angle and delay, for a uniform linear array.

    It is Bartlett's beamformer over the antennas m, and a periodogram over the carriers k:

        P(θ, τ) = mean over frames of |Σ_k Σ_m w_k w_m H[k, m] exp(j 2π f_k τ) exp(j 2π d m sin θ)|²

    The Kaiser tapers w sum to 1, so a single path of gain g has the peak |g|². A wave from a positive angle
    reaches antenna 0 first.

    H                (…, carriers, n_rx, n_tx), such as `result.H` or that of saved estimates. Frames with NaN
                     or Inf are left out, and so are carriers on which a user's H is 0
    frequencies      f, (carriers,), ascending, and with any gaps. In Hz they give delays in seconds, and in
                     cycles a sample they give delays in samples
    delays           τ; by default at least 200, across all echoes within 30 dB of the strongest
    angles_deg       θ from broadside; by default each degree from −90 to 90
    antenna_spacing  d, in wavelengths

    Returns `power`, `angles_deg` and `delays`. The power is linear, (angles, delays, n_tx).
    """
    channels = _usable_frames(H)
    _, carriers, n_rx, n_tx = channels.shape
    frequencies = _axis("frequencies", frequencies)
    if len(frequencies) != carriers or (np.diff(frequencies) <= 0).any():
        raise ValueError(f"frequencies must be {carriers} values in ascending order, one for each carrier")
    angles_deg = _axis("angles_deg", ANGLES_DEG if angles_deg is None else angles_deg)
    delays = _delays_with_echoes(channels, frequencies) if delays is None else _axis("delays", delays)
    spacing = checks.number("antenna_spacing, in wavelengths,", antenna_spacing, 1e-3, 1e3)
    checks.fits("the power over angle and delay", max(len(angles_deg) * n_tx, carriers) * len(delays))

    antennas = np.arange(n_rx)
    to_delays = phasors(2 * np.pi * (np.outer(frequencies - frequencies[0], delays) % 1))
    to_angles = phasors(2 * np.pi * spacing * np.outer(np.sin(np.radians(angles_deg)), antennas))
    to_angles *= _taper(antennas)
    power = np.zeros((n_tx, len(angles_deg), len(delays)))
    for channel in channels:
        for user, own in enumerate(channel.T):  # (n_rx, carriers)
            if (used := own.any(0)).any():
                taper = np.zeros(carriers, np.float32)
                taper[used] = _taper(frequencies[used])
                power[user] += np.square(abs(to_angles @ (own * taper @ to_delays)), dtype=float)
    return np.moveaxis(power, 0, 2) / len(channels), angles_deg, delays


def radiated_power(weights: Array) -> Array:
    """What each beam of that array sends towards `ANGLES_DEG`: the carriers' mean of |a(θ)ᵀ w|².

    weights  W, (carriers, n_rx, n_tx)

    Returns (angles, n_tx).
    """
    steering = np.exp(-1j * np.pi * np.outer(np.sin(np.radians(ANGLES_DEG)), np.arange(weights.shape[1])))
    return np.mean(abs(steering @ weights) ** 2, 0)


def _usable_frames(H: ArrayLike) -> Array:
    """Those that are finite and not all zero, as (frames, carriers, n_rx, n_tx)."""
    channels = checks.numeric("H", H)
    if channels.ndim < 3 or not channels.size:
        raise ValueError(f"H must have shape (…, carriers, n_rx, n_tx), not {channels.shape}")
    channels = channels.reshape(-1, *channels.shape[-3:])
    usable = np.isfinite(channels).all((1, 2, 3)) & channels.any((1, 2, 3))
    if not usable.any():
        raise ValueError("each frame of H is all zero, or contains NaN or Inf; set unused carriers to 0")
    return channels if usable.all() else channels[usable]


def _axis(name: str, values: ArrayLike) -> Array:
    """As a vector. MATLAB's rows and columns will do."""
    axis = np.atleast_1d(checks.numeric(name, values).squeeze())
    if axis.ndim != 1 or not axis.size or np.iscomplexobj(axis):
        raise ValueError(f"{name} must be one row of real numbers, not {axis.shape} of {axis.dtype}")
    if not np.isfinite(axis).all():
        hint = "; estimates with no sample rate have normalized_frequencies" if name == "frequencies" else ""
        raise ValueError(f"{name} contains NaN or Inf{hint}")
    return axis.astype(float)


def _taper(positions: Array) -> Array:
    """A Kaiser window at ascending `positions`. It ends a step outside them, so the outermost still count."""
    half_width = np.ptp(positions) / 2 + (np.diff(positions).min() if len(positions) > 1 else 1)
    from_middle = (positions - (positions[0] + positions[-1]) / 2) / half_width
    window = i0(_KAISER_BETA * np.sqrt(1 - from_middle**2))
    return window / window.sum()


def _delays_with_echoes(channels: Array, frequencies: Array) -> Array:
    """Delays across all that stands out in the mean power delay profile, within ±1 / (2 carrier spacings)."""
    if len(frequencies) == 1:
        return np.zeros(1)
    spacing = np.diff(frequencies).min()
    cells = round(np.ptp(frequencies) / spacing) + 1
    checks.fits("the channel with its gaps filled", cells * channels[0, 0].size, 16)
    places = np.rint((frequencies - frequencies[0]) / spacing).astype(int)
    grid, profile = np.zeros((cells, *channels.shape[2:]), complex), np.zeros(cells)
    taper = _taper(frequencies)[:, None, None]
    for channel in channels:
        grid[places] = channel * taper
        profile += np.fft.fftshift(np.sum(abs(np.fft.ifft(grid, axis=0)) ** 2, (1, 2)))
    # An estimate's noise, and the leakage of an unused DC carrier, lie at all delays and set the median.
    threshold = max(profile.max() * 10 ** (-RANGE_DB / 10), 4 * np.median(profile))
    echoes = np.flatnonzero(profile >= min(threshold, profile.max())) - cells // 2
    first, last = np.clip([echoes[0] - _DELAY_MARGIN, echoes[-1] + _DELAY_MARGIN], -cells / 2, cells / 2)
    count = max(_FEWEST_DELAYS, int(_DELAYS_IN_A_CELL * (last - first)) + 1)
    return np.linspace(first, last, count) / (cells * spacing)

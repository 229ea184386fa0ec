"""What the channel estimates of an NR slot show of each user. Other frames show it in their known part."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..frames import Array, vdot
from ..kernels.products import inner_products
from ..sync.grids import Arrival
from ..waveforms.layout import Band
from ..waveforms.nr.frame import NRFrame
from .estimation import Estimate

_PRESENT = 8  # times the power of its error. In simulation, a silent user's estimate reaches 1, and seldom 4.


def described_by_channels(
    frame: NRFrame, arrival: Arrival, bands: Sequence[Band], estimates: Sequence[Estimate], tracked: Array
) -> Arrival:
    """With each user's offset, timing and presence, and the noise. The tracker has `tracked` more offset."""
    offsets, timing, present = *np.zeros((2, frame.n_users)), np.zeros(frame.n_users, bool)
    noises, widths = [], []
    for band, estimate in zip(bands, estimates, strict=True):
        channels = estimate.channels
        for user in band.users:
            own, pilots = np.flatnonzero(band.owners == user), frame._allocations[user].pilot_symbols
            carriers = np.flatnonzero(band.occupies[:, own[0]])
            place = slice(carriers[0], carriers[-1] + 1), slice(own[0], own[-1] + 1)
            modes = estimate.interference.whiten(channels.modes[0][place])
            over_time, over_carriers = _correlations(channels.basis[:, place[1]], modes)
            error = channels.error_variance[:, place[0], place[1]].sum(2).mean()
            present[user] = over_time.diagonal().real.mean() > _PRESENT * error
            # An offset turns the phase from symbol to symbol. That is known between the outer DM-RS.
            step = np.angle(over_time.diagonal(1)[pilots[0] : pilots[-1]].sum()) / (2 * np.pi * band.period)
            offsets[user] = arrival.offset + step + tracked[band.layers[own]].mean()
            timing[user] = np.angle(over_carriers) * frame.fft_size / (2 * np.pi)
        if np.isfinite(channels.noise):
            noises.append(estimate.interference.mean.diagonal().real)
            widths.append(len(band.frequencies))
    noise = np.average(noises, 0, widths) if noises else arrival.noise
    return replace(arrival, frequency_offsets=offsets, timing=timing, present=present, noise=noise)


def _correlations(basis: Array, modes: Array) -> tuple[Array, complex]:
    """Of one user's channel h, from its part of `Channels`, without building h.

    The first is the mean of h(s)* h(t) for all symbols s and t, summed over the layers. The second has the
    phase of Σ h(f + 1)* h(f) over the carriers f.
    """
    rows = np.ascontiguousarray(modes.transpose(1, 2, 0, 3)).reshape(*modes.shape[1:3], -1)
    n_rx = modes.shape[3]
    some = rows[..., :: n_rx + 1].copy()  # so that results repeat: see docs/architecture.md
    scale = float(np.abs(some).max()) or 1.0
    grams = inner_products(rows, rows, scale**-2 / rows.shape[2], hermitian=True).astype(complex)
    rows = rows * np.float32(1 / scale)
    over_time = np.einsum("ski,kij,tkj->st", basis.conj(), grams, basis) * scale**2
    return over_time, complex(vdot(rows[..., n_rx:], rows[..., :-n_rx]))

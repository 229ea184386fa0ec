"""Pilot contamination that nobody has announced. It shows in the data, though not in the pilots.

A neighbour with the channel g on a user's own pilots makes the estimate ĥ = h + g, and leaves no residual
there. But its data z are not the user's x, and

    y = h x + g z = ĥ x + g (z − x).

So some of the power that the pilots promised is missing along ĥ, and lies in other directions. Interference
that only hits the data adds power there too, but takes none away. A channel that moves does the same as
contamination, but hardly next to the pilots, where this is measured.

The combiner then gives x̂ = a x + (1 − a) z + the rest, whose error is E|x̂|² + 1 − 2 a. Decisions are too
often wrong to show that. The fourth moment does show a, because the rest is nearly Gaussian. That is the M2M4
estimator (Pauluzzi and Beaulieu, 2000).
"""

import numpy as np

from ..coding.constellations import constellation
from ..frames import Array, along_antennas
from ..grid.estimate import Channels
from ..grid.interference import Interference
from ..grid.modes import squared
from ..kernels.samples import energies
from ..significance import STANDARD_ERRORS, TINY
from ..waveforms.layout import Band

_RIDGE = 1e-5  # of the Gram matrix, for layers that cannot be told apart
# Resource elements. The first show a neighbour 15 dB below our users. What is missing is hidden in the data's
# own changes of power, and takes more.
_FIRST_LOOK, _CLOSE_LOOK = 32, 384
_MISSING = 1 / 3  # of the power outside. All of it is missing in theory, and none under interference.
_NOISE_ERROR = 0.15  # the share by which the noise and the estimate's error may be understated
_LEAST_SHARE = 0.02  # of the users' power. Less is not worth naming, and decisions show it well.


def shares_outside(band: Band, channels: Channels, interference: Interference, data: Array) -> Array:
    """For each frame of `data`, (frames, data symbols, carriers, n_rx): the share of its power that moved.

    It is 0 unless contamination clearly shows. For a neighbour with β times our power it is up to 2 β / (1 +
    β)².
    """
    if not _moved_power(band, channels, interference, data, _FIRST_LOOK)[0].any():
        return np.zeros(len(data))
    outside, missing = _moved_power(band, channels, interference, data, _CLOSE_LOOK)
    return np.where(missing > _MISSING * outside, outside, 0)


def _moved_power(
    band: Band, channels: Channels, interference: Interference, data: Array, elements: int
) -> tuple[Array, Array]:
    """Over the power that the pilots promised: what clearly lies outside ĥ's span, and is missing in it."""
    symbols, carriers = _next_to_the_pilots(band, elements)
    basis = channels.basis[band.data_times[symbols]] * band.on_air[:, symbols, carriers].T[..., None]
    rows = interference.whiten((basis[:, :, None] @ channels.modes[:, carriers])[..., 0, :])
    received = interference.whiten(data[:, symbols, carriers])  # (frames, elements, n_rx)
    noise = interference.whiten_covariance(interference.mean + channels.error_covariance)
    if not 0 < (scale := energies(rows).mean() + noise.trace().real) < np.inf:
        return np.zeros(len(data)), np.zeros(len(data))
    # At unit level, single precision does.
    rows, received = (each * np.float32(scale**-0.5) for each in (rows, received))
    noise = (noise / scale).astype(np.complex64)

    gram = (rows.conj() @ rows.swapaxes(2, 3)).astype(complex)
    powers = np.einsum("feuu->feu", gram).real
    ridge = (_RIDGE * powers + (powers == 0))[..., None] * np.eye(gram.shape[3])
    pseudo_inverse = np.linalg.inv(gram + ridge).astype(np.complex64) @ rows.conj()  # like the rows
    explained = (rows.swapaxes(2, 3) @ (pseudo_inverse @ received[..., None]))[..., 0]
    total_noise, promised = noise.trace().real, powers.sum(2).mean(1)
    noise_inside = np.einsum("feua,feua->fe", pseudo_inverse, along_antennas(rows, noise.T)).real.mean(1)
    outside = squared(received - explained).sum(2).mean(1) - (total_noise - noise_inside)
    missing = promised + noise_inside - squared(explained).sum(2).mean(1)
    by_chance = STANDARD_ERRORS * np.linalg.norm(noise) / len(symbols) ** 0.5 + _NOISE_ERROR * total_noise
    outside *= outside > by_chance + _LEAST_SHARE * promised
    return outside / (promised + TINY), missing / (promised + TINY)


def _next_to_the_pilots(band: Band, elements: int) -> tuple[Array, Array]:
    """The data symbols and the carriers of some resource elements, spread over the band."""
    symbols, carriers = np.nonzero(band.sends.any(0))
    distances = np.abs(band.data_times[:, None] - band.pilot_times).min(1)[symbols]
    nearest = np.flatnonzero(distances <= np.sort(distances)[:elements][-1])
    chosen = nearest[:: max(len(nearest) // elements, 1)]
    return symbols[chosen], carriers[chosen]


def errors_by_moments(symbols: Array, carriers: Array, modulation: str) -> tuple[float, float]:
    """The MSE of one layer's `symbols` if its own data are the stronger, and if the neighbour's are.

    The moments are taken on each of the `carriers`, since the noise differs between those.
    """
    powers = squared(symbols).astype(float)
    counts, sums, squares = (np.bincount(carriers, each) for each in (None, powers, powers**2))
    several = counts > 1
    # Unbiased for E|x|⁴ − 2 (E|x|²)², which is 0 for Gaussian noise.
    cumulant = (squares - 2 * (sums**2 - squares) / np.maximum(counts - 1, 1))[several].sum() / max(
        counts[several].sum(), 1
    )
    points = constellation(modulation)
    of_the_points = np.mean(squared(points) ** 2) - 2 - abs(np.mean(points**2)) ** 2
    # Both cells send QAM, so the ratio of the cumulants is a⁴ + (1 − a)⁴.
    beyond_half = max((0.5 + max(cumulant / of_the_points, 0) / 2) ** 0.5 - 0.75, 0) ** 0.5
    gain = min(0.5 + beyond_half, max(powers.mean() ** 0.5, 0.5))
    return powers.mean() + 1 - 2 * gain, powers.mean() + 1 - 2 * max(1 - gain, 0)

"""The band of Doppler shifts that a user's history fills, and the few time modes that span it."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..frames import Array, adjoint
from .doppler import Doppler

_OVERSAMPLING = 3  # shifts for each one that the history resolves
_FEWEST_ROWS = 48  # A shorter history has shifts as fine as so many rows of pilots would.
_MOST_SHIFTS, _MOST_WITH_ALIASES = 192, 576  # to each side
# Pilots that come in bursts hardly tell a shift from its aliases, which lie a burst rate apart. A narrow band
# would fit them with the wrong one. So a spread above this share of that rate gets the widest band.
_ALIASED = 0.18
# The first band has so many Doppler spreads to each side, and so many resolved shifts.
_SPREADS, _MARGIN = 2, 3
_RESOLVED = 1e-6  # of the strongest time mode
_OUTSIDE = 0.003  # of the signal may lie outside the band, and counts as noise
_NOISE_ERROR = 0.3  # the share by which the noise may be understated
_STEADY = 0.8  # Phase steps whose mean has this share of their magnitudes are a carrier offset.
# Fading that leaves two rows the correlation ρ turns their phase by less than this, in radians, and so many
# times √(1 − |ρ|²) more.
_WANDER, _FADING = 0.3, 3
_FADED = 0.5  # Fading alone can give two rows that correlate less any steady phase, as J₀ turns negative.


@dataclass(frozen=True, eq=False)
class Band:
    """Doppler `shifts` around 0, in cycles a symbol.

    modes    (rows of pilots, time modes), orthonormal
    phasors  (time modes, shifts): exp(j 2π ν t) in those modes
    """

    shifts: Array
    modes: Array
    phasors: Array


@dataclass(frozen=True, eq=False)
class Fit:
    """A history's rows lie in the `band` once they are multiplied by the `turns`, which undo its `centre`.

    `noise` is the variance in each time mode, with what lies outside the band.
    """

    band: Band
    centre: float
    span: float  # of the times
    spread: float  # that single grids have shown, or 0
    turns: Array
    noise: float
    has_aliases: bool


def fit_band(rows: Array, times: Array, grids: Array, gap: float, noise: float, doppler: Doppler) -> Fit:
    """The narrowest band that holds the `rows`, (rows, values), which came at these `times` in these `grids`.

    The usual `gap` between two rows limits its width. The search starts from the `doppler` spectrum within
    a grid.
    """
    spread = doppler.spectrum[1]
    span, scale = times[-1] - times[0], np.float32(np.abs(rows[-1]).max() or 1)
    products = ((rows := rows * (1 / scale)) @ adjoint(rows)).astype(complex) * (
        float(scale) ** 2 / rows.shape[1]
    )
    signal = max(products.trace().real - noise * len(rows), 0)
    centre, turns = _common_phase(products, times, np.diff(grids) != 0, noise, doppler)

    reach = _SPREADS * spread + _MARGIN / max(span, _FEWEST_ROWS * gap / 4)
    reach = 2 ** (np.ceil(2 * np.log2(reach)) / 2)  # Users then share their bands.
    pause = np.quantile(np.diff(times), 0.75) if len(times) > 1 else 0
    has_aliases = bool(pause > 2 * gap and spread * pause > _ALIASED)
    reach, most_shifts = (np.inf, _MOST_WITH_ALIASES) if has_aliases else (reach, _MOST_SHIFTS)
    while True:
        reach = min(reach, 0.5 / gap)
        step = max(1 / (_OVERSAMPLING * max(span, _FEWEST_ROWS * gap)), reach / most_shifts)
        band = _band(tuple(times), reach, step)
        to_modes, spare = band.modes.T * turns, len(rows) - band.modes.shape[1]
        outside = products.trace().real - (to_modes @ products * to_modes.conj()).sum().real
        if outside <= _OUTSIDE * signal + (1 + _NOISE_ERROR) * spare * noise or reach == 0.5 / gap:
            noise = max(noise, outside / spare) if spare else noise
            return Fit(band, centre, span, spread, turns, noise, has_aliases)
        reach *= 2


def _common_phase(
    products: Array, times: Array, is_border: Array, noise: float, doppler: Doppler
) -> tuple[float, Array]:
    """The band's centre, and the factors that take it out of the rows, whose `products` are given.

    The steps of the phase from one grid to the next show a carrier offset better than a grid alone. But a
    phone may start each grid at a new phase, which would fill any band. Such jumps are taken out too.
    """
    (centre, spread, _), gaps = doppler.spectrum, np.diff(times)
    powers = np.maximum(products.diagonal().real - noise, noise)
    steps = products.diagonal(-1) / np.sqrt(powers[1:] * powers[:-1]) * np.exp(-2j * np.pi * centre * gaps)
    expected = np.exp(-2 * (np.pi * spread * gaps) ** 2)  # the correlation over each gap
    limits = _WANDER + _FADING * np.sqrt(np.maximum(1 - np.minimum(abs(steps), expected) ** 2, 0))
    shortest = is_border & (expected > _FADED) & (gaps <= 1.2 * gaps.min(where=is_border, initial=np.inf))
    if (
        shortest.sum() > 2 * bool(doppler.lags)
        and abs(mean := steps[shortest].sum()) > _STEADY * abs(steps[shortest]).sum()
    ):
        change = _offset(mean, gaps[shortest].mean(), gaps[~is_border], limits[~is_border])
        centre, steps = centre + change, steps * np.exp(-2j * np.pi * change * gaps)
    has_jumps = (is_border & (abs(np.angle(steps)) > limits)).sum() > is_border.sum() / 10
    phases = np.r_[0, (np.angle(steps) * is_border * has_jumps).cumsum()]
    return centre, np.exp(-1j * (2 * np.pi * centre * times + phases - phases[-1]))


def _offset(step: complex, gap: float, inner_gaps: Array, inner_limits: Array) -> float:
    """The least carrier offset that gives this phase `step` over a `gap` between grids, or 0 if none does.

    It may turn the rows within a grid only by whole cycles, which that grid alone could not see.
    """
    offsets = (np.angle(step) / (2 * np.pi) + np.array([0, 1, -1])) / gap
    turns = np.angle(np.exp(2j * np.pi * np.outer(offsets, inner_gaps)))
    fits = np.sum(abs(turns) - inner_limits, 1) <= 0
    return float(min(offsets[fits], key=abs, default=0))


@lru_cache(32)
def _band(times: tuple[float, ...], reach: float, step: float) -> Band:
    shifts = step * np.arange(-np.ceil(reach / step), np.ceil(reach / step) + 1)
    phasors = np.exp(2j * np.pi * np.outer(times, shifts))
    powers, modes = np.linalg.eigh((phasors @ adjoint(phasors)).real)
    modes = modes[:, powers > _RESOLVED * powers[-1]]
    return Band(shifts, modes, modes.T @ phasors)

"""The noise variance, from despread pilots alone.

Noise is white over delay and over time. It shows outside a user's frequency modes, or else in what differs
between the pilot symbols of a user that stands still. A channel that is white in both cannot be told from it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from statistics import median

import numpy as np
from scipy.special import gammaincinv

from ..frames import Array, adjoint, vdot
from ..significance import power_limit
from .batch import TileEstimate
from .delays import Delays
from .modes import Modes, squared
from .observation import Observation, largest
from .profile import Profile

DRIFT = 0.03  # The models are made anew when the variance has moved by this share.
_MEMORY = 4000  # values behind the running mean, which leaves an error of 1.6%
_USERS = 3  # The median of this many outvotes one that is misled, and more would only cost time.
_FAINT = 0.1  # A mode with less power than this, over the noise's, is as good as noise.
_FEWEST_OUTSIDE = 0.2  # of a tile's columns must be left beside the other modes
_QUANTILE = 0.2  # of the periodogram, which echoes seldom reach. The search for the noise starts there,
_MOST_STEPS = 4  # and lowers it so many times at most.
_NOTCH = 3  # times the median column's power, beyond chance: a column with more is a notch or junk
_STILL = 2  # Rows show the noise if their largest eigenvalue is this many times what noise could give.


@dataclass(frozen=True)
class Noise:
    """A `variance` that was measured in `count` values. It is inf where the noise does not show."""

    variance: float = np.inf
    count: float = 0

    def tracked(self, users: Sequence[Sequence[TileEstimate]]) -> "Noise":
        """The running mean, after grids that agreed with the statistics of these `users`."""
        new = _outside_models(users)
        count = max(min(self.count + new.count, _MEMORY), new.count)
        return (
            Noise(self.variance + (new.variance - self.variance) * new.count / count, count)
            if new.count
            else self
        )

    def checked(self, users: Sequence[Sequence[TileEstimate]], echoes_are_short: bool) -> "Noise":
        """This one, unless a grid clearly has another.

        The power outside the models is cheap to measure, but reads too high where a user has new echoes.
        """
        noise = _outside_models(users)
        if not self._agrees(noise):
            searched = search_noise([[each.observation() for each in own] for own in users], echoes_are_short)
            noise = min(noise, searched, key=lambda each: each.variance)
        return noise if noise.count and not self._agrees(noise) else self

    def capped(self, ceiling: "Noise") -> "Noise":
        """This one, unless it is clearly above a power that holds all the noise, and perhaps more."""
        return (
            ceiling
            if ceiling.count and self.variance > power_limit(ceiling.count) * ceiling.variance
            else self
        )

    def _agrees(self, other: "Noise") -> bool:
        allowed = DRIFT + power_limit(max(min(self.count, other.count), 1))
        return self.variance / allowed < other.variance < self.variance * allowed


def _median(measurements: Sequence[Noise]) -> Noise:
    shown = [each for each in measurements if each.count] or [Noise()]
    return Noise(median(each.variance for each in shown), sum(each.count for each in shown))


def _outside_models(users: Sequence[Sequence[TileEstimate]]) -> Noise:
    tiles = [own[0] for own in users[:_USERS]]
    return _median([_outside(each.observation(), each.model.frequency, each.model.noise) for each in tiles])


def _outside(seen: Observation, modes: Modes, assumed: float) -> Noise:
    """The power outside `modes` that were made for the `assumed` variance.

    A notch or junk on one carrier is white over delay too, but is no noise. So a column that stands out is
    projected away like another mode.
    """
    vectors, used = modes.vectors[:, modes.powers > _FAINT], seen.tile.column_weights > 0
    left, snapshots = np.count_nonzero(used) - vectors.shape[1], seen.snapshots(assumed)[0]
    if left < _FEWEST_OUTSIDE * len(used):
        return Noise()
    projector = (np.diag(used) - vectors @ adjoint(vectors)).astype(np.complex64)
    outside = projector @ np.hstack(list(snapshots))
    for _ in range(left // 2):
        shares = projector.diagonal().real  # of each column's noise that is left in it
        powers = squared(outside).mean(1) / np.maximum(shares, _FAINT)
        worst = powers.argmax()
        if powers[worst] <= _NOTCH * power_limit(outside.shape[1]) * np.median(powers):
            break
        column = projector[:, worst, None] / shares[worst]
        outside, projector, left = (
            outside - column * outside[worst],
            projector - column * projector[worst],
            left - 1,
        )
    variance = assumed * float(squared(outside).sum()) / (left * outside.shape[1])
    return Noise(variance, left * outside.shape[1]) if variance > 0 else Noise()


def search_noise(users: Sequence[Sequence[Observation]], echoes_are_short: bool) -> Noise:
    """With no statistics to go by. It is the median over the few `users` with the most pilots.

    If `echoes_are_short`, as a cyclic prefix promises, neighbouring pilots are alike, and the noise always
    shows.
    """
    seen = [each for each in map(largest, users) if each.values.any()]
    seen.sort(key=lambda each: -each.values.size)
    found = list(islice(filter(lambda each: each.count, map(_in_the_open, seen)), _USERS))
    if found or not echoes_are_short:
        return _median(found)
    return _median([_between_neighbours(each, _power(each)) for each in seen])


def _power(seen: Observation) -> float:
    return float(squared(seen.values.astype(complex)).mean())


def _in_the_open(seen: Observation) -> Noise:
    noise = _between_echoes(seen, _power(seen))
    return noise if noise.count else _between_rows(seen, _power(seen))


def _between_neighbours(seen: Observation, power: float) -> Noise:
    """The second differences along the columns, once the mean delay is out. Of two columns, the first."""
    snapshots = seen.snapshots(power)[0][:, seen.tile.column_weights > 0].astype(complex)
    columns, step = snapshots.shape[1], np.angle(vdot(snapshots[:, :-1], snapshots[:, 1:]))
    order = min(columns - 1, 2)
    differences = np.diff(snapshots * np.exp(-1j * step * np.arange(columns))[:, None], order, 1)
    variance = power * squared(differences).mean() / math.comb(2 * order, order)
    return Noise(variance, differences.size / 2) if order and variance else Noise()


def _between_echoes(seen: Observation, power: float) -> Noise:
    """Fit the profile and measure the noise outside its modes, in turns. The echoes must stand out."""
    tile, snapshots, delays = seen.tile, seen.snapshots(power)[0], Delays().covering([seen.tile])
    powers, count = delays.periodogram(tile, snapshots)[0][delays.window(tile)], snapshots[:, 0].size
    # Under noise alone each delay's power is a gamma variable, whose quantile gives its mean.
    variance, noise = power * np.quantile(powers, _QUANTILE) * count / gammaincinv(count, _QUANTILE), Noise()
    for _ in range(_MOST_STEPS if variance > 0 else 0):
        lower = _outside(seen, Profile.fit([seen], variance, steps=1).modes(tile, variance).modes, variance)
        noise = lower if lower.count else noise
        if not lower.count or lower.variance > variance / 2:
            break
        variance = lower.variance
    has_a_peak = powers.max() > power_limit(count, len(powers)) * powers.mean()
    is_loud = power * powers.mean() > power_limit(max(noise.count / 2, 1)) * noise.variance
    return noise if has_a_peak or is_loud else Noise()


def _between_rows(seen: Observation, power: float) -> Noise:
    """The smallest eigenvalues of the covariance between the rows, if the largest stands out from them.

    For N vectors of m entries, those of noise lie within σ² (1 ± √(m / N))² (Marchenko and Pastur, 1967).
    """
    snapshots = seen.snapshots(power)[0][:, seen.tile.column_weights > 0].astype(complex)
    rows = np.hstack(list(snapshots.reshape(len(seen.values), -1, snapshots[0].size)))
    eigenvalues, root = (
        np.linalg.eigvalsh(rows @ adjoint(rows) / rows.shape[1]),
        (len(rows) / rows.shape[1]) ** 0.5,
    )
    if root >= 1 or eigenvalues[0] <= 0:
        return Noise()
    spread = ((1 + root) / (1 - root)) ** 2
    quiet: Array = eigenvalues[eigenvalues <= spread * eigenvalues[0]]
    stands_out = eigenvalues[-1] > _STILL * spread * quiet.mean()
    return Noise(power * float(quiet.mean()), len(quiet) * rows.shape[1]) if stands_out else Noise()

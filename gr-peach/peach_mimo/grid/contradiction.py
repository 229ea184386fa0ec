"""Whether a grid contradicts a user's statistics, judged by the despread pilots less their estimate.

Energies are over the noise variance. So each of the n despread values in a grid has the noise energy 1, and
least squares has the error n. A Wiener filter with the gains g has the error Σ g, and leaves 1 − g in each
dimension. So if the statistics are right,

    E[residual energy] = n − Σ g,    with a standard deviation of at most √n.

What the residual has beyond that is channel that the estimate has *missed*, and adds to its error.
"""

from collections.abc import Sequence

import numpy as np

from ..frames import Array
from ..significance import FALSE_ALARM, STANDARD_ERRORS, power_limit
from .batch import TileEstimate
from .modes import squared

_HARMLESS = 0.5  # of the estimate's own error. A smaller miss is left to the next step of learning.
_NOISE_ERROR = 0.04  # the share by which the noise variance of a model may be off
_UNEXPECTED = 10  # times its variance: a coefficient has more power than this once in 20,000 times
_CHANGED = 0.25  # of the channel's energy. If more is missed or unexpected, it is another channel.
_GAIN_STEP = 2  # A smaller change of the receiver's power gain is left to learning.


class Residual:
    """For one user's tiles in a batch of grids. The methods that return a bool are for the first grid.

    `excess` is Page's cumulative sum (1954) after each grid, going on from the given one. It shows a miss
    that is small in each grid. With an allowance of k a grid, chance tops h once in exp(2 k h / n) times.
    """

    def __init__(self, found: Sequence[TileEstimate], excess: float = 0.0) -> None:
        self._found, self._energy = (
            found,
            np.sum([each.model.tile.energy(each.residuals) for each in found], 0),
        )
        values, error = (
            sum(each.model.values for each in found),
            sum(each.model.summed_gains for each in found),
        )
        self._expected = values - error
        self._missed, harmless = self._energy - self._expected, _HARMLESS * min(error, self._expected)
        allowance = harmless + _NOISE_ERROR * values
        sums = excess + np.cumsum(self._missed - allowance)
        self.excess = sums - np.minimum.accumulate(sums).clip(max=0)
        at_once = self._missed > STANDARD_ERRORS * values**0.5 + harmless
        self.contradicts: Array = at_once | (self.excess > -np.log(FALSE_ALARM) * values / (2 * allowance))

    @property
    def shows_less_noise(self) -> Array:
        """For each grid: whether it is clearly less than half of what the noise should leave."""
        return 2 * self._energy * power_limit(max(round(self._expected), 1)) ** 2 < self._expected

    def is_worse_than_least_squares(self) -> bool:
        return bool(self.contradicts[0] and self._missed[0] > self._expected)

    def is_new(self) -> bool:
        """Whether it shows another channel than the statistics do."""
        new = energy = max(self._missed[0], 0)
        for each in self._found:
            powers = squared(each.coefficients[0])
            new, energy = new + powers[powers > _UNEXPECTED * each.model.snrs].sum(), energy + powers.sum()
        return bool(new > _CHANGED * energy)


def is_gain_step(users: Sequence[Sequence[TileEstimate]], noise: float) -> bool:
    """Whether their channels have changed in power along with the noise, which now has that variance."""
    tiles = [each for own in users for each in own]
    before = tiles[0].model.noise
    step, count = noise / before, sum(each.model.values for each in tiles)
    expected = sum(float(each.model.snrs.sum()) for each in tiles)
    received = sum(each.model.tile.energy(each.observation().values / before**0.5)[0] for each in tiles)
    # The channels' energy, less the geometric mean of what it would be with and without the step.
    beyond = received - step * count - step**0.5 * expected
    if step > _GAIN_STEP:
        return bool(beyond > STANDARD_ERRORS * step * count**0.5)
    return bool(step < 1 / _GAIN_STEP and beyond < 0)

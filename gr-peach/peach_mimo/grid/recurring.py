"""What a tile shows that comes again and again, as on a fixed schedule.

The profile takes the paths at different delays to fade apart. Those of a slow user hardly do, so the
variances that a tile has measured in its own coefficients are sharper, by 1 to 2 dB of NMSE.
"""

from dataclasses import dataclass

import numpy as np

from ..frames import Array, adjoint, matmul
from .carriers import CarrierCovariance
from .model import Model
from .modes import Modes, mix_symbols, squared
from .variances import shrunk

_PROFILE_WEIGHT = 0.05  # grids that the profile's variances are worth beside the tile's own
# The first grids were measured in poor bases, so a grid's weight grows as its number to this power.
_RECENCY = 2


@dataclass(frozen=True, eq=False)
class Recurring:
    """The mean `variances` of the coefficients over `count` grids, without the noise.

    They are in the bases `time` and `frequency`, which are the `vectors` of `Modes`.
    """

    time: Array
    frequency: Array
    variances: Array
    count: float = 1.0
    carriers: CarrierCovariance | None = None

    def sharpened(self, time: Modes, frequency: Modes, snrs: Array, noise: float) -> Array:
        """The `snrs` that the profile gives for these bases, improved by the tile's own."""
        measured = self._variances_in(time, frequency, noise * snrs) / noise
        share = self.count / (self.count + _PROFILE_WEIGHT)
        return shrunk(snrs, measured - self.count**-0.5, measured + 1, 1, share)

    def updated(self, model: Model, measured: Array, values: Array, share: float) -> "Recurring":
        """With the `measured` variances in the `model`'s bases, and the `values` of its strongest time mode.

        `share` is that of these grids in the user's running means.
        """
        carriers = CarrierCovariance.of(values, model.noise)
        if self.carriers is not None:
            own_share = max(share, carriers.count / (carriers.count + self.carriers.count))
            carriers = self.carriers.updated(
                carriers, own_share, model.tile, model.from_profile.modes, model.noise
            )
        share = max(1 - (1 - share) ** (_RECENCY + 1), len(values) / (self.count + len(values)))
        before = self._variances_in(model.time, model.frequency, model.noise * model.snrs)
        return Recurring(
            model.time.vectors,
            model.frequency.vectors,
            before + share * (measured - before),
            1 / ((1 - share) ** 2 / self.count + share**2 / len(values)),
            carriers,
        )

    def _variances_in(self, time: Modes, frequency: Modes, otherwise: Array) -> Array:
        """The variances in other bases. What these bases did not cover is taken from `otherwise`."""
        over_time = squared(matmul(adjoint(time.vectors), self.time))
        over_frequency = squared(matmul(adjoint(frequency.vectors), self.frequency))
        uncovered = np.maximum(1 - np.outer(over_time.sum(1), over_frequency.sum(1)), 0)
        return mix_symbols(over_time, over_frequency @ self.variances) + uncovered[..., None] * otherwise

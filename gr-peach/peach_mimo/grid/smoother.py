"""Using the correlation between subcarriers alone, ahead of an estimator that knows the antennas."""

import numpy as np

from ..frames import Array, adjoint
from ..significance import power_limit
from ..waveforms.ofdm import OFDMFrame
from .modes import squared
from .observation import Observation, largest
from .pilots import Layout
from .profile import DelayModes, Profile

_NOISE_CHANGE = 1.25  # The noise that is left must change by this factor to be worth a new estimator.
_LEAST_NOISE = 1e-9  # of the received power. Single precision cannot work with a lower variance.
_PERIOD = 16  # frames between steps of learning, once the profile has settled
_MEMORY = 4  # such steps
_HARMLESS = 0.5  # of the filter's own error. A frame with more left in its residual gets a new profile.


class SubcarrierSmoother:
    """A Wiener filter across the subcarriers, with one power-delay profile that it learns from all pilots.

    `noise_left` is the noise variance that passes the filter. It follows only changes that are worth a new
    estimator behind it.
    """

    def __init__(self, frame: OFDMFrame) -> None:
        self._places = frame.carrier_places
        pilots = np.zeros((1, self._places[-1] + 1, 1), complex)
        pilots[:, self._places] = 1
        self._layout = Layout(pilots, np.zeros(1, int), 1)
        self._profile: Profile | None = None
        self._bases: list[DelayModes] = []  # for each tile,
        self._noise, self._frames = 0.0, 0  # in this noise; and the frames since the profile was fitted
        self.noise_left = 0.0

    def __call__(self, received: Array, noise: float) -> Array:
        """Smooth one frame, (carriers, values), whose values hold noise of that variance."""
        power = float(squared(received.astype(complex)).mean())
        if not 0 < power < np.inf:
            return received
        noise = max(noise, _LEAST_NOISE * power)
        grid = np.zeros((1, 1, self._places[-1] + 1, received.shape[1]), np.complex64)
        grid[:, :, self._places] = received
        seen = self._layout.despread(grid)[0]
        if not (self._bases and self._noise / _NOISE_CHANGE < noise < self._noise * _NOISE_CHANGE):
            self._use(self._profile or Profile.fit(seen, noise), noise)
        if not self._filter(seen, grid[0, 0]) and self._frames:
            self._frames = 0
            self._use(Profile.fit(seen, noise), noise)
            self._filter(seen, grid[0, 0])
        self._frames += 1
        if self._frames.bit_count() == 1 or self._frames % _PERIOD == 0:
            self._learn(largest(seen))
        return grid[0, 0, self._places]

    def _use(self, profile: Profile, noise: float) -> None:
        self._profile, self._noise, self._bases = profile, noise, profile.bases(self._layout.tiles[0], noise)
        powers = np.concatenate([basis.modes.powers for basis in self._bases])
        left = noise * np.sum((powers / (1 + powers)) ** 2) / len(self._places)
        if not left / _NOISE_CHANGE <= self.noise_left <= left * _NOISE_CHANGE:
            self.noise_left = float(left)

    def _filter(self, seen: list[Observation], out: Array) -> bool:
        """Write the estimate on all carriers. Return whether the residual agrees with the profile."""
        residual = error = 0.0  # for each value of a carrier, over the noise variance
        for each, basis in zip(seen, self._bases, strict=True):
            values, modes = each.weighted(self._noise)[0, 0], basis.modes
            vectors, gains = modes.vectors.astype(np.complex64), modes.powers / (1 + modes.powers)
            coefficients = gains.astype(np.float32)[:, None] * (adjoint(vectors) @ values)
            out[each.tile.served] = np.float32(self._noise**0.5) * modes.everywhere @ coefficients
            residual += float(squared(values - vectors @ coefficients).sum()) / values.shape[1]
            error += gains.sum()
        carriers = len(self._places)
        return residual < carriers * power_limit(carriers * out.shape[1]) - (1 - _HARMLESS) * error

    def _learn(self, seen: Observation) -> None:
        assert self._profile is not None
        basis = self._bases[self._layout.tiles[0].index(seen.tile)]
        measured = self._profile.measured(seen.tile, basis, seen.snapshots(self._noise)[0], self._noise, 1.0)
        share = 1 / min(self._frames.bit_length(), _MEMORY)
        self._use(self._profile.mixed(measured, share), self._noise)

"""Using the correlation between subcarriers alone, ahead of an estimator that knows the antennas."""

import numpy as np

from ..frames import Array
from ..grid.joint import Degree
from ..grid.learner import GridLearner
from ..waveforms.ofdm import OFDMFrame

_NOISE_CHANGE = 1.25  # The noise that is left must change by this factor to be worth a new estimator.


class SubcarrierSmoother:
    """Estimates received pilots across the subcarriers, with a power-delay profile that it learns from them.

    To the grid's estimator they are one user, with each of the `values` on a carrier as an antenna of its
    own. `noise_left` is the noise variance that passes the filter. It follows only changes
    that are worth a new estimator behind it.
    """

    def __init__(self, frame: OFDMFrame, values: int) -> None:
        self._places = frame.carrier_places
        pilots = np.zeros((1, self._places[-1] + 1, 1), complex)
        pilots[:, self._places] = 1
        self._learner = GridLearner(values, 1, Degree(), spatial=False)
        self._learner.use(pilots, np.zeros(1, int), 1)
        self.noise_left = 0.0

    def __call__(self, received: Array, noise: float) -> Array:
        """Smooth one frame, (carriers, values), whose values hold noise of that variance."""
        grid = np.zeros((1, 1, self._places[-1] + 1, received.shape[1]), np.complex64)
        grid[:, :, self._places] = received
        (channels,) = self._learner.estimate(grid, np.array([noise]))
        if not np.isnan(channels.noise):
            models = self._learner.models
            passed = sum(len(model.tiles.carriers) * np.square(model.gains).sum() for model in models)
            left = channels.noise * float(passed) / received.size
            if not left / _NOISE_CHANGE <= self.noise_left <= left * _NOISE_CHANGE:
                self.noise_left = left
        return channels.expanded(0)[0, self._places, :, 0]

"""How much a channel curves between its pilots, beside what the Gaussian spectrum of `doppler` predicts.

Two rows of pilots show the centre and the width of the Doppler spectrum. The error of interpolating between
them depends on its fourth moment, which real channels have up to 8 dB above or below a Gaussian's. The last
row of the grid before is a third point: extrapolating back to it shows that error, to correct the stated one.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from ..frames import Array, vdot
from .doppler import Doppler
from .model import Model

_STEP = 16  # One carrier in so many is compared.
_GAUSSIAN_WEIGHT = 0.1  # grids that the Gaussian's prediction is worth
_HIDDEN = 0.1  # of the error from noise: a smaller one from interpolating is not worth measuring
_MEMORY = 8  # steps of learning: the time constant of the mean
# A larger error says that the grids do not continue each other, as after a pause or a jump in timing.
_HIGHEST_RATIO, _HIGHEST_ERROR = 30, 0.25  # over the predicted one, and over the channel's power


@dataclass(frozen=True, eq=False)
class Curvature:
    """The `ratio` of the measured error to the predicted one, as a running mean of that `weight`.

    The `last` row is H at some `carriers`, (carriers, n_rx), at a `time` before the next grid's first symbol.
    """

    ratio: float = 1.0
    weight: float = _GAUSSIAN_WEIGHT
    time: float = 0.0
    carriers: Array = field(default_factory=lambda: np.arange(0))
    last: Array = field(default_factory=lambda: np.zeros((0, 1)))

    def updated(self, doppler: Doppler, model: Model, coefficients: Array) -> "Curvature":
        """With the estimated `coefficients` of consecutive grids."""
        tile = model.tile
        # Errors are shares of the channel's power.
        noise = model.errors.mean(2).sum() * model.noise / (model.power * tile.weights.sum())
        if len(model.time.powers) < max(len(tile.rows), 2) or model.time.unexplained.max() < _HIDDEN * noise:
            return Curvature(self.ratio, self.weight)
        carriers, times = np.arange(tile.served.start, tile.served.stop), tile.symbols[tile.rows].mean(1)
        some = carriers % _STEP == 0
        first, last = model.at_rows(coefficients[[0, -1]], model.frequency.everywhere[some])
        result = replace(
            self, time=times[-1] - len(model.time.everywhere), carriers=carriers[some], last=last[-1]
        )
        _, here, there = np.intersect1d(carriers[some], self.carriers, True, True)
        if not len(here):
            return result

        # Wiener extrapolation from this grid's rows.
        between = doppler.correlation(times[:, None] - times) + noise * np.eye(len(times))
        cross = doppler.correlation(times - self.time)
        weights = np.linalg.solve(between, cross)
        from_noise = noise * (1 + vdot(weights, weights).real)
        predicted = 1 + noise - vdot(cross, weights).real - from_noise
        before, guess = self.last[there].astype(complex), np.tensordot(weights.conj(), first[:, here], 1)
        # The user's phase may have jumped between the grids.
        error = (
            np.mean(np.abs(before - guess * np.exp(1j * np.angle(vdot(guess, before)))) ** 2) / model.power
        )
        if not (predicted > 0 and error < min(_HIGHEST_ERROR, _HIGHEST_RATIO * (predicted + from_noise))):
            return result
        new = (predicted / (predicted + from_noise)) ** 2
        weight = (1 - new / _MEMORY) * self.weight + new
        ratio = self.ratio + (max(error - from_noise, 0) / predicted - self.ratio) * new / weight
        return replace(result, ratio=ratio, weight=weight)

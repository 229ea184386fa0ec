"""Tracking the *disturbance*: all that is received besides the users, such as noise, DC, spurs and jammers.

Its model is a constant `dc` at each antenna, plus a zero-mean part whose covariance across the antennas is

    Q = level · shape.

Both are exponential averages over the frames' residuals, which are samples with the users taken out.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..frames import Array
from .noise_shape import RESOLUTION, Shape, fit_shape

MEMORY = 32  # frames: the time constant of the averages
_EARLY_CHECKS = (1, 2, 4, 8)  # A check of the shape costs n_rx³. It is made in these frames of an average,
_CHECK_PERIOD = 16  # and then once in so many.
_JUMP = 1.5  # A frame whose level is off by this factor, beyond its own error, starts the averages afresh.
_STANDARD_ERRORS = 5


@dataclass(frozen=True, eq=False)
class Disturbance:
    """What recent frames have shown. `updated` returns the next state, so a trial can be thrown away.

    The shape stays the same object until it is clearly wrong. The channel estimator works behind its
    whitening filter.
    """

    measured: Array  # (n_rx, n_rx): the sample covariance, without DC
    dc: Array  # (n_rx,): what to take off each antenna
    shape: Shape | None = None  # None for white
    level: float = 0.0  # the variance after whitening
    frames: int = 0  # since the averages began
    dc_sum: Array | float = 0.0  # the measurements of DC, each times its weight
    dc_weight: float = 0.0

    @classmethod
    def unknown(cls, n_rx: int) -> "Disturbance":
        return cls(np.zeros((n_rx, n_rx), complex), np.zeros(n_rx, complex))

    @property
    def covariance(self) -> Array:
        return self.level * (np.eye(len(self.dc)) if self.shape is None else self.shape.matrix)

    @property
    def antenna_gains(self) -> Array:
        """Each antenna's power over the `level`."""
        return np.ones(len(self.dc)) if self.shape is None else self.shape.matrix.diagonal().real

    def whiten(self, samples: Array) -> Array:
        return samples if self.shape is None else self.shape.whiten(samples)

    def colour(self, samples: Array) -> Array:
        return samples if self.shape is None else self.shape.colour(samples)

    def updated(self, residual: Array, dc_response: Array, count: int, floor: float) -> "Disturbance":
        """With one more frame, whose residual is `dc_response` · dcᵀ + noise.

        residual     (samples, n_rx)
        dc_response  (samples,): what a DC of 1 would leave in the residual
        count        how many of the samples are independent
        floor        a variance that is added as white noise
        """
        n_rx, residual = len(self.dc), residual.astype(complex)
        # This frame's least-squares DC is projection / weight, with the error variance level / weight.
        weight = float(np.vdot(dc_response, dc_response).real)
        projection = dc_response.conj() @ residual
        shows_dc = weight > RESOLUTION
        if shows_dc:
            residual = residual - np.outer(dc_response, projection / weight)
            count -= 1
        covariance = residual.T @ residual.conj() / count + floor * np.eye(n_rx)
        level = _level(covariance, self.shape)
        if not 0 < level < np.inf:
            return self

        allowed_factor = _JUMP * (1 + _STANDARD_ERRORS / (count * n_rx) ** 0.5)
        is_steady = self.level / allowed_factor < level < self.level * allowed_factor
        frames = self.frames + 1 if is_steady else 1
        step = 1 / min(frames, MEMORY)
        measured = (1 - step) * self.measured + step * covariance

        shape, averaged_samples = self.shape, count / step
        is_due = frames in _EARLY_CHECKS or frames % _CHECK_PERIOD == 0
        if is_due and (shape is None or not shape.fits(measured, averaged_samples)):
            shape = fit_shape(measured, averaged_samples)
        result = replace(self, measured=measured, shape=shape, level=_level(measured, shape), frames=frames)
        return result._with_dc(projection, weight) if shows_dc else result

    def _with_dc(self, projection: Array, weight: float) -> "Disturbance":
        """Add a measurement to the weighted average of DC, which is used only where it tops its own error.

        With no DC, weight · ‖whitened average‖² is `level` times a Gamma(n_rx) variable. Beyond that, the
        average is shrunk by 1 − noise energy / its energy, in the manner of James and Stein (1961).
        """
        n_rx = len(self.dc)
        by_chance = (n_rx + _STANDARD_ERRORS * (n_rx**0.5 + 1)) * self.level

        def energy(values: Array) -> float:
            return float(np.linalg.norm(self.whiten(values)) ** 2)

        forgetting = 1 - 1 / MEMORY
        if self.dc_weight:
            change = projection / weight - self.dc_sum / self.dc_weight
            if not energy(change) / (1 / weight + 1 / self.dc_weight) < by_chance:
                forgetting = 0.0  # The DC has jumped.
        dc_sum = forgetting * self.dc_sum + projection
        dc_weight = forgetting * self.dc_weight + weight
        seen = energy(dc_sum) / dc_weight
        dc = dc_sum / dc_weight * (1 - n_rx * self.level / seen) if seen > by_chance else 0 * dc_sum
        return replace(self, dc=dc, dc_sum=dc_sum, dc_weight=dc_weight)


def _level(covariance: Array, shape: Shape | None) -> float:
    """The mean variance behind the shape's whitening filter."""
    whitened = covariance if shape is None else shape.whiten_covariance(covariance)
    return whitened.trace().real / len(covariance)

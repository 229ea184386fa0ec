"""Using the correlation between subcarriers."""

import numpy as np

from ..estimators.mmse import MMSE
from ..frames import Array, energy, finite_frames
from ..model.dense import Dense
from ..model.hermitian import Hermitian
from ..model.link import Link
from ..waveforms.ofdm import OFDMFrame

_PERIOD = 32  # frames between fits
_MEMORY = 0.75  # what each fit keeps of the last


class SubcarrierSmoother:
    """Estimates each antenna's received pilots across the subcarriers, before any spatial estimator.

    To the estimator, the subcarriers are the antennas of a one-user `Link`. Their covariance follows from the
    power-delay profile, which is learned from the frames themselves, the current one included. So one frame
    is enough. It is learned anew whenever more is filtered out than the noise explains.

    `gain` is the share of the noise power that passes.
    """

    def __init__(self, frame: OFDMFrame) -> None:
        offsets = frame.active - frame.active[0]
        span = np.arange(offsets[-1] + 1)
        # A taper keeps strong paths from leaking into empty delays. Holes in the band would leak too.
        filling = np.array([np.interp(span, offsets, row) for row in np.eye(frame.carriers)]).T
        taper = np.hanning(len(span) + 2)[1:-1]
        self._tapered = filling * (taper / np.linalg.norm(taper))[:, None]
        self._points = 2 * len(span)
        self._noise_profile = (np.abs(np.fft.ifft(self._tapered, self._points, 0)) ** 2).sum(1)
        self._lags = offsets[:, None] - offsets
        self._profile = np.zeros(self._points)
        self._estimator: MMSE | None = None
        self._age = self._frames = 0
        self._removed, self.gain = 0.0, 1.0

    def __call__(self, received: Array, noise: float) -> Array:
        """Smooth one frame, (carriers, values), whose values hold noise of that variance."""
        if not (noise > 0 and finite_frames(received[None])[0] and received.any()):
            return received
        self._frames += 1
        self._age += 1
        if self._estimator is not None and self._age < min(_PERIOD, self._frames // 2):
            smoothed = self._apply(self._estimator, received)
            if energy((received - smoothed)[None])[0] < (1.3 * self._removed + 0.02) * noise * received.size:
                return smoothed
        return self._apply(self._fit(received, noise), received)

    def _apply(self, estimator: MMSE, received: Array) -> Array:
        return estimator(received.T[..., None])[..., 0].T

    def _fit(self, received: Array, noise: float) -> MMSE:
        delays = np.fft.ifft(self._tapered @ received / np.sqrt(noise), self._points, 0)
        measured = (np.abs(delays) ** 2).mean(1) - self._noise_profile
        self._profile = (
            measured
            if self._estimator is None
            else np.maximum(_MEMORY * self._profile + (1 - _MEMORY) * measured, measured / 2)
        )
        doubt = self._noise_profile / np.sqrt(received.shape[1])
        profile = np.maximum(self._profile - doubt, 0.05 * doubt) * self._points
        covariance = np.fft.fft(profile)[self._lags]
        self._estimator = MMSE(Link([[1]], Dense(Hermitian(covariance))))
        weights = self._apply(self._estimator, np.eye(len(covariance), dtype=complex))
        self.gain = float(np.linalg.norm(weights) ** 2 / len(weights))
        self._removed, self._age = 1 - float(weights.trace().real) / len(weights), 0
        return self._estimator

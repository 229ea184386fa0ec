"""Frame timing for OFDM: where each user's paths lie, and so where the FFT's windows should.

A user's power-delay profile is the inverse FFT of its least-squares channel, squared and summed over the
antennas. Its *paths* are the delays that stand above the noise, and above the sidelobes of its strongest. The
first frame is timed so that all users' paths lie within the cyclic prefix, with a third of the slack before
them.

A first path that fades would move that timing, and with it all the delays that the estimator has learned. So
later frames are timed to match the usual profiles u. Taps are complex Gaussian, so for the profiles p the
likeliest shift s minimizes Σ p(delay + s) / u(delay), over the users and delays.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

from ..frames import Array
from ..kernels import fourier
from ..kernels.samples import energies
from ..model.pilots import despreader
from ..significance import power_limit
from ..waveforms.ofdm import OFDMFrame

_STRONG = 0.15  # of a user's strongest path; the sidelobes of that stay below this
_MEMORY = 32  # measured frames: the time constant of the usual profiles


class _Paths(NamedTuple):
    """For each frame. Delays are in samples after the start that the frame was taken at."""

    any: Array  # whether some user has a path above the noise
    first: Array  # the first path of all users
    slack: Array  # how much of the prefix all the paths leave
    means: Array  # (frames, n_tx): each user's mean delay, or NaN
    profiles: Array  # (frames, n_tx, fft_size), over their noise


class Timing:
    """Its methods take the whitened `training` of `known.py`, the starts that it was `taken` at, and the
    search's `positions`."""

    def __init__(self, frame: OFDMFrame) -> None:
        self._frame, self._despread = frame, despreader(frame.pilots).astype(np.complex64)
        self._usual, self._averaged = np.ones((frame.n_tx, frame.fft_size)), 0  # over so many frames
        self._unused = np.setdiff1d(np.arange(frame.fft_size), frame.active % frame.fft_size)
        reach = min(2 * frame.prefix, frame.fft_size // 2 - frame.prefix // 2)
        self._delays = np.arange(-min(frame.prefix, reach), frame.prefix + reach + (not reach))
        # The starts, less the search's position, for which the known part is sure to be in the buffer.
        room = frame.length - 2 * frame.prefix - (frame.repeated[-1] + 2 * frame.fft_size)
        self._lags = np.arange(-2 * frame.prefix, np.clip(room, 0, frame.prefix) + 1)

    def starts(self, training: Array, taken: Array, positions: Array) -> tuple[Array, Array, Array]:
        """Those that match the usual profiles; the users' delays after them; and whether the paths fit."""
        paths = self._paths(training)
        shifts, fit = self._matched(paths, positions - taken)
        return taken + shifts, paths.means - shifts[:, None], fit

    def measure(self, training: Array, taken: Array, positions: Array) -> tuple[Array, Array]:
        """Likewise for one frame. If its paths do not fit, they set the timing and the usual ones."""
        paths = self._paths(training)
        shifts, fit = self._matched(paths, positions - taken)
        if paths.any[0] and not (fit[0] and self._averaged):
            shifts = np.clip(paths.first - paths.slack // 3, *(positions - taken + self._lags[[0, -1]]))
            self._averaged = 0
        return taken + shifts, paths.means - shifts[:, None]

    def learn(self, training: Array) -> None:
        """From one frame that was taken at its right start."""
        paths = self._paths(training)
        if paths.any[0]:
            self._averaged = min(self._averaged + 1, _MEMORY)
            self._usual += (np.maximum(paths.profiles[0], 1) - self._usual) / self._averaged

    def _matched(self, paths: _Paths, to_position: Array) -> tuple[Array, Array]:
        """The likeliest shifts, and whether they leave an eighth of the slack on each side of the paths."""
        size, tried = self._frame.fft_size, to_position[:, None] + self._lags
        costs = fft.irfft((fft.rfft(paths.profiles) * fft.rfft(1 / self._usual).conj()).sum(1), size)
        best = np.take_along_axis(costs, tried % size, 1).argmin(1)
        shifts = np.where(paths.any, to_position + self._lags[best], to_position)
        leads, margins = paths.first - shifts, paths.slack // 8
        return shifts, ~paths.any | (
            (margins <= leads) & (leads <= paths.slack - margins) & (self._averaged > 0)
        )

    def _paths(self, training: Array) -> _Paths:
        """Each user is measured against its own strongest path, so that weak ones count too."""
        delays, n_rx, profiles = self._delays, training.shape[-1], self._profiles(training)
        # The noise, from the median. That of a mean of n_rx powers is about (1 − 1 / (9 n_rx))³ of their
        # mean.
        floors = np.sort(profiles)[..., profiles.shape[2] // 2, None] / (1 - 1 / (9 * n_rx)) ** 3
        profiles = np.nan_to_num(profiles / np.where(floors > 0, floors, np.inf))
        paths = profiles[..., delays] - 1
        strong = paths > np.maximum(power_limit(n_rx) - 1, _STRONG * paths.max(2, keepdims=True))
        paths, anyone = paths * strong, strong.any(1)
        first, last = delays[anyone.argmax(1)], delays[::-1][anyone[:, ::-1].argmax(1)]
        means = paths @ delays / np.where(strong.any(2), paths.sum(2), np.nan)
        return _Paths(
            anyone.any(1), first, np.maximum(self._frame.prefix - (last - first), 0), means, profiles
        )

    def _profiles(self, training: Array) -> Array:
        """The power at each delay, (frames, n_tx, fft_size)."""
        frame, rows = self._frame, training.reshape(*training.shape[:2], -1)
        channels = (self._despread @ rows).reshape(-1, *training.shape[2:])
        profiles = np.empty((len(channels), frame.fft_size))

        def fill(part: slice, grid: Array) -> None:  # The FFT of a mirrored spectrum is its inverse FFT.
            grid[:, -self._unused] = 0
            grid[:, -frame.active] = channels[part]

        def read(part: slice, taps: Array) -> None:
            profiles[part] = energies(taps.reshape(-1, taps.shape[2])).reshape(-1, frame.fft_size)

        fourier.transform((len(channels), frame.fft_size, channels.shape[2]), fill, read)
        return profiles.reshape(len(training), frame.n_tx, -1)

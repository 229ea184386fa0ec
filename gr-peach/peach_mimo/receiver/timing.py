"""Where each user's paths lie in an OFDM frame, and so where to cut it.

A user's power-delay profile is the inverse FFT of its least-squares channel, squared and summed over the
antennas. Its *paths* are the delays that stand above the noise, and above the sidelobes of its strongest. The
frame is cut so that all users' paths lie within the cyclic prefix, with about a third of the slack before
them.
"""

from dataclasses import dataclass

import numpy as np

from ..frames import Array
from ..kernels import fourier
from ..model.pilots import despreader
from ..waveforms.ofdm import OFDMFrame

_STRONG = 0.15  # of a user's strongest path; the sidelobes of that stay below this
_STANDARD_ERRORS = 5
_PERSISTENT = 3  # frames in a row must ask for a shift of one sample
_ROOMY = 8  # samples; a shorter prefix has none to spare


@dataclass(frozen=True)
class _Paths:
    """For each frame. Delays are in samples after the cut."""

    any: Array  # whether some user has a path above the noise
    first: Array  # the first path of all users
    middle: Array  # the median of the users' first paths
    slack: Array  # how much of the prefix all the paths leave
    means: Array  # (frames, n_tx): each user's mean delay, or NaN


class Timing:
    """It has hysteresis: a cut that wavers moves all the delays that the estimator has learned."""

    def __init__(self, frame: OFDMFrame) -> None:
        self._frame, self._despread = frame, despreader(frame.pilots).astype(np.complex64)
        self._lead: int | None = None  # samples from the cut to the median user's first path
        self._requests = 0  # frames in a row that have asked for a later cut, or if negative an earlier one
        self._deadband = 1 if frame.prefix >= _ROOMY else 0  # samples
        reach = min(2 * frame.prefix, frame.fft_size // 2 - frame.prefix // 2)
        self._delays = np.arange(-min(frame.prefix, reach), frame.prefix + reach)

    def __call__(self, training: Array) -> tuple[int | None, Array]:
        """From (n_pilots, carriers, n_rx): how much later to cut, and each user's mean delay before that.

        The paths of all users are fitted into the prefix, with most of the slack left for late echoes. Each
        user is measured against its own strongest path, so a weak one counts as much as a strong one. A user
        with no path above the noise has the delay NaN, and if none has one, there is nothing to cut by.
        """
        channels = (self._despread @ training.reshape(len(training), -1)).reshape(1, -1, *training.shape[1:])
        paths = self._paths(channels / (np.abs(channels).max() or 1))
        if not paths.any[0]:
            return None, paths.means[0]
        if self._lead is None or not self._leads_well(paths)[0]:
            self._lead = int(paths.middle[0] - paths.first[0] + paths.slack[0] // 3)
        return int(paths.middle[0]) - self._lead, paths.means[0]

    def moves(self, shift: int) -> bool:
        """Whether to cut a frame `shift` samples from where it is due.

        A first path that fades asks for one sample, but not in frame after frame.
        """
        return abs(shift) > self._deadband or shift * self._requests >= _PERSISTENT - 1

    def note(self, shift: int) -> None:
        """Take in the shift that a frame has asked for."""
        if self.moves(shift):
            self._requests = 0
        elif shift * self._requests > 0:
            self._requests += shift
        else:
            self._requests = shift

    def delays_while_in_place(self, channels: Array) -> Array:
        """The users' delays, (count, n_tx), in the frames before the first that should be cut elsewhere.

        `channels` are (frames, n_tx, carriers, n_rx).
        """
        paths, count = self._paths(channels), 0
        shifts = paths.middle - (self._lead or 0)
        good_leads = ~paths.any if self._lead is None else self._leads_well(paths)
        for heard, shift, good_lead in zip(
            paths.any.tolist(), shifts.tolist(), good_leads.tolist(), strict=True
        ):
            if heard and (self.moves(shift) or not good_lead):
                break
            self.note(shift * heard)
            count += 1
        return paths.means[:count]

    def _leads_well(self, paths: _Paths) -> Array:
        """Whether the present lead puts an eighth to a half of the slack before the first path."""
        lead = paths.first - (paths.middle - self._lead)
        return (paths.slack // 8 <= lead) & (lead <= paths.slack // 2)

    def _paths(self, channels: Array) -> _Paths:
        delays, n_rx, profiles = self._delays, channels.shape[-1], self._profiles(channels)
        # The noise, from the median. The cube root of a sum of powers is nearly Gaussian (Wilson and
        # Hilferty, 1931), with the mean 1 − 1 / (9 n_rx) and the variance 1 / (9 n_rx).
        floors = np.median(profiles, 2, keepdims=True) / (1 - 1 / (9 * n_rx)) ** 3
        paths = profiles[..., -delays] - floors
        by_chance = floors * ((1 + _STANDARD_ERRORS / (3 * n_rx**0.5)) ** 3 - 1)
        strong = paths > np.maximum(by_chance, _STRONG * paths.max(2, keepdims=True))
        paths, heard = paths * strong, strong.any(2)
        firsts = np.sort(np.where(heard, delays[strong.argmax(2)], delays[-1]))
        last = delays[::-1][strong.any(1)[:, ::-1].argmax(1)]
        return _Paths(
            any=heard.any(1),
            first=firsts[:, 0],
            middle=firsts[np.arange(len(firsts)), heard.sum(1) // 2],
            slack=np.maximum(self._frame.prefix - (last - firsts[:, 0]), 0),
            means=paths @ delays / np.where(heard, paths.sum(2), np.nan),
        )

    def _profiles(self, channels: Array) -> Array:
        """The power at each delay, (frames, n_tx, fft_size). The FFT runs forward, so they count backward."""
        size, rows = self._frame.fft_size, channels.reshape(-1, *channels.shape[2:])
        profiles = np.empty((len(rows), size), np.float32)

        def fill(part: slice, grid: Array) -> None:
            grid[...] = 0
            grid[:, self._frame.active] = rows[part]

        def read(part: slice, taps: Array) -> None:
            np.einsum("uda,uda->ud", taps.view(np.float32), taps.view(np.float32), out=profiles[part])

        fourier.transform((len(rows), size, rows.shape[2]), fill, read)
        return profiles.reshape(*channels.shape[:2], size)

"""Where each user's paths lie in an OFDM frame, and so where to cut it.

A user's power-delay profile is the inverse FFT of its least-squares channel, squared and summed over the
antennas. Its *paths* are the delays that stand above the noise, and above the sidelobes of its strongest. The
frame is cut so that all users' paths lie within the cyclic prefix, with about a third of the slack before
them.

A first path that fades would move that cut, and with it all the delays that the estimator has learned. So a
frame that is on time is cut where it is due, and any other where its profiles best match the usual ones.
"""

from dataclasses import dataclass

import numpy as np

from ..frames import Array
from ..kernels import fourier
from ..kernels.samples import energies
from ..model.pilots import despreader
from ..waveforms.ofdm import OFDMFrame

_STRONG = 0.15  # of a user's strongest path; the sidelobes of that stay below this
_STANDARD_ERRORS = 5
_PERSISTENT = 3  # frames in a row must ask for a shift of one sample
_ROOMY = 8  # samples; a shorter prefix has none to spare
_MATCHED = np.array([0, -1, 1, -2, 2])  # samples by which matching may move a cut; the first wins a tie
_MEMORY = 32  # measured frames: the time constant of the usual profiles


@dataclass(frozen=True)
class Paths:
    """For each frame. Delays are in samples after the cut."""

    any: Array  # whether some user has a path above the noise
    first: Array  # the first path of all users
    middle: Array  # the median of the users' first paths
    slack: Array  # how much of the prefix all the paths leave
    means: Array  # (frames, n_tx): each user's mean delay, or NaN
    profiles: Array  # (frames, n_tx, fft_size), over their noise, with the delays counting backward


class Timing:
    """It keeps what the measured frames have shown."""

    def __init__(self, frame: OFDMFrame) -> None:
        self._frame, self._despread = frame, despreader(frame.pilots).astype(np.complex64)
        self._lead: int | None = None  # samples from the cut to the median user's first path
        self._usual: Array | None = None  # the mean of the profiles, since the lead last changed
        self._averaged = 0  # frames in that
        self._requests = 0  # frames in a row that have asked for a later cut, or if negative an earlier one
        self.deadband = 1 if frame.prefix >= _ROOMY else 0  # samples
        self._unused = np.setdiff1d(np.arange(frame.fft_size), frame.active % frame.fft_size)
        reach = min(2 * frame.prefix, frame.fft_size // 2 - frame.prefix // 2)
        self._delays = np.arange(-min(frame.prefix, reach), frame.prefix + reach)

    def __call__(self, training: Array) -> Paths:
        """The paths in one frame's (n_pilots, carriers, n_rx). The lead is changed if it does not suit them.

        The paths of all users are fitted into the prefix, with most of the slack left for late echoes. Each
        user is measured against its own strongest path, so a weak one counts as much as a strong one.
        """
        paths = self.in_training(training[None] / (np.abs(training).max() or 1))
        if paths.any[0] and (self._lead is None or not self._leads_well(paths)[0]):
            self._lead = int(paths.middle[0] - paths.first[0] + paths.slack[0] // 3)
            self._usual, self._averaged = None, 0
        return paths

    def in_training(self, training: Array) -> Paths:
        """For (frames, n_pilots, carriers, n_rx)."""
        channels = self._despread @ training.reshape(*training.shape[:2], -1)
        return self.paths(channels.reshape(len(training), -1, *training.shape[2:]))

    def shifts(self, paths: Paths) -> tuple[Array, Array]:
        """How much later to cut each frame: by its first paths, and where it matches the usual profiles best.

        Taps are complex Gaussian, so for the profiles p and the usual ones u, the likeliest shift s minimizes
        Σ p(delay + s) / u(delay) over the users and delays. It must leave all paths within the prefix.
        """
        shifts = paths.middle - (self._lead or 0)
        if self._usual is None or not self.deadband:
            return shifts, shifts
        tried, size = shifts[:, None] + _MATCHED, self._frame.fft_size
        places = (np.arange(size) - tried[..., None]) % size
        moved = np.take_along_axis(paths.profiles[:, None], places[:, :, None], 3)
        costs = moved.reshape(*tried.shape, -1) @ (1 / self._usual.ravel())
        leads = paths.first[:, None] - tried
        costs[((leads < 0) | (leads > paths.slack[:, None])) & (_MATCHED != 0)] = np.inf
        return shifts, shifts + _MATCHED[costs.argmin(1)]

    def learn(self, paths: Paths, shift: int) -> None:
        """Take in the profiles of one frame, which is cut `shift` samples later than they were made."""
        profiles = np.maximum(np.roll(paths.profiles[0], shift, 1), 1)
        if paths.any[0] and np.isfinite(profiles).all():
            self._averaged = min(self._averaged + 1, _MEMORY)
            usual = profiles if self._usual is None else self._usual
            self._usual = usual + (profiles - usual) / self._averaged

    def moves(self, shift: int) -> bool:
        """Whether to cut a frame `shift` samples from where it is due.

        A first path that fades asks for one sample, but not in frame after frame.
        """
        return abs(shift) > self.deadband or shift * self._requests >= _PERSISTENT - 1

    def note(self, shift: int) -> None:
        """Take in the shift that a frame has asked for."""
        if self.moves(shift):
            self._requests = 0
        elif shift * self._requests > 0:
            self._requests += shift
        else:
            self._requests = shift

    def count_in_place(self, paths: Paths, frames: int) -> int:
        """How many of the first `frames` come before the first that should be cut elsewhere."""
        heard, shifts = paths.any.tolist(), (paths.middle - (self._lead or 0)).tolist()
        good_leads = (~paths.any if self._lead is None else self._leads_well(paths)).tolist()
        for index in range(frames):
            if heard[index] and (self.moves(shifts[index]) or not good_leads[index]):
                return index
            self.note(shifts[index] * heard[index])
        return frames

    def _leads_well(self, paths: Paths) -> Array:
        """Whether the present lead puts an eighth to a half of the slack before the first path."""
        lead = paths.first - (paths.middle - self._lead)
        return (paths.slack // 8 <= lead) & (lead <= paths.slack // 2)

    def paths(self, channels: Array) -> Paths:
        """From least-squares `channels`, (frames, n_tx, carriers, n_rx)."""
        delays, n_rx, profiles = self._delays, channels.shape[-1], self._profiles(channels)
        # The noise, from the median. The cube root of a sum of powers is nearly Gaussian (Wilson and
        # Hilferty, 1931), with the mean 1 − 1 / (9 n_rx) and the variance 1 / (9 n_rx).
        floors = _medians(profiles) / (1 - 1 / (9 * n_rx)) ** 3
        paths = profiles[..., -delays] - floors
        by_chance = floors * ((1 + _STANDARD_ERRORS / (3 * n_rx**0.5)) ** 3 - 1)
        strong = paths > np.maximum(by_chance, _STRONG * paths.max(2, keepdims=True))
        paths, heard = paths * strong, strong.any(2)
        firsts = np.sort(np.where(heard, delays[strong.argmax(2)], delays[-1]))
        last = delays[::-1][strong.any(1)[:, ::-1].argmax(1)]
        return Paths(
            any=heard.any(1),
            first=firsts[:, 0],
            middle=firsts[np.arange(len(firsts)), heard.sum(1) // 2],
            slack=np.maximum(self._frame.prefix - (last - firsts[:, 0]), 0),
            means=paths @ delays / np.where(heard, paths.sum(2), np.nan),
            profiles=profiles / np.where(floors > 0, floors, np.inf),
        )

    def _profiles(self, channels: Array) -> Array:
        """The power at each delay, (frames, n_tx, fft_size). The FFT runs forward, so they count backward."""
        size, rows = self._frame.fft_size, channels.reshape(-1, *channels.shape[2:])
        profiles = np.empty((len(rows), size), np.float32)

        def fill(part: slice, grid: Array) -> None:
            grid[:, self._unused] = 0
            grid[:, self._frame.active] = rows[part]

        def read(part: slice, taps: Array) -> None:
            profiles[part] = energies(taps.reshape(-1, taps.shape[2])).reshape(-1, size)

        fourier.transform((len(rows), size, rows.shape[2]), fill, read)
        return profiles.reshape(*channels.shape[:2], size)


def _medians(values: Array) -> Array:
    """Along the last axis, which stays. On short rows `np.median` takes several times as long."""
    ordered, count = np.sort(values), values.shape[-1]
    return (ordered[..., (count - 1) // 2, None] + ordered[..., count // 2, None]) / 2

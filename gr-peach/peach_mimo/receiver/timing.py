"""Where each user's paths lie in an OFDM frame, and so where to cut it."""

import numpy as np
from scipy import fft

from ..frames import Array
from ..model.pilots import despreader
from ..waveforms.ofdm import OFDMFrame

_STRONG = 0.15  # of a user's strongest path; the sidelobes of that stay below this
_STANDARD_ERRORS = 5


class Timing:
    def __init__(self, frame: OFDMFrame) -> None:
        self._frame, self._despread = frame, despreader(frame.pilots).astype(np.complex64)
        self._lead: int | None = None
        reach = min(2 * frame.prefix, frame.fft_size // 2 - frame.prefix // 2)
        self._delays = np.arange(-min(frame.prefix, reach), frame.prefix + reach)

    def __call__(self, training: Array) -> tuple[int | None, Array]:
        """From (n_pilots, carriers, n_rx): how much later to cut, and each user's mean delay before that.

        The paths of all users are fitted into the prefix, with most of the slack left for late echoes. Each
        user is measured against its own strongest path, so a weak one counts as much as a strong one. A user
        with no path above the noise has the delay NaN, and if none has one, there is nothing to cut by.
        """
        frame, n_rx = self._frame, training.shape[-1]
        channels = (self._despread @ training.reshape(len(training), -1)).reshape(-1, frame.carriers, n_rx)
        grid = np.zeros((frame.n_tx, frame.fft_size, n_rx), np.complex64)
        grid[:, frame.active] = channels / (np.abs(channels).max() or 1)
        parts = fft.ifft(grid, axis=1, overwrite_x=True).view(np.float32)
        profiles = np.einsum("uda,uda->ud", parts, parts)
        # The noise, from the median. The cube root of a sum of powers is nearly Gaussian.
        floors = np.median(profiles, 1, keepdims=True) / (1 - 1 / (9 * n_rx)) ** 3
        paths = profiles[:, self._delays] - floors
        by_chance = floors * ((1 + _STANDARD_ERRORS / (3 * n_rx**0.5)) ** 3 - 1)
        paths[paths <= np.maximum(by_chance, _STRONG * paths.max(1, keepdims=True))] = 0
        totals, strong = paths.sum(1), self._delays[paths.any(0)]
        means = paths @ self._delays / np.where(totals > 0, totals, np.nan)
        if not len(strong):
            return None, means
        slack = max(frame.prefix - int(strong[-1] - strong[0]), 0)
        # A cut that wavers moves all delays, and the estimator would have to learn them again. So it keeps
        # its
        # distance from the middle user's first path, for as long as that leaves a fair lead.
        firsts = np.sort(self._delays[(paths > 0).argmax(1)[totals > 0]])
        middle = int(firsts[len(firsts) // 2])
        if self._lead is None or not slack // 8 <= firsts[0] - (middle - self._lead) <= slack // 2:
            self._lead = middle - int(firsts[0]) + slack // 3
        return middle - self._lead, means

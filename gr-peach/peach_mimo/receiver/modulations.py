"""Which constellation each user sends, where the frame does not say."""

import numpy as np

from ..coding.constellations import MODULATIONS
from ..frames import Array
from ..waveforms.frame import TrainedFrame
from .decisions import FITS
from .rows import UNKNOWN

_RETRY = 16  # frames until a user with no known constellation is tried again
_CLEAR_FIT = FITS / 2  # With a `misfit` below this, no other constellation is worth trying.


class Modulations:
    """`guesses` has each user's, as rows name them. A guess is kept until a frame fits it badly."""

    def __init__(self, frame: TrainedFrame, guessing: bool) -> None:
        stated = UNKNOWN if frame.modulation is None else MODULATIONS.index(frame.modulation)
        self.guesses, self._guessing = np.full(frame.n_tx, stated), guessing and stated == UNKNOWN
        self._waits = np.zeros(frame.n_tx, int)  # frames until each user may be tried again
        self._fitted = np.zeros(frame.n_tx, bool)  # whose guess has fitted a frame since its last trial

    @property
    def frames_to_retry(self) -> int | None:
        """The guesses may change in the last of so many frames."""
        return min(self._waits[self._waits > 0].tolist(), default=None)

    def accept(self, misfits: Array, usable: Array) -> tuple[int, Array]:
        """Take in frames, up to one that calls for a trial. Return how many, and whom to try in that one.

        Both arguments are (frames, n_tx).
        """
        frames = len(misfits)
        waited = self._waits <= np.arange(1, frames + 1)[:, None]
        due = usable & (misfits >= _CLEAR_FIT) & waited & self._guessing
        held = int(np.append(due.any(1), True).argmax())
        seen = min(held + 1, frames)
        self._fitted |= (usable & (misfits < FITS))[:seen].any(0)
        self._waits -= seen
        return held, due[seen - 1]

    def choose(self, user: int, misfits: Array) -> None:
        """By the `misfits` of one frame to all modulations."""
        best = int(misfits.argmin())
        # One bad frame is more likely a fault than a new kind of data, and should show as one.
        known = self.guesses[user] if self._fitted[user] else UNKNOWN
        fits = misfits[best] < (FITS if known in (UNKNOWN, best) else _CLEAR_FIT)
        self.guesses[user] = best if fits else known
        self._fitted[user] = fits
        try_again_at_once = known != UNKNOWN and not fits
        self._waits[user] = 0 if misfits[best] < _CLEAR_FIT or try_again_at_once else _RETRY

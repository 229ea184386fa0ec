"""The recent part of a stream of samples."""

import numpy as np

from ..frames import Array
from ..waveforms.cuts import Cuts


class SampleBuffer:
    """The stream from the position `origin` up to `end`. It begins with `lead` zeros before position 0.

    Copying every sample would take a tenth of the receiver's time. So a long piece is only *borrowed*, from
    `append` until `keep_from`. Its first `overlap` samples are copied behind those that are held, so that any
    window of up to that length lies whole in one of the two arrays.
    """

    def __init__(self, lead: int, n_rx: int, overlap: int) -> None:
        self.origin, self.end, self.n_rx, self._overlap = -lead, 0, n_rx, overlap
        self._held = self._memory = np.zeros((lead, n_rx), np.complex64)  # from `origin` on
        self._filled = lead  # where `_held` ends in the memory
        self._borrowed: Array | None = None  # up to `end`

    def append(self, samples: Array) -> None:
        """The next samples, (count, n_rx), which must stay as they are until `keep_from`."""
        self.keep_from(self.origin)
        self.end += len(samples)
        if len(samples) > 2 * self._overlap:
            self._borrowed, samples = np.require(samples, np.complex64, ["C", "A"]), samples[: self._overlap]
        held = self._held
        if self._filled + len(samples) > len(self._memory):  # Old samples move only when the memory is full.
            needed = 2 * len(held) + len(samples)  # With less, they would have to move again too soon.
            if needed > len(self._memory):
                self._memory = np.empty((needed + len(held), self.n_rx), np.complex64)
            self._memory[: len(held)] = held
            self._filled = len(held)
        self._memory[self._filled : self._filled + len(samples)] = samples
        self._filled += len(samples)
        self._held = self._memory[self._filled - len(samples) - len(held) : self._filled]

    def keep_from(self, position: int) -> None:
        """Let go of the samples before it, and of a borrowed piece. Earlier `cuts` stay good."""
        if self._borrowed is None:
            self._held = self._held[position - self.origin :]
        else:
            kept = self.window(position, self.end)
            # With room for the next piece's overlap, so that these samples need not move again.
            self._memory = np.empty((len(kept) + self._overlap, self.n_rx), np.complex64)
            self._memory[: len(kept)] = kept
            self._held, self._filled, self._borrowed = self._memory[: len(kept)], len(kept), None
        self.origin = position

    def window(self, first: int, stop: int) -> Array:
        """The samples from the position `first`, up to `stop` or to the `end`."""
        if self._borrowed is None or stop - self.origin <= len(self._held):
            return self._held[first - self.origin : stop - self.origin]
        border = self.end - len(self._borrowed)
        later = self._borrowed[max(first - border, 0) : stop - border]
        return later if first >= border else np.concatenate([self.window(first, border), later])

    def cuts(self, starts: Array, offsets: Array, dc: Array) -> Cuts:
        """The frames at the positions `starts`, with the corrections of a `Cuts`."""
        if self._borrowed is None:
            return Cuts(self._held, starts - self.origin, offsets, dc)
        border = self.end - len(self._borrowed)
        return Cuts(self._borrowed, starts - border, offsets, dc, self._held, self.origin - border)

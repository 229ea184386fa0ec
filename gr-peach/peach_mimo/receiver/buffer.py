"""The recent part of a stream of samples."""

import numpy as np

from ..frames import Array
from ..kernels import parallel

_COPY_VALUES = 2**19  # samples over all antennas, for one thread to copy


class SampleBuffer:
    """`samples`, (count, n_rx), is the stream from the position `origin` up to `end`.

    It begins with `lead` zeros before position 0. Old samples are moved only when the memory is full.
    """

    def __init__(self, lead: int, n_rx: int) -> None:
        self.origin = -lead
        self.samples = self._memory = np.zeros((lead, n_rx), np.complex64)
        self._filled = lead  # where `samples` ends in the memory

    @property
    def end(self) -> int:
        return self.origin + len(self.samples)

    def drop(self, count: int) -> None:
        """Let go of the oldest samples."""
        self.samples = self.samples[count:]
        self.origin += count

    def append(self, samples: Array) -> None:
        held, n_rx = self.samples, samples.shape[1]
        if self._filled + len(samples) > len(self._memory):
            needed = 2 * len(held) + len(samples)  # With less, they would have to move again too soon.
            if needed > len(self._memory):
                self._memory = np.empty((needed + len(held), n_rx), np.complex64)
            self._memory[: len(held)] = held
            self._filled = len(held)
        first = self._filled - len(held)
        new = self._memory[self._filled : self._filled + len(samples)]
        parts = parallel.slices(len(samples), _COPY_VALUES // n_rx)
        parallel.each(lambda part: np.copyto(new[part], samples[part]), parts)
        self._filled += len(samples)
        self.samples = self._memory[first : self._filled]

"""How fast a block works: the size of its next batch, its load, and whether it keeps up with a radio."""

import math

# A backlog of many frames is worked off in large batches, which is much faster than frame by frame.
_LEAST_BATCH = 2**13  # samples. It is also the first, before anything is known of the speed.
_BATCH_SECONDS = 0.5  # the work in one call, so that results keep coming and a stop is not held up
_MEMORY_SECONDS = 2  # the time constant of the load, in work or in signal, whichever is longer
_BEHIND_SECONDS = 1  # No radio's buffers hold so much.


class Pace:
    """Tell it of each call's work.

    batch  the most samples for the next call. It never passes `largest_batch`
    load   the seconds of work for each second of signal, lately; NaN without a sample rate
    """

    def __init__(self, largest_batch: int) -> None:
        self.batch, self._largest = min(_LEAST_BATCH, largest_batch), largest_batch
        self.load, self._work, self._signal = math.nan, 0.0, 0.0
        self._lag = 0.0  # the seconds by which it would be behind a radio

    @property
    def is_behind(self) -> bool:
        return self._lag > _BEHIND_SECONDS

    def add(self, samples: int, seconds: float, rate: float) -> None:
        """So many `samples` have just taken so many `seconds`. A `rate` of 0 is unknown."""
        affordable = int(samples * _BATCH_SECONDS / max(seconds, 1e-6))
        if affordable < samples or samples == self.batch:  # The batch at most halves or quadruples in a step.
            self.batch = min(max(affordable, self.batch // 2, _LEAST_BATCH), 4 * self.batch, self._largest)
        if rate and samples:
            kept = math.exp(-max(seconds, samples / rate) / _MEMORY_SECONDS)
            self._work, self._signal = kept * self._work + seconds, kept * self._signal + samples / rate
            self.load, self._lag = self._work / self._signal, max(self._lag + seconds - samples / rate, 0)

"""Each user's stream as the receiver's clock samples it."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..frames import Array
from .delay_lines import LATENCY, MAX_DELAY, windowed_sinc

# Instants are rounded to this fraction of a sample: an error below −70 dB where the filter has −45 dB.
_PHASES = 4096
_BATCH_VALUES = 2**14  # output samples over all users, so that their taps stay in cache


class Resampler:
    """y[n] = x((1 + ε) n − d) for each user, with ε from `clock_errors` and d from `delays`, both (users,).

    x is interpolated by a polyphase form of the filter of `DelayLines`. There is no latency: an output waits
    for the inputs that follow it. Whole delays with no clock error need no filter, and so do not wait.

    All users' samples arrive together. The fastest clock therefore sets the pace, and the slower users'
    samples pile up. `remaining` ends the stream before that backlog passes MAX_DELAY.
    """

    def __init__(self, clock_errors: Array, delays: Array) -> None:
        self._clock_errors, self._delays = clock_errors, delays
        self.relative_rate = 1 / (1 + float(clock_errors.max()))
        if clock_errors.any() or (delays % 1).any():
            self._before, self._after = LATENCY - 1, LATENCY
        else:
            self._before, self._after = 0, 0
        fractions = np.arange(_PHASES + 1)[:, None] / _PHASES
        self._taps = windowed_sinc(np.arange(-self._before, self._after + 1) - fractions)

        backlog_per_input = float(np.ptp(clock_errors)) * self.relative_rate
        self._limit = float(np.floor(MAX_DELAY / backlog_per_input)) if backlog_per_input else math.inf
        self._inputs, self._outputs = 0, 0  # so far
        self._history = np.zeros((len(delays), math.ceil(delays.max()) + self._before), np.complex64)

    @property
    def remaining(self) -> float:
        """How many more input samples there may be: a whole number, or inf if all clocks are alike."""
        return int(self._limit) - self._inputs if self._limit < math.inf else math.inf

    def __call__(self, samples: Array) -> Array:
        """The next samples, (samples, users), to all the outputs that they complete."""
        users, kept = self._history.shape
        first = self._inputs - kept  # the input that `streams` begins with
        # Rounding may put the last instant on the next whole sample. Its last tap, a 0, needs a spare place.
        streams = np.zeros((users, kept + len(samples) + 1), np.complex64)
        streams[:, :kept], streams[:, kept:-1] = self._history, samples.T
        self._inputs += len(samples)

        ready = max(0, math.ceil((self._inputs - self._after) * self.relative_rate))
        numbers = np.arange(self._outputs, ready)
        resampled = np.empty((len(numbers), users), np.complex64)
        batch = max(1, _BATCH_VALUES // users)
        for start in range(0, len(numbers), batch):
            starts, phases = self._filters(numbers[start : start + batch])
            windows = sliding_window_view(streams, self._taps.shape[1], axis=1)
            resampled[start : start + batch] = np.einsum(
                "nuk,nuk->nu", windows[np.arange(users), starts - first], self._taps[phases]
            )

        self._outputs = ready
        oldest_needed = self._filters(np.array([ready]))[0].min()
        self._history = streams[:, oldest_needed - first : -1].copy()
        return resampled

    def _filters(self, numbers: Array) -> tuple[Array, Array]:
        """The first input and the row of taps, both (outputs, users), for the outputs with these numbers."""
        # The shift stays apart from the output's number, which would take its precision on a long run.
        shifts = numbers[:, None] * self._clock_errors - self._delays
        whole = np.floor(shifts)
        starts = numbers[:, None] + whole.astype(np.int64) - self._before
        return starts, np.rint((shifts - whole) * _PHASES).astype(np.intp)

"""A cheap test of where a preamble may be, which spares the search the silence between bursts.

A preamble is a sequence of N samples that is sent twice, so it correlates with itself at the lag N, whatever
the channel and the carrier offset (Schmidl and Cox, 1997). The stream is cut into chunks of N / 4 samples,
and each antenna's chunk u has its DC taken out and is brought to unit energy. The *delayed autocorrelation*
is the mean of uᴴ u′, with u′ the chunk N samples later, over the antennas and the length of a preamble.

A preamble at the SINR γ gives it the magnitude γ / (1 + γ), and a matched filter's score rises by as much.
So the gate's threshold follows from the search's own: it lies one standard deviation below the weakest frame
that the search can find. With a single carrier, or OFDM with a short prefix, noise alone reaches that,
and the gate is then nearly always open.

A jammer hides the autocorrelation, but not from the search. So the gate also opens wherever the antennas are
correlated with each other.

A *position* counts samples from the start of the stream, and is that of a frame's first sample.
"""

import math
from collections import deque

import numpy as np

from ..kernels.chunks import chunk_correlations, passing_windows
from ..significance import FALSE_ALARM, power_limit
from ..waveforms.frame import TrainedFrame
from .buffer import SampleBuffer

_LAG = 4  # chunks in the sequence
# The squared correlation between antennas that counts as a jammer. One that needs a limiter gives 0.11.
_JAMMED = 0.03
_SHORTEST_PAUSE = 14  # lengths of the sequence. Searching a shorter one costs less than starting anew.
_MOST_VALUES = 2**17  # samples over all antennas that are tested at a time


class Gate:
    """`weakest` is the least that a frame must add to the search's score.

    One that `is_strict` opens only for a clear repetition, and so neither for noise nor for a jammer.

    One test reads a *window* of chunks, as long as the preamble. A window has the number of its first chunk.
    """

    def __init__(self, frame: TrainedFrame, n_rx: int, weakest: float, is_strict: bool = False) -> None:
        self._size = size = len(frame.sequence)
        self._chunk_length = size // _LAG
        pairs = np.round(_LAG * (frame.known - frame.known[0]) / size).astype(np.int64)
        repeated = round(_LAG * (size + frame.spread) / size)  # chunks of each pair, with those of its prefix
        self._delayed = np.add.outer(pairs, np.arange(repeated)).ravel()  # the chunks that come again
        self._span = int(self._delayed[-1]) + _LAG + 1
        # Neighbours in this order are 1 and 2 apart in turn, since a panel's may differ in polarization.
        self._order = np.argsort(np.arange(n_rx) + 1.5 * (np.arange(n_rx) % 4 == 1))

        dimensions = self._chunk_length - 1  # of a chunk without DC
        deviation = (2 * n_rx * dimensions * len(self._delayed)) ** -0.5
        least = deviation * math.sqrt(-2 * math.log(FALSE_ALARM)) if is_strict else 0
        threshold = max(weakest - deviation, least)
        jammed = (
            math.inf if is_strict else _JAMMED + power_limit(max(n_rx - 1, 1)) / (dimensions * self._span)
        )
        self._limits = np.array(
            [(threshold * len(self._delayed)) ** 2, jammed * max(n_rx - 1, 1) * self._span**2]
        )

        # A window that passes opens the positions from `_before` its start to `_after` it.
        self._before = max(2 * (size + frame.spread), int(frame.known[0]) + size)
        self._after = size // 2 + 2 * frame.spread - int(frame.known[0])
        self._tested = 0  # the first window that has not been
        self._open: deque[list[int]] = deque()  # the start and stop of each stretch of open positions

    def ignore_before(self, position: int) -> None:
        """The samples up to there belong to a frame that has been found."""
        self._open.clear()
        self._tested = position * _LAG // self._size

    def next_stretch(self, buffer: SampleBuffer, position: int) -> tuple[int, int]:
        """The start and stop of the first open stretch that reaches past the `position`.

        If the samples so far show none, both are the first position that may still open.
        """
        while self._open and self._open[0][1] <= position:
            self._open.popleft()
        self._tested = max(self._tested, (position - self._after) * _LAG // self._size)
        whole = buffer.end * _LAG // self._size - self._span + 1  # the first window that is not
        at_a_time = max(_MOST_VALUES // (buffer.n_rx * self._chunk_length), 4 * self._span)
        while not self._open and self._tested < whole:
            self._test(buffer, min(whole - self._tested, at_a_time), position)
        undecided = self._tested * self._size // _LAG - self._before
        start, stop = self._open[0] if self._open else (undecided, undecided)
        return start, stop

    def _test(self, buffer: SampleBuffer, count: int, position: int) -> None:
        """Test so many more windows, and note what they open after the `position`."""
        starts = np.arange(self._tested, self._tested + count + self._span - 1) * self._size // _LAG
        first = int(starts[0])
        samples = buffer.window(first, int(starts[-1]) + self._chunk_length)
        products = chunk_correlations(samples, starts - first, self._chunk_length, _LAG, self._order)
        for at in starts[passing_windows(products, self._delayed, self._span, self._limits)].tolist():
            start, stop = at - self._before, at + self._after + 1
            if self._open and start <= self._open[-1][1] + _SHORTEST_PAUSE * self._size:
                self._open[-1][1] = stop
            elif stop > position:
                self._open.append([start, stop])
        self._tested += count

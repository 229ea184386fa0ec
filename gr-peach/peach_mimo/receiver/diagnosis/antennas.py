"""Antennas that are out of step, as when one of two radios has dropped samples."""

from functools import cache

import numpy as np

from ...frames import Array
from ...waveforms.frame import Frame, checked_frame
from ...waveforms.nr.frame import NRFrame
from ..receiver import synchronizer_for
from . import Finding

_FALSE_ALARM = 1e-8  # for each sample. One antenna alone needs a lower threshold than the receiver's.
_AGREEING = 2  # frames that must show a slip of a whole frame or more
_OUTER = 3  # antennas at each end that are tried, which bounds the time for a recording with no frames


def slipped_antennas(samples: Array, frame: Frame) -> Finding | None:
    """Find the frames in `samples`, (count, n_rx), with each antenna alone, and compare their starts.

    Two radios have the outer antennas between them, so the others are tried only if those two disagree. An
    antenna that finds no frame, as in a fade, counts with its neighbours.
    """
    n_rx = samples.shape[1]
    allowed = frame._numerology.prefix if isinstance(frame, NRFrame) else max(checked_frame(frame).spread, 1)
    starts = cache(lambda antenna: _starts(samples[:, antenna : antenna + 1], frame))
    outer = range(min(n_rx // 2, _OUTER)), range(n_rx - 1, n_rx - 1 - min(n_rx // 2, _OUTER), -1)
    first, last = (next((antenna for antenna in side if len(starts(antenna))), None) for side in outer)
    if first is None or last is None:
        return None

    def lags(antenna: int) -> Array:
        """The distance of each of its frames from the nearest of the first antenna's."""
        return np.array([min(row, key=abs) for row in starts(antenna)[:, None] - starts(first)])

    own = lags(last)
    if abs(slip := sorted(own, key=abs)[(len(own) - 1) // 2]) <= allowed:  # the median by size
        return None
    # Weak antennas miss frames, so that the nearest may be another one. Such lags are few, or disagree.
    if abs(slip) >= frame.length - allowed and (len(own) < _AGREEING or np.ptp(own) > allowed):
        return None
    heard = [antenna for antenna in range(n_rx) if len(starts(antenna))]
    shares = np.interp(np.arange(n_rx), heard, [np.median(lags(antenna)) / slip for antenna in heard])
    groups = np.flatnonzero(shares < 0.5), np.flatnonzero(shares >= 0.5)
    # A radio that has dropped samples delivers its frames early.
    late, early = (", ".join(map(str, each)) for each in groups[:: 1 if slip < 0 else -1])
    evidence = f"the antennas {early} have their frames {abs(slip):.0f} samples before the antennas {late}"
    return Finding("slipped_antennas", f"{evidence}, counted from 0", early)


def _starts(samples: Array, frame: Frame) -> Array:
    try:
        batches = synchronizer_for(frame, 1, _FALSE_ALARM).grids(np.ascontiguousarray(samples, np.complex64))
        return np.array([arrival.start for grids in batches for arrival in grids.arrivals])
    except ValueError:  # One antenna is too little for this frame.
        return np.zeros(0)

"""Leaving out the antennas of a radio that drops samples in the middle of a frame.

In later frames, the training shows those antennas as interference. In this one it was still right, and only
the data tell: their errors rise partway through the frame, and stay low with the other antennas alone.
"""

from dataclasses import fields, replace

import numpy as np

from ..frames import Array
from ..grid.estimate import Channels
from ..grid.interference import Interference
from ..waveforms.frame import Frame
from ..waveforms.layout import Band
from .detect import Detected, detect
from .equalizer import Equalizer

_RISE = 4  # times the noise variance at a frame's start. Half of the array costs only a factor of 2.


def detect_on_good_antennas(
    frame: Frame,
    band: Band,
    method: str,
    channels: Channels,
    interference: Interference,
    data: Array,
    offsets: Array,
) -> Detected:
    """`detect`. If a frame's errors rise, it tries the first or last half or three quarters of the array."""

    def with_antennas(frames: slice, antennas: slice) -> Detected:
        own = replace(channels, modes=channels.modes[frames][..., antennas])
        equalizer = Equalizer.amid(method, interference, channels.error_covariance, antennas)
        return detect(frame, band, equalizer, own, data[frames][..., antennas], offsets)

    found, n_rx = with_antennas(slice(None), slice(None)), data.shape[-1]
    counts = {n_rx - n_rx // 2, n_rx - n_rx // 4} - {n_rx}
    for index in np.flatnonzero((found.risen > _RISE).any(1)):
        for antennas in (each for count in counts for each in (slice(count), slice(-count, None))):
            trial = with_antennas(slice(index, index + 1), antennas)
            if 2 * _error(trial.variances[0], band) < _error(found.variances[index], band):
                for field in fields(found):
                    getattr(found, field.name)[index] = getattr(trial, field.name)[0]
    return found


def _error(variances: Array, band: Band) -> float:
    """The mean over the layers' data. No symbol counts as worse than a lost one."""
    pairs = zip(variances, band.places, strict=True)
    return float(np.mean([np.minimum(own[places], 1).mean() for own, places in pairs]))

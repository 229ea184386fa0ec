"""The power over angle and delay of a whole recording, as a picture and as a file."""

import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import peach_mimo as pm
from peach_mimo import checks
from peach_mimo.files.recorder import save_variables
from peach_mimo.frames import Array
from peach_mimo.receiver.result import Result
from peach_mimo.waveforms.layout import carrier_frequencies

from .inputs import Inputs
from .roster import Roster

_VERSION = 1
_ARRAYS, _PICTURES = (".npz", ".mat"), (".png", ".pdf", ".svg")
# The frames that are kept, and the values in all of them, bound the time and the memory.
_MOST_FRAMES, _MOST_VALUES = 256, 2**24


class AngleDelay:
    """Keeps the estimates of frames that are spread evenly over the recording, and writes the `outputs`."""

    def __init__(self, inputs: Inputs, roster: Roster, outputs: Sequence[Path], spacing: float) -> None:
        for path in outputs:
            if path.suffix.lower() not in _ARRAYS + _PICTURES:
                raise ValueError(f"--angle-delay {path} must end in {', '.join(_ARRAYS + _PICTURES)}")
        self._inputs, self._roster, self._outputs = inputs, roster, outputs
        self._spacing = checks.number("--antenna-spacing, in wavelengths,", spacing, 1e-3, 1e3)
        self._shape = inputs.frame.carriers, inputs.source.n_rx, len(roster.columns)
        if outputs:
            checks.fits("a frame's estimates for --angle-delay", int(np.prod(self._shape)))
        self._room = int(np.clip(_MOST_VALUES // max(np.prod(self._shape), 1), 1, _MOST_FRAMES))
        self._channels: list[Array] = []
        self._seen, self._stride = 0, 1  # One in `_stride` of the usable frames is kept.
        self._centre_frequencies: set[float] = set()

    def add(self, result: Result) -> None:
        """Users who are absent count as 0, and so do those whose pilots alone do not fit the frame."""
        frame, seats = result._frame, self._roster.seats(result._frame)
        heard = result.present if frame.symbols else result.decoded
        if not self._outputs or not heard[seats.users].any():
            return
        self._centre_frequencies.add(self._inputs.centre_frequency(result))
        if self._seen % self._stride == 0:
            channel = np.zeros(self._shape, np.complex64)
            by_layer = np.repeat(heard, [each.stop - each.start for each in frame._layers])
            channel[..., seats.columns] = (result._first_channel() * by_layer)[..., seats.layers]
            self._channels.append(channel)
        if len(self._channels) > self._room:
            self._channels, self._stride = self._channels[::2], 2 * self._stride
        self._seen += 1

    def save(self) -> None:
        usable = [each for each in self._channels if np.isfinite(each).all() and each.any()]
        if not usable:
            if self._outputs:
                print("no user was heard, so there is no power over angle and delay", file=sys.stderr)
            return
        centre_frequency, *others = self._centre_frequencies
        if others:
            print(
                "the radio was retuned, and the power over angle and delay mixes all bands", file=sys.stderr
            )
        rate, frequencies = self._inputs.sample_rate, carrier_frequencies(self._inputs.frame)
        power, angles_deg, delays = pm.angle_delay_power(usable, frequencies, antenna_spacing=self._spacing)
        variables = {
            "format": "gr-peach angle delay",
            "version": _VERSION,
            "power": power,
            "axes": "angles,delays,tx",
            "angles_deg": angles_deg,
            "delays": delays / (rate or np.nan),
            "delays_samples": delays,
            "antenna_spacing": self._spacing,
            "sample_rate": rate or np.nan,
            "centre_frequency": np.nan if others else centre_frequency or np.nan,
            "frames": len(usable),
        }
        for path in self._outputs:
            if path.suffix.lower() in _ARRAYS:
                save_variables(path, variables)
            else:
                from .picture import save_angle_delay  # Matplotlib is slow to import.

                save_angle_delay(variables, self._roster, path)

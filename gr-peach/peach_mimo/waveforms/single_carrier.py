"""Single-carrier frames."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..frames import Array
from .cuts import Cuts
from .frame import TrainedFrame, cubic_phase

_MIN_PREAMBLE = 32
_MAX_PREAMBLE = 16384
_WIDEST_OFFSET = 0.065  # cycles a sample: over 25 ppm at 2.45 GHz and 1 MS/s


class SingleCarrierFrame(TrainedFrame):
    """One sample a symbol: a preamble that all users send, then the pilots, then the data.

    pilots           P, (n_tx, n_pilots), power included
    data_length      data symbols in a frame, for each user; with 0 it is pilots only
    preamble_length  samples: an even number from 32 on, since the preamble is one sequence sent twice. It is
                     at most twice the pilots and the data together
    silence          samples of silence after each frame
    modulation       the name of the data's `constellation`, or None if it is not stated
    code_rate        from 0.02 to 0.95, or None for no code. With it and a `modulation`, each user sends one
                     LDPC-coded payload in a frame
    """

    def __init__(
        self,
        pilots: ArrayLike,
        data_length: int,
        preamble_length: int = 64,
        silence: int = 0,
        modulation: str | None = None,
        code_rate: float | None = None,
    ) -> None:
        super().__init__(pilots, data_length, silence, modulation)
        half, odd = divmod(
            checks.integer("preamble_length", preamble_length, _MIN_PREAMBLE, _MAX_PREAMBLE), 2
        )
        if odd or self.n_pilots + self.symbols < half:
            raise ValueError(
                f"preamble_length must be even, and at most twice the {self.n_pilots + self.symbols} symbols "
                f"of pilots and data; it is {preamble_length}"
            )
        self._preamble_length = 2 * half
        self.data_length = self.symbols
        self.length = self._preamble_length + self.n_pilots + self.symbols
        self.sequence = cubic_phase(half)
        self.known = self.repeated = np.zeros(1, int)
        self.training_times = np.arange(self.n_pilots)
        self.data_times = self.n_pilots + np.arange(self.symbols)
        self.training_centres = float(self._preamble_length) + self.training_times
        self.data_centres = float(self._preamble_length) + self.data_times
        self.widest_offset = _WIDEST_OFFSET
        self.check_size(self.n_tx)
        self._set_code_rate(code_rate)

    def _arguments(self) -> dict[str, Any]:
        own = {"data_length": self.data_length, "preamble_length": self._preamble_length}
        return own | super()._arguments()

    def _fill(self, samples: Array, data: Array) -> None:
        start = self._preamble_length
        samples[:, :start] = np.tile(self.sequence, 2)[:, None]
        samples[:, start : start + self.n_pilots] = self.pilots.T
        samples[:, start + self.n_pilots :] = data

    def spectra(self, samples: Array) -> tuple[Array, Array]:
        start = self._preamble_length
        return samples[:, start : start + self.n_pilots, None], samples[:, start + self.n_pilots :, None]

    def received_training(self, cuts: Cuts) -> Array:
        return cuts.rows(self._preamble_length, self.n_pilots)[:, :, None]

    def received_data(self, cuts: Cuts) -> Array:
        return cuts.rows(self.length - self.symbols, self.symbols)[:, :, None]

    def response(self, taps: Array) -> Array:
        return taps[:, :1]

    def __repr__(self) -> str:
        return self._describe(f"{self.data_length} symbols")

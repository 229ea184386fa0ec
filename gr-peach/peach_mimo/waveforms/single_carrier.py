"""Single-carrier frames."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..frames import Array
from .cuts import Cuts
from .frame import TrainedFrame, scrambled

_MAX_PREAMBLE = 16384
_WIDEST_OFFSET = 0.065  # cycles a sample: over 25 ppm at 2.45 GHz and 1 MS/s


class SingleCarrierFrame(TrainedFrame):
    """One sample a symbol: a preamble that all users send, then the pilots, then `data_length` symbols.

    With a `modulation` and a `code_rate`, the frame carries payloads.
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
        half, odd = divmod(checks.integer("preamble_length", preamble_length, 32, _MAX_PREAMBLE), 2)
        if odd or self.n_pilots + self.symbols < half:
            raise ValueError(
                f"preamble_length must be even, and at most twice the {self.n_pilots + self.symbols} symbols "
                f"of pilots and data; it is {preamble_length}"
            )
        self.data_length, self.length = self.symbols, 2 * half + self.n_pilots + self.symbols
        self.sequence, self.known = scrambled(half), np.zeros(1, int)
        self.repeated = self.known
        self.training_times, self.data_times = np.split(
            np.arange(self.n_pilots + self.symbols), [self.n_pilots]
        )
        self.training_centres, self.data_centres = (
            2.0 * half + self.training_times,
            2.0 * half + self.data_times,
        )
        self.widest_offset = _WIDEST_OFFSET
        self.check_size(self.n_tx)
        self._set_code_rate(code_rate)

    def _arguments(self) -> dict[str, Any]:
        return {
            "data_length": self.data_length,
            "preamble_length": 2 * len(self.sequence),
        } | super()._arguments()

    def _fill(self, samples: Array, data: Array) -> None:
        start = 2 * len(self.sequence)
        samples[:, :start] = np.tile(self.sequence, 2)[:, None]
        samples[:, start : start + self.n_pilots] = self.pilots.T
        samples[:, start + self.n_pilots :] = data

    def spectra(self, samples: Array) -> tuple[Array, Array]:
        start = 2 * len(self.sequence)
        return samples[:, start : start + self.n_pilots, None], samples[:, start + self.n_pilots :, None]

    def received_training(self, cuts: Cuts) -> Array:
        return cuts.rows(2 * len(self.sequence), self.n_pilots)[:, :, None]

    def received_data(self, cuts: Cuts) -> Array:
        return cuts.rows(self.length - self.symbols, self.symbols)[:, :, None]

    def response(self, taps: Array) -> Array:
        return taps[:, :1]

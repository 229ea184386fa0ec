"""OFDM frames."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from .. import checks
from ..frames import Array
from .frame import Frame, scrambled

_MAX_FFT = 8192


class OFDMFrame(Frame):
    """Training pairs, then `symbols` OFDM data symbols. The defaults are the carriers of IEEE 802.11a.

    A pair is a prefix of twice the usual length and one symbol sent twice. In pair j, user u sends
    pilots[u, j] · `training`. With `preamble`, one more pair comes first, which all users send alike and
    the receiver searches for. Without it the receiver searches for the training pairs.

    active        the carriers in use, numbered from −fft_size/2; data fills them from the lowest up
    training      a value of magnitude 1 for each active carrier, lowest first
    pilot_tones   active carriers on which all users send `pilot_values` in every data symbol
    """

    def __init__(
        self,
        pilots: ArrayLike,
        symbols: int,
        fft_size: int = 64,
        prefix: int = 16,
        active: Sequence[int] = (*range(-26, 0), *range(1, 27)),
        pilot_tones: Sequence[int] = (-21, -7, 7, 21),
        pilot_values: ArrayLike | None = None,
        training: ArrayLike | None = None,
        preamble: bool = True,
        silence: int = 0,
    ) -> None:
        super().__init__(pilots, symbols, silence)
        self.fft_size = size = checks.integer("fft_size", fft_size, 16, _MAX_FFT)
        self.prefix = self.spread = checks.integer("prefix", prefix, 0, size // 2)
        self.active, tones = _carriers("active", active, size), _carriers("pilot_tones", pilot_tones, size)
        if len(self.active) < 8 or len(tones) >= len(self.active) or not np.isin(tones, self.active).all():
            raise ValueError("active must list at least 8 carriers, and pilot_tones some but not all of them")
        self.carriers, self.occupancy = len(self.active), len(self.active) / size
        self.tones = np.searchsorted(self.active, tones)
        self.payload = np.setdiff1d(np.arange(self.carriers), self.tones)
        self.pilot_values = _unit_values("pilot_values", pilot_values, np.ones(len(tones)))
        chirp = np.exp(1j * np.pi * np.arange(self.carriers) ** 2 / self.carriers)  # It has a low peak power.
        self.training = _unit_values("training", training, chirp)

        pairs, self._preamble = self.n_pilots + bool(preamble), bool(preamble)
        self._data_start = pairs * 2 * (size + self.prefix)
        self.length = self._data_start + self.symbols * (size + self.prefix)
        self.data_length = self.symbols * len(self.payload)
        self.check_size(self.n_tx)
        self.repeated = 2 * self.prefix + 2 * (size + self.prefix) * np.arange(pairs)
        self.known = self.repeated[:1] if preamble else self.repeated
        self.sequence = self._waves((scrambled(self.carriers) if preamble else self.training)[:, None])[:, 0]

    def _waves(self, values: Array) -> Array:
        """(…, carriers, users) to (…, fft_size, users)."""
        grid = np.zeros((*values.shape[:-2], self.fft_size, values.shape[-1]), np.complex64)
        grid[..., self.active, :] = values
        return fft.ifft(grid, axis=-2, norm="ortho", overwrite_x=True)

    def _fill(self, samples: Array, data: Array) -> None:
        size, prefix, frames = self.fft_size, self.prefix, len(data)
        waves = self._waves(self.pilots.T[:, None] * self.training[:, None])
        if self._preamble:
            waves = np.concatenate([np.broadcast_to(self.sequence[:, None], (1, size, self.n_tx)), waves])
        samples[:, : self._data_start] = waves[:, np.arange(-2 * prefix, 2 * size) % size].reshape(
            -1, self.n_tx
        )
        values = np.empty((frames, self.symbols, self.carriers, self.n_tx), np.complex64)
        values[:, :, self.payload] = data.reshape(frames, self.symbols, -1, self.n_tx)
        values[:, :, self.tones] = self.pilot_values[:, None]
        samples[:, self._data_start :] = self._waves(values)[:, :, np.arange(-prefix, size)].reshape(
            frames, -1, self.n_tx
        )

    def demodulate(self, samples: Array) -> tuple[Array, Array]:
        size, prefix, (frames, _, n_rx) = self.fft_size, self.prefix, samples.shape
        pairs = samples[:, : self._data_start].reshape(frames, -1, 2 * (size + prefix), n_rx)[
            :, self._preamble :
        ]
        summed = pairs[:, :, -2 * size : -size] + pairs[:, :, -size:]
        symbols = samples[:, self._data_start :].reshape(frames, -1, size + prefix, n_rx)[:, :, prefix:]
        pilots, data = (
            fft.fft(x.swapaxes(1, 2), axis=1, norm="ortho")[:, self.active] for x in (summed, symbols)
        )
        pilots *= (0.5 / self.training[:, None, None]).astype(np.complex64)
        return pilots, data

    def response(self, taps: Array) -> Array:
        phases = np.exp(-2j * np.pi * np.outer(self.active, np.arange(taps.shape[1])) / self.fft_size)
        flat = phases.astype(np.complex64) @ taps.reshape(*taps.shape[:2], -1)
        return flat.reshape(len(taps), self.carriers, *taps.shape[2:])


def _carriers(name: str, values: Sequence[int], size: int) -> Array:
    carriers = np.array(
        [checks.integer(f"a carrier of {name}", k, -(size // 2), (size - 1) // 2) for k in values], int
    )
    if (np.diff(carriers) <= 0).any():
        raise ValueError(f"{name} must be in ascending order, with no carrier twice")
    return carriers


def _unit_values(name: str, values: ArrayLike | None, default: Array) -> Array:
    result = default.astype(complex) if values is None else checks.constant(name, values)
    if result.shape != default.shape or (np.abs(np.abs(result) - 1) > 0.01).any():
        raise ValueError(f"{name} must be {len(default)} values of magnitude 1, one for each of its carriers")
    return result

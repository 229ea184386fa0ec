"""CP-OFDM as NR times it (TS 38.211, 5.3.1 and 5.4): between a slot's grid and its samples."""

import numpy as np
from scipy import fft

from ... import checks
from ...frames import Array
from .dmrs import SYMBOLS

_FFT_UNIT, _PREFIX_UNITS = 128, 9  # The prefix is 9/128 of a symbol, so an FFT size is a multiple of 128.
_LARGEST_FFT = 8192
_OCCUPANCY = 0.85  # By default, the carriers fill at most this much of the sample rate.
_BASE_KHZ, _SLOTS_AT_BASE = 15, 10  # A radio frame of 10 ms has 10 slots at 15 kHz.
SPACINGS_KHZ = (15, 30, 60)


class Numerology:
    """Carrier k of a grid lies k − carriers / 2 spacings from the centre of the band."""

    def __init__(
        self, spacing_khz: int, carriers: int, fft_size: int | None, carrier_frequency: float
    ) -> None:
        if isinstance(spacing_khz, bool) or spacing_khz not in SPACINGS_KHZ:
            raise ValueError(f"spacing_khz must be 15, 30 or 60, not {spacing_khz!r}")
        usual = max(_FFT_UNIT, 1 << int(carriers / _OCCUPANCY).bit_length())
        self.size = checks.integer(
            "fft_size", usual if fft_size is None else fft_size, carriers, _LARGEST_FFT
        )
        if self.size % _FFT_UNIT:
            raise ValueError(
                f"fft_size must be a multiple of {_FFT_UNIT}, not {self.size}, or NR's prefix is no whole "
                "number of samples; resample to such a rate"
            )
        self._scale = int(spacing_khz) // _BASE_KHZ  # 2^μ
        self.slots, self.sample_rate = _SLOTS_AT_BASE * self._scale, 1e3 * spacing_khz * self.size
        self.prefix = _PREFIX_UNITS * self.size // _FFT_UNIT
        self.bins = np.arange(carriers) - carriers // 2
        self._centre = checks.number("carrier_frequency in Hz", carrier_frequency, 0, 1e12) / self.sample_rate
        if 0 < carrier_frequency < carriers * spacing_khz * 1e3 / 2:
            raise ValueError(
                f"carrier_frequency is in Hz, and {carrier_frequency:g} is too low; 3.5 GHz is 3.5e9"
            )

    def prefixes(self, slot: int) -> Array:
        """The length of each symbol's. The first in every half millisecond is longer."""
        first = (SYMBOLS * slot + np.arange(SYMBOLS)) % (SYMBOLS // 2 * self._scale) == 0
        return self.prefix + first * (self._scale * self.size // _FFT_UNIT)

    def starts(self, slot: int) -> Array:
        """Where each symbol begins in the slot, after its prefix."""
        return self.prefixes(slot).cumsum() + self.size * np.arange(SYMBOLS)

    def length(self, slot: int) -> int:
        """At 60 kHz, odd slots are a little shorter."""
        return int(self.starts(slot)[-1]) + self.size

    def phases(self, slot: int) -> Array:
        """What each symbol is turned by: on the air, the carrier's phase starts afresh with every symbol."""
        earlier_in_subframe = sum(map(self.length, range(slot % self._scale)))
        return np.exp(-2j * np.pi * (self._centre * (earlier_in_subframe + self.starts(slot)) % 1))

    def modulate(self, grid: Array, slot: int) -> Array:
        """(14, carriers, n) to (samples, n)."""
        spectra = np.zeros((SYMBOLS, self.size, grid.shape[2]), np.complex64)
        spectra[:, self.bins] = grid * self.phases(slot)[:, None, None]
        waves = fft.ifft(spectra, axis=1, norm="ortho", overwrite_x=True)
        pairs = zip(waves, self.prefixes(slot), strict=True)
        return np.concatenate([part for wave, prefix in pairs for part in (wave[-prefix:], wave)])

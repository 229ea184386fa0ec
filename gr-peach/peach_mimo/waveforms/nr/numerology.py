"""CP-OFDM as NR times it (TS 38.211, 5.3.1 and 5.4): between a slot's grid and its samples."""

import numpy as np
from scipy import fft

from ... import checks
from ...frames import Array

SYMBOLS = 14  # in a slot with the normal prefix
PRB_CARRIERS = 12  # in a physical resource block
MOST_PRBS = 275  # NR's widest grid
LAST_FIRST_CRB = 2199  # A grid starts at most so many resource blocks above point A (offsetToCarrier).
SFN_PERIOD = 1024  # radio frames, after which their number wraps
LAST_SLOT = 2**58  # for numbers that count on past a radio frame

_FFT_UNIT = 128  # The prefix is 144/2048 = 9/128 of a symbol, so an FFT size is a multiple of this.
_PREFIX_UNITS = 9
_LARGEST_FFT = 8192
_OCCUPANCY = 0.85  # By default, the carriers fill at most this much of the sample rate.
_BASE_KHZ = 15  # The spacing is 2^μ times this.
_SLOTS_AT_BASE = 10  # in a radio frame of 10 ms
SPACINGS_KHZ = (15, 30, 60)


class Numerology:
    """The timing of a slot's symbols. Carrier k of a grid lies k − carriers / 2 spacings from the centre.

    size    of the FFT
    prefix  samples in the usual cyclic prefix
    slots   in a radio frame
    bins    each carrier's place in the FFT, from −carriers / 2
    """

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
        self._slots_in_subframe = int(spacing_khz) // _BASE_KHZ  # 2^μ; a subframe is 1 ms
        self.slots = _SLOTS_AT_BASE * self._slots_in_subframe
        self.sample_rate = 1e3 * spacing_khz * self.size
        self.prefix = _PREFIX_UNITS * self.size // _FFT_UNIT
        self.bins = np.arange(carriers) - carriers // 2
        hertz = checks.number("carrier_frequency in Hz", carrier_frequency, 0, 1e12)
        self._centre = hertz / self.sample_rate  # in cycles a sample
        self._starts = [
            self.prefixes(slot).cumsum() + self.size * np.arange(SYMBOLS)
            for slot in range(self._slots_in_subframe)
        ]
        if 0 < carrier_frequency < carriers * spacing_khz * 1e3 / 2:
            raise ValueError(
                f"carrier_frequency is in Hz, and {carrier_frequency:g} is too low; 3.5 GHz is 3.5e9"
            )

    def prefixes(self, slot: int) -> Array:
        """Each symbol's prefix in samples, (14,). The first in every half millisecond is longer, by 16 κ."""
        in_half_subframe = SYMBOLS // 2 * self._slots_in_subframe
        is_first = (SYMBOLS * slot + np.arange(SYMBOLS)) % in_half_subframe == 0
        extra = self._slots_in_subframe * self.size // _FFT_UNIT  # 16/2048 of a symbol at 15 kHz
        return self.prefix + is_first * extra

    def starts(self, slot: int) -> Array:
        """Where each symbol begins in the slot, after its prefix."""
        return self._starts[slot % self._slots_in_subframe]

    def length(self, slot: int) -> int:
        """Samples in a slot. At 60 kHz, odd slots are a little shorter."""
        return int(self.starts(slot)[-1]) + self.size

    def phases(self, slot: int) -> Array:
        """Each symbol's phase compensation, (14,): exp(−j 2π f₀ t), with t its start in the subframe (5.4).

        On the air, the phase of the carrier f₀ thereby starts afresh with every symbol, after its prefix.
        """
        earlier_in_subframe = sum(map(self.length, range(slot % self._slots_in_subframe)))
        return np.exp(-2j * np.pi * (self._centre * (earlier_in_subframe + self.starts(slot)) % 1))

    def modulate(self, grid: Array, slot: int) -> Array:
        """A slot's grid, (14, carriers, layers), to its samples, (samples, layers)."""
        spectra = np.zeros((SYMBOLS, self.size, grid.shape[2]), np.complex64)
        spectra[:, self.bins] = grid * self.phases(slot)[:, None, None]
        waves = fft.ifft(spectra, axis=1, norm="ortho", overwrite_x=True)
        pairs = zip(waves, self.prefixes(slot), strict=True)
        return np.concatenate([part for wave, prefix in pairs for part in (wave[-prefix:], wave)])

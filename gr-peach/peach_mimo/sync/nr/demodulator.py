"""From the samples of a slot whose timing is known to its grid, without DC and the carrier offset."""

from dataclasses import dataclass, replace

import numpy as np

from ...frames import Array, phasors
from ...kernels.samples import energies
from ...significance import STANDARD_ERRORS, RunningMean, significant
from ...waveforms.nr.frame import NRFrame
from ...waveforms.nr.numerology import SYMBOLS
from ..buffer import SampleBuffer
from ..jamming import limiter
from ..offsets import repetition_offset

_EARLY = 0.4  # of the prefix: how early the FFT's window begins, which leaves the rest for late echoes
_SEARCH_ANTENNAS = 16  # at most, spread over the array, which bounds the time that a search takes
_DC_MEMORY = 32  # slots


@dataclass(frozen=True)
class SlotTiming:
    """Where a slot starts in the stream, its number, and its carrier offset in cycles a sample."""

    start: int
    number: int
    offset: float


class SlotDemodulator:
    """Reads the slots of a `carrier` from a `buffer`.

    early    samples by which each FFT window begins before its symbol
    limiter  against jammers, for the antennas that slots are looked for with; or None
    """

    def __init__(self, carrier: NRFrame, buffer: SampleBuffer) -> None:
        self._numerology, self._buffer, n_rx = carrier._numerology, buffer, buffer.n_rx
        self.early = round(_EARLY * self._numerology.prefix)
        self.limiter: Array | None = None
        self._antennas = slice(0, n_rx, -(-n_rx // _SEARCH_ANTENNAS))
        self._ramp = phasors(2 * np.pi * self._numerology.bins * self.early / self._numerology.size)
        self._offset = RunningMean.unknown(1)
        self._symbol_means = np.zeros((SYMBOLS, n_rx), complex)  # each symbol's running mean,
        self._dc_slots = 0  # over so many slots,
        self._dc = np.zeros(n_rx, np.complex64)  # and their mean, if that is more than chance

    def end(self, timing: SlotTiming, symbols: int) -> int:
        """The position after the FFT window of the last of so many `symbols`."""
        start = self._numerology.starts(timing.number)[symbols - 1]
        return timing.start + int(start) - self.early + self._numerology.size

    def searched(self, first: int, stop: int) -> Array:
        """The samples between two positions, of some antennas, finite, and without DC."""
        samples = self._buffer.window(first, stop)[:, self._antennas]
        mean = np.ones(len(samples), np.complex64) @ samples / len(samples)
        if not np.isfinite(mean).all():
            mean = (samples := np.nan_to_num(samples, posinf=0, neginf=0)).mean(0)
        return (samples.reshape(-1) - np.tile(mean, len(samples))).reshape(samples.shape)  # faster when flat

    def limited(self, values: Array) -> Array:
        return values if self.limiter is None else values @ self.limiter

    def limit_jammers_in(self, timing: SlotTiming, symbols: int) -> None:
        self.limiter = limiter(
            self._buffer.window(timing.start, self.end(timing, symbols))[:, self._antennas]
        )

    def pilots(self, timing: SlotTiming, frame: NRFrame) -> Array:
        """Its DM-RS symbols at the antennas that slots are looked for with, and finite."""
        pilots = self._spectra(timing, frame._dmrs_symbols, self._antennas)
        return pilots if np.isfinite(pilots.sum()) else np.nan_to_num(pilots, posinf=0, neginf=0)

    def grid(self, timing: SlotTiming, symbols: int) -> Array:
        """(14, carriers, n_rx), with zeros after so many `symbols`."""
        spectra = self._spectra(timing, np.arange(symbols), slice(None))
        return spectra if symbols == SYMBOLS else np.pad(spectra, ((0, SYMBOLS - symbols), (0, 0), (0, 0)))

    def _spectra(self, timing: SlotTiming, symbols: Array, antennas: slice) -> Array:
        """Without the phase that NR gives each symbol (TS 38.211, 5.4), and the ramp of an early window."""
        numerology = self._numerology
        firsts = numerology.starts(timing.number)[symbols] - self.early
        gains = numerology.phases(timing.number)[symbols, None].conj().astype(np.complex64) * self._ramp
        cuts = self._buffer.cuts(np.array([timing.start]), np.array([timing.offset]), self._dc[None])
        return cuts.spectra(firsts, numerology.size, numerology.bins, gains)[0][..., antennas]

    def with_fine_offset(self, timing: SlotTiming, frame: NRFrame, symbols: int) -> tuple[SlotTiming, float]:
        """Take in what a slot's prefixes show: the offset nearest to its rough one that agrees with them.

        The second result is the share of the samples' power that repeats. The limiter turns a strong user
        down too, so where the samples agree with and without it, the clearer measurement counts.
        """
        size, prefix = self._numerology.size, self._numerology.prefix
        samples = self.searched(timing.start, self.end(timing, symbols))
        places = np.subtract.outer(self._numerology.starts(timing.number)[:symbols], 1 + np.arange(prefix))
        places = places[(places + size < len(samples)) & (places >= size // 2)]
        pairs = samples[np.add.outer([[0, size], [-size // 2, size // 2]], places)]
        # In a narrow band, neighbouring samples are alike, and so are worth fewer.
        given = timing.offset, size, size / _pilot_carriers(frame)
        offset, variance, share = _prefix_offset(pairs, *given)
        if self.limiter is not None:
            limited, limited_variance, _ = _prefix_offset(self.limited(pairs), *given)
            if not (variance < limited_variance > (offset - limited) ** 2 / STANDARD_ERRORS**2):
                offset, variance = limited, limited_variance
        self._offset = self._offset.updated(offset, variance)
        return replace(timing, offset=float(self._offset.significant()[0])), share

    def update_dc(self, timing: SlotTiming, frame: NRFrame, symbols: int) -> None:
        """A running mean for DC. Data on the centre carrier has a mean too, which DC must stand out from.

        That of random data falls with each slot. Padding is the same in every slot, so its mean stays. But it
        differs from symbol to symbol, and DC does not, so the spread of the symbols' means bounds it.
        """
        samples, means = (
            self._buffer.window(timing.start, self.end(timing, symbols)),
            self._symbol_means[:symbols],
        )
        by_symbol = samples[: len(samples) // symbols * symbols].reshape(symbols, -1, samples.shape[1])
        new_means = np.ones(by_symbol.shape[1], np.complex64) @ by_symbol / by_symbol.shape[1]
        power = np.mean(np.abs(samples[:: self._numerology.prefix]).astype(float) ** 2)
        if not np.isfinite(new_means).all():
            return
        chance_variance = power / (symbols * _pilot_carriers(frame))  # of one slot's mean
        change = np.mean(np.abs(new_means.mean(0) - means.mean(0)) ** 2)
        self._dc_slots = self._dc_slots + 1 if change < STANDARD_ERRORS**2 * chance_variance else 1
        averaged = min(self._dc_slots, _DC_MEMORY)
        means += (new_means - means) / averaged
        variance = max(chance_variance / averaged, means.var(0).mean() / symbols)
        stands_out = np.mean(np.abs(means.mean(0)) ** 2) > STANDARD_ERRORS**2 * variance
        self._dc = (means.mean(0) * stands_out).astype(np.complex64)


def _prefix_offset(pairs: Array, rough: float, size: int, oversampling: float) -> tuple[float, float, float]:
    """The offset nearest to a `rough` one, its variance, and the share of the power that repeats.

    `pairs` is (2, 2, samples, n_rx): y(n) and y(n + N) for the FFT size N, in the prefixes and then in the
    middle of the symbols. The phase of y(n + N) y*(n) in the prefixes shows the offset (van de Beek, Sandell
    and Börjesson, 1997). A spur or DC repeats everywhere, so where the middle shows one, it is taken off.
    """
    products, in_the_middle = np.einsum("kna,kna->kn", pairs[:, 1], pairs[:, 0].conj(), dtype=complex)
    spur = significant(in_the_middle.mean(), in_the_middle.var() * oversampling / len(products) / 2)
    offset, variance = repetition_offset(products := products - in_the_middle * bool(spur), size)
    share = 2 * abs(products.sum()) / (energies(pairs[:1])[0] or 1)
    return offset + np.round((rough - offset) * size) / size, variance * oversampling, float(share)


def _pilot_carriers(frame: NRFrame) -> int:
    return max(np.count_nonzero(frame._covers.any((0, 2))), 1)

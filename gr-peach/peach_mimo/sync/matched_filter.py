"""The normalized matched filter of `preamble.py` at every position of a stream, by overlap-save."""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from ..frames import Array
from ..kernels import fourier, parallel
from ..kernels.matching import cross_spectra, load_blocks, weighted_powers

_BLOCK_SEGMENTS = 8  # the length of an FFT block, of which overlap-save wastes one segment
_SHARED_VALUES = 2**18  # the filters' outputs over all antennas, in one thread's share
_KEPT_SETS = 8  # of filters. A drifting offset asks for ever more.

Hypothesis = tuple[float, float]  # a carrier offset in cycles a sample, and a delay in samples


class MatchedFilter:
    """For a known `sequence` s, and the samples y of its length from some position on at one antenna:

    ρ = |sᴴ y|² / (‖s‖² ‖y‖²).

    Each block of the FFT first has its mean taken out, so that DC does not hide the sequence.
    """

    def __init__(self, sequence: Array) -> None:
        self._template = sequence / np.linalg.norm(sequence)
        self._length = fft.next_fast_len(_BLOCK_SEGMENTS * len(sequence))
        self._responses: dict[tuple[Hypothesis, ...], Array] = {}

    def expected(self, offset: float, delay: float) -> Array:
        """The sequence at unit energy, as it would arrive with this carrier offset and delay."""
        size = len(self._template)
        delayed = fft.ifft(fft.fft(self._template) * np.exp(-2j * np.pi * fft.fftfreq(size) * delay))
        return delayed * np.exp(2j * np.pi * offset * np.arange(size))

    def __call__(self, samples: Array, hypotheses: Sequence[Hypothesis]) -> Array:
        """The antennas' mean ρ, (hypotheses, positions), wherever the sequence fits into (samples, n_rx)."""
        samples, responses = np.ascontiguousarray(samples), self._frequency_responses(tuple(hypotheses))
        positions, hop = len(samples) - len(self._template) + 1, self._length - len(self._template)
        n_rx = samples.shape[1]
        parts = parallel.slices(
            -(-positions // hop), _SHARED_VALUES // (len(hypotheses) * n_rx * self._length)
        )
        sums = parallel.each(
            lambda part: self._sums(samples[part.start * hop :], part.stop - part.start, responses), parts
        )
        return np.concatenate(sums, 1).reshape(len(hypotheses), -1)[:, :positions] * np.float32(1 / n_rx)

    def _sums(self, samples: Array, blocks: int, responses: Array) -> Array:
        """Σ ρ over the antennas for the first `blocks` of the samples: (hypotheses, blocks, hop)."""
        n_rx, length, hop = samples.shape[1], self._length, self._length - len(self._template)
        spectra = np.empty((blocks, n_rx, length), np.complex64)
        weights = np.empty((blocks, n_rx, hop), np.float32)
        fourier.transform(
            (blocks, n_rx, length),
            lambda part, buffer: load_blocks(samples[part.start * hop :], buffer, weights[part]),
            spectra.__setitem__,
            axis=2,
        )
        sums = np.empty((len(responses), blocks, hop), np.float32)
        fourier.transform(
            (blocks * len(responses), n_rx, length),
            lambda part, buffer: cross_spectra(spectra, responses, part.start, buffer),
            lambda part, correlations: weighted_powers(correlations, weights, part.start, sums),
            axis=2,
        )
        return sums

    def _frequency_responses(self, hypotheses: tuple[Hypothesis, ...]) -> Array:
        """(hypotheses, the FFT's length), with the scaling of the inverse FFT."""
        if hypotheses not in self._responses:
            if len(self._responses) >= _KEPT_SETS:
                self._responses.clear()
            spectra = fft.fft([self.expected(*each) for each in hypotheses], self._length, norm="forward")
            self._responses[hypotheses] = spectra.astype(np.complex64)
        return self._responses[hypotheses]

"""Finding a known preamble in the samples of many antennas, at an unknown carrier offset.

For each antenna and each known segment, ρ is the share of the segment's energy that lies along the known
sequence. The score is the mean of all ρ, so no antenna's gain matters. Where the frame allows for echoes, it
is summed over a few delays. A position passes in two steps:

1. A threshold for noise that is independent between antennas, which nearly all samples fail.
2. A bound that holds however the antennas are correlated, as they are when data or a jammer is on the air.

A jammer can keep a frame from both. A limiter then helps it through the first, and a beam test takes
the place of the second.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.ndimage import minimum_filter1d

from .. import checks
from ..frames import Array, adjoint
from ..model.rounding import toeplitz_view
from ..waveforms.frame import TrainedFrame
from .jamming import BeamTest, nulling_limiter

_SLOPES = 1 / (1 + np.geomspace(300, 0.01, 24))  # where the Chernoff bound is tried
_OFFSET_STEPS = 3  # tried for each cycle over a segment. The worst offset between two then loses 0.4 dB.
_MOST_OFFSETS = 32  # on each side of 0
_ROUNDING = 1e-9  # of the loudest power nearby
_LEVEL_BITS = 40  # Samples are scaled to a peak of 2⁴⁰, so that single precision holds their squares.
_REPEATED, _STANDARD_ERRORS = 0.8, 2  # The halves of training are alike by this share of its score, or more.
_SLACK = 10  # for each segment, between the chance of their mean and the product of theirs
_GATE = 1e-4  # Through a limiter, so many positions may reach the later steps by chance.


@dataclass(frozen=True, eq=False)
class Tuning:
    """How to listen: at a carrier `offset` and a `delay` below one sample, and through a `limiter`."""

    offset: float
    delay: float = 0.0
    limiter: Array | None = None


class Detector:
    """Scores start positions. `false_alarm` bounds the chance that one position without a frame passes.

    The first tuning that is tried, all that are searched, and the beam test each get a third of that chance.
    """

    def __init__(self, frame: TrainedFrame, n_rx: int, false_alarm: float) -> None:
        self._false_alarm = checks.number("false_alarm", false_alarm, 1e-30, 0.1) / 3
        self._has_preamble = frame.has_preamble
        self.size = size = len(frame.sequence)
        self.segments = np.add.outer(frame.known, [0, size]).ravel()
        self._template = frame.sequence / np.linalg.norm(frame.sequence)
        self._spectra: dict[tuple[float, float], Array] = {}
        self._block = fft.next_fast_len(8 * size)
        self.delays = frame.spread // 2 + 1
        self.span = int(self.segments[-1]) + size + self.delays - 1  # the samples behind one score
        self.step = 1 / (_OFFSET_STEPS * size)
        side = round(offset_reach(frame) / self.step)
        # With no echoes to sum over, a frame halfway between two samples would lose 4 dB.
        delays = (0.0,) if frame.spread else (0.0, 0.5)
        self._searched = [(step * self.step, delay) for delay in delays for step in range(-side, side + 1)]
        self._tries = 2 * len(self._searched)  # with a limiter, and without
        # A signal that fills only the preamble's band has fewer dimensions to be random in.
        self._background = 1 / (size * frame.occupancy)
        self.background = self.delays * self._background  # the mean score of noise
        autocorrelation = np.correlate(self._template, self._template, "full")[size - 1 :][: self.delays]
        self._delay_powers = (
            np.maximum(np.linalg.eigvalsh(toeplitz_view(autocorrelation)), 0) * self._background
        )
        count = len(self.segments)
        independent, alike = (np.full(k, 1 / k) for k in (count * n_rx, count))
        self.threshold, self._certain = self._bound(independent, 1), self._bound(alike, self._tries)
        # That bound ignores that ρ ends at 1, which matters for a short sequence. Of N dimensions, chance
        # comes
        # within ε of 1 with the probability ε^(N − 1) in each segment.
        chance = self._false_alarm / (self._tries * self.delays * _SLACK**count)
        self._certain_path = 1 - chance ** (1 / (count * (size * frame.occupancy - 1)))
        self._handicap = self._bound(independent, self._tries) - self.threshold
        gate = self._bound(independent, self._false_alarm / _GATE)
        self.head_start = max(self.threshold - gate, 0) * frame.has_preamble
        self._beam_test = BeamTest(
            n_rx, size * frame.occupancy, self._false_alarm / (self._tries * self.delays)
        )

    def _bound(self, shares: Array, tries: float) -> float:
        """The score that chance reaches in `tries` at the allowed rate, given the spatial eigenvalues'
        `shares`.

        The score is then a weighted sum of ratios whose tails are lighter than exponential. This is the
        Chernoff bound for exponential ones.
        """
        weights = np.outer(shares, self._delay_powers).ravel()
        slopes = _SLOPES / weights.max()
        generating = -np.log1p(-np.outer(slopes, weights)).sum(1)
        return float(((generating - np.log(self._false_alarm / tries)) / slopes).min())

    def scores(self, samples: Array, tuning: Tuning, search: bool = False) -> tuple[Array, Array]:
        """The score, and its (offset, delay), at each position where a span fits into (samples, n_rx).

        With `search`, it is the best of the tuning's own and, less a handicap, all others. A spur scores
        alike at all positions, and so each score is then taken over the lowest of the `size` before it.
        """
        spectra, inverse_energies = self._blocks(_limited(samples, tuning.limiter))
        count = len(samples) - self.span + self.delays
        own = tuning.offset, tuning.delay
        best = np.zeros(count - self.delays + 1, np.float32)
        found_at = np.tile(own, (len(best), 1))
        for index, tried in enumerate([own, *self._searched] if search else [own]):
            correlations = fft.ifft(spectra * self._matched_filter(*tried), overwrite_x=True)
            matches = np.einsum(
                "abn,abn->bn", _power(correlations[..., : -self.size]), inverse_energies
            ).ravel()
            paths = np.mean([matches[start : start + count] for start in self.segments], 0)
            scores = window_sums(paths, self.delays) - (self._handicap if index else 0)
            if search and self._has_preamble:
                floors = minimum_filter1d(scores, self.size, origin=(self.size - 1) // 2)
                # What a limiter leaves may also score less than noise, as a spur outside the band does.
                scores -= np.maximum(floors - self.background, 0 if tuning.limiter is None else -np.inf)
            found_at[scores > best] = tried
            np.maximum(best, scores, out=best)
        return best, found_at

    def _turned(self, offset: float, delay: float) -> Array:
        delayed = fft.ifft(fft.fft(self._template) * np.exp(-2j * np.pi * fft.fftfreq(self.size) * delay))
        return delayed * np.exp(2j * np.pi * offset * np.arange(self.size))

    def _matched_filter(self, offset: float, delay: float) -> Array:
        if len(self._spectra) > 2 * len(self._searched):
            self._spectra.clear()
        if (offset, delay) not in self._spectra:
            spectrum = fft.fft(self._turned(offset, delay), self._block)
            self._spectra[offset, delay] = spectrum.conj().astype(np.complex64)
        return self._spectra[offset, delay]

    def _blocks(self, samples: Array) -> tuple[Array, Array]:
        """For overlap-save: the blocks' spectra, and one over n_rx times the energy of each segment."""
        size, (length, n_rx) = self.size, samples.shape
        count, hop = length - size + 1, self._block - size
        padded = np.zeros((n_rx, -(-count // hop) * hop + size), np.complex64)
        padded[:, :length] = samples.T
        parts = padded.view(np.float32)
        if not np.isfinite(peak := max(parts.max(), -parts.min())):
            parts[~np.isfinite(parts)] = 0
            peak = max(parts.max(), -parts.min())
        parts *= np.float32(2.0 ** -np.clip(np.frexp(peak)[1] - _LEVEL_BITS, -120, 120))

        energies = window_sums(_power(padded), size)[:, :-1].reshape(n_rx, -1, hop)
        # The FFT spreads the rounding of a block's loudest samples over all of it, silence included.
        loudest = energies.max(2, keepdims=True)
        energies += _ROUNDING * loudest + np.float32(1e-30)
        energies *= n_rx
        return fft.fft(sliding_window_view(padded, self._block, 1)[:, ::hop]), np.reciprocal(
            energies, out=energies
        )

    def _windows(self, samples: Array, tuning: Tuning) -> Array:
        """The known segments from the start of `samples`, (segments, size, n_rx), each at unit energy."""
        windows = _limited(samples[np.add.outer(self.segments, np.arange(self.size))], tuning.limiter)
        windows = np.nan_to_num(windows.astype(complex), posinf=0, neginf=0)
        return windows / np.maximum(np.linalg.norm(windows, axis=1, keepdims=True), np.finfo(float).tiny)

    def repetition(self, samples: Array, tuning: Tuning) -> float:
        """How alike the two halves of each pair are, from 0 to 1."""
        windows = self._windows(samples, tuning)
        return float(2 * abs(np.vdot(windows[::2], windows[1::2])) / (len(windows) * windows.shape[2]))

    def _paths(self, samples: Array, tuning: Tuning) -> Array:
        """The mean ρ of the antennas, (delays, segments)."""
        turned = self._turned(tuning.offset, tuning.delay).conj()
        return np.array(
            [_power(turned @ self._windows(samples[at:], tuning)).mean(1) for at in range(self.delays)]
        )

    def _weaker_half(self, samples: Array, tuning: Tuning) -> float:
        """The score of the pairs' first or second halves alone, whichever is less, above the background."""
        return float(self._paths(samples, tuning).sum(0).reshape(-1, 2).mean(0).min()) - self.background

    def margin(self, samples: Array, tuning: Tuning, score: float, searched: bool) -> float:
        """By what factor the `score` of the position at the start of `samples` is beyond chance."""
        windows = self._windows(samples, tuning)
        count, _, n_rx = windows.shape
        # Single symbols like the training, such as 802.11n sends later, are not the training twice.
        expected = _REPEATED * (score - self.background) - _STANDARD_ERRORS / (windows.size / 2) ** 0.5
        if not self._has_preamble and (
            self.repetition(samples, tuning) < expected or self._weaker_half(samples, tuning) < expected / 2
        ):
            return 0.0
        if score >= self._certain:
            return score / self._certain
        gram = adjoint(windows) @ windows if n_rx < self.size else windows @ adjoint(windows)
        shares = np.maximum(np.linalg.eigvalsh(gram).ravel() / (count * n_rx), 0)
        if not shares.any():
            return 0.0
        margin = score / self._bound(shares, self._tries if searched else 1)
        if margin < 1 and score > self._certain_path:
            return max(margin, self._paths(samples, tuning).mean(1).max() / self._certain_path)
        return margin

    def through_a_beam(self, samples: Array, tuning: Tuning) -> Tuning | None:
        """If some beam hears the preamble at the start of `samples`: the tuning that nulls the rest."""
        if not self._has_preamble:
            return None
        # Within a pair the sequence is cyclic, so one window serves all delays.
        windows = self._windows(samples[self.delays // 2 :], Tuning(tuning.offset))
        delays = tuning.delay + np.arange(0, self.delays - 0.5, 0.5) - self.delays // 2
        sequences = np.transpose([self._turned(tuning.offset, delay) for delay in delays])
        if self._beam_test.margin(windows, sequences) < 1:
            return None
        unscaled = samples[np.add.outer(self.segments + self.delays // 2, np.arange(self.size))]
        nulling = nulling_limiter(unscaled, sequences)
        return tuning if nulling is None else Tuning(tuning.offset, tuning.delay, nulling)


def offset_reach(frame: TrainedFrame) -> float:
    """The largest carrier offset that is searched, in cycles a sample."""
    return min(frame.widest_offset, _MOST_OFFSETS / (_OFFSET_STEPS * len(frame.sequence)))


def _limited(samples: Array, matrix: Array | None) -> Array:
    return samples if matrix is None else samples @ matrix


def _power(values: Array) -> Array:
    power = np.abs(values)
    return np.square(power, out=power)


def window_sums(values: Array, size: int) -> Array:
    """Sums of `size` neighbours along the last axis, by doubling: a running sum loses quiet stretches."""
    count, total, done, width = values.shape[-1] - size + 1, None, 0, 1
    while done < size:
        if size & width:
            part = values[..., done : done + count]
            total, done = part if total is None else total + part, done + width
        if done < size:
            values, width = values[..., :-width] + values[..., width:], 2 * width
    assert total is not None
    return total

"""Finding a known preamble in the samples of many antennas, at an unknown carrier offset.

The preamble is a sequence s, sent in several *segments*. For the samples y of one segment at one antenna,
the normalized matched filter is

    ρ = |sᴴ y|² / (‖s‖² ‖y‖²),   from 0 to 1.

DC is taken out of y first.

The *score* of a position is the mean of ρ over the antennas and segments, so no antenna's gain matters.
Where the frame allows for echoes, that mean is summed over a few delays. Noise that fills N dimensions of a
segment gives ρ the distribution Beta(1, N − 1) at any level, and so the false-alarm rate is constant.

A position is taken for a frame in two steps, which `search.py` calls:

1. Its score passes `threshold`, which is set for noise that is independent between antennas. This is cheap,
   and nearly all positions fail it.
2. Its `margin` is 1 or more: the score also passes a threshold for the correlation that the antennas show
   there. They are correlated when data or a jammer is on the air, and chance then scores higher.

A jammer can keep a frame from passing either. A spatial limiter then helps it through the first step, and
a beam test takes the place of the second. Both are in `jamming.py`.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from .. import checks
from ..frames import Array, adjoint, vdot
from ..model.rounding import toeplitz_view
from ..significance import STANDARD_ERRORS
from ..waveforms.frame import TrainedFrame
from .jamming import BeamTest, nulling_limiter
from .matched_filter import Hypothesis, MatchedFilter

_CHERNOFF_GRID = 1 / (1 + np.geomspace(300, 0.01, 24))  # values of θ · max w, which must lie in (0, 1)
_OFFSET_STEPS = 3  # tried for each cycle over a segment. The worst offset between two then loses 0.4 dB.
_MOST_OFFSETS = 32  # on each side of 0, which bounds the time that a search takes
_MEAN_OVER_PRODUCT = 10  # per segment: how much likelier a high mean of ρ may be than all ρ being as high
_HIGHEST_SCORE = 0.9  # that a frame reaches at 15 dB, with the worst offset between two that are searched
_LIMITED_PASS_RATE = 1e-4  # Through a limiter, this share of positions may reach the second step by chance.


@dataclass(frozen=True, eq=False)
class Tuning:
    """One hypothesis of the search: how the samples are corrected before they are matched."""

    offset: float  # of the carrier, in cycles a sample
    delay: float = 0.0  # a fraction of a sample
    limiter: Array | None = None  # (n_rx, n_rx), applied across the antennas


class Detector:
    """Scores start positions. `false_alarm` bounds the chance that one position without a frame passes.

    The first tuning that is tried, all that are searched, and the beam test each get a third of that chance.

    size           samples in a segment
    segments       where each segment starts in the frame; they come in pairs
    delays         how many delays a score is summed over
    span           how many samples lie behind one score
    offset_step    between the searched carrier offsets, in cycles a sample
    noise_score    the mean score of noise
    threshold      the score that passes the first step
    weakest        the least that a frame must add to the score of noise
    limiter_bonus  what a search may add to scores through a limiter, so that more reach the beam test
    """

    def __init__(self, frame: TrainedFrame, n_rx: int, false_alarm: float) -> None:
        self._false_alarm = checks.number("false_alarm", false_alarm, 1e-30, 0.1) / 3
        self._has_preamble = frame.has_preamble
        self.size = size = len(frame.sequence)
        self.segments = np.add.outer(frame.known, [0, size]).ravel()
        self.delays = frame.spread // 2 + 1
        self.span = int(self.segments[-1]) + size + self.delays - 1
        self._filter = MatchedFilter(frame.sequence)

        self.offset_step = 1 / (_OFFSET_STEPS * size)
        side = round(offset_reach(frame) / self.offset_step)
        # With no echoes to sum over, a frame halfway between two samples would lose 4 dB.
        fractions = (0.0,) if frame.spread else (0.0, 0.5)
        offsets = [step * self.offset_step for step in range(-side, side + 1)]
        self._search_grid = [(offset, fraction) for fraction in fractions for offset in offsets]
        self._hypotheses = 2 * len(self._search_grid)  # with a limiter, and without

        # A signal that fills only the preamble's band has fewer dimensions to be random in.
        self._set_thresholds(n_rx, dimensions=size * frame.occupancy)

    def _set_thresholds(self, n_rx: int, dimensions: float) -> None:
        mean_rho = 1 / dimensions
        self.noise_score = self.delays * mean_rho
        # The matched filter's outputs at neighbouring delays are correlated as the sequence is.
        template = self._filter.expected(0, 0)
        autocorrelation = np.correlate(template, template, "full")[self.size - 1 :]
        eigenvalues = np.linalg.eigvalsh(toeplitz_view(autocorrelation[: self.delays]))
        self._delay_eigenvalues = np.maximum(eigenvalues, 0) * mean_rho

        segments = len(self.segments)
        independent = np.full(segments * n_rx, 1 / (segments * n_rx))
        fully_correlated = np.full(segments, 1 / segments)
        self.threshold = self._chernoff_threshold(independent, 1)
        self._search_penalty = self._chernoff_threshold(independent, self._hypotheses) - self.threshold
        self._worst_case_threshold = self._chernoff_threshold(fully_correlated, self._hypotheses)
        lenient = self._chernoff_threshold(independent, self._false_alarm / _LIMITED_PASS_RATE)
        self.limiter_bonus = max(self.threshold - lenient, 0) * self._has_preamble

        # Chernoff's bound ignores that ρ ends at 1, which matters for a short sequence. So one delay whose ρ
        # is near 1 passes too: in each segment, chance comes within ε of 1 with the probability ε^(N − 1).
        chance = self._false_alarm / (self._hypotheses * self.delays * _MEAN_OVER_PRODUCT**segments)
        self._single_path_threshold = 1 - chance ** (1 / (segments * (dimensions - 1)))
        if self.threshold + self._search_penalty > _HIGHEST_SCORE:
            if self._single_path_threshold > _HIGHEST_SCORE:
                raise ValueError(
                    f"at a false_alarm of {3 * self._false_alarm:g}, this frame's preamble cannot be told "
                    f"from noise with n_rx = {n_rx}; give it a longer preamble or more carriers, or raise "
                    "false_alarm"
                )
            self.threshold, self._search_penalty = min(self.threshold, self._single_path_threshold), 0.0
        self.weakest = self.threshold + self._search_penalty - self.noise_score
        self._beam_test = BeamTest(n_rx, dimensions, self._false_alarm / (self._hypotheses * self.delays))

    def _chernoff_threshold(self, spatial_eigenvalues: Array, hypotheses: float) -> float:
        """The score that chance reaches, under any of so many `hypotheses`, at the allowed false-alarm rate.

        Without a frame the score is about Σ wᵢ Eᵢ, with independent Eᵢ of mean 1 whose tails are lighter than
        exponential. The weights w are the products of the `spatial_eigenvalues`, which sum to 1, with those
        over the delays. For any 0 < θ < 1 / max w, Chernoff's bound (1952) is

            P(score > t) ≤ exp(−θ t) / Π (1 − θ wᵢ).

        It is set to false_alarm / hypotheses and solved for t, and the lowest t over a grid of θ is returned.
        """
        weights = np.outer(spatial_eigenvalues, self._delay_eigenvalues).ravel()
        thetas = _CHERNOFF_GRID / weights.max()
        log_moments = -np.log1p(-np.outer(thetas, weights)).sum(1)
        return float(((log_moments - np.log(self._false_alarm / hypotheses)) / thetas).min())

    def scores(self, samples: Array, tuning: Tuning) -> Array:
        """The score at each position where a span fits into (samples, n_rx)."""
        return self._scores(_limited(samples, tuning.limiter), [(tuning.offset, tuning.delay)])[0]

    def search(self, samples: Array, tuning: Tuning) -> tuple[Array, Array]:
        """The best scores under the tuning's own offset and delay and all on the grid; and those, (count, 2).

        The grid's pay a penalty for being many, so that one `threshold` serves all.
        """
        tried = [(tuning.offset, tuning.delay), *self._search_grid]
        scores = self._scores(_limited(samples, tuning.limiter), tried)
        scores[1:] -= self._search_penalty
        if self._has_preamble:
            scores -= self._spur_scores(scores, tuning)
        best, which = scores.max(0), np.zeros(scores.shape[1], int)
        hopeful = np.flatnonzero(best >= self.threshold - self.limiter_bonus)  # The others are never asked.
        which[hopeful] = scores[:, hopeful].argmax(0)
        return np.maximum(best, 0), np.array(tried).take(which, 0)

    def _scores(self, samples: Array, hypotheses: list[Hypothesis]) -> Array:
        """(hypotheses, positions)."""
        rho, count = self._filter(samples, hypotheses), len(samples) - self.span + self.delays
        summed = reduce(np.add, (rho[:, start : start + count] for start in self.segments))
        return _window_sums(summed, self.delays) * np.float32(1 / len(self.segments))

    def _spur_scores(self, scores: Array, tuning: Tuning) -> Array:
        """What a spur adds. It scores alike everywhere, so it shows in the lowest of the last `size`."""
        padded = np.concatenate([scores[:, :1].repeat(self.size - 1, 1), scores], 1)
        excess = window_extremes(padded, self.size, np.minimum) - np.float32(self.noise_score)
        # What a limiter leaves may also score less than noise, as a spur outside the band does.
        return np.maximum(excess, 0) if tuning.limiter is None else excess

    def _unit_segments(self, samples: Array, tuning: Tuning) -> Array:
        """Those of the position at the start of `samples`, (segments, size, n_rx), each at unit energy."""
        windows = _limited(samples[np.add.outer(self.segments, np.arange(self.size))], tuning.limiter)
        windows = np.nan_to_num(windows.astype(complex), posinf=0, neginf=0)
        windows -= windows.mean(1, keepdims=True)
        return windows / np.maximum(np.linalg.norm(windows, axis=1, keepdims=True), np.finfo(float).tiny)

    def repetition(self, samples: Array, tuning: Tuning) -> float:
        """The correlation coefficient between the two segments of each pair, from 0 to 1."""
        windows = self._unit_segments(samples, tuning)
        return float(2 * abs(vdot(windows[::2], windows[1::2])) / (len(windows) * windows.shape[2]))

    def rho(self, samples: Array, tuning: Tuning) -> Array:
        """ρ for the position at the start of `samples`: (delays, segments, n_rx)."""
        matched = self._filter.expected(tuning.offset, tuning.delay).conj()
        by_delay = (self._unit_segments(samples[delay:], tuning) for delay in range(self.delays))
        return np.array([np.abs(matched @ windows) ** 2 for windows in by_delay])

    def _is_sent_twice(self, samples: Array, tuning: Tuning) -> bool:
        """Whether the weaker segment of the pairs has at least half the other's strength, within its error.

        A single symbol like the training, such as 802.11n sends later in a packet, also scores well.
        """
        rho = self.rho(samples, tuning).sum(0)
        lower, higher = np.sort(rho.reshape(-1, 2, rho.shape[1]).mean((0, 2)))
        standard_error = max(1 - higher, 0) * (4 * higher / (self.size * rho.size)) ** 0.5
        return 2 * (lower - self.noise_score) >= higher - self.noise_score - STANDARD_ERRORS * standard_error

    def margin(self, samples: Array, tuning: Tuning, score: float, searched: bool) -> float:
        """The second step: the `score` of the position at the start of `samples`, over its threshold.

        A tuning that was `searched` is the best of many, and so has a higher threshold.
        """
        segments, n_rx = len(self.segments), samples.shape[1]
        if not self._has_preamble and not self._is_sent_twice(samples, tuning):
            return 0.0
        if score >= self._worst_case_threshold:  # That spares the eigenvalues.
            return score / self._worst_case_threshold
        windows = self._unit_segments(samples, tuning)
        gram = adjoint(windows) @ windows if n_rx < self.size else windows @ adjoint(windows)
        spatial_eigenvalues = np.maximum(np.linalg.eigvalsh(gram).ravel() / (segments * n_rx), 0)
        if not spatial_eigenvalues.any():
            return 0.0
        margin = score / self._chernoff_threshold(spatial_eigenvalues, self._hypotheses if searched else 1)
        if margin < 1 and score > self._single_path_threshold:
            strongest_path = self.rho(samples, tuning).mean((1, 2)).max()
            return max(margin, strongest_path / self._single_path_threshold)
        return margin

    def through_a_beam(self, samples: Array, tuning: Tuning) -> Tuning | None:
        """If some beam hears the preamble at the start of `samples`: the tuning that nulls the rest."""
        if not self._has_preamble:
            return None
        # Within a pair the sequence is cyclic, so one window, at the middle delay, serves all delays.
        middle = self.delays // 2
        windows = self._unit_segments(samples[middle:], Tuning(tuning.offset))
        delays = tuning.delay + np.arange(0, self.delays - 0.5, 0.5) - middle
        sequences = np.transpose([self._filter.expected(tuning.offset, delay) for delay in delays])
        if self._beam_test.margin(windows, sequences) < 1:
            return None
        unscaled = samples[np.add.outer(self.segments + middle, np.arange(self.size))]
        nulling = nulling_limiter(unscaled, sequences)
        return tuning if nulling is None else Tuning(tuning.offset, tuning.delay, nulling)


def offset_reach(frame: TrainedFrame) -> float:
    """The largest carrier offset that is searched, in cycles a sample."""
    return min(frame.widest_offset, _MOST_OFFSETS / (_OFFSET_STEPS * len(frame.sequence)))


def _limited(samples: Array, limiter: Array | None) -> Array:
    return samples if limiter is None else samples @ limiter


def window_extremes(values: Array, size: int, extreme: np.ufunc) -> Array:
    """The `extreme`, `np.minimum` or `np.maximum`, of `size` neighbours along the last axis, by doubling."""
    width = 1
    while step := min(width, size - width):
        values, width = extreme(values[..., :-step], values[..., step:]), width + step
    return values


def _window_sums(values: Array, size: int) -> Array:
    """Sums of `size` neighbours along the last axis.

    A running sum would lose a quiet stretch in the rounding of a loud one. So sums of 1, 2, 4, … neighbours
    are built by doubling, and one of them is added for each bit that is set in `size`.
    """
    count = values.shape[-1] - size + 1
    total, summed, width = None, 0, 1
    while summed < size:
        if size & width:
            part = values[..., summed : summed + count]
            total = part if total is None else total + part
            summed += width
        if summed < size:
            values = values[..., :-width] + values[..., width:]
            width *= 2
    assert total is not None
    return total

"""Telling quickly, for a batch of frames, which are as the last one that was measured.

Measuring a frame takes longer than decoding it. So most are only cut where they are due or were found,
corrected as the last one was, and checked. One that fails is measured.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv

from ..frames import Array, adjoint
from ..kernels.parallel import each, slices
from ..kernels.products import inner_products
from ..kernels.samples import energies, repetition
from ..model.pilots import despreader
from ..waveforms.frame import TrainedFrame
from ..waveforms.ofdm import OFDMFrame
from .arrivals import Arrival, is_present
from .meter import Meter
from .noise_shape import RESOLUTION
from .search import LEAST_STRENGTH, Detection
from .symbol_timing import derivative
from .timing import Paths

_STANDARD_ERRORS = 5  # so that a steady frame hardly ever fails by chance
_HARMLESS = 0.03  # The noise may change by this share beyond its sampling error.
_BATCH_VALUES = 2**20  # samples over all antennas, in one thread's share
_STEPS = 4  # in which the autocorrelation's window slides over one segment
_REPEATED = 0.5  # of how well the frame's own preamble repeats: more may be another preamble


class Checked(NamedTuple):
    arrival: Arrival
    training: Array | None  # The check has transformed the first, which need not be done again.


class _Outcome(NamedTuple):
    """For each frame of a batch."""

    passed: Array  # tests 1 to 4
    explained_shares: Array  # ‖S Ĥ‖² / ‖Y‖²
    paths: Paths | None  # for OFDM, in Ĥ
    training: Array


class SteadyCheck:
    """Tests frames against the `measured` one, by their known part.

    Once it is corrected as that frame was, and whitened to a noise variance of 1, the known part is

        Y = S H + noise,   Y (rows, columns),  S (rows, n_tx),  H (n_tx, columns).

    The rows are the halves of OFDM's pairs, or a single carrier's samples. The columns are the carriers and
    antennas. Column k of S is what user k sends, as its own offset turns it. With the least-squares
    Ĥ = S⁺ Y and the residual R = Y − S Ĥ, a frame passes if

    1. R has the variance 1, so that the disturbance is the same;
    2. S Ĥ is a larger share of Y than chance would give, and not much smaller than in the measured frame;
    3. the same users are present;
    4. no carrier offset or delay has changed, by Rao's score test (1948). A small change ε of user k's adds
       ε dₖ hₖ to Y, where dₖ is the derivative of column k of S and hₖ is row k of H. The score
       Re dₖᴴ R ĥₖᴴ must be within its standard error, for each user and summed over all;
    5. and OFDM would be cut at the same place. That takes the place of the score test for the delay.

    It is `usable` only if the measured frame itself passes.
    """

    def __init__(self, frame: TrainedFrame, meter: Meter, measured: Arrival, false_alarm: float) -> None:
        self._frame, self._meter, self._impairments = frame, meter, measured.impairments
        disturbance = self._impairments.disturbance
        self._n_rx = len(disturbance.dc)
        times, sent = _known_rows(frame, meter)
        sent = sent * np.exp(2j * np.pi * np.outer(times, self._impairments.user_offsets))
        despread = despreader(sent.T)

        derivatives = [1j * (times - times.mean())[:, None] * sent]  # by the offset
        if not isinstance(frame, OFDMFrame):
            derivatives.append(derivative(sent))  # by the delay
        # With their part along S taken out, dᴴ Y is dᴴ R. So one product with Y gives Ĥ and all scores.
        derivatives = [d - sent @ (despread @ d) for d in derivatives]
        filters = np.vstack([despread, *map(adjoint, derivatives)])
        self._filters = (filters / disturbance.level**0.5).astype(np.complex64)
        self._derivative_grams = np.array([adjoint(d) @ d for d in derivatives])
        self._gram = adjoint(sent) @ sent
        self._error_variances = np.linalg.norm(despread, axis=1) ** 2  # of each user's Ĥ

        rank = round(np.einsum("kr,rk", despread, sent).real)  # the trace of S⁺ S
        self._residual_rank = len(sent) - rank
        # Of noise alone, the explained share follows Beta(rank · columns, residual rank · columns).
        columns, share_of_noise = frame.carriers * self._n_rx, rank / len(sent)
        self._least_share = 1 - betaincinv(self._residual_rank * columns, rank * columns, false_alarm)
        own = self._test([measured.start])
        self.usable = own.passed[0]
        strength = own.explained_shares[0] - share_of_noise
        self._least_share = max(self._least_share, share_of_noise + LEAST_STRENGTH * strength)

    def __call__(self, starts: Sequence[int]) -> list[Checked]:
        """The frames at these places in the stream, up to the first that fails."""
        parts, timing = self._shares(starts), self._meter.timing
        passed: list[Checked] = []
        for part, outcome in zip(parts, each(self._test, parts), strict=True):
            count = int(np.append(outcome.passed, False).argmin())
            if timing is None or outcome.paths is None:
                delays = np.full((count, self._frame.n_tx), self._impairments.delay)
            else:
                delays = outcome.paths.means[: timing.count_in_place(outcome.paths, count)]  # test 5
            for start, own, training in zip(part, delays, outcome.training, strict=False):
                passed.append(Checked(Arrival(start, own, self._impairments), training))
            if len(delays) < len(part):
                break
        return passed

    def ofdm_starts(self, detections: list[Detection]) -> list[list[int]]:
        """Where to cut each frame, by its first paths and by the usual profiles, as in `Timing.shifts`."""
        timing, disturbance = self._meter.timing, self._impairments.disturbance
        assert timing is not None

        def measure(positions: Sequence[int]) -> Array:
            rough = np.array(positions) - self._frame.spread // 2
            training = disturbance.whiten(self._known_parts(rough.tolist())[1])
            paths = timing.in_training(training * np.float32(disturbance.level**-0.5))
            return np.where(paths.any, rough + timing.shifts(paths), positions).T

        return np.concatenate(each(measure, self._shares([found.position for found in detections]))).tolist()

    def _shares(self, starts: Sequence[int]) -> list[Sequence[int]]:
        values = self._meter.known.length * self._n_rx
        return [starts[part] for part in slices(len(starts), _BATCH_VALUES // values)]

    def _test(self, starts: Sequence[int]) -> _Outcome:
        n_tx, was_present = self._frame.n_tx, self._impairments.present
        head, training = self._known_parts(starts)
        received = self._impairments.disturbance.whiten(head).reshape(len(starts), self._filters.shape[1], -1)
        frames, rows, columns = received.shape
        filtered = self._filters @ received
        channels = np.ascontiguousarray(filtered[:, :n_tx])
        # From here on, all are means over the columns.
        products = inner_products(channels, filtered, 1 / columns).swapaxes(1, 2).astype(complex)
        channel_grams = products[:, :n_tx]  # Ĥ Ĥᴴ
        cross_scores = products[:, n_tx:].reshape(frames, -1, n_tx, n_tx)  # dᴴ R Ĥᴴ, for each derivative

        total = energies(received) / (columns * self._impairments.disturbance.level)
        explained = np.einsum("kl,flk->f", self._gram, channel_grams).real
        noise = (total - explained) / self._residual_rank + RESOLUTION * total / rows
        allowed = 1 + _HARMLESS + _STANDARD_ERRORS / (self._residual_rank * columns) ** 0.5
        same_noise = (noise < allowed) & (noise > allowed**-2)  # Less noise does less harm.
        strong_enough = explained > self._least_share * total

        powers = np.einsum("fkk->fk", channel_grams).real
        same_users = (is_present(powers, self._error_variances, columns, was_present) == was_present).all(1)

        scores = np.einsum("fdkk->fdk", cross_scores).real
        covariances = (self._derivative_grams * channel_grams.conj()[:, None]).real / (2 * columns)
        each_in_step = (scores**2 <= _STANDARD_ERRORS**2 * np.einsum("fdkk->fdk", covariances)).all((1, 2))
        all_in_step = (scores.sum(2) ** 2 <= _STANDARD_ERRORS**2 * covariances.sum((2, 3))).all(1)

        passed = same_noise & strong_enough & same_users & each_in_step & all_in_step
        paths = None
        if self._meter.timing is not None:
            paths = self._meter.timing.paths(channels.reshape(frames, n_tx, self._frame.carriers, -1))
        return _Outcome(passed, explained / total, paths, training)

    def _known_parts(self, starts: Sequence[int]) -> tuple[Array, Array]:
        """Y before whitening, (frames, …, n_rx); and the first training, as in `TrainedFrame.spectra`."""
        frame, known = self._frame, self._meter.known
        cuts = self._meter.cuts(starts, [self._impairments] * len(starts), known.length)
        if isinstance(frame, OFDMFrame):
            head = known.halves(cuts)
            training = head[:, -frame.n_pilots :, 0] + head[:, -frame.n_pilots :, 1]
            training.view(np.float32)[...] *= 0.5
        else:
            head = cuts.rows(0, known.length)
            training = head[:, -frame.n_pilots :, None]
        return head, training


def _known_rows(frame: TrainedFrame, meter: Meter) -> tuple[Array, Array]:
    """The time of each row in samples, and what the users send in it: (rows, n_tx)."""
    if isinstance(frame, OFDMFrame):
        pairs = np.vstack([np.ones((int(frame.has_preamble), frame.n_tx)), frame.pilots.T])
        return meter.known.firsts + (frame.fft_size - 1) / 2, np.repeat(pairs, 2, 0)
    preamble = np.tile(frame.sequence[:, None], (2, frame.n_tx))
    return np.arange(meter.known.length), np.vstack([preamble, frame.pilots.T])


def may_hold_a_preamble(frame: TrainedFrame, samples: Array) -> bool:
    """Whether something repeats in a frame's `samples` as a preamble does, where nothing of its own should.

    Lost samples can put the next frame's there. The delayed autocorrelation of Schmidl and Cox (1997),
    |Σ y(n + size) y*(n)| over the energy, is far cheaper than the search that it nearly always spares.
    """
    size, n_rx = len(frame.sequence), samples.shape[1]
    step = size // _STEPS
    running = repetition(samples.reshape(-1), size * n_rx, step * n_rx).astype(complex).cumsum(0)
    products, powers = (running[_STEPS - 1 :] - np.vstack([np.zeros(2), running[:-_STEPS]])).T
    coefficients, starts = np.abs(products) / powers.real, step * np.arange(len(products))

    pairs = np.union1d(frame.repeated, frame.pair_starts) if isinstance(frame, OFDMFrame) else frame.repeated
    # A window touches a pair from one length before its double prefix to one length after its start.
    pairs_reached = np.searchsorted(pairs - 2 * frame.spread - size, starts)
    pairs_passed = np.searchsorted(pairs + size, starts, "right")
    elsewhere = coefficients[pairs_reached <= pairs_passed]
    at_own_preamble = coefficients[starts <= frame.known[0] + size].max()
    return not (elsewhere < _REPEATED * at_own_preamble).all()  # NaN counts as suspect.

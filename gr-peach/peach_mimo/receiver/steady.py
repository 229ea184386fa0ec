"""Telling quickly, for a batch of frames, which are as the last one that was measured.

Measuring a frame takes longer than decoding it. So while frames keep to a steady period, most are only cut
where they are due, corrected as the last one was, and checked. One that fails is searched for and measured.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv

from ..frames import Array, adjoint
from ..kernels.parallel import each, slices
from ..kernels.samples import energies, repetition
from ..model.pilots import despreader
from ..waveforms.frame import TrainedFrame
from ..waveforms.ofdm import OFDMFrame
from .arrivals import Arrival, Meter, is_present
from .disturbance import RESOLUTION
from .search import RIVAL
from .symbol_timing import slopes_of

_STANDARD_ERRORS = 5
_HARMLESS = 0.03  # The noise may change by this share beyond its sampling error.
_BATCH_VALUES = 2**19  # samples over all antennas, in one thread's share
_QUARTERS = 4  # steps in which the window slides over half a preamble
_REPEATED = 0.5  # of how well the frame's own preamble repeats


class Checked(NamedTuple):
    arrival: Arrival
    training: Array | None  # The check has transformed the first, which need not be done again.


class _Outcome(NamedTuple):
    """For each frame."""

    good: Array  # by all but the last test
    shares: Array  # of S Ĥ in Y
    channels: Array  # Ĥ
    training: Array


class SteadyCheck:
    """Tests frames against the `measured` one, by their known part.

    That part is Y = S H + noise. Its rows are the halves of OFDM's pairs, or a single carrier's samples, and
    its columns are the carriers and antennas. Column k of S is what user k sends, as its own offset turns it.
    With Ĥ by least squares, a frame passes if

    - what is left, Y − S Ĥ, is the usual noise, and S Ĥ is as large a share of Y as before,
    - the same users are present,
    - nothing of what is left lies along the derivative of S Ĥ by a carrier offset or a delay, for any one
      user or for all together (Rao's score test, 1948),
    - and OFDM would be cut at the same place.
    """

    def __init__(self, frame: TrainedFrame, meter: Meter, measured: Arrival, false_alarm: float) -> None:
        self._frame, self._meter, self._radios = frame, meter, measured.radios
        times, sent = _known_rows(frame, meter)
        sent = sent * np.exp(2j * np.pi * np.outer(times, self._radios.user_offsets))
        changes = [1j * (times - times.mean())[:, None] * sent]
        if not isinstance(frame, OFDMFrame):
            changes.append(slopes_of(sent))
        despread = despreader(sent.T)
        changes = [change - sent @ (despread @ change) for change in changes]
        self._filters = np.vstack([despread, *map(adjoint, changes)])
        self._filters = (self._filters / self._radios.disturbance.level**0.5).astype(np.complex64)
        self._errors = np.linalg.norm(despread, axis=1) ** 2
        self._gram, self._change_grams = adjoint(sent) @ sent, np.array([adjoint(c) @ c for c in changes])
        self._rank = round(np.einsum("kr,rk", despread, sent).real)
        self._spare = len(sent) - self._rank

        columns, background = frame.carriers * len(self._radios.disturbance.dc), self._rank / len(sent)
        self._least_share = 1 - betaincinv(self._spare * columns, self._rank * columns, false_alarm)
        (self.usable,), (share,), *_ = self._test([measured.start])
        self._least_share = max(self._least_share, background + RIVAL * (share - background))

    def __call__(self, starts: range) -> list[Checked]:
        """The frames at these places in the stream, up to the first that fails."""
        values = self._meter.known.length * len(self._radios.disturbance.dc)
        parts = [list(starts[part]) for part in slices(len(starts), _BATCH_VALUES // values)]
        passed: list[Checked] = []
        for part, outcome in zip(parts, each(self._test, parts), strict=True):
            delays = self._delays(outcome.channels[: np.append(outcome.good, False).argmin()])
            arrivals = [Arrival(start, own, self._radios) for start, own in zip(part, delays, strict=False)]
            passed += map(Checked, arrivals, outcome.training)
            if len(delays) < len(part):
                break
        return passed

    def _delays(self, channels: Array) -> Array:
        """The users' delays, for as many of the frames as pass the last test."""
        if self._meter.timing is None or not len(channels):
            return np.full(channels.shape[:2], self._radios.delay)
        return self._meter.timing.in_place(channels.reshape(*channels.shape[:2], self._frame.carriers, -1))

    def _test(self, starts: list[int]) -> _Outcome:
        radios, n_tx = self._radios, self._frame.n_tx
        rows, training = self._rows(starts)
        frames, _, columns = rows.shape
        filtered = self._filters @ rows
        # Means over the columns: of each filter's output, times the conjugate of each user's Ĥ.
        products = (filtered @ adjoint(filtered[:, :n_tx])).astype(complex) / columns
        channels, scores = products[:, :n_tx], products[:, n_tx:].reshape(frames, -1, n_tx, n_tx)

        total, explained = (
            energies(rows) / (columns * radios.disturbance.level),
            np.einsum("kl,flk->f", self._gram, channels).real,
        )
        noise = (total - explained) / self._spare + RESOLUTION * total / rows.shape[1]
        allowed = 1 + _HARMLESS + _STANDARD_ERRORS / (self._spare * columns) ** 0.5
        good = (noise < allowed) & (noise > allowed**-2) & (explained > self._least_share * total)

        powers = np.einsum("fkk->fk", channels).real
        good &= (is_present(powers, self._errors, columns, radios.present) == radios.present).all(1)

        along = np.einsum("fckk->fck", scores).real
        variances = (self._change_grams * channels.conj()[:, None]).real / (2 * columns)
        good &= (along**2 <= _STANDARD_ERRORS**2 * np.einsum("fckk->fck", variances)).all((1, 2))
        good &= (along.sum(2) ** 2 <= _STANDARD_ERRORS**2 * variances.sum((2, 3))).all(1)
        return _Outcome(good, explained / total, filtered[:, :n_tx], training)

    def _rows(self, starts: list[int]) -> tuple[Array, Array]:
        """Y in white noise, (frames, rows, columns); and the first training, as in `TrainedFrame.spectra`."""
        frame, known = self._frame, self._meter.known
        cuts = self._meter.cuts(starts, [self._radios] * len(starts), known.length)
        if isinstance(frame, OFDMFrame):
            head = known.halves(cuts)
            training = head[:, -frame.n_pilots :, 0] + head[:, -frame.n_pilots :, 1]
            training.view(np.float32)[...] *= 0.5
        else:
            head = cuts.rows(0, known.length)
            training = head[:, -frame.n_pilots :, None]
        return self._radios.disturbance.whiten(head).reshape(
            len(starts), self._filters.shape[1], -1
        ), training


def _known_rows(frame: TrainedFrame, meter: Meter) -> tuple[Array, Array]:
    """The time of each row in samples, and what the users send in it: (rows, n_tx)."""
    if isinstance(frame, OFDMFrame):
        pairs = np.vstack([np.ones((int(frame.has_preamble), frame.n_tx)), frame.pilots.T])
        return meter.known.firsts + (frame.fft_size - 1) / 2, np.repeat(pairs, 2, 0)
    preamble = np.tile(frame.sequence[:, None], (2, frame.n_tx))
    return np.arange(meter.known.length), np.vstack([preamble, frame.pilots.T])


def may_hold_a_preamble(frame: TrainedFrame, samples: Array) -> bool:
    """Whether something repeats in a frame's `samples` as a preamble does, where nothing of its own should.

    Lost samples can put the next frame's there. This delayed autocorrelation (Schmidl and Cox, 1997) is far
    cheaper than the search that it nearly always spares.
    """
    size, n_rx = len(frame.sequence), samples.shape[1]
    step = size // _QUARTERS
    sums = repetition(samples.reshape(-1), size * n_rx, step * n_rx).astype(complex).cumsum(0)
    windows = sums[_QUARTERS - 1 :] - np.vstack([np.zeros(2), sums[:-_QUARTERS]])
    alike, starts = np.abs(windows[:, 0]) / windows[:, 1].real, step * np.arange(len(windows))
    pairs = np.union1d(frame.repeated, frame.pair_starts) if isinstance(frame, OFDMFrame) else frame.repeated
    # A window touches a pair from one length before its double prefix to one length after its start.
    own = np.searchsorted(pairs - 2 * frame.spread - size, starts) > np.searchsorted(
        pairs + size, starts, "right"
    )
    return not (alike[~own] < _REPEATED * alike[starts <= frame.known[0] + size].max()).all()

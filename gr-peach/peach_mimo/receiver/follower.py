"""Following each user through a frame after the combiner, and judging its symbols.

The channel estimate holds at the training. What drifts from there on is taken out in steps, each of which
makes the next one's decisions safer:

1. the user's own carrier offset, as synchronization measured it (`own_offsets.py`);
2. phase, sample clock and gain, by OFDM's pilot tones (`tracking.py`); without tones, any steady turn that
   shows in the symbols' fourth power (`decisions.py`);
3. phase and gain, directed by decisions (`decisions.py`);
4. on a single carrier, the interference between symbols from the user's own delay (`symbol_timing.py`);
5. what is left of the other users (`unmixing.py`). If that was much, all steps are done again without it.

Then the combiner's noise variances are checked against the errors that tones and decisions show
(`verdict.py`). Throughout, symbols are held as *rows*, one for each user of each frame (`rows.py`).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np

from ..coding.constellations import MODULATIONS
from ..frames import Array
from ..kernels.parallel import each, slices
from ..waveforms.frame import TrainedFrame
from ..waveforms.ofdm import OFDMFrame
from . import own_offsets, symbol_timing, verdict
from .decisions import DecisionTracker
from .modulations import Modulations
from .rows import SIZES, UNKNOWN, Correction, as_frames, as_rows, decisions, errors
from .tracking import Tracked, track
from .unmixing import SYMBOLS_PER_USER, unmixing

_MOST_UNMIXINGS = 2
_TIMING_ROUNDS = 2  # of cancelling the interference between symbols, and deciding again
_SLIGHT_LEAK = 0.1  # A smaller one has not misled the tracking, which then need not be done again.
_PRESENT = 3  # Symbols with this many times the power of their noise are somebody's.
# The symbols of all users in one thread's share of a batch. Each share costs some hundred NumPy calls, so it
# is large; but a batch that is worth it has at least two.
_MOST_SHARED, _LEAST_SHARED = 2**19, 2**16


@dataclass(frozen=True)
class Combined:
    """A batch of frames, as the combiner leaves them."""

    symbols: Array  # (frames, symbols, carriers, n_tx)
    variances: Array  # likewise, or for one symbol if all are alike
    offsets: Array  # (frames, n_tx): what remains of each user's carrier offset
    present: Array  # (frames, n_tx)

    def __getitem__(self, frames: slice | Array) -> "Combined":
        return Combined(*(getattr(self, field.name)[frames] for field in fields(self)))


@dataclass(frozen=True)
class Followed:
    """The same frames, ready for the decoder."""

    symbols: Array  # (frames, data_length, n_tx)
    variances: Array  # (frames, count, n_tx), to be repeated until there are data_length
    noise: Array  # (frames, n_tx): their mean
    decoded: Array  # (frames, n_tx)
    misfits: Array  # (frames, n_tx), as in `decisions.misfit`, before any unmixing
    usable: Array  # (frames, n_tx): present, and finite

    def __getitem__(self, frames: slice) -> "Followed":
        return Followed(*(getattr(self, field.name)[frames] for field in fields(self)))


class _Derotated(NamedTuple):
    """After steps 1 and 2, which need no decisions."""

    received: Array  # the rows as they came
    correction: Correction
    rows: Array  # with that applied
    tracked: Tracked | None  # what the pilot tones show, if there are any


class _Decided:
    """Rows, and the decisions on them. Steps 4 and 5 `improve` both.

    modulations, usable  (rows,); a usable row is present, and finite
    points               the nearest of each one's constellation
    errors               between the rows and those
    """

    def __init__(self, rows: Array, modulations: Array, usable: Array) -> None:
        self.rows, self.modulations, self.usable = rows, modulations, usable
        self.points = decisions(rows, modulations)
        self.errors = errors(rows, self.points)

    def improve(self, which: Array, rows: Array) -> None:
        """Replace some rows, and decide on them again."""
        points = decisions(rows, self.modulations[which])
        self.rows[which], self.points[which] = rows, points
        for kept, new in zip(self.errors, errors(rows, points), strict=True):
            kept[which] = new


class Follower:
    """Without `unmix`, what the combiner has left of other users stays in."""

    def __init__(self, frame: TrainedFrame, unmix: bool) -> None:
        self._frame, self._tracker = frame, DecisionTracker(frame)
        can_unmix = frame.n_tx > 1 and frame.data_length >= 2 * SYMBOLS_PER_USER
        self._unmixings = _MOST_UNMIXINGS if unmix and can_unmix else 0
        self._tones = frame.tones.tolist() if isinstance(frame, OFDMFrame) else []
        self._modulations = Modulations(frame, self._tracker.long_enough)
        self._batch_size = 1

    def __call__(self, frames: range, combine: Callable[[slice], Combined]) -> Iterator[Followed]:
        """Yield the `frames` in order, a few at a time. `combine` is called in the thread that follows them.

        A batch is followed with the constellations as guessed so far. At the first frame that does not fit
        them, they are guessed anew and the rest of the batch is thrown away. So batches start small, and
        double.
        """
        modulations = self._modulations
        while frames:
            batch = frames[: min(self._batch_size, modulations.frames_to_retry or self._batch_size)]
            per_frame = self._frame.data_length * self._frame.n_tx
            shared = min(max(-(-len(batch) // 2) * per_frame, _LEAST_SHARED), _MOST_SHARED)
            shares = [batch[part] for part in slices(len(batch), shared // per_frame)]
            parts = [slice(share.start, share.stop) for share in shares]
            self._batch_size = max(self._batch_size, 2 * len(batch))
            for followed in each(lambda part: self._follow(combine(part), self._unmixings), parts):
                fitting, doubtful_users = modulations.accept(followed.misfits, followed.usable)
                frames = frames[fitting:]
                if fitting:
                    yield followed[:fitting]
                if doubtful_users.any():
                    one_frame = combine(slice(frames[0], frames[0] + 1))
                    self._try_all_modulations(one_frame, doubtful_users)
                    yield self._follow(one_frame, self._unmixings)
                    frames, self._batch_size = frames[1:], 1
                    break

    def _try_all_modulations(self, combined: Combined, users: Array) -> None:
        rows, candidates = self._derotate(combined).rows, np.arange(len(MODULATIONS))
        for user in np.flatnonzero(users).tolist():
            fit = self._tracker(np.tile(rows[user], (len(candidates), 1)), candidates)
            self._modulations.choose(user, fit.misfits)

    def _follow(self, combined: Combined, unmixings: int) -> Followed:
        """All steps. Step 5 may be taken so many more times."""
        derotated = self._derotate(combined)
        modulations = np.tile(self._modulations.guesses, len(combined.present))
        usable = combined.present.ravel() & _is_finite(derotated.rows)

        fit = self._tracker(derotated.rows, np.where(usable, modulations, UNKNOWN))
        correction = derotated.correction.then(fit.phases, fit.gains)
        received = derotated.received
        decided = _Decided(correction.applied(received), modulations, usable)
        if not isinstance(self._frame, OFDMFrame) and len(late := _cancel_own_delays(decided)):
            received[late] = correction[late].undone(decided.rows[late])
        if not unmixings:
            return self._judge(combined, derotated.tracked, decided, fit.misfits)

        again, matrices = self._unmix_slight_leaks(received, decided, correction)
        followed = self._judge(combined, derotated.tracked, decided, fit.misfits)
        if len(again):
            mixed = combined[again]
            by_frame = mixed.symbols.reshape(len(again), -1, self._frame.n_tx) @ matrices.swapaxes(1, 2)
            unmixed = replace(mixed, symbols=by_frame.reshape(mixed.symbols.shape))
            better = self._follow(unmixed, unmixings - 1)
            followed.symbols[again], followed.variances[again] = better.symbols, better.variances
            followed.noise[again], followed.decoded[again] = better.noise, better.decoded
        return followed

    def _derotate(self, combined: Combined) -> _Derotated:
        frame, tracked = self._frame, None
        received = as_rows(combined.symbols, self._tones)
        correction = Correction.none(*received.shape)
        if combined.offsets.any():
            correction = correction.then(own_offsets.phases(frame, combined.offsets.ravel()))
        if isinstance(frame, OFDMFrame) and len(frame.tones):
            tracked = track(frame, combined.symbols, combined.variances.mean((1, 2)), correction.phases)
            correction = tracked.correction
        rows = correction.applied(received) if tracked or combined.offsets.any() else received
        if (phases := self._tracker.leftover_offset(rows)) is not None:
            correction = correction.then(phases)
            rows = correction.applied(received)
        return _Derotated(received, correction, rows, tracked)

    def _unmix_slight_leaks(
        self, received: Array, decided: _Decided, correction: Correction
    ) -> tuple[Array, Array]:
        """Do that in place. Return the frames whose leaks are larger, and their unmixing matrices.

        Each user has its own `correction`, so the mixture is constant only in the rows as `received`.
        """
        n_tx = self._frame.n_tx
        by_frame = -1, n_tx, self._frame.data_length
        squared_errors = np.where(decided.usable, decided.errors.squared, 0)
        received = received.reshape(by_frame)
        expected = correction.undone(decided.points).reshape(by_frame)
        frames, matrices = unmixing(received, expected, squared_errors.reshape(-1, n_tx))
        slight = np.abs(matrices - np.eye(n_tx)).max((1, 2), initial=0) < _SLIGHT_LEAK
        if slight.any():
            rows = np.add.outer(n_tx * frames[slight], np.arange(n_tx)).ravel()
            unmixed = (matrices[slight] @ received[frames[slight]]).reshape(len(rows), -1)
            decided.improve(rows, correction[rows].applied(unmixed))
        return frames[~slight], matrices[~slight]

    def _judge(
        self, combined: Combined, tracked: Tracked | None, decided: _Decided, misfits: Array
    ) -> Followed:
        """Bring each row's variances v into line with what was measured, as scale · v + added."""
        frame, (frames, n_tx) = self._frame, combined.present.shape
        variances = np.delete(combined.variances, self._tones, 2).reshape(frames, -1, n_tx)
        stated = variances.mean(1, dtype=float).ravel()
        scale: Array = np.ones(frames * n_tx)
        added: Array = np.zeros(frames * n_tx)
        tone_gains = np.ones(frames * n_tx)
        if tracked is not None:
            assert isinstance(frame, OFDMFrame)
            scale, tone_gains = tracked.correction.gains**2, tracked.gains
            at_tones = scale * combined.variances[:, :, frame.tones].mean((1, 2)).ravel()
            added = verdict.unexplained(at_tones, tracked.errors, frame.tone_values.size)

        found, sizes = decided.errors, SIZES[decided.modulations]
        measured = np.where(decided.usable & ~np.isnan(found.squared), found.squared, 0)
        added = added + verdict.unexplained(scale * stated + added, measured, frame.data_length)
        lowering = verdict.lowering(scale * stated + added, measured, sizes, frame.data_length)
        scale, added = scale * lowering, added * lowering
        noise = scale * stated + added

        # A few pilots can sink into the noise while the data clearly stand above it.
        present = combined.present.ravel() | (found.power > _PRESENT * noise)
        decoded = present & verdict.decoded(found, noise, tone_gains, sizes)
        scale, added = (values.astype(np.float32).reshape(frames, 1, n_tx) for values in (scale, added))
        return Followed(
            symbols=as_frames(decided.rows, n_tx),
            variances=variances * scale + added,
            noise=noise.reshape(frames, n_tx),
            decoded=decoded.reshape(frames, n_tx),
            misfits=misfits.reshape(frames, n_tx),
            usable=decided.usable.reshape(frames, n_tx),
        )


def _is_finite(rows: Array) -> Array:
    """For each row. NaN and Inf survive a sum, and BLAS makes that the fastest way to look."""
    return np.isfinite(rows.view(np.float32) @ np.ones(2 * rows.shape[1], np.float32))


def _cancel_own_delays(decided: _Decided) -> Array:
    """Step 4, by decision feedback. Return the rows that it may have changed."""
    known = decided.usable & (decided.modulations != UNKNOWN)
    late = np.flatnonzero(symbol_timing.may_be_late(decided.rows, decided.points, decided.errors) & known)
    received = decided.rows[late]
    for _ in range(_TIMING_ROUNDS if len(late) else 0):
        interference = symbol_timing.interference(received.T, decided.points[late].T).T
        if not interference.any():
            break
        decided.improve(late, received - interference)
    return late

"""What happens to frames' symbols after the combiner: drift is taken out, and they are judged."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields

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

_MOST_UNMIXINGS = _TIMING_ROUNDS = 2
_SLIGHT = 0.1  # A smaller leak has not misled the tracking, which then need not be done again.
_THERE = 3  # Symbols with this many times the power of their noise are somebody's.
_SHARE_SYMBOLS = 2**18  # of all users, in one thread's share of a batch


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
    symbols: Array  # (frames, data_length, n_tx)
    variances: Array  # (frames, count, n_tx), to be repeated until there are data_length
    noise: Array  # (frames, n_tx): their mean
    decoded: Array  # (frames, n_tx)
    misfits: Array  # (frames, n_tx), before any unmixing
    usable: Array  # (frames, n_tx): present, and finite

    def __getitem__(self, frames: slice) -> "Followed":
        return Followed(*(getattr(self, field.name)[frames] for field in fields(self)))


class Follower:
    """Without `unmix`, what the combiner has left of other users stays in."""

    def __init__(self, frame: TrainedFrame, unmix: bool) -> None:
        self._unmixings = _MOST_UNMIXINGS * (
            unmix and frame.n_tx > 1 and frame.data_length >= 2 * SYMBOLS_PER_USER
        )
        self._frame, self._tracker = frame, DecisionTracker(frame)
        self._share = _SHARE_SYMBOLS // (frame.data_length * frame.n_tx)
        self._tones = frame.tones.tolist() if isinstance(frame, OFDMFrame) else []
        self._modulations, self._batch = Modulations(frame, self._tracker.long_enough), 1

    def __call__(self, frames: range, combined: Callable[[slice], Combined]) -> Iterator[Followed]:
        """In runs of the `frames`, which are `combined` in the thread that follows them.

        They are followed with the modulations so far, and kept for as long as those hold.
        """
        modulations = self._modulations
        while frames:
            batch = frames[: min(self._batch, modulations.frames_to_retry or self._batch)]
            parts = [slice(batch[part].start, batch[part].stop) for part in slices(len(batch), self._share)]
            self._batch = max(self._batch, 2 * len(batch))
            for followed in each(lambda part: self._follow(combined(part), self._unmixings), parts):
                held, users = modulations.hold(followed.misfits, followed.usable)
                frames = frames[held:]
                if held:
                    yield followed[:held]
                if users.any():
                    self._try_all_modulations(odd := combined(slice(frames[0], frames[0] + 1)), users)
                    yield self._follow(odd, self._unmixings)
                    frames, self._batch = frames[1:], 1
                    break

    def _try_all_modulations(self, combined: Combined, users: Array) -> None:
        rows, kinds = self._steadied(combined)[-1], np.arange(len(MODULATIONS))
        for user in np.flatnonzero(users).tolist():
            self._modulations.choose(user, self._tracker(np.tile(rows[user], (len(kinds), 1)), kinds)[2])

    def _steadied(self, combined: Combined) -> tuple[Array, Tracked | None, Correction, Array]:
        """The data as rows; what the pilot tones show; all that needs no decisions, and the rows after it."""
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
        return received, tracked, correction, rows

    def _follow(self, combined: Combined, unmixings: int) -> Followed:
        (frames, n_tx), present = combined.present.shape, combined.present.ravel()
        received, tracked, correction, rows = self._steadied(combined)
        modulations = np.tile(self._modulations.guesses, frames)
        usable = present & np.isfinite(rows.view(np.float32) @ np.ones(2 * rows.shape[1], np.float32))
        phases, gains, misfits = self._tracker(rows, np.where(usable, modulations, UNKNOWN))
        correction = correction.then(phases, gains)
        rows, decided = self._in_time(correction.applied(received), modulations, usable)

        again, matrices = np.zeros(0, int), np.zeros((0, n_tx, n_tx))
        if unmixings:
            shape, squared = (frames, n_tx, -1), np.where(usable, errors(rows, decided).squared, 0)
            received, expected = (correction.undone(each).reshape(shape) for each in (rows, decided))
            mixed, matrices = unmixing(received, expected, squared.reshape(frames, n_tx))
            slight = np.abs(matrices - np.eye(n_tx)).max((1, 2), initial=0) < _SLIGHT
            if slight.any():
                which = np.add.outer(n_tx * mixed[slight], np.arange(n_tx)).ravel()
                unmixed = (matrices[slight] @ received[mixed[slight]]).reshape(len(which), -1)
                rows[which] = correction[which].applied(unmixed)
                decided[which] = decisions(rows[which], modulations[which])
            again, matrices = mixed[~slight], matrices[~slight]

        judged = self._judged(combined, tracked, rows, decided, modulations, usable)
        if len(again):
            rest = combined[again]
            unmixed = rest.symbols @ matrices.swapaxes(1, 2)[:, None]
            better = self._follow(
                Combined(unmixed, rest.variances, rest.offsets, rest.present), unmixings - 1
            )
            for whole, part in zip(
                judged, (better.symbols, better.variances, better.noise, better.decoded), strict=True
            ):
                whole[again] = part
        return Followed(*judged, misfits.reshape(frames, n_tx), usable.reshape(frames, n_tx))

    def _in_time(self, data: Array, modulations: Array, usable: Array) -> tuple[Array, Array]:
        """The rows, without what a single carrier's own delays have added, and the decisions on them."""
        decided = decisions(data, modulations)
        if isinstance(self._frame, OFDMFrame):
            return data, decided
        suspects = symbol_timing.may_be_late(data, decided) & usable & (modulations != UNKNOWN)
        if len(late := np.flatnonzero(suspects)):
            received = data[late]
            for _ in range(_TIMING_ROUNDS):
                if not (between := symbol_timing.interference(received.T, decided[late].T).T).any():
                    break
                data[late] = received - between
                decided[late] = decisions(data[late], modulations[late])
        return data, decided

    def _judged(
        self,
        combined: Combined,
        tracked: Tracked | None,
        rows: Array,
        decided: Array,
        modulations: Array,
        usable: Array,
    ) -> tuple[Array, Array, Array, Array]:
        """The first four entries of `Followed`. The combiner's variances v become scale · v + added."""
        frame, shape, found = self._frame, combined.present.shape, errors(rows, decided)
        variances = np.delete(combined.variances, self._tones, 2).reshape(shape[0], -1, shape[1])
        stated, sizes = variances.mean(1, dtype=float).ravel(), SIZES[modulations]
        scale: Array = np.ones(len(rows))
        added: Array = np.zeros(len(rows))
        tone_gains = np.ones(len(rows))
        if tracked is not None:
            assert isinstance(frame, OFDMFrame)
            scale, tone_gains = tracked.correction.gains**2, tracked.gains
            at_tones = scale * combined.variances[:, :, frame.tones].mean((1, 2)).ravel()
            added = verdict.unexplained(at_tones, tracked.errors, frame.tone_values.size)
        measured = np.where(usable, np.nan_to_num(found.squared), 0)
        added = added + verdict.unexplained(scale * stated + added, measured, frame.data_length)
        lowering = verdict.lowering(scale * stated + added, measured, sizes, frame.data_length)
        scale, added = scale * lowering, added * lowering
        noise = scale * stated + added
        # A few pilots can sink into the noise while the data clearly stand above it.
        there = combined.present.ravel() | (found.power > _THERE * noise)
        good = there & verdict.decoded(found, noise, tone_gains, sizes)
        scale, added = (each.astype(np.float32).reshape(shape[0], 1, -1) for each in (scale, added))
        return as_frames(rows, shape[1]), variances * scale + added, noise.reshape(shape), good.reshape(shape)

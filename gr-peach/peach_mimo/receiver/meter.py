"""Fine synchronization: measuring a frame that the search has found, from its known part.

Three things are measured, and each needs the other two:

    the common carrier offset  from the turn between the halves (`offsets.py`)
    the start                  from the delay profile for OFDM (`timing.py`), or to a fraction of a sample on
                               a single carrier (`symbol_timing.py`)
    the disturbance            from what no user's channel explains (`known.py`, `disturbance.py`)

So they are iterated. Each round corrects the samples by the last round's values and measures all three again,
until none changes. On a steady link one round is enough. Each user's own offset and presence come last.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..frames import Array, phasors
from ..model.pilots import despreader
from ..waveforms.cuts import Cuts
from ..waveforms.frame import TrainedFrame
from ..waveforms.ofdm import OFDMFrame
from .arrivals import Arrival, Impairments, is_present
from .disturbance import Disturbance
from .known import KnownPart
from .noise_shape import RESOLUTION
from .offsets import RunningMean, TrainingOffsets, common_offset, preamble_offsets, turned_pilots
from .search import Detection, Search
from .symbol_timing import FILTER_REACH, PreambleDelay, advanced
from .timing import Paths, Timing

_MOST_ROUNDS = 10
# Changes of the offset, in cycles over one half. For OFDM those are subcarrier spacings.
_SETTLED = 0.003  # So little leaves no trace in the measurements.
_SETTLED_AFTER_A_SEARCH = 1e-5  # The result must not depend on where that search ended.
_RETUNED = 0.4  # The search's grid is finer than this, so the radio has been retuned.
_SETTLED_DC = 0.1  # of the noise level: the power of a change of DC that needs no further round
_REFINING = 4  # Once a fractional delay is known to be there, it is corrected in so many times finer steps.


class _Retiming(NamedTuple):
    """How much later than in this round the frame should be cut."""

    shift: int  # whole samples, for OFDM
    fraction: float  # of a sample, for a single carrier
    delays: Array  # (n_tx,): each user's mean delay after the new start
    requested: int = 0  # samples after the due start that the paths asked for, whether granted or not
    paths: Paths | None = None


class Meter:
    """Call it with each detection. It keeps running means over the frames that it has measured."""

    def __init__(self, frame: TrainedFrame, search: Search, n_rx: int) -> None:
        self._frame, self._search, self.known = frame, search, KnownPart(frame, n_rx)
        self.timing = Timing(frame) if isinstance(frame, OFDMFrame) else None
        self._preamble_delay = None if self.timing else PreambleDelay(frame.sequence)
        self._training_offsets = TrainingOffsets(frame) if self.timing and frame.n_tx > 1 else None
        self._offset, self._user_offsets = RunningMean.unknown(1), RunningMean.unknown(frame.n_tx)
        self._disturbance, self._present = Disturbance.unknown(n_rx), np.zeros(frame.n_tx, bool)

    def cuts(self, starts: Sequence[int], impairments: Sequence[Impairments], length: int) -> Cuts:
        """The first `length` samples of the frames at these `starts`, without DC, common offset and delay."""
        cuts = self._search.buffer.cuts(
            np.array(starts),
            np.array([each.offset for each in impairments]),
            np.array([each.disturbance.dc for each in impairments], np.complex64),
        )
        delays = np.array([each.delay for each in impairments])
        if not delays.any():
            return cuts
        stop = length + FILTER_REACH
        if length != self._frame.length:  # A head is measured before any sample past the frame need be in.
            stop = min(stop, self._frame.length)
        late = np.flatnonzero(delays)
        with_margins = advanced(cuts[late].rows(-FILTER_REACH, FILTER_REACH + stop), delays[late])
        if len(late) == len(delays):
            whole = Cuts.whole(with_margins)
            return replace(whole, starts=whole.starts + FILTER_REACH)
        samples = cuts.rows(0, length)
        samples[late] = with_margins[:, FILTER_REACH : FILTER_REACH + length]
        return Cuts.whole(samples)

    def __call__(self, detection: Detection, due: int | None) -> Arrival:
        """Measure one frame. If frames have kept to a period, it is `due` to start at that position."""
        frame, known = self._frame, self.known
        start, delay = detection.position - frame.spread // 2, detection.tuning.delay
        offset = float(self._offset.values[0]) if self.is_in_tune(detection) else detection.tuning.offset
        disturbance = self._disturbance
        tolerance = _SETTLED_AFTER_A_SEARCH if detection.searched else _SETTLED
        # A later cut only turns the phases, for as long as the training's double prefix covers it.
        harmless_shift = 0 if detection.searched else frame.spread
        for round_number in range(_MOST_ROUNDS):
            used = Impairments(offset, np.zeros(frame.n_tx), np.zeros(frame.n_tx, bool), disturbance, delay)
            head = self.cuts([start], [used], known.length).rows(0, known.length)[0]
            halves = self._halves_with_dc_response(head, offset)
            white = used.disturbance.whiten(halves[..., :-1])
            if not np.isfinite(white).all() or (self.timing is None and not np.isfinite(head).all()):
                # Such a frame will come out as NaN, and must not spoil the running means.
                unmeasured = Impairments(offset, used.user_offsets, used.present, self._disturbance)
                return Arrival(start, np.full(frame.n_tx, np.nan), unmeasured)

            mean_offset = self._updated_offset(white, offset, detection.tuning.offset)
            offset = float(mean_offset.values[0])
            if self.timing is None:
                retiming = self._single_carrier_timing(white, delay)
            else:
                retiming = self._ofdm_timing(self.timing, white, detection, start, due)
            start, delay = start + retiming.shift, delay + retiming.fraction
            if not retiming.fraction:  # Else the symbols' interference would be taken for the disturbance.
                disturbance = self._updated_disturbance(halves, retiming.shift, used.disturbance.dc)

            in_place = 0 <= retiming.shift <= harmless_shift and not retiming.fraction
            tuned = abs(offset - used.offset) * known.size < tolerance
            if in_place and tuned and self._has_settled(used.disturbance, disturbance):
                break
            if round_number == 0 and disturbance.shape is not used.disturbance.shape:
                offset = used.offset  # What was measured may be a spur's, which the next round has nulled.

        self._offset, self._disturbance = mean_offset, disturbance
        self._search.follow_offset(offset)
        if self.timing is not None and retiming.paths is not None:
            self.timing.note(retiming.requested)
            self.timing.learn(retiming.paths, retiming.shift)
        pilots = used.disturbance.whiten(head[-frame.n_pilots :])
        user_offsets, present = self._measure_users(white, pilots, used.offset)
        return Arrival(start, retiming.delays, Impairments(offset, user_offsets, present, disturbance, delay))

    def is_in_tune(self, detection: Detection) -> bool:
        """Whether it was found near the offset of the frames before."""
        apart = abs(self._offset.values[0] - detection.tuning.offset) * self.known.size
        return bool(apart < _RETUNED and np.isfinite(self._offset.variances[0]))

    def _halves_with_dc_response(self, head: Array, offset: float) -> Array:
        """The halves of (samples, n_rx), with one more antenna that shows what becomes of a DC of 1."""
        turned_dc = phasors(-2 * np.pi * (offset * np.arange(len(head)) % 1))
        return self.known.halves(Cuts.whole(np.column_stack([head, turned_dc])[None]))[0]

    def _updated_offset(self, halves: Array, taken_out: float, detected: float) -> RunningMean:
        size = self.known.size
        remaining, variance = common_offset(halves, size)
        # That is known only up to whole spacings. The search settles those, since a spur may mislead a round.
        spacings = np.round((taken_out + remaining - detected) * size)
        measured = taken_out + remaining - spacings / size
        return self._offset.updated(np.array([measured]), np.array([variance]))

    def _ofdm_timing(
        self, timing: Timing, halves: Array, detection: Detection, start: int, due: int | None
    ) -> _Retiming:
        paths = timing(halves[self._frame.has_preamble :].sum(1))
        by_first, matched = (start + int(each[0]) for each in timing.shifts(paths))
        if not paths.any[0]:
            by_first = matched = detection.position
        cut, requested = self.ofdm_start(detection, by_first, matched, due)
        if 0 < abs(requested) <= timing.deadband and timing.moves(requested):
            cut += requested
        return _Retiming(cut - start, 0.0, paths.means[0] - (cut - start), requested, paths)

    def ofdm_start(
        self, detection: Detection, by_first: int, matched: int, due: int | None
    ) -> tuple[int, int]:
        """The start to cut a frame at, and how much later than `due` its first paths ask for.

        `by_first` and `matched` are the starts from `Timing.shifts`. A frame whose first paths are on time is
        cut where it is due, and any other where it matches the usual profiles.
        """
        assert self.timing is not None
        requested = 0 if due is None else self._within_reach(by_first, detection) - due
        if due is None or abs(requested) > self.timing.deadband:
            return self._within_reach(matched, detection), requested
        return due, requested

    def _within_reach(self, start: int, detection: Detection) -> int:
        """The nearest start for which the samples of the known part are sure to be in the buffer."""
        frame, position = self._frame, detection.position
        room = max(min(frame.spread, frame.length - 2 * frame.spread - self.known.length), 0)
        return min(max(start, position - 2 * frame.spread), position + room)

    def _single_carrier_timing(self, halves: Array, delay: float) -> _Retiming:
        assert self._preamble_delay is not None
        preamble = (halves * self._frame.sequence[:, None]).reshape(-1, halves.shape[-1])
        fraction, by_chance = self._preamble_delay(preamble)
        if delay:
            by_chance /= _REFINING
        if not (abs(fraction) > by_chance and abs(delay + fraction) < 1):
            fraction = 0.0
        return _Retiming(0, fraction, np.full(self._frame.n_tx, delay + fraction))

    def _updated_disturbance(self, halves: Array, shift: int, dc_taken_out: Array) -> Disturbance:
        """From `_halves_with_dc_response`, for a frame that is cut `shift` samples later than those."""
        residual, count = self.known.residual(self.known.delayed(halves, shift))
        dc_response = residual[:, -1]
        with_dc = residual[:, :-1] + np.outer(dc_response, dc_taken_out)
        floor = RESOLUTION * _mean_power(halves[..., :-1])
        return self._disturbance.updated(with_dc, dc_response, count, floor)

    def _has_settled(self, used: Disturbance, found: Disturbance) -> bool:
        """Whether a round that `used` one disturbance would see the same with the one that it `found`."""
        same_dc = _mean_power(found.whiten(found.dc - used.dc)) <= _SETTLED_DC * found.level
        # A new shape is fitted anew in each round. It is good enough once one from this frame has been used.
        refitted = used is not self._disturbance and found.shape is not None
        return same_dc and (found.shape is used.shape or refitted)

    def _measure_users(self, halves: Array, pilots: Array, taken_out: float) -> tuple[Array, Array]:
        """Each user's offset from the common one, and whether it is present.

        The `halves`, and a single carrier's `pilots`, are whitened, and have had the offset `taken_out`.
        """
        frame, noise = self._frame, self._disturbance.level
        if not noise:
            return np.zeros(frame.n_tx), np.zeros(frame.n_tx, bool)
        training = pilots if self.timing is None else halves[frame.has_preamble :]
        if frame.n_tx == 1:  # Its offset is the common one.
            offsets, variances = np.zeros(1), np.full(1, np.inf)
        elif self._training_offsets is not None:
            offsets, variances = self._training_offsets(training, noise)
        else:
            offsets, variances = preamble_offsets(frame, halves.reshape(-1, halves.shape[-1]), pilots, noise)
        self._user_offsets = self._user_offsets.updated(taken_out + offsets, variances)
        remaining = self._user_offsets.significant_differences(float(self._offset.values[0]))

        despread = despreader(turned_pilots(frame, remaining)[0])
        channels = despread @ training.reshape(despread.shape[1], -1)
        errors = noise * np.linalg.norm(despread, axis=1) ** 2
        powers = np.mean(np.abs(channels) ** 2, 1)
        self._present = is_present(powers, errors, channels.shape[1], self._present)
        return remaining * self._present, self._present


def _mean_power(values: Array) -> float:
    return float(np.mean(np.abs(values).astype(float) ** 2))

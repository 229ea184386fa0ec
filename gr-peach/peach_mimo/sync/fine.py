"""Fine synchronization: measuring the frames that the search has found, from their known part.

Three things are measured, and each needs the others:

    DC and the interference    from what no user's channel explains (`known.py`)
    the common carrier offset  from the phase between the halves (`offsets.py`)
    the start                  from the delay profile for OFDM (`timing.py`), or to a fraction of a sample on
                               a single carrier (`symbol_timing.py`)

So they are iterated until none changes. Each user's own offset comes last. All go into running means, and are
corrected only as far as those show them.

That takes longer than decoding the frame. So most frames are corrected as the last measured one was, and only
*checked*, in batches: with the users' known signals taken out, they must leave no more than that one did.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..frames import Array, leading_count, phasors, vdot
from ..grid.interference import RESOLUTION, Interference
from ..significance import FALSE_ALARM, RunningMean, power_limit, significant
from ..waveforms.cuts import Cuts
from ..waveforms.frame import TrainedFrame
from ..waveforms.ofdm import OFDMFrame
from ..waveforms.stock import StockFrame
from .buffer import SampleBuffer
from .grids import Arrival
from .known import KnownPart, Signatures
from .offsets import TrainingOffsets, preamble_offsets
from .search import Detection
from .symbol_timing import FILTER_REACH, PreambleDelay, advanced
from .sync_words import SyncWords
from .timing import Timing

_MOST_ROUNDS = 8  # Two or three are usual. A delay of half a sample takes five.
_SETTLED = 1e-3  # cycles over one half. A smaller change of the offset leaves no trace in the measurements.
_RETUNED = 0.5  # cycles over one half. The halves show an offset only up to whole ones.
# One frame is checked between two measured ones for each so many that have passed, up to the largest batch.
_PATIENCE, _LARGEST_BATCH = 8, 64
_HARMLESS = 1.03  # A checked frame may have so much more noise, beyond its sampling error. That is 0.1 dB.


@dataclass(frozen=True, eq=False)
class Impairments:
    """What the radios do to the signal, as the measured frame with this `number` has shown it."""

    number: int
    offset: float  # the common carrier offset
    user_offsets: Array  # (n_tx,): what then remains of each user's
    dc: Array  # (n_rx,)
    interference: Interference
    delay: float = 0.0  # of a single carrier, in samples after its start

    def windows(self, buffer: SampleBuffer, starts: Array, length: int, reach: int) -> Cuts:
        """The first `length` samples of the frames at these `starts`, without DC, common offset and delay.

        Taking out a delay reads up to the sample `reach` of each.
        """
        dc = np.tile(self.dc.astype(np.complex64), (len(starts), 1))
        windows = buffer.cuts(starts, np.full(len(starts), self.offset), dc)
        if not self.delay:
            return windows
        shifted = advanced(windows.rows(-FILTER_REACH, FILTER_REACH + reach), self.delay)
        return Cuts.whole(shifted[:, FILTER_REACH : FILTER_REACH + length])


class FineSynchronizer:
    """Call it with the buffer and the next `batch_size` detections, or fewer.

    impairments  those of the frames that it has returned last
    measured     how many frames were not merely checked
    """

    def __init__(self, frame: TrainedFrame, n_rx: int) -> None:
        self._frame, is_ofdm = frame, isinstance(frame, OFDMFrame)
        # This comes first, since it refuses a frame with too many users.
        self._training_offsets = TrainingOffsets(frame) if is_ofdm and frame.n_tx > 1 else None
        self.known = SyncWords(frame, n_rx) if isinstance(frame, StockFrame) else KnownPart(frame, n_rx)
        self._timing = Timing(frame) if isinstance(frame, OFDMFrame) else None
        self._preamble_delay = None if self._timing else PreambleDelay(frame.sequence)
        self._offset, self._user_offsets, self._dc = map(RunningMean.unknown, (1, frame.n_tx, n_rx))
        interference = Interference.unknown(n_rx)
        self.impairments = Impairments(0, 0.0, np.zeros(frame.n_tx), np.zeros(n_rx), interference)
        self._signatures = Signatures(self.known, self.impairments.user_offsets)
        # Of the last measured frame: what the users left of it, and its start less the search's position.
        self._left, self._lag = 0.0, 0
        self._has_been_heard = np.zeros(frame.n_tx, bool)
        self._passed = self._room = self.measured = 0

    @property
    def batch_size(self) -> int:
        return max(self._room, 1)

    def __call__(self, buffer: SampleBuffer, detections: list[Detection]) -> list[Arrival]:
        """Those of the first few, and at least one."""
        if self._room:
            arrivals = self._check(buffer, detections)
            self._passed, self._room = self._passed + len(arrivals), self._room - len(arrivals)
            if len(arrivals) < len(detections):
                self._passed, self._room = self._passed // 2, 0
            if arrivals:
                return arrivals
        self._room = min(self._passed // _PATIENCE, _LARGEST_BATCH)
        self._passed, self.measured = self._passed + 1, self.measured + 1
        return self._measure(buffer, detections[0])

    def _check(self, buffer: SampleBuffer, detections: list[Detection]) -> list[Arrival]:
        """The frames up to the first that fails."""
        impairments, positions = self.impairments, np.array([each.position for each in detections])
        whiten, passed = impairments.interference.whiten, np.array(list(map(self._is_in_tune, detections)))
        if self._timing is None:
            starts = np.minimum(positions + self._lag, buffer.end - self._frame.length + 1)
            timing = np.full((len(starts), self._frame.n_tx), impairments.delay)
        else:
            rough = positions - self._frame.spread // 2
            halves = whiten(self.known.halves(self._heads(buffer, rough, impairments)))
            starts, timing, in_prefix = self._timing.starts(self.known.training(halves), rough, positions)
            passed &= in_prefix
        rows = whiten(self.known.rows(self._heads(buffer, starts, impairments)))
        left, present = self._signatures.fit(rows, impairments.interference.level)
        allowed = _HARMLESS * power_limit(self._signatures.spare * rows[0, 0].size)
        passed &= (left < allowed * self._left) & (left > allowed**-2)  # Less noise does less harm.
        passed &= (self._has_been_heard | ~present).all(1)
        if self._preamble_delay is not None:
            passed &= significant(*self._preamble_delay(rows[:, : 2 * self.known.size])) == 0
        count = leading_count(passed)
        return self._arrivals(starts[:count], timing[:count], present[:count])

    def _measure(self, buffer: SampleBuffer, detection: Detection) -> list[Arrival]:
        frame, last, position = self._frame, self.impairments, np.array([detection.position])
        offset = last.offset if self._is_in_tune(detection) else detection.tuning.offset
        used = replace(last, number=last.number + 1, offset=offset, delay=detection.tuning.delay)
        start, timing = position - frame.spread // 2, np.full((1, frame.n_tx), np.nan)
        for _ in range(_MOST_ROUNDS):
            head = self._heads(buffer, start, used).rows(0, self.known.length)
            if not np.isfinite(head).all():  # It will come out as NaN, and must not spoil the running means.
                self.impairments, self._room = replace(used, delay=0.0), 0
                return self._arrivals(start, timing, np.zeros(timing.shape, bool))
            halves, dc, interference = self._without_dc(head, used)
            white = interference.whiten(halves)
            remaining = self.known.offset(white[0], interference.whiten(head[0]))
            mean_offset = self._updated_offset(*remaining, used.offset, detection.tuning.offset)
            if self._timing is None:
                new_start, delay = self._single_carrier_timing(white, start, used.delay, position)
                timing[...] = delay
            else:
                training = self.known.training(white)
                (new_start, timing), delay = self._timing.measure(training, start, position), 0.0
            offset = float(mean_offset.significant()[0])
            is_tuned = abs(offset - used.offset) * self.known.size < _SETTLED
            settled, start = is_tuned and new_start == start and delay == used.delay, new_start
            used = Impairments(used.number, offset, used.user_offsets, dc.significant(), interference, delay)
            if settled:
                break
        self._offset, self._dc, self._lag = mean_offset, dc, int(start[0] - position[0])
        if self._timing is not None:
            self._timing.learn(training)

        rows = interference.whiten(self.known.rows(self._heads(buffer, start, used)))
        self.impairments = replace(used, user_offsets=self._measure_users(rows[0], used))
        self._signatures = Signatures(self.known, self.impairments.user_offsets)
        left, present = self._signatures.fit(rows, interference.level)
        self._left, self._has_been_heard = max(left[0], 1), self._has_been_heard | present[0]
        return self._arrivals(start, timing, present)

    def _heads(self, buffer: SampleBuffer, starts: Array, impairments: Impairments) -> Cuts:
        """The known parts. No sample past the frame's end need be in yet."""
        length = self.known.length
        reach = max(min(length + FILTER_REACH, self._frame.length - 1), length)
        return impairments.windows(buffer, starts, length, reach)

    def _arrivals(self, starts: Array, timing: Array, present: Array) -> list[Arrival]:
        offset, noise = self.impairments.offset, self.impairments.interference.measured.diagonal().real
        offsets = np.where(present, offset + self.impairments.user_offsets, np.nan)
        columns = offsets, np.where(present, timing, np.nan), present, np.tile(noise, (len(starts), 1))
        return [Arrival(start, offset, *own) for start, *own in zip(starts.tolist(), *columns, strict=True)]

    def _is_in_tune(self, detection: Detection) -> bool:
        """Whether it was found near the offset of the frames before."""
        apart = abs(self._offset.values[0] - detection.tuning.offset) * self.known.size
        return bool(apart < _RETUNED and np.isfinite(self._offset.variances[0]))

    def _without_dc(self, head: Array, used: Impairments) -> tuple[Array, RunningMean, Interference]:
        """The halves of one frame's `head` with a better DC taken out; that DC; and the interference."""
        # One more antenna shows what becomes of a DC of 1.
        unit = phasors(-2 * np.pi * (used.offset * np.arange(head.shape[1]) % 1))
        head = np.dstack([head, unit[None]])
        halves = self.known.halves(Cuts.whole(head))
        residual, count = self.known.residual(halves[0])
        more, more_count = self.known.training_residual(head[0], used.user_offsets)
        residual, count = np.vstack([residual, more]), count + more_count
        residual, response = residual[:, :-1].astype(complex), residual[:, -1]
        dc = self._dc
        if (weight := vdot(response, response).real) > RESOLUTION:
            found = response.conj() @ residual / weight
            noise = np.sum(np.abs(residual - np.outer(response, found)) ** 2, 0) / (count - 1)
            dc = dc.updated(used.dc + found, noise / weight)
        change = (dc.significant() - used.dc).astype(np.complex64)
        halves = halves[..., :-1] - halves[..., -1:] * change
        floor = RESOLUTION * np.mean(np.abs(halves).astype(float) ** 2)
        residual -= np.outer(response, change)
        return halves, dc, self.impairments.interference.updated(residual, count, floor)

    def _updated_offset(
        self, remaining: float, variance: float, taken_out: float, detected: float
    ) -> RunningMean:
        size = self.known.size
        # The offset is known only up to whole cycles over a half. The search settles those.
        measured = taken_out + remaining - np.round((taken_out + remaining - detected) * size) / size
        return self._offset.updated(measured, variance)

    def _single_carrier_timing(
        self, halves: Array, start: Array, delay: float, position: Array
    ) -> tuple[Array, float]:
        """A better start and delay. The delay is 0 unless it clearly lies between two samples."""
        assert self._preamble_delay is not None
        preamble = halves * self._frame.sequence[:, None].astype(np.complex64)
        (change,), (variance,) = self._preamble_delay(preamble.reshape(1, -1, halves.shape[-1]))
        if delay and change**2 < variance:
            change = 0.0
        late = np.clip((start - position)[0] + delay + change, -1, 1)
        if not significant(late - round(late), variance):
            return position + round(late), 0.0
        return position, float(late)

    def _measure_users(self, rows: Array, used: Impairments) -> Array:
        """Each user's offset from the common one, by the whitened `rows` of the known part."""
        frame, noise = self._frame, used.interference.level
        if frame.n_tx == 1 or not noise:
            return np.zeros(frame.n_tx)
        if self._training_offsets is not None:
            offsets, variances = self._training_offsets(rows, noise)
        else:
            offsets, variances = preamble_offsets(frame, rows, noise)
        self._user_offsets = self._user_offsets.updated(used.offset + offsets, variances)
        offsets = self._user_offsets.significant(used.offset)
        # Users with like channels bias the measurements, which no mean removes. The likelihood ratio shows
        # it.
        turned, plain = Signatures(self.known, offsets), Signatures(self.known, 0 * offsets)
        worse = turned.fit(rows[None], noise)[0] - plain.fit(rows[None], noise)[0] if offsets.any() else 0
        if worse * plain.spare * rows[0].size > -np.log(FALSE_ALARM):
            self._user_offsets = RunningMean.unknown(frame.n_tx)
            return np.zeros(frame.n_tx)
        return offsets
